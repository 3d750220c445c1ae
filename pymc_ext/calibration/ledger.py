"""The runs as the stages see them: arrays, with NaN outputs for a failure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.simulators import Runner, stack_outputs
from pcksurrogate.space import Array


@dataclass(frozen=True)
class Table:
    """The runs inside the bounds: (n, d) inputs, the same in the unit cube, (n, m) outputs and failure flags."""

    x: Array
    unit: Array
    outputs: Array
    failed: Array


class Ledger:
    """A view of the `Runner`."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self.domain = runner, runner.domain
        x = runner.table()[0]
        self._earlier = {unit.tobytes(): row for unit, row in zip(self.domain.to_unit(x), x, strict=True)}

    @property
    def left(self) -> int:
        return self._runner.left

    @property
    def scalar(self) -> bool:
        return self._runner.scalar and self._runner.outputs == 1

    def table(self) -> Table:
        x, outputs, failed = self._runner.table()
        return Table(x, self.domain.to_unit(x), outputs, failed)

    def run_units(self, unit: Array, kept: int) -> Array:
        """The outputs at points of the unit cube; only the first, if more would leave fewer than `kept` runs."""
        # There and back, an earlier run would not be the same to the last digit.
        x = np.array([self._earlier.get(row.tobytes(), self.domain.from_unit(row)) for row in unit])
        known = {run.x.tobytes() for run in self._runner.runs}
        cost = np.cumsum([row.tobytes() not in known for row in x])
        return self.run(x[cost <= max(self.left - kept, 0)])[1]

    def run(self, x: Array) -> tuple[Array, Array]:
        """Run these points, and return them with their outputs; only the first, if the budget ends."""
        x = np.clip(x, self.domain.low, self.domain.high)
        runs = {run.x.tobytes(): run for run in self._runner.run(x)}
        count = next((i for i, row in enumerate(x) if row.tobytes() not in runs), len(x))
        return x[:count], stack_outputs([runs[row.tobytes()] for row in x[:count]], self._runner.outputs)
