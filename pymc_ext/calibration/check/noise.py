"""The simulator's own noise, which one replicate shows, and which no number of runs can cure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.limits import FEWEST_DRAWS, MOST_ERROR_SD
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.table import replicate_of
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait


def is_noisy(noise: Array) -> bool:
    """Whether this noise in the outputs, in units of σ, alone would spoil the log-likelihood."""
    return bool(np.linalg.norm(noise) > MOST_ERROR_SD)


@dataclass(eq=False)
class SimulatorNoise(Task):
    """Replicate the best run, which is that `row` of the table, to estimate each output's `sds`.

    It costs a run, so it is begun only when a calibration is in trouble, and does nothing the second time. The noise
    `is_hopeless` if it will fail any check.
    """

    context: Context
    row: int | None = None
    sds: Array | None = None
    is_hopeless: bool = False

    def start(self) -> Step:
        context, table = self.context, self.context.table
        reserve = max(context.question.exact, FEWEST_DRAWS)
        if self.row is not None or context.left <= reserve or (best := context.best_run()) is None:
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
        context = self.context
        self.sds = np.nan_to_num(batch.outputs[0] - context.table.outputs[self.row]) / np.sqrt(2)
        # The exact correction bears twice as much.
        bearable, noise = (
            context.options.hopeless_noise * (2 if context.question.exact else 1),
            self.in_sigmas(),
        )
        self.is_hopeless = noise is not None and is_noisy(noise / bearable)
        log_decision(
            "A replicate shows %s noise.",
            "no" if noise is None else "hopeless" if self.is_hopeless else "some",
        )
        return None
