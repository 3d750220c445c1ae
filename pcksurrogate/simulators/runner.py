"""The record of a simulator's runs: the budget, the earlier runs, and the replay of stored ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from pcksurrogate._support import PathLike, cores
from pcksurrogate.errors import InputError, MismatchError, SimulatorError, whole_number
from pcksurrogate.simulators.call import Run, Simulator, call, require_time_limit
from pcksurrogate.simulators.command import Command
from pcksurrogate.simulators.conditions import Conditions
from pcksurrogate.simulators.dispatch import GIVE_UP_AFTER, Dispatcher
from pcksurrogate.simulators.expected import Expected
from pcksurrogate.simulators.identity import difference, fingerprints, is_vouched_for
from pcksurrogate.simulators.records import stack_outputs, to_dataset
from pcksurrogate.simulators.request import MISMATCH, Request, Unmatched
from pcksurrogate.simulators.store import RunStore
from pcksurrogate.simulators.venues import Cluster, Processes, Threads, Venue, capacity
from pcksurrogate.space import Array, Domain


class Runner:
    """The record of a simulator's runs, and the only place that makes new ones.

    With a store, an interrupted job resumes by replay: the same `plan` asks for the same points,
    and finds them stored. Stored runs that the replay does not ask for join the record as soon as
    it asks for a new point, so that none is wasted and the budget counts them all.

    A run takes one call for each of its `Conditions`. It is the calls that are sent out and stored.
    """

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
        plan: str | None = None,
        previous: list[Run] | None = None,
        retry_failed: bool = False,
    ) -> None:
        if not callable(simulator):
            raise InputError(
                f"The simulator must be a function of a 1-D array, not {type(simulator).__name__}."
            )
        require_time_limit(timeout)
        elsewhere = getattr(simulator, "runs_elsewhere", False)
        if timeout is not None and (executor is not None or elsewhere):
            raise InputError(
                "timeout needs a Python function on local workers. Give a Command or a UMBridge its own timeout."
            )
        self.domain, self.budget = domain, whole_number("runs", budget, 1)
        self.expected = expected or Expected()
        self.conditions = Conditions(domain, self.expected)
        self.simulator = self._bound(simulator)
        if workers is None:
            workers = 1 if executor is None else capacity(executor)
        self.workers = cores() if workers == -1 else whole_number("workers", workers, 1)
        self.on_run: Callable[[], None] = lambda: None
        self.runs: list[Run] = []
        self.arrived: dict[bytes, Run] = {}
        self._waiting: dict[bytes, Run] = {}
        self._calls: dict[bytes, Run] = {}
        # The point of each call that is part of a run.
        self._points: dict[bytes, Array] = {}
        self._untried = list(self.expected.forecasts)
        self._timeout = getattr(simulator, "timeout", None) if elsewhere else timeout
        self._venue = self._choose_venue(executor, elsewhere)
        self._store = None if store is None else RunStore(store, domain.names, *fingerprints(self.simulator))
        self._dispatcher = Dispatcher(self._venue, self._store, self.conditions.judged, domain, self._take)
        try:
            self._load(previous or [], plan, retry_failed)
        except BaseException:
            self.close()
            raise

    @property
    def left(self) -> int:
        return self.budget - len(self.runs)

    @property
    def outputs(self) -> int | None:
        """How many numbers a run gives, or None while no run has shown it."""
        return self.expected.size

    @property
    def scalar(self) -> bool:
        """Whether the simulator returns a number rather than an array."""
        return all(run.output is None or run.output.ndim == 0 for run in self.runs if not run.failed)

    def filling(self, count: int, shared: int = 4) -> int:
        """Round a batch up to keep all workers busy. 1, 2 and 4 workers share one multiple, and so one result."""
        unit = shared if 4 % self.workers == 0 else self.workers
        return -(-count // unit) * unit

    def run(self, X: Array) -> list[Run]:
        """Return a run for each row of X, in order; fewer if the budget ends first."""
        keys = list(dict.fromkeys(x.tobytes() for x in X))
        known = {run.key: run for run in self.runs}
        found = {key: self._waiting.pop(key) for key in keys if key in self._waiting}
        missing = [key for key in keys if key not in found and key not in known]
        if missing:
            self.absorb_stored()
        points = [np.frombuffer(key) for key in missing[: max(self.left - len(found), 0)]]
        parts = [(part, x) for x in points for part in self.conditions.calls_at(x)]
        self._points |= {part.tobytes(): x for part, x in parts}
        # A forecast may have made every call of a point.
        found |= {run.key: run for run in map(self._complete, points) if run is not None}
        self._make([part for part, _ in parts if part.tobytes() not in self._calls], keys, found)
        known = {run.key: run for run in self.runs}
        runs = [known[x.tobytes()] for x in X if x.tobytes() in known]
        if self._untried and (good := next((run for run in runs if not run.failed), None)):
            self._try_forecasts(good.x)
        return runs

    def calls(self, request: Request, X: Array) -> list[Run]:
        """The call that answers `request` at each of these points. They have been run, so it costs no budget."""
        points = {part.tobytes(): part for part in (self.conditions.call_for(request, x) for x in X)}
        self._make([part for key, part in points.items() if not self._answers(key, request)], [], {})
        return [self._calls[self.conditions.call_for(request, x).tobytes()] for x in X]

    def require_made_by_this(self, runs: Sequence[Run], source: str) -> None:
        """Repeat one of these printed runs, and refuse them if the simulator answers otherwise."""

        def repeat(run: Run) -> Run:
            parts = self.conditions.calls_at(run.x)
            return self.conditions.joined(run.x, [self._dispatcher.repeat(replace(run, x=x)) for x in parts])

        good = [run for run in map(self.expected.sized, runs) if not run.failed]
        good = [run for run in good if not self.domain.outside(run.x).any()]
        if good and (found := difference(good, repeat, source, self.domain, printed=True)):
            raise InputError(
                f"The runs in {source} are not this simulator's. {found}Check the order and the units of that "
                "table's columns, and that it has enough digits, or do without it."
            )

    def absorb_stored(self) -> None:
        """Take into the record the stored runs that no batch has asked for."""
        self._record(list(self._waiting.values()))
        self._waiting.clear()

    def judge_again(self) -> None:
        """Call this after changing `expected`."""
        runs, self.runs = self.runs, []
        self._record(runs)

    def table(self) -> tuple[Array, Array, Array]:
        """Points (n, d), outputs (n, m) and failure flags (n,) of the recorded runs inside the bounds."""
        runs = [run for run in self.runs if not self.domain.outside(run.x).any()]
        X = np.reshape([run.x for run in runs], (len(runs), len(self.domain.names)))
        return X, stack_outputs(runs, self.outputs), np.array([run.failed for run in runs], dtype=bool)

    def close(self, interrupted: bool = False) -> None:
        """End the runs in flight, and drop the failures that were not the parameters'."""
        try:
            self._venue.close()
            if not isinstance(self._venue, Cluster) and hasattr(self.simulator, "stop_runs"):
                self.simulator.stop_runs()
            if interrupted:
                self._dispatcher.interrupted()
        finally:
            void = {self._points[key].tobytes() for key in self._dispatcher.void if key in self._points}
            self.runs = [run for run in self.runs if run.key not in void]
            if self._store is not None:
                self._store.close()

    def status(self) -> str:
        """The counts of runs done, failed and left, for a progress bar."""
        runs = [*self.runs, *self.arrived.values()]
        return (
            f"{len(runs)} runs done, {sum(run.failed for run in runs)} failed, {self.budget - len(runs)} left"
        )

    def _make(self, calls: list[Array], keys: list[bytes], found: dict[bytes, Run]) -> None:
        """Make these calls. Then record the runs at `keys`, of which some were `found` already."""
        self.arrived = found
        try:
            self._dispatcher.make(calls)
        finally:
            found, self.arrived = self.arrived, {}
            # A void run of an earlier batch is replaced where it stands, since its callers count rows.
            self.runs = [
                self.expected.sized(found.pop(run.key)) if run.key in found else run for run in self.runs
            ]
            # In the order asked for, not of arrival, so that results do not depend on timing.
            self._record([found[key] for key in keys if key in found])

    def _answers(self, key: bytes, request: Request) -> bool:
        made = self._calls.get(key)
        return made is not None and (made.output is None or request.is_kept_in(made.columns()))

    def _try_forecasts(self, x: Array) -> None:
        """Learn of a forecast that names no output of the simulator before the budget is spent."""
        requests, self._untried = self._untried, []
        for request in requests:
            (made,) = self.calls(request, x[None])
            try:
                if made.output is None:
                    raise Unmatched(made.message)
                request.match(made.columns())
            except Unmatched as error:
                if MISMATCH in str(error):
                    raise MismatchError(f"At {self.domain.describe(made.x)}, the simulator {error}") from None

    def _bound(self, simulator: Simulator) -> Simulator:
        if isinstance(simulator, Command):
            return simulator._for_job(self.domain, self.conditions)
        return (
            simulator.for_parameters(self.domain.names) if hasattr(simulator, "for_parameters") else simulator
        )

    def _choose_venue(self, executor: Executor | None, elsewhere: bool) -> Venue:
        requests = [*self.expected.requests, *self.expected.forecasts]
        work = partial(call, self.simulator, labels=self.expected.labels, requests=requests)
        if executor is not None:
            return Cluster(work, executor)
        if elsewhere:
            isolated = isinstance(self.simulator, Command)
            return Venue(work, isolated) if self.workers == 1 else Threads(work, self.workers, isolated)
        if self.workers == 1 and self._timeout is None:
            return Venue(work)
        return Processes(work, self.workers, self._timeout)

    def _load(self, previous: list[Run], plan: str | None, retry_failed: bool) -> None:
        def is_no_evidence(run: Run) -> bool:
            # A store of an earlier release may hold the last kind.
            stale = run.had_less_time_than(self._timeout) or run.message.startswith("the executor lost it")
            return run.failed and (retry_failed or stale)

        previous = [run for run in previous if not is_no_evidence(run)]
        stored, earlier = (
            ([], 0) if self._store is None else self._open_store(self._store, plan, is_no_evidence)
        )
        # Sorted, because parallel runs are stored in an order that differs from time to time.
        start = {
            run.key: run
            for run in previous + sorted(self._recall(stored[:earlier]), key=lambda run: tuple(run.x))
        }
        self._waiting = {run.key: run for run in self._recall(stored[earlier:]) if run.key not in start}
        if (held := len(start) + len(self._waiting)) > self.budget:
            raise InputError(
                f"There are already {held} runs, and runs={self.budget} counts them too. Raise it above {held}."
            )
        self._record(list(start.values()))
        sizes = {run.output.size for run in start.values() if run.output is not None and not run.failed}
        if sizes and self.outputs not in (None, *sizes):
            raise InputError(
                f"None of the earlier runs can be used: each returned {min(sizes)} outputs where {self.outputs} "
                "were expected."
            )
        if self._dispatcher.good is None:
            inside = (run for run in self.runs if not run.failed and not self.domain.outside(run.x).any())
            if (good := next(inside, None)) is not None:
                self._dispatcher.good = replace(good, x=self.conditions.calls_at(good.x)[0])

    def _recall(self, stored: list[Run]) -> list[Run]:
        """Take in these stored calls, and return the runs that they complete."""
        points = {}
        for made in filter(self.conditions.serves, stored):
            self._calls[made.key] = made
            if (x := self.conditions.point_of(made.x)) is not None:
                self._points[made.key] = points[x.tobytes()] = x
        return [run for run in map(self._complete, points.values()) if run is not None]

    def _complete(self, x: Array) -> Run | None:
        """The run at x, once all its calls have ended."""
        keys = [part.tobytes() for part in self.conditions.calls_at(x)]
        if not all(key in self._calls for key in keys):
            return None
        return self.conditions.joined(x, [self._calls[key] for key in keys])

    def _open_store(
        self, store: RunStore, plan: str | None, is_no_evidence: Callable[[Run], bool]
    ) -> tuple[list[Run], int]:
        """The stored runs that still hold, and how many of them came before the present attempt at `plan`."""
        if stale := [run.key for run in store.runs() if is_no_evidence(run)]:
            store.forget(stale, replayable=False)
        stored = store.runs()
        # A run that came near the time limit may now miss it, which would say nothing of the simulator.
        limit = (self._timeout or np.inf) / 2
        usable = [run for run in stored if self.conditions.serves(run)]
        needed = [run for run in usable if self.conditions.point_of(run.x) is not None]
        if good := [run for run in map(self.conditions.matched, needed or usable) if not run.failed]:
            good = [run for run in good if run.seconds < limit] or [min(good, key=lambda run: run.seconds)]
            self._dispatcher.good = min(good, key=lambda run: run.seconds)
            if not is_vouched_for(self.simulator) and (
                found := difference(good, self._again, store.path, self.domain)
            ):
                raise store.changed(store.identity, found)
            stored = self._dispatcher.review(stored)
        return stored, len(stored) if plan is None else store.runs_before(plan)

    def _record(self, runs: list[Run]) -> None:
        runs = list(map(self.expected.judged, runs))
        sizes = Counter(run.output.size for run in runs if run.output is not None and not run.failed)
        if self.outputs is None and sizes:
            self.expected.size = sizes.most_common(1)[0][0]
        self.runs += map(self.expected.sized, runs)

    def _again(self, made: Run) -> Run:
        return self.conditions.matched(self._dispatcher.repeat(made))

    def _take(self, made: Run) -> None:
        self._calls[made.key] = made
        if made.key in self._points and (run := self._complete(self._points[made.key])) is not None:
            self._arrive(run)

    def _arrive(self, run: Run) -> None:
        self.arrived[run.key] = run
        self.on_run()
        arrived = list(self.arrived.values())
        if any(not run.failed for run in self.runs) or any(
            not self.expected.sized(r).failed for r in arrived
        ):
            return
        count, where = len(self.runs) + len(arrived), self.domain.describe(run.x)
        if MISMATCH in run.message:
            raise MismatchError(f"At {where}, the simulator {run.message}")
        if count < min(GIVE_UP_AFTER, self.budget):
            return
        # When every run has the wrong length, it is the data that need looking at.
        if not run.failed:
            raise InputError(
                f"The simulator {self.expected.sized(run).message}, one for each observation. Make the lengths agree."
            )
        if " were expected" in run.message:
            raise MismatchError(f"At {where}, the simulator {run.message}")
        # Failures are often quick, so a slower run that works may yet arrive.
        if self._dispatcher.in_flight and count < GIVE_UP_AFTER * self.workers:
            return
        raise SimulatorError(
            f"The simulator failed on all of its first {count} runs. At {where}: {run.message}\n"
            "Either it is broken, or it runs in only a small part of the bounds. If the parameters must obey a "
            "constraint, such as an order, narrow the bounds, or state the constraint as a pm.Potential in model=."
        )


@contextmanager
def keeping_runs(runner: Runner) -> Iterator[None]:
    """Close the runner afterwards. Any exception, Ctrl-C included, carries the finished runs away."""
    try:
        yield
    except BaseException as error:
        runner.close(interrupted=not isinstance(error, Exception))
        if any(not run.failed for run in runner.runs):
            error.runs = to_dataset(runner.runs, runner.domain.names, runner.outputs)  # type: ignore[attr-defined]
            error.add_note(
                f"The {len(runner.runs)} finished runs are in this exception's .runs; pass them as previous=."
            )
        raise
    runner.close()
