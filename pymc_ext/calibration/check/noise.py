"""The simulator's own noise, which replicates show, and what the job does about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.limits import (
    FEWEST_DRAWS,
    MOST_ERROR_SD,
    MOST_MEAN_SHIFT,
    MOST_NOISY_INPUTS,
    fewest_pairs,
)
from pymc_ext.calibration.options import Options, log_decision
from pymc_ext.calibration.posterior import Tempering
from pymc_ext.calibration.table import replicate_of
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait


def is_noisy(noise: Array) -> bool:
    """Whether this noise in the outputs, in units of σ, alone would spoil the log-likelihood."""
    return bool(np.linalg.norm(noise) > MOST_ERROR_SD)


def runs_to_average(spread: float, options: Options) -> float:
    """Those that a check needs within the posterior itself, if the noise gives a log-likelihood this sd."""
    return (options.noisy_margin * spread / MOST_MEAN_SHIFT) ** 2


def fewest_to_average(context: Context) -> int:
    """The runs of the shortest check of one mode."""
    return max(context.options.fewest_noisy_runs, 3 * fewest_pairs(context.domain.dimension))


@dataclass(eq=False)
class SimulatorNoise(Task):
    """Replicate the best run, which is that `row` of the table, to estimate each output's `sds`.

    It costs a run, so it is begun only when a calibration is in trouble, and makes none the second time. If the noise
    will fail any plain check, the job must begin anew with this `tempering`. Where it cannot, the noise `is_hopeless`.
    """

    context: Context
    row: int | None = None
    sds: Array | None = None
    is_hopeless: bool = False
    tempering: Tempering | None = None

    def start(self) -> Step:
        context, table = self.context, self.context.table
        reserve = max(context.question.exact, FEWEST_DRAWS)
        if self.row is not None:
            return self._judge()
        if context.tempering or context.left <= reserve or (best := context.best_run()) is None:
            return None
        self.row = int(np.argmin(np.where(table.failed, np.inf, np.abs(table.unit - best.unit).max(axis=1))))
        return Wait(Batch(replicate_of(table.x[[self.row]], context.domain), "replicate"), self._replicated)

    def in_sigmas(self) -> Array | None:
        """The noise of each output that counts, in units of σ at the best run so far; None if none was seen."""
        if self.sds is None or not self.sds.any():
            return None
        landscape, best = self.context.landscape, self.context.best_run()
        return (self.sds / (landscape.scale if best is None else landscape.noise_scale(best)))[
            ~self.context.unused
        ]

    def _replicated(self, batch: Batch) -> Step:
        """A few outputs need a few replicates."""
        context, table = self.context, self.context.table
        outputs = np.vstack([table.outputs[self.row], batch.outputs])
        outputs = outputs[~np.isnan(outputs).any(axis=1)]
        self.sds = outputs.std(axis=0, ddof=1) if len(outputs) > 1 else 0 * outputs[0]
        if len(batch.x) > 1 or (noise := self.in_sigmas()) is None or not is_noisy(10 * noise):
            return self._judge()
        if (count := -(-context.options.noise_values // int(np.count_nonzero(noise)))) == 1:
            return self._judge()
        x = replicate_of(table.x[self.row], context.domain, 1 + np.arange(count)[:, None])
        return Wait(Batch(x, "replicate", reserve=FEWEST_DRAWS), self._replicated)

    def _judge(self) -> Step:
        """An unknown σ falls as the fit improves, so the same noise may matter later."""
        context, options = self.context, self.context.options
        if (noise := self.in_sigmas()) is None or (best := context.best_run()) is None:
            return None
        # The exact correction bears twice as much.
        if not is_noisy(noise / options.hopeless_noise / (2 if context.question.exact else 1)):
            return None
        size = float(np.linalg.norm(noise))
        log_decision("Replicates show noise of %.2g sigma over all outputs.", size)
        is_possible = context.domain.dimension <= MOST_NOISY_INPUTS and not context.question.exact
        if is_possible and context.left >= 1.5 * fewest_to_average(context):
            # The runs lie no wider than it takes to make the shortest check enough.
            lowest = float(
                np.clip(
                    runs_to_average(size, options) / fewest_to_average(context), *options.check_temperatures
                )
            )
            anchor = best.outputs if context.target.size > context.domain.dimension else None
            self.tempering = Tempering(
                max((size / options.tempered_noise) ** 2, lowest), anchor, context.spent, lowest
            )
        else:
            self.is_hopeless = True
        return None
