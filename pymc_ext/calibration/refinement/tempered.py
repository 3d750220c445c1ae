"""Refine the modes of a noisy simulator, with runs from a tempered posterior.

Runs that lie several sds apart differ by more than their noise, and so give the slopes that runs within the posterior
would give only in far greater numbers.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist

from pcksurrogate.element import Samples, looseness
from pcksurrogate.space import Array, farthest_points
from pcksurrogate.surrogate import TRAINING_RADIUS, fit_mean
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Target, Tempering, bulk, depth
from pymc_ext.calibration.refinement.regions import enclose
from pymc_ext.calibration.refinement.rounds import Refinement
from pymc_ext.calibration.refinement.support import fit_support
from pymc_ext.calibration.sampling import Cover, owners, run_smc
from pymc_ext.samplers import Mixture, NoMass

# The log-likelihood's slope along a run's noise is differenced over this share of it, at this many draws.
NUDGE, NOISE_DRAWS = 0.01, 200
# At most this many good runs beyond the regions are looked at in one round.
MOST_BEYOND = 12


@dataclass(eq=False)
class TemperedModes:
    """The `refinement` holds the modes. Its posterior, under this `tempering`, has the `masses` and these `points`.

    `z` and `outputs` are those of the highest point. The `bias` is what a transform takes from the mean outputs. A run
    there has about the `typical_fit` as its log-likelihood, to which the noise gives the sd `spread`.
    """

    refinement: Refinement
    tempering: Tempering
    masses: Array
    z: Array
    outputs: Array
    bias: Array
    points: Array = field(default_factory=lambda: np.empty(0))
    spread: float = 0.0
    typical_fit: float = np.inf

    @classmethod
    def of(cls, refinement: Refinement, tempering: Tempering) -> TemperedModes:
        peak, count = refinement.modes[0].peak, len(refinement.modes)
        return cls(refinement, tempering, np.ones(count) / count, peak.z, peak.outputs, 0 * peak.outputs)

    @property
    def scale(self) -> Array:
        """Each output's σ at the highest point."""
        guess = self.refinement.modes[0].scale
        return self._target.noise_scale(self.z, self.outputs, guess, guess * 1e3)

    @property
    def _target(self) -> Target:
        return self.refinement.context.target

    def cover(self, tempering: Tempering | None) -> Cover:
        refinement = self.refinement
        posterior = replace(refinement.posterior, target=self._target.tempered(tempering))
        modes = [(mode.mixture, mode.region) for mode in refinement.modes]
        return Cover.of(posterior, modes, self.masses, refinement.symmetries, refinement.context.options)

    def fit(self) -> None:
        """Fit every mode to the runs that there are now, the more loosely the further they lie below the others."""
        refinement, context = self.refinement, self.refinement.context
        refinement.rows, table = len(context.table.x), context.table.with_images(refinement.symmetries)
        unit, outputs, scale = table.unit[~table.failed], table.outputs[~table.failed] + self.bias, self.scale
        fits, most = self._target.terms(self.z, outputs)[1], depth(unit.shape[1])
        # A run's own noise must not decide how much it counts.
        most *= max(self.tempering.temperature, self.spread)
        for mode in refinement.modes:
            radius = mode.region.radius(unit)
            top = fits[radius <= max(TRAINING_RADIUS, radius.min())].max()
            with np.errstate(invalid="ignore"):
                shape = looseness(np.nan_to_num((top - fits) / most, nan=1e30))
            samples, essential = Samples(unit, outputs, scale, shape), top - fits < most / 2
            mode.fits = fit_mean(samples, mode.region, essential)
            mode.support = [fit_support(context.landscape, table, mode.fits, mode.peak, essential)]
        vars(refinement).pop("posterior", None)

    def sample(self, temperature: float, count: int = 0) -> None:
        """Renew the `points`, at this temperature. There are at least `count` of them."""
        refinement, options = self.refinement, self.refinement.context.options
        self.tempering = replace(self.tempering, temperature=temperature)
        cover = self.cover(self.tempering)
        try:
            sample = run_smc(cover, max(options.tempered_particles, count), 1, refinement.rng, options)[0]
        except NoMass:
            if not refinement.let_jumps_in():
                raise
            return self.sample(temperature, count)
        owner, self.points = cover.locate(sample.points)[1], sample.points
        self.masses = np.bincount(owner, sample.weights, len(self.masses)) / sample.weights.sum()
        for i in np.flatnonzero(np.bincount(owner) > 2 * self.points.shape[1] + 2):
            refinement.modes[i].learned = Mixture.fit(self.points[owner == i][::4], refinement.rng)
        z, heights = sample.draws.pooled, refinement.posterior.terms(sample.draws.pooled).sum(axis=0)
        z = z[np.argsort(-heights, kind="stable")[:NOISE_DRAWS]]
        outputs = refinement.posterior.predict(self._target.inputs(z))
        self.z, self.outputs = z[0], outputs[0]
        self._measure_noise(z, outputs)
        if self.tempering.outputs is not None:
            self.tempering = replace(self.tempering, outputs=self.outputs)

    def open_ridges(self, points: Array) -> int:
        """The signs that the regions cut off the posterior, of which these points are a sample."""
        posterior = self.refinement.posterior
        heights, unit = posterior.log_density(points), self._target.unit(posterior.coordinates.to_z(points))
        is_open = self._is_beyond(unit) & (heights > np.median(heights) - 1)
        return int(is_open.any()) + len(self._good_runs_beyond())

    def move_regions(self) -> None:
        """Let each enclose its points, and the good runs that are nearest to it. That holds for the next fit."""
        refinement, coordinates = self.refinement, self.refinement.posterior.coordinates
        modes, margin = refinement.modes, refinement.context.options.region_margin
        unit = self._target.unit(coordinates.to_z(self.points))
        owner = owners([mode.region for mode in modes], unit)[0]
        live = np.flatnonzero(np.bincount(owner) > 10 * unit.shape[1])
        shapes = {
            i: (unit[owner == i].mean(axis=0), np.atleast_2d(np.cov(unit[owner == i].T)) / 2) for i in live
        }
        for i in live:
            modes[i].region = enclose(*shapes[i], unit[owner == i], margin)
        if not len(live) or not len(z := self._good_runs_beyond()):
            return
        log_decision("%d good runs lie beyond the regions.", len(z))
        beyond = self._target.unit(z)
        nearest = live[np.argmin([cdist(beyond, unit[owner == i]).min(axis=1) for i in live], axis=0)]
        for i in np.unique(nearest):
            modes[i].region = enclose(*shapes[i], np.vstack([unit[owner == i], beyond[nearest == i]]), margin)
            means, spread = (
                coordinates.from_z(z[nearest == i]),
                np.atleast_2d(np.cov(self.points[owner == i].T)),
            )
            seeds = Mixture(np.ones(len(means)), means, np.repeat(spread[None], len(means), axis=0))
            modes[i].learned = Mixture.joined([modes[i].mixture, seeds], np.ones(2))

    def _is_beyond(self, unit: Array) -> Array:
        return owners(self.refinement.regions, unit)[1] > self.refinement.context.options.edge

    def _good_runs_beyond(self) -> Array:
        """The z of some runs beyond the regions that may belong to the posterior, as far as their noise tells."""
        context, target = self.refinement.context, self._target
        unit, outputs = (part[~context.table.failed] for part in (context.table.unit, context.table.outputs))
        falls = self.typical_fit - target.terms(self.z, outputs + self.bias)[1]
        most = bulk(unit.shape[1]) + self.spread
        rows = np.flatnonzero((falls < most) & self._is_beyond(unit))
        rows = rows[farthest_points(unit[rows], unit[:0], min(len(rows), MOST_BEYOND))]
        z = np.reshape([context.landscape.locate(point, self.z) for point in unit[rows]], (-1, target.size))
        return z[falls[rows] + target.log_prior(self.z[None]) - target.log_prior(z) < most] if len(z) else z

    def _measure_noise(self, z: Array, outputs: Array) -> None:
        """The leave-one-out errors of the runs that fit best are samples of the noise."""
        context, fits = self.refinement.context, self.refinement.modes[int(np.argmax(self.masses))].fits
        rows, errors = np.concatenate([fit.rows for fit in fits]), np.vstack([fit.errors for fit in fits])
        table = context.table.first(self.refinement.rows).with_images(self.refinement.symmetries)
        heights = self._target.terms(self.z, table.outputs[~table.failed][rows] - errors)[1]
        errors = errors[heights >= np.median(heights)]
        self.typical_fit = float(np.median(self._target.terms(self.z, self.outputs + errors)[1]))
        steps = NUDGE * np.resize(errors, outputs.shape)
        with np.errstate(invalid="ignore"):
            slopes = np.subtract(*(self._target.terms(z, outputs + sign * steps)[1] for sign in (1, -1)))
        self.spread = float(np.sqrt(np.mean(np.nan_to_num(slopes, posinf=0, neginf=0) ** 2))) / 2 / NUDGE
        if (data := context.question.data) is not None:
            # The smearing estimate of Duan (1983).
            parts = zip(data.series, data.split(self.outputs - self.bias + errors), strict=True)
            with np.errstate(invalid="ignore"):
                biases = [s.scaled(s.unscaled(own).mean(axis=0)) - own.mean(axis=0) for s, own in parts]
            self.bias = np.nan_to_num(np.concatenate(biases), posinf=0, neginf=0)
