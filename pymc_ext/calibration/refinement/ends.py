"""Run the simulator just beyond the ends of each marginal, before a check.

A surrogate that has learned a jump in one input may blame another, and so cut off a plateau or a tail while it is sure
of itself. No draw and no particle would go there.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.refinement.modes import Mode
from pymc_ext.calibration.refinement.rounds import Refinement
from pymc_ext.calibration.refinement.uncertainty import Uncertainty, expected_error
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait

# The distances from a ray's origin at which the surrogate is looked at, in sds of the marginal.
DISTANCES = 0.1 * 1.1 ** np.arange(90)
# A ray begins among this outer share of the marginal. For a Gaussian, that lies this many sds from the mean. Between a
# Gaussian and a uniform marginal, the density there is about this, for each sd.
OUTER, ORIGIN, DENSITY = 0.1, 1.7, 0.15
# A ray that meets a bound goes on this far inside it.
MARGIN = 1e-3


@dataclass(eq=False)
class Ray:
    """From an `origin` in the sampling coordinates with this log `height`, by a `step` of one sd along an `axis`.

    The surrogate's posterior begins to fall at the distance `start`, and the prior ends at `end`. The next run is at
    `distance`. The runs so far have added this share to the `variance`.
    """

    mode: Mode
    axis: int
    side: int
    origin: Array
    step: Array
    height: float
    start: float
    end: float
    distance: float
    variance: float = 0.0

    @property
    def point(self) -> Array:
        return _along(self.mode, self.origin, self.step, np.array([self.distance]))[0]


def _along(mode: Mode, origin: Array, step: Array, distances: Array) -> Array:
    """The points of a ray. It slides along the bounds, since another input's bound does not end a marginal."""
    points = origin + distances[:, None] * step
    inside = np.clip(points, np.minimum(origin, MARGIN), np.maximum(origin, 1 - MARGIN))
    return np.where(mode.landscape.coordinates.bounded, inside, points)


@dataclass(eq=False)
class ProbeEnds(Task):
    """Follow the `rays` for as long as the simulator finds mass on them. So many ends turn out to be `open`.

    It leaves `reserve` runs, and an end that it cannot pay for counts as open.
    """

    refinement: Refinement
    uncertainty: Uncertainty
    reserve: int
    rays: list[Ray] = field(default_factory=list)
    open: int = 0

    def start(self) -> Step:
        context, uncertainty = self.refinement.context, self.uncertainty
        for mode, mass in zip(uncertainty.modes, uncertainty.masses, strict=True):
            for axis in (
                np.flatnonzero(context.landscape.varies) if mass > context.options.probed_share else ()
            ):
                self.rays += filter(None, [self._ray(mode, int(axis), side) for side in (0, 1)])
        if self.rays:
            log_decision("Probing %d ends of the marginals.", len(self.rays), rule="probe_ends")
        return self._run()

    def _ray(self, mode: Mode, axis: int, side: int) -> Ray | None:
        """None if that end needs no run: it lies at a bound, has been probed, or is known smoothly and surely."""
        assert mode.particles is not None
        posterior, options = self.refinement.posterior, self.refinement.context.options
        points, weights = mode.particles.points, mode.particles.weights
        levels = self._unit(points)[:, axis] * (2 * side - 1)
        sd = np.sqrt(np.cov(levels, aweights=weights, bias=True))
        half, outer = (
            weights * (levels >= np.quantile(levels, share, weights=weights, method="inverted_cdf"))
            for share in (0.5, 1 - OUTER)
        )
        offsets = levels - np.average(levels, weights=half)
        if not (spread := half @ offsets**2) > 0:
            return None
        step = sd * (half * offsets) @ (points - np.average(points, 0, half)) / spread
        # The mean of a curved or broken tail lies outside it.
        origins = np.array(
            [
                np.average(points, 0, outer),
                points[np.argmax(np.where(outer > 0, mode.particles.log_density, -np.inf))],
            ]
        )
        heights = posterior.log_density(origins)
        origin, height = origins[np.argmax(heights)], float(heights.max())
        line = _along(mode, origin, step, DISTANCES)
        line = line[np.logical_and.accumulate(self._allowed(line))]
        advances = np.diff(self._unit(np.vstack([origin, line]))[:, axis]) * (2 * side - 1) > 0
        line = line[np.logical_and.accumulate(advances)]
        falls = height - posterior.log_density(line) if len(line) else np.zeros(1)
        if falls.max() < options.confirmed:
            return None
        last = int(np.argmax(falls >= min(options.probe_depth, falls.max())))
        start, end, place = (
            DISTANCES[np.argmax(falls > 1)],
            DISTANCES[len(line) - 1],
            self._unit(line[[last]]),
        )
        is_smooth = self._falls_smoothly(mode, self._unit(origin[None])[0], place[0])
        error = (
            self.uncertainty.error_factor
            * expected_error(posterior, [mode], posterior.target.domain.from_unit(place))[0]
        )
        is_probed = abs(place[0, axis] - mode.probed.get(2 * axis + side, np.inf)) < options.probe_step * sd
        if is_probed or (is_smooth and error < options.unsure / 2) or end - start < options.probe_step / 2:
            return None
        mode.probed[2 * axis + side] = float(place[0, axis])
        return Ray(
            mode, axis, side, origin, step, height, start, end, min(DISTANCES[last] + options.probe_step, end)
        )

    def _falls_smoothly(self, mode: Mode, origin: Array, place: Array) -> bool:
        """Whether one patch covers the way between these, and the slopes at the optimum explain the fall along it.

        Any other fall may have been learned from far runs, which lie beyond a jump in another input.
        """
        top = mode.found[0]
        fall = top.model.gain(origin - top.point.unit) - top.model.gain(place - top.point.unit)
        is_whole = len(mode.fits) == 1 and not mode.has_boundary and mode.region.radius(place[None])[0] < 1
        return bool(is_whole and fall > self.refinement.context.options.confirmed)

    def _unit(self, points: Array) -> Array:
        posterior = self.refinement.posterior
        return posterior.target.unit(posterior.coordinates.to_z(points))

    def _allowed(self, points: Array) -> Array:
        target, coordinates = self.refinement.posterior.target, self.refinement.posterior.coordinates
        allowed = coordinates.inside(points)
        if allowed.any():
            z = coordinates.to_z(points[allowed])
            allowed[allowed] = target.inside(target.inputs(z)) & (target.log_prior(z) > -np.inf)
        return allowed

    def _run(self) -> Step:
        if not self.rays:
            return None
        x = self.refinement.context.domain.from_unit(self._unit(np.array([ray.point for ray in self.rays])))
        return Wait(Batch(x, "refinement", reserve=self.reserve), self._evaluated)

    def _evaluated(self, batch: Batch) -> Step:
        refinement, posterior, options = (
            self.refinement,
            self.refinement.posterior,
            self.refinement.context.options,
        )
        points, rays, self.rays = np.array([ray.point for ray in self.rays]), self.rays, []
        heights = posterior.target.terms(posterior.coordinates.to_z(points), batch.outputs).sum(axis=0)
        heights = np.where(
            np.isnan(batch.outputs).any(axis=1), -np.inf, heights
        ) + posterior.coordinates.log_volume(points)
        refinement.runs += sum(bool(attempts) for attempts in batch.attempts)
        for ray, true, predicted, arrived in zip(
            rays, heights, posterior.log_density(points), batch.arrived, strict=True
        ):
            # The surrogate itself may find another mode there.
            is_high = true > max(ray.height - options.open_depth, predicted + options.confirmed)
            if is_high:
                length = ray.distance - ray.start
                ray.variance += (
                    DENSITY * np.exp(min(true - ray.height, 0)) * length * (ORIGIN + ray.distance) ** 2
                )
                ray.mode.reached.append(self._unit(ray.point[None])[0])
                ray.start, ray.distance = (
                    ray.distance,
                    min(ray.distance + options.probe_growth * length, ray.end),
                )
            if is_high and ray.start < ray.end:
                self.rays.append(ray)
            elif ray.variance > options.probed_variance or not arrived:
                self.open += 1
                del ray.mode.probed[2 * ray.axis + ray.side]
        return self._run()
