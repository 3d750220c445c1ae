"""What every stage may look at. None of it is stored, since all follows from the arguments and the runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pcksurrogate.simulators import Run, RunLog, stack_outputs
from pcksurrogate.space import Array
from pymc_ext.calibration.coarse import CoarseModel
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.posterior import Builder, Centring, Density, Landscape, Point, Target, Tempering
from pymc_ext.calibration.question import Question
from pymc_ext.calibration.table import Table
from pymc_ext.samplers import Cloud

# The transform of the data is differenced over this share of each output.
NUDGE = 1e-6


class Context:
    """`workers` runs can be made at once. Those of any `coarse` model are made as the `placement` says.

    `builder`, `target`, `table` and the `prior_draws` of z exist once the job `is_set_up`, and it is then known whether
    the outputs are `scalar`. A model that calls the Op at one vector has a `landscape`, and the `prior` as a cloud. One
    that `has_rows` has a `density` instead, and the `prior_rows` at which it is surveyed.
    """

    builder: Builder
    landscape: Landscape
    table: Table
    scalar: bool
    prior: Cloud
    target: Target
    prior_draws: Array
    prior_rows: Array
    density: Density
    is_proper: bool

    def __init__(
        self,
        question: Question,
        log: RunLog,
        options: Options,
        workers: int,
        placement: Mapping[str, Any] | None = None,
    ) -> None:
        self._first_question, self.log, self.options = question, log, options
        self.calls_per_run = len(log.conditions.calls_at(question.domain.low))
        self.batch_size = max(workers // self.calls_per_run, options.least_batch)
        self.coarse = None if question.coarse is None else CoarseModel(self, question.coarse, placement or {})
        self.reset()

    def reset(
        self, box: Array | None = None, has_rows: bool = False, tempering: Tempering | None = None
    ) -> None:
        """Inputs without bounds are sought within the (2, d) `box`, if they have outgrown their first one.

        Even a model of one vector is set up as one that `has_rows`, if that is asked for. The landscape of a
        noisy simulator has a `tempering`.
        """
        self.tempering = tempering
        vars(self).pop("centring", None)
        self.question = self._first_question if box is None else self._first_question.within(box)
        self.domain, self.is_set_up, self.has_rows = self.question.domain, False, has_rows
        self._best: tuple[Table | None, Point | None] = None, None

    @cached_property
    def centring(self) -> Centring:
        return Centring(self.target)

    def best_run(self, further: Sequence[int] = ()) -> Point | None:
        """The run that fits best, among those in the table and these `further` finished ones."""
        if self.has_rows:
            return None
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
        return options.turns and is_large and not self.has_many_workers and self.tempering is None

    @property
    def suits_pooling(self) -> bool:
        """Whether there are few enough variables for runs drawn at random to serve as an importance sample."""
        return self.target.size <= self.options.most_pooled_variables

    @property
    def directions(self) -> int:
        """The number by which designs and rounds grow: that of the inputs, or fewer if runs teach more than one."""
        is_guided = self.question.jacobian or (self.coarse is not None and self.coarse.is_useful)
        return -(-self.domain.dimension // (self.options.guided_worth if is_guided else 1))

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
        return min(self.options.left_to_refine * self.directions, most)

    def outputs_of(self, runs: Sequence[int]) -> Array:
        """The (n, m) outputs of finished runs, on the scale of the errors, with NaN for a failure."""
        return self.scaled_outputs(list(map(self.log.run, runs)))

    def scaled_outputs(self, made: Sequence[Run]) -> Array:
        outputs, data = stack_outputs(made, self.log.expected.size), self.question.data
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
        jacobians = (
            np.array([self._jacobian_of(run) for run in runs]) if self.table.jacobians.shape[2] else None
        )
        return self.table.extended(self.domain, x, self.outputs_of(runs), jacobians)

    def _jacobian_of(self, run: int) -> Array:
        """The (m, d) derivatives of a run's scaled outputs by the unit cube. They are NaN if it gave none."""
        log, domain, data = self.log, self.domain, self.question.data
        made = log.run(run)
        if made.failed or made.output is None or (found := log.jacobian(run)) is None:
            return np.full((log.expected.size or 1, domain.dimension), np.nan)
        jacobian = found[:, domain.free] * domain.frame()[1] * np.where(domain.log, made.x, 1)[domain.free]
        if data is not None:
            nudges = NUDGE * np.abs(outputs := made.output.ravel()) + 1e-150
            with np.errstate(all="ignore"):
                jacobian *= ((data.scaled(outputs + nudges) - data.scaled(outputs)) / nudges)[:, None]
        return np.where(self.unused[:, None], 0.0, jacobian)
