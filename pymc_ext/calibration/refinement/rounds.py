"""One round: fit each mode, sample it, and run the simulator at the particles that lie farthest from other runs."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pcksurrogate.space import Array, farthest_points
from pcksurrogate.surrogate import TRAINING_RADIUS
from pymc_ext.calibration.check import Comparison
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.posterior import Linearization
from pymc_ext.calibration.refinement.modes import Mode
from pymc_ext.calibration.refinement.uncertainty import Uncertainty, assess, expected_error
from pymc_ext.calibration.sampling import Patches, SurrogatePosterior
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait
from pymc_ext.samplers import NoMass


@dataclass(eq=False)
class Refinement:
    """What is carried from one round to the next.

    The `modes` were fitted to the table's first `rows`, and the rounds and checks have made this many `runs`. The
    `confirmed` rows were about as good as predicted. `error_ratios` has, for each of the last batches, its errors
    over those that the surrogate expected.
    """

    context: Context
    modes: list[Mode]
    rng: np.random.Generator
    rows: int = 0
    runs: int = 0
    confirmed: set[int] = field(default_factory=set)
    error_ratios: list[Array] = field(default_factory=list)

    @classmethod
    def of(cls, context: Context, modes: list[list[Linearization]], rng: np.random.Generator) -> Refinement:
        return cls(context, [Mode.around(context.landscape, mode) for mode in modes], rng)

    @property
    def patches(self) -> Patches:
        fits = [fit for mode in self.modes for fit in mode.fits]
        return Patches(fits, [fit for mode in self.modes for fit in mode.support], self.rows)

    @cached_property
    def posterior(self) -> SurrogatePosterior:
        return self.patches.posterior(self.context)

    def fit(self) -> None:
        """Fit every mode to the runs that there are now."""
        table = self.context.table
        self.rows = len(table.x)
        confirmed = np.isin(np.arange(self.rows), list(self.confirmed))
        for mode in self.modes:
            mode.fit(table, [other.region for other in self.modes], confirmed)
        vars(self).pop("posterior", None)

    def sample(self, survey: bool) -> Uncertainty:
        """Renew the particles. A `survey` first looks for further parts of each mode."""
        if survey and self.context.options.surrogate_profiles:
            # The profiles look as far out as the patches train, so that a region can grow quickly.
            wider = self.patches.posterior(self.context, reach=TRAINING_RADIUS)
            for mode in self.modes:
                mode.trace(wider)
        for mode in self.modes:
            with suppress(NoMass):
                mode.sample(self.posterior, [other.region for other in self.modes], self.rng, survey)
        ratios = np.concatenate([np.empty(0), *self.error_ratios])
        return assess(self.modes, self.posterior, ratios, survey)

    def learn_from(self, z: Array, batch: Batch) -> Comparison:
        """Compare the runs that were made at these z with their predictions, and note how good those were."""
        context, options = self.context, self.context.options
        comparison = Comparison.of(
            self.posterior, z[batch.arrived], batch.x[batch.arrived], batch.outputs[batch.arrived]
        )
        self.runs += sum(bool(attempts) for attempts in batch.attempts)
        # Beyond the regions the surrogate predicted nothing.
        tested = np.isfinite(comparison.surrogate[comparison.worked])
        x, errors = comparison.x[comparison.worked][tested], comparison.errors[tested]
        self.confirmed.update(context.table.rows_of(x[errors > -options.confirmed]))
        if len(x):
            # An error e in the outputs changes the log-likelihood by about e + e² / 2.
            ratios = (np.sqrt(1 + 2 * np.abs(errors)) - 1) / expected_error(self.posterior, self.modes, x)
            self.error_ratios = [*self.error_ratios, ratios][-options.scaling_rounds :]
        return comparison


@dataclass(eq=False)
class AddRuns(Task):
    """Make about `count` runs: on open ridges, across jumps, and the rest among each mode's particles.

    Its points are the rows of `z`. It `helped` if any of them was new.
    """

    refinement: Refinement
    uncertainty: Uncertainty
    count: int
    z: Array = field(default_factory=lambda: np.empty(0))
    helped: bool = False

    def start(self) -> Step:
        context, options, modes = (
            self.refinement.context,
            self.refinement.context.options,
            self.uncertainty.modes,
        )
        on_ridges = self.uncertainty.open_ridges[: self.count // options.ridge_one_in]
        each = self.count // (options.jump_one_in * len(modes))
        placed = np.vstack([on_ridges, *(mode.across_jump(each, self.refinement.rng) for mode in modes)])
        self.z = np.vstack([placed, *self._among_particles(placed)])
        x = np.clip(context.landscape.target.inputs(self.z), context.domain.low, context.domain.high)
        self.helped = any(context.log.run_at(point) is None for point in x)
        return Wait(Batch(x, "refinement", options.quorum, context.check_runs()), self._evaluated)

    def _among_particles(self, placed: Array) -> list[Array]:
        """For each mode, the particles that are farthest from other runs, in the metric of its patch."""
        context, uncertainty = self.refinement.context, self.uncertainty
        target, coordinates = context.landscape.target, context.landscape.coordinates
        others, chosen = np.vstack([context.table.unit, target.unit(placed)]), []
        shares = np.cumsum([0, *uncertainty.needs])
        counts = np.diff(
            np.round((self.count - len(placed)) * shares / np.sum(uncertainty.needs)).astype(int)
        )
        for mode, preference, count in zip(uncertainty.modes, uncertainty.preferences, counts, strict=True):
            assert mode.particles is not None
            z, frame, support = (
                coordinates.to_z(mode.particles.points),
                mode.fits[0].patch.frame,
                mode.support[0].patch,
            )
            if len(support.element.points) or len(mode.fits) > 1:
                frame = support.frame  # A boundary may run in any direction.
            chosen.append(
                z[farthest_points(target.unit(z) @ frame, others @ frame, count, weights=preference)]
            )
        return chosen

    def _evaluated(self, batch: Batch) -> Step:
        self.refinement.learn_from(self.z, batch)
        self.helped &= bool(batch.arrived.any())
        return None
