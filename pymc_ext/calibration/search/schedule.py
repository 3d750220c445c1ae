"""Share batches of runs among tasks that each need only a few runs at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from pcksurrogate.space import Array

# One descent keeps about this many workers busy.
FEW_WORKERS = 4

Returned = TypeVar("Returned")
# A task yields (n, d) points of the unit cube, and is sent their (n, m) outputs, with NaN for a failure.
Task = Generator[Array, Array, Returned]


@dataclass(eq=False)
class _Waiting:
    task: Task[None]
    points: Array
    outputs: list[Array] = field(default_factory=list)


def run_tasks(
    next_task: Callable[[], Task[Any] | None], evaluate: Callable[[Array], Array], width: int
) -> bool:
    """Run tasks side by side, in batches of up to `width` points. The order never depends on timing.

    When a batch has room, `next_task` may add one. Returns True when no task is left, and False as
    soon as `evaluate` returns fewer rows than it was asked for.
    """
    queue: deque[_Waiting] = deque()

    def advance(task: Task[None], outputs: Array | None) -> None:
        try:
            points = next(task) if outputs is None else task.send(outputs)
        except StopIteration:
            return
        queue.append(_Waiting(task, points))

    while True:
        while sum(len(entry.points) - len(entry.outputs) for entry in queue) < width:
            if (task := next_task()) is None:
                break
            advance(task, None)
        # Short requests go first, since their tasks have the longest chains of batches ahead.
        ordered = sorted(queue, key=lambda entry: len(entry.points) - len(entry.outputs))
        batch = [(entry, point) for entry in ordered for point in entry.points[len(entry.outputs) :]][:width]
        if not batch:
            return True
        if len(outputs := evaluate(np.array([point for _, point in batch]))) < len(batch):
            return False
        for (entry, _), row in zip(batch, outputs, strict=True):
            entry.outputs.append(row)
        for entry in [entry for entry in queue if len(entry.outputs) == len(entry.points)]:
            queue.remove(entry)
            advance(entry.task, np.array(entry.outputs))
