"""Whole batches of runs, for work that waits for each and keeps no state, such as `train`."""

from __future__ import annotations

from typing import Any

import numpy as np

from pcksurrogate.simulators.call import Run, Simulator
from pcksurrogate.simulators.engine import Engine
from pcksurrogate.simulators.records import stack_outputs
from pcksurrogate.simulators.request import Request
from pcksurrogate.space import Array, Domain

PURPOSE = "design"


class Runner(Engine):
    """With a store, such work resumes by replay: the same `plan` asks for the same points, and finds them stored.

    The runs that an earlier attempt at the plan stored are hidden until they are asked for, or until a new point
    is, so that none is wasted and the budget counts them all.
    """

    def __init__(
        self, simulator: Simulator, domain: Domain, budget: int, *, plan: str | None = None, **options: Any
    ) -> None:
        super().__init__(simulator, domain, budget, **options)
        log, self.domain = self.log, domain
        stored = [number for number in log.outcomes if number > 0]
        hidden = set(stored[log.store.runs_before(plan) :] if log.store is not None and plan else [])
        self._seen = dict.fromkeys(run for run in sorted(log.finished(), key=_is_stored) if run not in hidden)
        log.learn_size(self._seen)

    @property
    def ids(self) -> list[int]:
        return list(self._seen)

    @property
    def runs(self) -> list[Run]:
        return list(map(self.log.run, self._seen))

    @property
    def scalar(self) -> bool:
        """Whether the simulator returns a number rather than an array."""
        return all(run.output is None or run.output.ndim == 0 for run in self.runs if not run.failed)

    def run(self, X: Array) -> list[Run]:
        """Return a run for each row of X, in order; fewer if the budget ends first."""
        log, runs, paid = self.log, [], set(self.log.finished())
        for x in X:
            if log.run_at(x) in paid or len(paid) < self.budget:
                runs.append(log.plan(x, PURPOSE))
                paid.add(runs[-1])
        if calls := [part for run in runs for part in log.calls_of(run) if part in log.unfinished]:
            self._seen |= dict.fromkeys(sorted(set(log.finished()) - set(runs)))
            self._finish(calls)
        self._seen |= dict.fromkeys(runs)
        log.learn_size(self._seen)
        return list(map(log.run, runs))

    def call_for(self, request: Request, x: Array) -> Run:
        """The call that answers `request` at the point x. It costs no budget."""
        self._finish([number := self.log.plan_call(request, x, PURPOSE)])
        return self.log.outcomes[number]

    def absorb_stored(self) -> None:
        """Stop hiding the stored runs that no batch has asked for."""
        self._seen |= dict.fromkeys(self.log.finished())
        self.log.learn_size(self._seen)

    def table(self) -> tuple[Array, Array, Array]:
        """Points (n, d), outputs (n, m) and failure flags (n,) of the runs inside the bounds."""
        runs = [run for run in self.runs if not self.domain.outside(run.x).any()]
        X = np.reshape([run.x for run in runs], (len(runs), len(self.domain.names)))
        failed = np.array([run.failed for run in runs], dtype=bool)
        return X, stack_outputs(runs, self.log.expected.size), failed

    def status(self) -> tuple[str, int]:
        """The counts of runs done, failed and left, for a progress bar; and the first as a number."""
        done, failed = len(self.log.finished()), sum(run.failed for run in self.log.outcomes.values())
        return f"{done} runs done, {failed} failed, {self.budget - done} left", done

    def _finish(self, calls: list[int]) -> None:
        """Make these calls, and any earlier one whose failure turns out to have been an outage's."""
        wanted = dict.fromkeys([*calls, *(part for run in self._seen for part in self.log.calls_of(run))])
        while left := [self.log.unfinished[number] for number in wanted if number in self.log.unfinished]:
            self.make(left)


def _is_stored(run: int) -> bool:
    return run > 0
