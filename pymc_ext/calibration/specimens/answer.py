"""A posterior of several rows that has been sampled, and compared with the simulator."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.check import RowComparison, Verdict, judge, refusals
from pymc_ext.calibration.limits import RIVAL_DEPTH
from pymc_ext.calibration.sampling import Sampled
from pymc_ext.calibration.search import SearchSummary
from pymc_ext.calibration.specimens.local import LocalFit
from pymc_ext.calibration.specimens.modes import Mode
from pymc_ext.calibration.specimens.ranking import Ranking
from pymc_ext.calibration.specimens.sampling import log_evidence, sample_mode


@dataclass(eq=False)
class SpecimensAnswer:
    """The draws that were `sampled` on this `fit`.

    In some row, a share of them or of their variance is `hidden` beyond its region, or beside failed runs. `rivals`
    says how far each other mode that was not ruled out lies below. The survey's rough surrogate had this `resolution`.
    """

    fit: LocalFit
    sampled: Sampled
    search: SearchSummary
    rivals: list[float]
    resolution: float
    hidden: float
    rows: RowComparison

    @classmethod
    def of(
        cls, ranking: Ranking, resolution: float, rng: np.random.Generator, thorough: bool = True
    ) -> SpecimensAnswer:
        """Sample the best mode. No run has been compared with it yet."""
        context, options, (best, *others) = ranking.context, ranking.context.options, ranking.modes
        best.fit.use()
        is_alone = all(ranking.deficit(mode) > options.shallow for mode in others)
        sampled = sample_mode(context, best.chain, rng, thorough and is_alone and best.error <= options.ready)

        def can_be_weighed(mode: Mode) -> bool:
            return max(mode.error, best.error) <= options.ready and mode in others[: options.most_weighed]

        rivals = [ranking.deficit(mode) for mode in others if not can_be_weighed(mode)]
        for mode in filter(can_be_weighed, others):
            mode.fit.use()
            deficit = float(sampled.log_evidences.mean() - log_evidence(context, mode.chain, rng))
            rivals += [deficit] if deficit < RIVAL_DEPTH else []
        x = context.target.row_inputs(sampled.draws.pooled)
        hidden = max(best.fit.beyond_region(x)[0], best.fit.near_boundary(x))
        nothing = RowComparison.empty(context.target)
        return cls(best.fit, sampled, ranking.summary(), rivals, resolution, hidden, nothing)

    def compared(self, z: Array, rows: Array, design: Array, outputs: Array) -> SpecimensAnswer:
        """With the simulator's `outputs` for these `rows` of these draws."""
        target = self.fit.context.target
        predicted = self.fit.predict(target.row_inputs(z))
        return replace(self, rows=RowComparison.of(target, z, rows, predicted, outputs, design))

    def verdict(self, ended: bool = True) -> Verdict:
        context = self.fit.context
        # Where runs fail in a region, a failed row takes its share out of that row's posterior.
        weights = self.rows.figures(
            self.sampled.draws.pooled, self.fit.has_boundary * context.target.rows.count
        )
        others = [
            refusals.of_survey(self.resolution),
            refusals.of_rivals(self.rivals),
        ]
        return judge(
            self.rows.comparison, weights, self.sampled, self.search, self.hidden, 0, None, ended, others
        )
