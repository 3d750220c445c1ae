"""The engine has the simulator and the workers. It makes a log's calls, and tests the runs that it did not make."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from pcksurrogate._support import PathLike, cores
from pcksurrogate.errors import InputError, whole_number
from pcksurrogate.simulators.call import Call, Run, Simulator, require_callable, require_time_limit, run_once
from pcksurrogate.simulators.command import Command
from pcksurrogate.simulators.conditions import Conditions
from pcksurrogate.simulators.dispatch import Dispatcher
from pcksurrogate.simulators.expected import Expected
from pcksurrogate.simulators.identity import difference, fingerprints, is_vouched_for
from pcksurrogate.simulators.log import GIVE_UP_AFTER, RunLog
from pcksurrogate.simulators.on_dask import client_of
from pcksurrogate.simulators.processes import thread_limits
from pcksurrogate.simulators.records import Previous
from pcksurrogate.simulators.server import UMBridge
from pcksurrogate.simulators.store import RunStore
from pcksurrogate.simulators.venues import Cluster, DaskChildren, Processes, Threads, Venue, capacity
from pcksurrogate.space import Domain


def bind(simulator: Simulator, domain: Domain, expected: Expected) -> Simulator:
    """The simulator, told the names of its parameters and what is wanted of it, if it needs to know."""
    if expected.jacobian and isinstance(simulator, Command):
        raise InputError(
            "jacobian needs a Python function or a UM-Bridge server. Wrap the program in a function."
        )
    if expected.jacobian and isinstance(simulator, UMBridge):
        simulator = simulator._with_jacobian()
    if isinstance(simulator, Command):
        return simulator._for_job(domain, Conditions(domain, expected))
    return simulator.for_parameters(domain.names) if hasattr(simulator, "for_parameters") else simulator


class Engine:
    """Its `log` holds the stored and the `previous` runs, of which there may be at most `budget`."""

    def __init__(
        self,
        simulator: Simulator,
        domain: Domain,
        budget: int,
        *,
        expected: Expected | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
        store: PathLike | None = None,
        previous: Previous | None = None,
        retry_failed: bool = False,
    ) -> None:
        require_callable(simulator)
        require_time_limit(timeout)
        elsewhere = getattr(simulator, "runs_elsewhere", False)
        if timeout is not None and (elsewhere or (executor is not None and client_of(executor) is None)):
            raise InputError(
                "timeout needs a Python function on local workers or on Dask. Give a Command or a UMBridge its own "
                "timeout."
            )
        expected, self.budget = expected or Expected(), whole_number("runs", budget, 1)
        self.simulator = bind(simulator, domain, expected)
        self.workers = count_workers(capacity(executor) if workers is None and executor else workers)
        self.on_call: Callable[[], None] = lambda: None
        self._timeout = getattr(simulator, "timeout", None) if elsewhere else timeout
        self._venue = self._choose_venue(expected, executor, elsewhere)
        self._store = None if store is None else RunStore(store, domain.names, *fingerprints(self.simulator))
        self._ids: dict[bytes, int] = {}
        try:
            if self._store is not None:
                _forget_if_all_failed(self._store)
            self.log = log = RunLog(domain, expected, self._store, previous, self._timeout, retry_failed)
            self._dispatcher = Dispatcher(
                self._venue, self._store, log.conditions.judged, domain, self._deliver, self._retract
            )
            self._test_store()
            log.require_within(self.budget)
            self._find_good_call()
        except BaseException:
            self.close()
            raise

    def make(
        self, calls: Sequence[Call], refill: Callable[[int], Sequence[Call] | None] | None = None
    ) -> None:
        """Make these calls, and record each as it ends.

        Whenever workers are free, `refill` is told how many. It gives further calls, or None to stop at once.
        """

        def points(calls: Sequence[Call]) -> list:
            self._ids |= {call.x.tobytes(): call.id for call in calls}
            return [call.x for call in calls]

        def more(busy: int) -> list | None:
            calls = refill(self.workers - busy) if refill and busy < self.workers else []
            return None if calls is None else points(calls)

        self._dispatcher.make(points(calls), more)

    def test_previous(self, previous: Previous) -> None:
        """Repeat one of these runs, and refuse them if the simulator answers otherwise."""
        log, conditions = self.log, self.log.conditions

        def repeat(run: Run) -> Run:
            parts = conditions.calls_at(run.x)
            return conditions.joined(run.x, [self._dispatcher.repeat(replace(run, x=x)) for x in parts])

        runs = [log.run(number) for number in log.finished() if number < 0]
        good = [run for run in runs if not run.failed and not log.domain.outside(run.x).any()]
        if good and (found := difference(good, repeat, previous.place, log.domain, previous.printed)):
            cure = (
                "Check the order and the units of that table's columns, and that it has enough digits, or do "
                "without it."
                if previous.printed
                else "Use the simulator and the conditions that made them, or do without them."
            )
            raise InputError(f"The runs in {previous.place} are not this simulator's. {found}{cure}")

    def close(self, interrupted: bool = False) -> None:
        """End the runs in flight, and drop the failures that were not the parameters'."""
        try:
            self._venue.close()
            if not isinstance(self._venue, Cluster) and hasattr(self.simulator, "stop_runs"):
                self.simulator.stop_runs()
            if interrupted:
                self._dispatcher.interrupted()
        finally:
            if self._store is not None:
                self._store.close()

    def _choose_venue(self, expected: Expected, executor: Executor | None, elsewhere: bool) -> Venue:
        requests = [*expected.requests, *expected.forecasts]
        work = partial(run_once, self.simulator, requests=requests, jacobian=expected.jacobian)
        if executor is not None:
            if elsewhere or client_of(executor) is None:
                return Cluster(work, executor)
            return DaskChildren(work, executor, self._timeout)
        if isinstance(self.simulator, Command) and self.workers > 1:
            self.simulator._environment = thread_limits(self.workers)
        if elsewhere:
            isolated = isinstance(self.simulator, Command)
            return Venue(work, isolated) if self.workers == 1 else Threads(work, self.workers, isolated)
        if self.workers == 1 and self._timeout is None:
            return Venue(work)
        return Processes(work, self.workers, self._timeout)

    def _test_store(self) -> None:
        """Repeat one stored call, to see that the simulator is the same, and test a streak of failures at the end."""
        conditions = self.log.conditions
        stored = {number: run for number, run in self.log.outcomes.items() if number > 0}
        usable = [run for run in stored.values() if conditions.serves(run)]
        needed = [run for run in usable if conditions.point_of(run.x) is not None]
        good = [run for run in map(conditions.matched, needed or usable) if not run.failed]
        if self._store is None or not good:
            return
        self._dispatcher.good = quickest = min(good, key=lambda run: run.seconds)
        # A run that came near the time limit may now miss it, which would say nothing of the simulator.
        good = [run for run in good if self._timeout is None or run.seconds < self._timeout / 2] or [quickest]

        def repeat(run: Run) -> Run:
            return conditions.matched(self._dispatcher.repeat(run))

        if not is_vouched_for(self.simulator) and (
            found := difference(good, repeat, self._store.path, self.log.domain)
        ):
            raise self._store.changed(self._store.identity, found)
        self._ids |= {run.key: number for number, run in stored.items()}
        self._dispatcher.review(list(stored.values()))

    def _find_good_call(self) -> None:
        """Without a stored call that has worked, a previous one can tell an outage from a failure."""
        log = self.log
        for run in map(log.run, log.finished()):
            if self._dispatcher.good is None and not run.failed and not log.domain.outside(run.x).any():
                self._dispatcher.good = replace(run, x=log.conditions.calls_at(run.x)[0])

    def _deliver(self, outcome: Run) -> None:
        self.log.record(self._ids[outcome.key], outcome)
        self.on_call()
        # Failures are often quick, so a slower run that works may yet arrive.
        self.log.require_hope(
            self.budget, GIVE_UP_AFTER * (self.workers if self._dispatcher.in_flight else 1)
        )

    def _retract(self, outcomes: Sequence[Run]) -> None:
        self.log.reopen(self._ids[outcome.key] for outcome in outcomes)


def count_workers(workers: int | None) -> int:
    """None is one, and -1 is one for each core."""
    return cores() if workers == -1 else whole_number("workers", 1 if workers is None else workers, 1)


@contextmanager
def keeping_runs(engine: Engine) -> Iterator[None]:
    """Close the engine afterwards. Any exception, Ctrl-C included, carries the finished runs away."""
    try:
        yield
    except BaseException as error:
        engine.close(interrupted=not isinstance(error, Exception))
        log, runs = engine.log, engine.log.finished()
        if any(not log.run(number).failed for number in runs):
            error.runs = log.to_dataset(runs)  # type: ignore[attr-defined]
            error.add_note(
                f"The {len(runs)} finished runs are in this exception's .runs; pass them as previous=."
            )
        raise
    engine.close()


def _forget_if_all_failed(store: RunStore) -> None:
    """With nothing but failures, the user is still repairing the simulator."""
    outcomes = store.finished()
    if outcomes and all(run.failed for run in outcomes.values()):
        store.reopen(outcomes, asked=False, replayable=False)
