"""What every stage may look at. None of it is stored, since all follows from the arguments and the runs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcksurrogate.simulators import RunLog, stack_outputs
from pcksurrogate.space import Array
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.posterior import Builder, Landscape, Point
from pymc_ext.calibration.question import Question
from pymc_ext.calibration.table import Table
from pymc_ext.samplers import Cloud


class Context:
    """`workers` runs can be made at once.

    `builder`, `landscape`, `table` and the `prior`'s draws exist once the job `is_set_up`,
    and it is then known whether the outputs are `scalar`.
    """

    builder: Builder
    landscape: Landscape
    table: Table
    scalar: bool
    prior: Cloud

    def __init__(self, question: Question, log: RunLog, options: Options, workers: int) -> None:
        self.question, self.log, self.options, self.domain = question, log, options, question.domain
        self.calls_per_run = len(log.conditions.calls_at(self.domain.low))
        self.batch_size = max(workers // self.calls_per_run, options.least_batch)
        self.reset()

    def reset(self) -> None:
        self.is_set_up = False
        self._best: tuple[Table | None, Point | None] = None, None

    def best_run(self, further: Sequence[int] = ()) -> Point | None:
        """The run that fits best, among those in the table and these `further` finished ones."""
        if further:
            return self.landscape.best_run(self._table_with(further))
        if self._best[0] is not self.table:
            self._best = self.table, self.landscape.best_run(self.table)
        return self._best[1]

    @property
    def spent(self) -> int:
        """The runs that have been planned, finished or not."""
        return len(self.log.points)

    @property
    def left(self) -> int:
        return self.question.runs - self.spent

    @property
    def has_many_workers(self) -> bool:
        return self.batch_size > self.options.least_batch

    @property
    def takes_turns(self) -> bool:
        """Whether the search and the refinement do. Many workers let both go on at once, and a small budget cannot."""
        options = self.options
        is_large = self.question.runs >= options.turns_budget * (self.domain.dimension + 4)
        return options.turns and is_large and not self.has_many_workers

    @property
    def unused(self) -> Array:
        """Mark the outputs that the likelihood does not look at."""
        expected = self.log.expected
        return np.zeros(expected.size or 1, bool) if expected.unused is None else expected.unused

    def check_runs(self) -> int:
        """The runs that are kept back for a check."""
        question, options = self.question, self.options
        if question.exact:
            return question.exact
        if question.runs < options.least_checked_budget:
            return int(question.runs * options.starved_check_share)
        return int(np.clip(options.check_share * self.spent, *options.check_runs))

    def runs_to_refine(self) -> int:
        """The runs that are kept back for the refinement."""
        most = int(self.options.most_left_share[0] * self.question.runs)
        return min(self.options.left_to_refine * self.domain.dimension, most)

    def outputs_of(self, runs: Sequence[int]) -> Array:
        """The (n, m) outputs of finished runs, on the scale of the errors, with NaN for a failure."""
        made, data = list(map(self.log.run, runs)), self.question.data
        outputs = stack_outputs(made, self.log.expected.size)
        if data is not None:
            outputs = data.scaled(outputs)
        # An output that nothing is compared with need not be a number, but every fit needs one.
        usable = self.log.expected.usable(outputs) | (np.isfinite(outputs) & ~self.unused)
        return np.where(usable | np.array([run.failed for run in made], bool)[:, None], outputs, 0.0)

    def add_to_table(self, runs: Sequence[int]) -> None:
        if runs:
            self.table = self._table_with(runs)

    def _table_with(self, runs: Sequence[int]) -> Table:
        x = np.array([self.log.points[run] for run in runs])
        return self.table.extended(self.domain, x, self.outputs_of(runs))
