"""Work that needs runs, written so that it can be stored between any two of them.

A `Task` is a dataclass whose fields are all that it knows. Each of its steps is a method that returns a `Wait`,
or None when the task has ended. A `Wait` names a `Batch` of runs or another task, and the method that goes on
afterwards. No step waits for anything itself.

A `Stage` has several tasks under way. The job asks it to `propose` batches, makes their runs when it can, and hands
each batch back to `update`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcksurrogate.space import Array


@dataclass(eq=False)
class Attempt:
    """The id of a run, and of the call that a forecast needs there. `cohort` is the first id planned with it."""

    run: int
    call: int | None
    cohort: int


@dataclass(eq=False)
class Batch:
    """(n, d) points at which runs are wanted, as far as they leave `reserve` runs of the budget.

    A task that can do without some of them says which share of them it has `needed`. For a `forecast`, that
    forecast's call is made at each point too. Points that are not `allowed` are not run. If the points are a step
    or the finite differences from an `origin` in the unit cube, they may be `replaced` by earlier runs.

    The job notes its `attempts` at each point that it has come to. When it hands the batch back, `answers` has the
    attempt that ended first at each point, or None, and `outputs` has NaN for that and for a failure.
    """

    x: Array
    purpose: str
    needed: float = 1.0
    reserve: int = 0
    forecast: str | None = None
    allowed: Array | None = None
    origin: Array | None = None
    replaced: bool = False
    attempts: list[list[Attempt]] = field(default_factory=list)
    answers: list[Attempt | None] = field(default_factory=list)
    outputs: Array = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def unplanned(self) -> int:
        return len(self.x) - len(self.attempts)

    @property
    def arrived(self) -> Array:
        return np.array([answer is not None for answer in self.answers], bool)

    @property
    def forecast_calls(self) -> list[int]:
        """The id of the forecast's call at each point that has arrived."""
        return [answer.call for answer in self.answers if answer is not None and answer.call is not None]


class Task:
    def start(self) -> Step:
        raise NotImplementedError


@dataclass(eq=False)
class Wait:
    """`then` is a method of the waiting task. It is given what was waited `on`, once that has ended."""

    on: Batch | Task
    then: Callable[[Any], Step] | None = None


Step = Wait | None


@dataclass(eq=False, kw_only=True)
class Stage:
    """For each batch that is under way, `waiting` has the stack of the tasks that wait for it, outermost first."""

    waiting: list[tuple[Batch, list[Wait]]] = field(default_factory=list)

    @property
    def batches(self) -> list[Batch]:
        return [batch for batch, _ in self.waiting]

    def begin(self, task: Task) -> None:
        self._go_on([], Wait(task))

    def propose(self, count: int) -> list[Batch]:
        """The batches that have points to plan, the most urgent first. There is room for about `count` runs."""
        # Short ones go first, since their tasks have the longest chains of batches ahead.
        return sorted((batch for batch in self.batches if batch.unplanned), key=lambda batch: batch.unplanned)

    def update(self, batch: Batch) -> None:
        """Go on with the task that waited for this batch."""
        self._go_on(self.waiting.pop(self.batches.index(batch))[1], None)

    def finish_on(self, function: Callable[[Array], Array]) -> None:
        """Carry all tasks out on a quick function of many points, such as a surrogate."""
        while batches := self.batches:
            outputs = function(np.vstack([batch.x for batch in batches]))
            for batch, own in zip(
                batches, np.split(outputs, np.cumsum([len(b.x) for b in batches])), strict=False
            ):
                batch.outputs, batch.answers = own, [_AT_ONCE] * len(own)
                self.update(batch)

    def _go_on(self, stack: list[Wait], step: Step) -> None:
        while step is not None or stack:
            if step is None:
                ended = stack.pop()
                step = None if ended.then is None else ended.then(ended.on)
            elif isinstance(step.on, Batch):
                self.waiting.append((step.on, [*stack, step]))
                return
            else:
                stack.append(step)
                step = step.on.start()


_AT_ONCE = Attempt(0, None, 0)
