"""The simulator's own noise, which one repeated run shows, and which no number of runs can cure."""

from __future__ import annotations

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.ledger import Ledger
from pymc_ext.calibration.search import Landscape, best_run
from pymc_ext.calibration.verdict import is_noisy


class Scatter:
    """It is measured at most once, and only when a calibration is in trouble, since it costs a run.

    It `is_hopeless` if it will fail any check.
    """

    def __init__(self, ledger: Ledger, landscape: Landscape, reserve: int, corrected: bool) -> None:
        self._ledger, self._landscape, self._reserve, self._corrected = ledger, landscape, reserve, corrected
        self._sds: Array | None = None
        self.is_hopeless = False

    def measure(self) -> int:
        """Repeat the best run, unless that was done or the check needs the run. Return the runs spent."""
        table = self._ledger.table()
        if self._sds is not None or self._ledger.left <= self._reserve:
            return 0
        if (best := best_run(self._landscape, table, self._landscape.prior[0])) is None:
            return 0
        row = np.argmin(np.where(table.failed, np.inf, np.abs(table.unit - best.unit).max(axis=1)))
        self._sds = np.nan_to_num(self._ledger.repeat(table.x[row]) - table.outputs[row]) / np.sqrt(2)
        # With twice the noise that a check bears, none will pass by luck. The exact correction bears twice that.
        noise = self.in_sigmas()
        self.is_hopeless = noise is not None and is_noisy(noise / (4 if self._corrected else 2))
        return 1

    def in_sigmas(self) -> Array | None:
        """The noise of each output that counts, in units of σ at the best run so far; None if none was seen."""
        if self._sds is None or not self._sds.any():
            return None
        best = best_run(self._landscape, self._ledger.table(), self._landscape.prior[0])
        scale = self._landscape.scale if best is None else self._landscape.noise_scale(best)
        return (self._sds / scale)[~self._ledger.unused]
