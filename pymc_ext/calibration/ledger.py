"""The runs as the stages see them: arrays, with NaN outputs for a failure."""

from __future__ import annotations

from collections.abc import Callable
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

    def first(self, count: int) -> Table:
        return Table(self.x[:count], self.unit[:count], self.outputs[:count], self.failed[:count])


class Ledger:
    """A view of the `Runner`, in which the outputs are `scaled` as the likelihood compares them."""

    def __init__(self, runner: Runner, scaled: Callable[[Array], Array] = np.asarray) -> None:
        self._runner, self.domain, self._scaled = runner, runner.domain, scaled
        self._repeats: set[bytes] = set()
        x = runner.table()[0]
        self._earlier = {unit.tobytes(): row for unit, row in zip(self.domain.to_unit(x), x, strict=True)}

    @property
    def left(self) -> int:
        return self._runner.left

    @property
    def scalar(self) -> bool:
        return self._runner.scalar and self._runner.outputs == 1

    @property
    def unused(self) -> Array:
        """Mark the outputs that the likelihood does not look at."""
        unused = self._runner.expected.unused
        return np.zeros(self._runner.outputs or 1, bool) if unused is None else unused

    def table(self) -> Table:
        x, outputs, failed = self._runner.table()
        rows = np.array([row.tobytes() not in self._repeats for row in x], dtype=bool)
        return Table(x[rows], self.domain.to_unit(x[rows]), self._tamed(outputs, failed)[rows], failed[rows])

    def repeat(self, x: Array) -> Array:
        """The outputs at the nearest other number to x, or NaN. It counts as a run, but no surrogate sees it."""
        twin = np.nextafter(x, (self.domain.low + self.domain.high) / 2)
        twin = np.where(twin == x, np.nextafter(x, self.domain.high), twin)
        self._repeats.add(twin.tobytes())
        outputs = self.run(twin[None])[1]
        return outputs[0] if len(outputs) else np.full(len(self.unused), np.nan)

    def run_units(self, unit: Array, kept: int, allowed: Array | None = None) -> Array:
        """The outputs at points of the unit cube; only the first, if more would leave fewer than `kept` runs.

        A point that is not `allowed` is not run, and gets NaN.
        """
        # There and back, an earlier run would not be the same to the last digit.
        x = np.array([self._earlier.get(row.tobytes(), self.domain.from_unit(row)) for row in unit])
        known = {run.x.tobytes() for run in self._runner.runs}
        allowed = np.ones(len(x), bool) if allowed is None else allowed
        paid = np.cumsum(allowed & [row.tobytes() not in known for row in x]) <= max(self.left - kept, 0)
        made = self.run(x[paid & allowed])[1]
        outputs = np.full((paid.sum(), made.shape[1]), np.nan)
        outputs[allowed[paid]] = made
        return outputs

    def run(self, x: Array) -> tuple[Array, Array]:
        """Run these points, and return them with their outputs; only the first, if the budget ends."""
        x = np.clip(x, self.domain.low, self.domain.high)
        runs = {run.x.tobytes(): run for run in self._runner.run(x)}
        count = next((i for i, row in enumerate(x) if row.tobytes() not in runs), len(x))
        made = [runs[row.tobytes()] for row in x[:count]]
        failed = np.array([run.failed for run in made], dtype=bool)
        return x[:count], self._tamed(stack_outputs(made, self._runner.outputs), failed)

    def _tamed(self, outputs: Array, failed: Array) -> Array:
        """An output that nothing is compared with need not be a number, but every fit needs one."""
        outputs = self._scaled(outputs)
        usable = self._runner.expected.usable(outputs) | (np.isfinite(outputs) & ~self.unused)
        return np.where(usable | failed[:, None], outputs, 0.0)
