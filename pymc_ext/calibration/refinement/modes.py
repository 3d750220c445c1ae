"""What is known about one mode: its region, its local surrogate, and particles that cover it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from pcksurrogate.element import Samples, looseness, neighbours_in
from pcksurrogate.space import MANY_INPUTS, Array, Ellipsoid, farthest_points
from pcksurrogate.surrogate import TRAINING_RADIUS, PatchFit, fit_boundary, with_contrasts, with_slopes
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Landscape, Linearization, Point, bulk, depth
from pymc_ext.calibration.refinement.grouping import fit_outputs
from pymc_ext.calibration.refinement.pieces import Piece, fit_piece
from pymc_ext.calibration.refinement.regions import enclose
from pymc_ext.calibration.refinement.ridges import trace_ridges
from pymc_ext.calibration.refinement.shaping import shaped_fits
from pymc_ext.calibration.refinement.support import fit_support
from pymc_ext.calibration.sampling import SurrogatePosterior, Umbrella, owners
from pymc_ext.calibration.table import Table
from pymc_ext.samplers import Mixture, NoMass, anneal_from


@dataclass(frozen=True)
class Particles:
    """Points in the sampling coordinates, with weights that make them a sample of the posterior, and its log mass.

    Some lie on ground that is ruled out. Their `weights` are 0, and `ruled_out` has those that they would have.
    """

    points: Array
    log_density: Array
    weights: Array
    ruled_out: Array
    log_mass: float


@dataclass(eq=False)
class Mode:
    """It begins with what the search `found`: the optimum, and then other points on its ridge.

    `peak` is its best run, `covariance` that of the optimum in the unit cube, and `scale` each output's σ there.
    `fits` has its patches, whose metric was learned afresh from `metric_rows` runs, and `support` is positive where
    they apply. `ridge` has the high points of the surrogate's profiles. The particles start from Gaussians along the
    ridge, the `seeds`, and from a mixture that was `learned` from the last particles. Where the support is negative,
    they have this `leak` of their density at most. Each end of a marginal was last `probed` at some value of its input,
    and such probes have `reached` high ground at some points of the unit cube. The coarse model has been run at its
    `coarse_points` there. Among jumps, its fit may be that of one smooth `piece`.
    """

    landscape: Landscape
    found: list[Linearization]
    peak: Point
    covariance: Array
    scale: Array
    region: Ellipsoid
    seeds: Mixture
    trained_on: Array = field(default_factory=lambda: np.empty(0, int))
    fits: list[PatchFit] = field(default_factory=list)
    support: list[PatchFit] = field(default_factory=list)
    ridge: list[Linearization] = field(default_factory=list)
    particles: Particles | None = None
    umbrella: Umbrella | None = None
    learned: Mixture | None = None
    metric_rows: int = 0
    leak: float = 0.5
    probed: dict[int, float] = field(default_factory=dict)
    reached: list[Array] = field(default_factory=list)
    coarse_points: Array = field(default_factory=lambda: np.empty(0))
    piece: Piece | None = None

    @classmethod
    def around(cls, landscape: Landscape, found: list[Linearization]) -> Mode:
        options, peak = landscape.options, found[0].point
        covariance = landscape.unit_covariance(found[0])
        members = np.array([entry.point.unit for entry in found])
        region = enclose(peak.unit, covariance, members, options.region_margin)
        scale = landscape.noise_scale(peak)
        return cls(landscape, found, peak, covariance, scale, region, _gaussians(found, landscape))

    def is_at(self, found: list[Linearization]) -> bool:
        """Whether it is the mode that the search now describes by these points."""
        return self.found[0] in found or any(entry.point is self.peak for entry in found)

    @property
    def mixture(self) -> Mixture:
        """It covers the mode. The seeds bring back what a poor fit may have led the particles to leave."""
        if self.learned is None:
            return self.seeds
        return Mixture.joined([self.learned, self.seeds], self.landscape.options.mixture_shares)

    @property
    def has_boundary(self) -> bool:
        """Whether any ground within its region is ruled out."""
        return bool(len(self.support[0].patch.element.points) or self.support[0].patch.sides)

    def fit(self, table: Table, regions: list[Ellipsoid], confirmed: Array, as_piece: bool) -> None:
        """Grow the region around the good runs, and refit if it has new runs. `regions` are all modes'."""
        landscape, peak, options = self.landscape, self.peak, self.landscape.options
        worked, deepest = ~table.failed, depth(len(peak.unit))
        unit, outputs = table.unit[worked], table.outputs[worked]
        falls = landscape.falls(peak, outputs)
        owner, radius = owners(regions, unit)
        is_good = (falls < deepest) | confirmed[worked]
        members = (owner == regions.index(self.region)) & (radius < TRAINING_RADIUS) & is_good
        if falls[members].min(initial=0) < -1:
            # The search stopped short, or the ridge leads to a better optimum.
            row = np.flatnonzero(members)[np.argmin(falls[members])]
            better = landscape.best_point(landscape.locate(unit[row], peak.z), outputs[row])
            self.peak = max(peak, better, key=lambda point: point.value)
            falls -= falls[row] * (self.peak is better)
        points = np.vstack([unit[members], *self.reached, *(entry.point.unit for entry in self.found)])
        region = enclose(peak.unit, self.covariance, points, options.region_margin)
        near = np.flatnonzero(region.radius(table.unit) < TRAINING_RADIUS)
        if len(near) and np.array_equal(table.unit[near], self.trained_on):
            return
        self.region, self.trained_on = region, table.unit[near]
        samples, essential = self.samples_of(unit, outputs, peak)[0], falls < bulk(len(peak.unit))
        is_recent = options.fewest_to_keep_metric <= len(near) < options.metric_growth * self.metric_rows
        self.metric_rows = self.metric_rows if is_recent else len(near)
        earlier = self.fits if is_recent else []
        of_piece, earlier = (earlier, []) if self.piece else ([], earlier)
        self.piece = fit_piece(landscape, samples, region, peak, of_piece) if as_piece else None
        if self.piece is None:
            self.fits = fit_outputs(landscape, table, samples, region, peak, essential, earlier)
            self.support = [fit_support(landscape, table, self.fits, peak, essential)]
        else:
            self.fits = self.piece.fits
            self.support = [self.piece.bounding(fit_boundary(table.unit, worked, region))]
            # The search's own slopes may have crossed a jump, which makes the region far too thin.
            top = landscape.linearize(peak, self.piece.jacobian(peak.unit))
            self.covariance = landscape.unit_covariance(top)
        if len(peak.unit) > MANY_INPUTS:
            neighbours = neighbours_in(landscape.prior_units)
            self.fits = [with_contrasts(fit, samples, neighbours) for fit in self.fits]
        if table.has_jacobian.any():
            self.fits = [with_slopes(fit, samples, table.jacobians[worked]) for fit in self.fits]
        elif (coarse := landscape.coarse) is not None and coarse.is_useful:
            self.fits = shaped_fits(self, coarse, samples) or self.fits

    def samples_of(self, unit: Array, outputs: Array, peak: Point | None = None) -> tuple[Samples, Array]:
        """Runs that are fitted the more loosely the further they lie from the peak, and marks for those in the bulk."""
        landscape, peak = self.landscape, peak or self.peak
        distances = np.sum(((outputs - peak.outputs) / self.scale) ** 2, axis=1) / 2
        # Correlated errors forgive a smooth difference, which each output's own σ cannot show.
        distances = np.fmin(distances, landscape.separations(peak, outputs)) / depth(len(peak.unit))
        falls = landscape.falls(peak, outputs)
        return Samples(unit, outputs, self.scale, looseness(distances)), falls < bulk(len(peak.unit))

    def trace(self, posterior: SurrogatePosterior) -> None:
        """Seed the particles along the surrogate's own ridges."""
        self.ridge = trace_ridges(self.landscape, posterior, self.peak, self.found[0].jacobian)
        self.seeds = _gaussians([*self.found, *self.ridge], self.landscape)

    def proposal(self, posterior: SurrogatePosterior) -> SurrogatePosterior:
        """What its particles follow."""
        return posterior if self.piece is None else replace(posterior, inflation=self.piece.inflation)

    def sample(
        self, posterior: SurrogatePosterior, regions: list[Ellipsoid], rng: np.random.Generator, survey: bool
    ) -> None:
        """Renew the particles, over the part of the posterior that this mode's region owns."""
        options, umbrella, own = self.landscape.options, self.umbrella, regions.index(self.region)
        count = min(
            options.particles[0] + options.particles[1] * posterior.target.size, options.most_particles
        )
        leak = self.leak if options.test_ruled_out and self.has_boundary else 0.0
        proposal = self.proposal(posterior)

        def lift(points: Array) -> Array:
            return np.zeros(len(points)) if umbrella is None else umbrella.log_lift(points)

        def log_density(points: Array, leak: float = leak) -> Array:
            prior, likelihood = proposal.terms_at(points, leak)
            if len(regions) > 1 or self.piece:
                alive = np.flatnonzero(likelihood > -np.inf)
                unit = posterior.target.unit(posterior.coordinates.to_z(points[alive]))
                prior[alive] += options.edge_power * self.piece.log_chance(unit) if self.piece else 0
                prior[alive[owners(regions, unit)[0] != own]] = -np.inf
            return prior + likelihood / options.temperature + lift(points)

        self.particles, start = None, self.mixture
        if survey and options.tempering_from_region:
            # It is a second way to find what the profiles and the last round missed.
            log_decision("Tempering from a mode's whole region.", rule="tempering_from_region")
            with suppress(NoMass):
                wide = anneal_from(
                    self._whole_region(), log_density, count // 2, rng, options.particle_moves[0]
                )
                start = Mixture.joined([start, wide.mixture], options.mixture_shares)
        cloud = anneal_from(start, log_density, count, rng, *options.particle_moves)
        if leak and not np.any(posterior.log_density(cloud.points) > -np.inf):
            # The patches rate the ground that is ruled out far above the rest, so far less of it may be let in.
            rest = anneal_from(
                self.seeds, partial(log_density, leak=0.0), count, rng, *options.particle_moves
            )
            self.leak *= options.ruled_out_odds * np.exp(np.clip(rest.log_mass - cloud.log_mass, -600, 0))
            start = Mixture.joined([rest.mixture, cloud.mixture], options.mixture_shares)
            cloud = anneal_from(
                start, partial(log_density, leak=self.leak), count, rng, *options.particle_moves
            )
            cloud = cloud if np.any(posterior.log_density(cloud.points) > -np.inf) else rest
        z = posterior.coordinates.to_z(cloud.points)
        heights = posterior.terms(z, ruled_out=True).sum(axis=0) + posterior.coordinates.log_volume(
            cloud.points
        )
        allowed, logs = posterior.support.predict(posterior.target.inputs(z)) > 0, heights - cloud.log_density
        odds = (np.sum(~allowed) + 1) / (np.sum(allowed) + 1)
        self.leak = min(self.leak * min(options.ruled_out_odds / odds, 3), 0.5)
        if not allowed.any():
            raise NoMass
        total = logsumexp(logs[allowed])
        weights = np.exp(np.minimum(logs - total, 100))
        log_mass = cloud.log_mass + total - np.log(count)
        self.particles = Particles(cloud.points, heights, weights * allowed, weights * ~allowed, log_mass)
        if options.umbrella_sampling:
            log_decision("Weighting the next particles towards the tails.", rule="umbrella_sampling")
            self.umbrella = Umbrella.over(cloud.points, np.exp(-lift(cloud.points)))
        self.learned = Mixture.fit(cloud.points, rng, start=cloud.mixture)

    def across_jumps(self, count: int, rng: np.random.Generator) -> Array:
        """The z of up to `count` points on both sides of the jumps whose place is still in doubt, if that matters.

        Particles alone would not do, since they keep to one side of a jump that cuts the posterior off.
        """
        landscape, options, placed = self.landscape, self.landscape.options, [np.empty((0, len(self.peak.z)))]
        if self.particles is None or not options.runs_across_jumps:
            return placed[0]
        z, doubtful = landscape.coordinates.to_z(self.particles.points), {}
        unit = landscape.target.unit(z)
        for surface in dict.fromkeys(surface for fit in self.fits for surface, _ in fit.patch.sides):
            distances = np.abs(surface.values(unit)) / surface.width
            is_large = (
                len(surface.variance) and np.sum(surface.variance / self.scale**2) > options.small_jump**2
            )
            if is_large and self.particles.weights @ (distances < 1) > options.settled_share:
                doubtful[surface] = distances
        for surface, distances in doubtful.items():
            log_decision("Placing runs across a jump.", rule="runs_across_jumps")
            rows = np.argsort(distances, kind="stable")[: max(len(z) // options.near_jump_one_in, count)]
            white = unit[rows] @ self.region.whitener
            rows = rows[farthest_points(white, white[:0], count // len(doubtful))]
            moved = [(surface.astride(unit[[row]], rng), z[row]) for row in rows]
            placed += [landscape.locate(point[0], near)[None] for point, near in moved if len(point)]
        return np.vstack(placed)

    def unreached(self) -> Array:
        """Mark the `ridge`'s points in a tail that weighs far more by Laplace's estimate than by the particles."""
        options, marks = self.landscape.options, np.zeros(len(self.ridge), bool)
        if self.particles is None or not options.unreached_tails:
            return marks
        points, weights = self.particles.points, self.particles.weights
        centre = weights @ points
        sd = np.sqrt(weights @ (points - centre) ** 2) + 1e-300
        particles = (points - centre) / sd
        # The optimum itself is no tail, although in a hierarchy it may lie far from the mass.
        for i, entry in enumerate(self.ridge[1:], 1):
            place = (self.landscape.coordinates.from_z(entry.point.z) - centre) / sd
            axis = np.argmax(np.abs(place))
            # Both are shares of that variable's variance.
            expected = np.exp(min(entry.log_mass - self.ridge[0].log_mass, 0)) * place[axis] ** 2
            found = weights @ (particles[:, axis] ** 2 * (particles[:, axis] / place[axis] > 0.5))
            matters = expected > max(options.tail_share, options.tail_shortfall * found)
            marks[i] = matters and abs(place[axis]) > options.tail_sds
        if marks.any():
            log_decision("The particles do not reach a tail.", rule="unreached_tails")
        return marks

    def _whole_region(self) -> Mixture:
        """A Gaussian that fills the region, and gives nuisance variables twice their variance."""
        landscape, coordinates, top = self.landscape, self.landscape.coordinates, self.found[0]
        inverse = landscape.tangents(top.point.z)[0] * coordinates.slopes(top.point.z)[:, None]
        root = np.linalg.inv(self.region.whitener) @ inverse.T / np.sqrt(2 * len(self.peak.unit) + 2)
        centre = coordinates.from_z(top.point.z) + inverse @ (self.region.centre - top.point.unit)
        covariance = root.T @ root + 2 * _gaussians([top], landscape).covariances[0]
        shrink = np.minimum(landscape.options.widest_sd / np.sqrt(np.diag(covariance)), 1)
        shrink = np.where(coordinates.bounded, shrink, 1)
        return Mixture(np.ones(1), centre[None], (covariance * np.outer(shrink, shrink))[None])


def _gaussians(ridge: list[Linearization], landscape: Landscape) -> Mixture:
    """Laplace's Gaussian at each point. All but the first reach only to the nearest other, since a ridge may bend."""
    z = np.array([entry.point.z for entry in ridge])
    means, slopes = landscape.coordinates.from_z(z), landscape.coordinates.slopes(z)
    covariances = np.array([entry.covariance for entry in ridge]) * slopes[:, :, None] * slopes[:, None, :]
    covariances *= landscape.options.temperature * (1 + 1e-10 * np.eye(z.shape[1]))
    for mean, covariance in zip(means[1:], covariances[1:], strict=True):
        ways = means - mean
        squares = np.sum(ways.T * np.linalg.solve(covariance, ways.T), axis=0)
        nearest = np.argmin(np.where(squares > 1e-6, squares, np.inf))
        if 1e-6 < squares[nearest] < 1:
            covariance -= np.outer(ways[nearest], ways[nearest]) * (1 / squares[nearest] - 1)
    return Mixture(np.ones(len(ridge)), means, covariances)
