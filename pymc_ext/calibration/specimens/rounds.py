"""From the first runs to a checked posterior: survey, refine the modes, sample the best, and check it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.check import choose_rows, row_check_runs
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.limits import FEWEST_DRAWS
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.specimens.answer import SpecimensAnswer
from pymc_ext.calibration.specimens.ranking import Ranking
from pymc_ext.calibration.specimens.survey import CoverPrior, rough_fit, survey
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait


@dataclass(eq=False)
class ShareSurrogate(Task):
    """A check is tried once the best mode's error is small, and the job has made `next_check` runs.

    The batch that is under way has `counts` runs for the modes, or checks an `unchecked` answer at these `picks`.
    Starting the task again goes on from where it ended, as a larger budget needs.
    """

    context: Context
    rng: np.random.Generator
    cover: CoverPrior
    ranking: Ranking
    round: int = 0
    next_check: int = 0
    counts: list[int] = field(default_factory=list)
    picks: list[Array] = field(default_factory=list)
    unchecked: SpecimensAnswer | None = None
    answer: SpecimensAnswer | None = None

    @classmethod
    def beginning(cls, context: Context, rng: np.random.Generator) -> ShareSurrogate:
        return cls(context, rng, CoverPrior(context), Ranking(context))

    def start(self) -> Step:
        return Wait(self.cover, self._covered)

    def answer_so_far(self) -> SpecimensAnswer | None:
        """No run has been compared with it. It changes the task, which must therefore be a copy."""
        if not self.ranking.modes and np.sum(~self.context.table.failed) >= 3:
            self._survey()
        return (
            SpecimensAnswer.of(self.ranking, self.cover.resolution, self.rng, thorough=False)
            if self.ranking.modes
            else None
        )

    @property
    def _check_runs(self) -> int:
        context, options = self.context, self.context.options
        wanted = row_check_runs(context.target.rows.count, options)
        return min(wanted, int(options.starved_check_share * context.question.runs))

    def _covered(self, _: object) -> Step:
        if np.isnan(self.cover.resolution):
            return None
        if self.ranking.modes:
            return self._begin_round()
        self._survey()
        return self._refine()

    def _survey(self) -> None:
        fit = rough_fit(self.context, [mode.cloud for mode in self.ranking.modes])
        self.ranking.add(survey(self.context, fit, self.rng), self.rng)

    def _begin_round(self) -> Step:
        self.round += 1
        self.ranking.renew(self.rng)
        return self._refine()

    def _refine(self) -> Step:
        context, options, ranking = self.context, self.context.options, self.ranking
        spare, size = context.left - self._check_runs, context.batch_size
        needs = [ranking.needs_runs(mode) for mode in ranking.modes]
        needs[0] |= context.spent < self.next_check
        least = options.round_runs * (context.domain.dimension + 1)
        wanted = [
            need * (least + options.growth * mode.runs)
            for need, mode in zip(needs, ranking.modes, strict=True)
        ]
        if any(wanted) and spare > 0:
            total = min(-(-sum(wanted) // size) * size, options.most_enlargement * sum(wanted), spare)
            placed = self._place(np.diff(np.ceil(int(total) * np.cumsum([0, *wanted]) / sum(wanted) - 1e-9)))
            if any(context.log.run_at(x) is None for x in placed):
                return Wait(Batch(placed, "refinement", options.quorum), self._refined)
        if ranking.is_surveyed or ranking.surveys >= (options.most_surveys if spare > 0 else 2):
            return self._check()
        self._survey()
        return self._refine()

    def _place(self, counts: Array) -> Array:
        placed, self.counts = np.empty((0, len(self.context.domain.names))), []
        for mode, count in zip(self.ranking.modes, counts, strict=True):
            new = mode.place_runs(int(count), placed, self.rng) if count else placed[:0]
            placed, self.counts = np.vstack([placed, new]), [*self.counts, len(new)]
        return placed

    def _refined(self, batch: Batch) -> Step:
        parts = np.split(np.arange(len(batch.x)), np.cumsum(self.counts)[:-1])
        for mode, rows in zip(self.ranking.modes, parts, strict=True):
            arrived = rows[batch.arrived[rows]]
            mode.learn_from(batch.x[arrived], batch.outputs[arrived])
        return self._begin_round()

    def _check(self) -> Step:
        context, count = self.context, min(self._check_runs, self.context.left)
        self.unchecked = SpecimensAnswer.of(self.ranking, self.cover.resolution, self.rng)
        fit, z = self.unchecked.fit, self.unchecked.sampled.draws.pooled
        self.picks = choose_rows(
            context.target,
            z,
            lambda x: np.sqrt(fit.expected_error(x) * fit.nearby_error(x)),
            count,
            context.options,
            self.rng,
        )
        x = context.target.row_inputs(self.picks[0])[np.arange(len(self.picks[1])), self.picks[1]]
        return Wait(Batch(np.clip(x, context.domain.low, context.domain.high), "check"), self._checked)

    def _checked(self, batch: Batch) -> Step:
        context, best, arrived = self.context, self.ranking.modes[0], batch.arrived
        assert self.unchecked is not None
        z, rows, design = (part[arrived] for part in self.picks)
        self.answer, self.unchecked = self.unchecked.compared(z, rows, design, batch.outputs[arrived]), None
        verdict = self.answer.verdict()
        log_decision("Check: %s", verdict.check.reason)
        reasons = [refusal.reason for refusal in verdict.refusals]
        is_final = all(reason.is_the_searchs or reason.is_the_samplers for reason in reasons)
        if is_final or context.left <= max(self._check_runs, FEWEST_DRAWS):
            return None
        best.learn_from(batch.x[arrived], batch.outputs[arrived])
        best.reach(context.target.row_inputs(self.answer.sampled.draws.pooled))
        self.next_check = int(context.options.recheck_growth * context.spent)
        return self._begin_round()
