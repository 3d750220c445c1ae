"""Rounds of runs: fit each mode, sample it, and run the simulator where the surrogate is least sure."""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pcksurrogate._support import one_blas_thread
from pcksurrogate.space import Array, farthest_points
from pcksurrogate.surrogate import TRAINING_RADIUS, patched_surrogate
from pymc_ext.calibration.ledger import Ledger
from pymc_ext.calibration.refinement.modes import Mode
from pymc_ext.calibration.refinement.regions import owners
from pymc_ext.calibration.sampling import SurrogatePosterior
from pymc_ext.calibration.search import Landscape, Site
from pymc_ext.calibration.verdict import MOST_HIDDEN_MASS, Trial
from pymc_ext.samplers import Mixture, NoMass

# Particles for each mode: this many, and this many more for each variable.
PARTICLES = 500, 100
# A run confirms its place if its log-likelihood falls short of the prediction by less than this.
CONFIRMED = 3.0
# The surrogate does not know a place where its log-likelihood is less sure than this, nor one beyond
# this share of its region's radius, which may cut the posterior off.
UNSURE, EDGE = 1.0, 0.9
# A ridge is not known to end while its profile is within this many nats of the top, and either
# beyond this share of its region's radius, or less sure than it is low.
OPEN_DEPTH, OPEN_EDGE = 5.0, 0.8
# The posterior is still growing while new runs land in its bulk, having beaten their prediction by this many nats.
UNDERRATED = 2.0
# New runs prefer likely particles by this power of their weight. It is low, so that the tails are learned too.
LEANING = 0.05
# Runs may go either way where the support is below this.
DOUBTFUL_SUPPORT = 0.9
# Runs are drawn towards a region's edge, which may cut the posterior off, and more so towards doubtful support.
EDGE_BONUS, BOUNDARY_BONUS = 2, 10
# The final sampling starts with at least about this share in each mode, in case its mass was underrated.
LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Doubt:
    """The error sd to expect in the log-likelihood, and the share of the posterior in places not known.

    `open_ends` counts the profiles' sites that are high, but at a region's edge, not known, or out of
    the particles' reach. It also counts the latest runs that are high where the surrogate had all but ruled that out.
    """

    error: float
    hidden: float
    open_ends: int

    def is_below(self, error: float) -> bool:
        """Whether a check is worth its runs."""
        return self.error < error and self.hidden < MOST_HIDDEN_MASS / 2 and not self.open_ends


class Refinement:
    """Carries the modes from one round to the next. Call `update` after each batch of runs."""

    def __init__(
        self, ledger: Ledger, landscape: Landscape, sites: list[list[Site]], rng: np.random.Generator
    ) -> None:
        self._ledger, self._target, self._rng = ledger, landscape.target, rng
        self._chart = landscape.chart
        self.modes = [Mode(landscape, ridge) for ridge in sites]
        self._confirmed: set[bytes] = set()
        # Errors of the log-likelihood over those that the surrogate expected, in the last batches.
        self._surprises: deque[Array] = deque(maxlen=2)
        self._underrated = np.empty((0, self._target.size))
        self.posterior: SurrogatePosterior

    def update(self, survey: bool) -> Doubt:
        """Fit and sample every mode."""
        table = self._table = self._ledger.table()
        confirmed = np.array([x.tobytes() in self._confirmed for x in table.x])
        with one_blas_thread():
            for mode in self.modes:
                mode.learn(table, [other.region for other in self.modes], confirmed)
            self.posterior = self.assemble(whole_box=False)
        return self.survey() if survey else self._sample(survey=False)

    def survey(self) -> Doubt:
        """Look for further limbs of each mode, by profiles and by cooling from its whole region; then sample."""
        # The profiles look as far out as the patches train, so that a region can grow in long strides.
        wider = self.assemble(whole_box=False, reach=TRAINING_RADIUS)
        with one_blas_thread():
            for mode in self.modes:
                mode.trace(wider)
        return self._sample(survey=True)

    def _sample(self, survey: bool) -> Doubt:
        regions, count = [mode.region for mode in self.modes], PARTICLES[0] + PARTICLES[1] * self._target.size
        with one_blas_thread():
            for mode in self.modes:
                with suppress(NoMass):
                    mode.sample(self.posterior, regions, count, self._rng, survey)
            return self._assess(survey)

    def assemble(self, whole_box: bool, reach: float = 1.0) -> SurrogatePosterior:
        """The present fits as a posterior. The rest of the box has no bearing on it, and is fitted on request."""
        table, domain = self._table, self._target.domain
        worked = ~table.failed
        y = table.outputs[worked, 0] if self._ledger.scalar else table.outputs[worked]
        fits = [fit.reaching(reach) for mode in self.modes for fit in mode.fits]
        supports = [mode.support.reaching(reach) for mode in self.modes]
        return SurrogatePosterior(
            self._target,
            self._chart,
            patched_surrogate(domain, table.x[worked], y, fits, None if whole_box else 0.0),
            patched_surrogate(domain, table.x, np.where(worked, 1.0, -1.0), supports, -1e12),
        )

    def cover(self) -> Mixture:
        """A mixture over all modes and their tails, each with about its share."""
        return Mixture.joined([mode.mixture for mode, _ in self._live], self._shares + LEAST_SHARE)

    def add_runs(self, count: int) -> bool:
        """Run at the particles that are farthest from other runs as the patches see it. Say if any was new."""
        unit, before = self._ledger.table().unit, self._ledger.left
        chosen = [self._open_ends[: count // 3]]
        for mode, _ in self._live:
            chosen.append(mode.astride_jump(count // (2 * len(self._live)), self._rng))
        astride = slice(len(chosen[0]), sum(map(len, chosen)))
        unit, count = np.vstack([unit, self._target.unit(np.vstack(chosen))]), count - sum(map(len, chosen))
        edges = np.round(count * np.cumsum([0, *self._needs]) / np.sum(self._needs)).astype(int)
        for (mode, particles), interest, share in zip(
            self._live, self._interests, np.diff(edges), strict=True
        ):
            z, frame = self._chart.to_z(particles.points), mode.fits[0].patch.frame
            if len(mode.support.patch.element.points) or len(mode.fits) > 1:
                frame = mode.support.patch.frame  # A boundary may run in any direction.
            chosen.append(
                z[farthest_points(self._target.unit(z) @ frame, unit @ frame, share, weights=interest)]
            )
        trial = self.try_out(np.vstack(chosen))
        underrated = trial.simulator > trial.surrogate + UNDERRATED
        underrated[astride] = False  # Their side was known to be in doubt.
        self._underrated = trial.z[underrated & np.isfinite(trial.surrogate)]
        return self._ledger.left < before

    def try_out(self, z: Array) -> Trial:
        """Run the simulator at these points, as far as the budget goes, and note how well they were predicted."""
        x, outputs = self._ledger.run(self._target.inputs(z))
        z, worked = z[: len(x)], ~np.isnan(outputs).any(axis=1)
        simulator = np.where(worked, self._target.terms(z, outputs)[1], np.nan)
        trial = Trial(z, self.posterior.terms(z)[1], simulator, outputs)
        # Beyond the regions the surrogate predicted nothing.
        tested = np.isfinite(trial.surrogate[worked])
        x, errors = x[worked][tested], trial.errors[tested]
        self._confirmed |= {row.tobytes() for row in x[errors > -CONFIRMED]}
        if len(x):
            # An error e in the outputs changes the log-likelihood by about e + e² / 2.
            self._surprises.append((np.sqrt(1 + 2 * np.abs(errors)) - 1) / (self._spread(x) + 1e-9))
        return trial

    def _spread(self, x: Array) -> Array:
        """The surrogate's sd over all outputs, in noise sds: about the error of a log-likelihood near the posterior."""
        sds = self.posterior.surrogate.predict(x, return_std=True)[1].reshape(len(x), -1)
        return np.linalg.norm(sds / self.modes[0].scale, axis=1)

    def _assess(self, surveyed: bool) -> Doubt:
        self._live = [(mode, mode.particles) for mode in self.modes if mode.particles is not None]
        if not self._live:
            raise NoMass
        self._shares = softmax([particles.log_mass for _, particles in self._live])
        ratios = np.concatenate([np.empty(0), *self._surprises])
        # The upper quartile of |N(0, 1)| is 1.15. Until runs have tested the surrogate, it knows nothing.
        surprise = np.quantile(ratios, 0.75) / 1.15 if len(ratios) >= 4 else np.inf
        weights, errors, unknown, ends, self._interests = [], [], [], [], []
        for (mode, particles), share in zip(self._live, self._shares, strict=True):
            x = self._target.inputs(self._chart.to_z(particles.points))
            spread, shaky = self._spread(x) + 1e-9, self.posterior.support.predict(x) < DOUBTFUL_SUPPORT
            error = np.minimum(surprise * spread, 2 * UNSURE)
            at_edge = mode.region.radius(self._target.domain.to_unit(x)) > EDGE
            high = particles.log_density > np.median(particles.log_density) - 1
            ends.append(self._chart.to_z(particles.points[at_edge & high & (share > 1e-3)][:1]))
            # A place may hold more than the surrogate thinks, by about its error.
            weights.append(share * particles.weights * np.exp(error))
            errors.append(np.maximum(error, UNSURE * shaky))
            unknown.append((error > UNSURE) | at_edge)
            self._interests.append(
                (1 + EDGE_BONUS * at_edge + BOUNDARY_BONUS * shaky) * (particles.weights + 1e-300) ** LEANING
            )
        points, weight = np.vstack([particles.points for _, particles in self._live]), np.concatenate(weights)
        squares = (points - np.average(points, 0, weight)) ** 2
        # Each column is a distribution over the particles: of the mass, and then of each variance.
        stakes = weight[:, None] * np.column_stack([np.ones(len(points)), squares + 1e-300])
        stakes /= stakes.sum(axis=0)
        losses = stakes.mean(axis=1) * (np.concatenate(errors) ** 2 + np.concatenate(unknown))
        self._needs = np.sqrt(losses.reshape(len(self._live), -1).sum(axis=1)) + 1e-12
        error = np.sqrt(stakes[:, 0] @ np.concatenate(errors) ** 2)
        self._open_ends = np.vstack([*ends, self._find_open_ends(surprise)] if surveyed else ends)
        hidden = np.max(np.concatenate(unknown) @ stakes)
        return Doubt(float(error), float(hidden), len(self._open_ends) + self._overlooked())

    def _overlooked(self) -> int:
        """How many of the last round's underrated runs now lie in the bulk. More may lie beyond them."""
        if not len(self._underrated):
            return 0
        typical = np.median(self._live[int(np.argmax(self._shares))][1].log_density)
        return int(np.sum(self.posterior.log_density(self._chart.from_z(self._underrated)) > typical))

    def _find_open_ends(self, surprise: float) -> Array:
        """The z of the profiles' sites beyond which a further limb could lie, the highest first."""
        points = [site.point for mode in self.modes for site in mode.ridge]
        z, unit = (np.array([getattr(point, part) for point in points]) for part in ("z", "unit"))
        falls = -np.array([point.value for point in points])
        falls -= falls.min()
        error = surprise * (self._spread(self._target.domain.from_unit(unit)) + 1e-9)
        owner, radius = owners([mode.region for mode in self.modes], unit)
        unsure = (error > UNSURE + falls) & (surprise < np.inf)
        # A profile may lead into another mode, whose own particles cover it.
        own = owner == np.repeat(np.arange(len(self.modes)), [len(mode.ridge) for mode in self.modes])
        unreached = own & np.concatenate([mode.unreached() for mode in self.modes])
        is_open = (falls < OPEN_DEPTH) & ((radius > OPEN_EDGE) | unsure | unreached)
        return z[is_open][np.argsort(falls[is_open])]
