"""One round: fit each mode, sample it, and run the simulator at the particles that lie farthest from other runs."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pcksurrogate.space import MANY_INPUTS, Array, Ellipsoid, Symmetry, farthest_points
from pcksurrogate.surrogate import TRAINING_RADIUS, fit_boundary
from pymc_ext.calibration.check import Comparison, Pool, PooledRound
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.refinement.modes import Mode
from pymc_ext.calibration.refinement.shortfall import Shortfall, log_ratios
from pymc_ext.calibration.refinement.uncertainty import Uncertainty, assess, expected_error, near_boundary
from pymc_ext.calibration.sampling import Cover, Patches, SurrogatePosterior, owners
from pymc_ext.calibration.search import Findings
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait
from pymc_ext.samplers import Mixture, NoMass, resample


@dataclass(eq=False)
class Refinement:
    """What is carried from one round to the next.

    Each of the `modes` also stands for its images under the `symmetries`, of which the first is the identity. They were
    fitted to the table's first `rows`, and the rounds and checks have made this many `runs`. The `confirmed` rows were
    about as good as predicted. `error_ratios` has, for each of the last batches, its errors over those that the
    surrogate expected. `wrongly_ruled_out` has each recent test's estimate of that share of the posterior, and
    `shortfall` what the other recent runs showed. The rounds whose runs were drawn at random are `pooled`.
    The search has said whether the simulator `has_jumps`.
    """

    context: Context
    modes: list[Mode]
    rng: np.random.Generator
    symmetries: list[Symmetry] = field(default_factory=list)
    rows: int = 0
    runs: int = 0
    confirmed: set[int] = field(default_factory=set)
    error_ratios: list[Array] = field(default_factory=list)
    wrongly_ruled_out: Array = field(default_factory=lambda: np.empty(0))
    shortfall: Shortfall = field(default_factory=Shortfall)
    pooled: list[PooledRound] = field(default_factory=list)
    has_jumps: bool = False

    @classmethod
    def of(cls, context: Context, findings: Findings, rng: np.random.Generator) -> Refinement:
        (refinement := cls(context, [], rng)).adopt(findings)
        return refinement

    def adopt(self, findings: Findings) -> None:
        """Refine these modes from now on. What has been learned about any of them is kept."""
        old, images, self.modes = self.modes, len(self.symmetries), []
        self.symmetries = findings.symmetries or [Symmetry.identity(self.context.domain.dimension)]
        self.has_jumps = findings.has_jumps
        for found in findings.modes:
            same = (mode for mode in old if mode.is_at(found) and mode not in self.modes)
            self.modes.append(next(same, None) or Mode.around(self.context.landscape, found))
            self.modes[-1].found = found
        if has_new_mode := any(mode not in old for mode in self.modes):
            self.shortfall = Shortfall()
        if has_new_mode or len(self.symmetries) != images:
            self.pooled = []
            vars(self).pop("pool", None)
        if not any(mode in old for mode in self.modes[:1]):
            self.error_ratios = []

    def is_of(self, findings: Findings) -> bool:
        """Whether it has all these modes, and none has since turned out much higher."""
        tops = [(found, found[0].point) for found in findings.modes]
        return len(self.symmetries) >= len(findings.symmetries) and all(
            any(
                mode.is_at(found) and top.value < mode.peak.value + self.context.options.shallow
                for mode in self.modes
            )
            for found, top in tops
        )

    @property
    def regions(self) -> list[Ellipsoid]:
        """Those of the modes, and then those of their images."""
        images = (mode.region.image(symmetry) for symmetry in self.symmetries[1:] for mode in self.modes)
        return [*(mode.region for mode in self.modes), *images]

    @property
    def patches(self) -> Patches:
        fits = [fit for mode in self.modes for fit in mode.fits]
        return Patches(fits, [fit for mode in self.modes for fit in mode.support], self.rows, self.symmetries)

    @cached_property
    def posterior(self) -> SurrogatePosterior:
        return self.patches.posterior(self.context)

    @cached_property
    def pool(self) -> Pool | None:
        return Pool.best_of(self.pooled)

    def cover(self, uncertainty: Uncertainty) -> Cover:
        """Of the modes that have particles."""
        modes = [(mode.mixture, mode.region) for mode in uncertainty.modes]
        return Cover.of(self.posterior, modes, uncertainty.masses, self.symmetries, self.context.options)

    @property
    def _may_fit_pieces(self) -> bool:
        """They rely on pooled rounds, and would lose the shape that a coarse model gives."""
        context = self.context
        is_suited = context.suits_pooling and not context.landscape.has_useful_coarse_model
        return context.options.pieces and self.has_jumps and is_suited

    def fit(self) -> None:
        """Fit every mode to the runs that there are now."""
        self.rows = len(self.context.table.x)
        table = self.context.table.with_images(self.symmetries)
        confirmed = np.tile(np.isin(np.arange(self.rows), list(self.confirmed)), len(self.symmetries))
        for mode in self.modes:
            mode.fit(table, self.regions, confirmed, self._may_fit_pieces)
        vars(self).pop("posterior", None)

    def sample(self, survey: bool) -> Uncertainty:
        """Renew the particles. A `survey` first looks for further parts of each mode."""
        if survey and self.context.options.surrogate_profiles:
            # The profiles look as far out as the patches train, so that a region can grow quickly.
            wider = self.patches.posterior(self.context, reach=TRAINING_RADIUS)
            for mode in self.modes:
                mode.trace(wider)
        regions = self.regions
        for mode in self.modes:
            with suppress(NoMass):
                mode.sample(self.posterior, regions, self.rng, survey)
        if all(mode.particles is None for mode in self.modes) and self.let_jumps_in():
            return self.sample(survey=False)
        ratios = np.concatenate([np.empty(0), *self.error_ratios])
        return assess(
            self.modes, regions, self.posterior, ratios, self.wrongly_ruled_out, self.shortfall, survey
        )

    def follow(self, z: Array) -> None:
        """Let the next particles also start from these draws, which may have reached a tail that the last did not."""
        landscape = self.context.landscape
        points, owner = landscape.coordinates.from_z(z), owners(self.regions, landscape.target.unit(z))[0]
        # A few stray draws would give a mixture no shape.
        fewest = len(z) / (4 * len(self.regions))
        for number, mode in enumerate(self.modes):
            if mode.learned is not None and len(own := points[owner == number]) > fewest:
                reached = Mixture.fit(own, self.rng, start=mode.learned)
                mode.learned = Mixture.joined([mode.learned, reached], [1, 1])

    def let_jumps_in(self) -> bool:
        """Until the next fit, rule out only where runs fail. Return whether that changes anything.

        A classifier of many scattered jumps may leave no ground at all, and the job would lose its answer.
        """
        table, changed = self.context.table.first(self.rows).with_images(self.symmetries), False
        for mode in self.modes:
            failures = fit_boundary(table.unit, ~table.failed, mode.region)
            changed |= not np.array_equal(failures.patch.element.points, mode.support[0].patch.element.points)
            changed |= mode.piece is not None
            mode.support, mode.piece = [failures], None
        vars(self).pop("posterior", None)
        return changed

    def learn_from(self, z: Array, batch: Batch, design: Array | None = None) -> Comparison:
        """Compare the runs that were made at these z with their predictions, and note how good those were."""
        context, options, arrived = self.context, self.context.options, batch.arrived
        comparison = Comparison.of(
            self.posterior,
            z[arrived],
            batch.x[arrived],
            batch.outputs[arrived],
            None if design is None else design[arrived],
        )
        self.runs += sum(bool(attempts) for attempts in batch.attempts)
        # Beyond the regions the surrogate predicted nothing.
        tested = np.isfinite(comparison.surrogate[comparison.worked])
        x, errors = comparison.x[comparison.worked][tested], comparison.errors[tested]
        self.confirmed.update(context.table.rows_of(x[errors > -options.confirmed]))
        if len(x):
            # Beside a boundary, a far worse fit is the classifier's error and not the patch's.
            own = (errors > -options.overrated) | ~near_boundary(self.posterior, self.modes, x)
            # An error e in the outputs changes the log-likelihood by about e + e² / 2. With many inputs the
            # errors stay large everywhere, and the check has to bear them as they are.
            is_many = context.domain.dimension > MANY_INPUTS
            sizes = np.abs(errors) if is_many else np.sqrt(1 + 2 * np.abs(errors)) - 1
            ratios = sizes / expected_error(self.posterior, self.modes, x)
            self.error_ratios = [*self.error_ratios, ratios[own]][-options.scaling_rounds :]
        return comparison


@dataclass(eq=False)
class AddRuns(Task):
    """Make about `count` runs: on ground that is ruled out, on open ridges, across jumps, and among the particles.

    Its points are the rows of `z`. The first few test ground that is ruled out, and each stands for a share of the
    posterior among the `stakes`. Then come those on `ridges`, and the last are these `particles`.
    It `helped` if any point was new. It leaves `reserve` runs.
    """

    refinement: Refinement
    uncertainty: Uncertainty
    count: int
    reserve: int = 0
    z: Array = field(default_factory=lambda: np.empty(0))
    stakes: Array = field(default_factory=lambda: np.empty(0))
    helped: bool = False
    ridges: int = 0
    particles: Array = field(default_factory=lambda: np.empty(0, int))

    def start(self) -> Step:
        context, options, modes = (
            self.refinement.context,
            self.refinement.context.options,
            self.uncertainty.modes,
        )
        tests, (ridge_one_in, jump_one_in) = self._ruled_out(), self._placed_one_in
        on_ridges = self.uncertainty.open_ridges[: self.count // ridge_one_in]
        each = (self.count - len(tests) - len(on_ridges)) // (jump_one_in * len(modes))
        placed = np.vstack(
            [tests, on_ridges, *(mode.across_jumps(each, self.refinement.rng) for mode in modes)]
        )
        self.ridges, self.particles = len(on_ridges), self._among_particles(placed)
        self.z = np.vstack([placed, self._z_of(self.particles)])
        x = context.target.inputs_to_run(self.z)
        self.helped = any(context.log.run_at(point) is None for point in x)
        return Wait(Batch(x, "refinement", options.quorum, self.reserve), self._evaluated)

    @property
    def _placed_one_in(self) -> tuple[int, int]:
        """At most one in so many runs goes to a ridge, and to a jump."""
        options = self.refinement.context.options
        return options.ridge_one_in, options.jump_one_in

    def _tests_for(self, stake: float) -> int:
        """For ground that is ruled out, and would hold this multiple of the posterior."""
        options = self.refinement.context.options
        return self.count // options.test_one_in if stake > options.settled_share else 0

    def _ruled_out(self) -> Array:
        """A random sample of the particles there, so that the runs estimate how much was ruled out wrongly."""
        uncertainty = self.uncertainty
        particles = [mode.particles for mode in uncertainty.modes if mode.particles is not None]
        stakes = np.concatenate(
            [mass * own.ruled_out for mass, own in zip(uncertainty.masses, particles, strict=True)]
        )
        chances = np.concatenate(
            [mass * (own.ruled_out > 0) for mass, own in zip(uncertainty.masses, particles, strict=True)]
        )
        rows = np.empty(0, int)
        if count := self._tests_for(stakes.sum()):
            log_decision("Testing ground that is ruled out.", rule="test_ruled_out")
            rows = np.unique(resample(chances, count, self.refinement.rng.random()))
        self.stakes = stakes[rows] * chances.sum() / chances[rows]
        return self._z_of(rows)

    def _z_of(self, rows: Array) -> Array:
        """Those of these rows among all modes' particles."""
        points = [mode.particles.points for mode in self.uncertainty.modes if mode.particles is not None]
        return self.refinement.context.landscape.coordinates.to_z(np.vstack(points)[rows])

    def _among_particles(self, placed: Array) -> Array:
        """The rows of each mode's particles that are farthest from other runs, in the metric of its patch."""
        context, uncertainty = self.refinement.context, self.uncertainty
        target, coordinates = context.landscape.target, context.landscape.coordinates
        runs = context.table.with_images(self.refinement.symmetries).unit
        others, chosen, shares = (
            np.vstack([runs, target.unit(placed)]),
            [],
            np.cumsum([0, *uncertainty.needs]),
        )
        counts = np.diff(
            np.round((self.count - len(placed)) * shares / np.sum(uncertainty.needs)).astype(int)
        )
        first = 0
        for mode, preference, count in zip(uncertainty.modes, uncertainty.preferences, counts, strict=True):
            assert mode.particles is not None
            z = coordinates.to_z(mode.particles.points)
            # A boundary may run in any direction.
            frame = (
                mode.region.whitener if mode.has_boundary or len(mode.fits) > 1 else mode.fits[0].patch.frame
            )
            chosen.append(
                first + farthest_points(target.unit(z) @ frame, others @ frame, count, weights=preference)
            )
            first += len(z)
        return np.concatenate(chosen).astype(int)

    @property
    def _shares(self) -> Array:
        """What each of its particles stands for, of the mass and of each variance, up to a factor."""
        return self.uncertainty.shares[self.particles]

    def _compared(self, comparison: Comparison, rows: Array) -> None:
        """These rows of `z` have arrived."""

    def _evaluated(self, batch: Batch) -> Step:
        refinement, options = self.refinement, self.refinement.context.options
        comparison, rows = refinement.learn_from(self.z, batch), np.flatnonzero(batch.arrived)
        logs, beside = log_ratios(comparison, refinement.posterior, refinement.modes[0].scale, options)
        ratios = np.where(beside, 1.0, np.exp(np.minimum(logs, 2 * options.underrated)))
        tests, among = rows < len(self.stakes), rows >= (first := len(self.z) - len(self.particles))
        heights = refinement.posterior.target.log_prior(comparison.z) + comparison.simulator
        is_high = beside | (heights > max(mode.peak.value for mode in refinement.modes) - options.seed_depth)
        if len(self.particles) and len(self.uncertainty.shares):
            refinement.shortfall.add_round(
                self._shares[rows[among] - first],
                (ratios * (beside | (logs > options.underrated)))[among],
                is_high[~tests & (rows < len(self.stakes) + self.ridges)],
                options,
            )
        found, earlier = self.stakes[rows[tests]] * np.minimum(ratios[tests], 1), refinement.wrongly_ruled_out
        refinement.wrongly_ruled_out = np.append(earlier, found)[-max(len(found), options.recent_tests) :]
        self._compared(comparison, rows)
        self.helped &= bool(batch.arrived.any())
        return None
