"""Run batches of points within a budget, in this process, in workers or on an executor."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcksurrogate._support import PathLike, cores
from pcksurrogate.errors import InputError, SimulatorError, whole_number
from pcksurrogate.simulators.call import Run, Simulator, call
from pcksurrogate.simulators.identity import identify
from pcksurrogate.simulators.processes import Workers
from pcksurrogate.simulators.records import stack_outputs, to_dataset
from pcksurrogate.simulators.store import RunStore
from pcksurrogate.space import Array, Domain

# A simulator that fails in half of the box gets past this many runs 999 times in 1,000.
GIVE_UP_AFTER = 10


class Runner:
    """The record of a simulator's runs, and the only place that makes new ones.

    With a store, an interrupted job resumes by replay: the same `plan` asks for the same points,
    and finds them stored. Stored runs that the replay does not ask for join the record as soon as
    it asks for a new point, so that none is wasted and the budget counts them all.
    """

    def __init__(
        self,
        simulator: Simulator,
        domain: Domain,
        budget: int,
        *,
        outputs: int | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
        store: PathLike | None = None,
        plan: str | None = None,
        previous: list[Run] | None = None,
    ) -> None:
        if not callable(simulator):
            raise InputError(
                f"The simulator must be a function of a 1-D array, not {type(simulator).__name__}."
            )
        if timeout is not None and not timeout > 0:
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        if timeout is not None and (executor is not None or getattr(simulator, "runs_elsewhere", False)):
            raise InputError(
                "timeout needs a Python function on local workers. Give a Command its own timeout."
            )
        self.simulator = (
            simulator.for_parameters(domain.names) if hasattr(simulator, "for_parameters") else simulator
        )
        self.domain, self.budget, self.outputs = domain, whole_number("runs", budget, 1), outputs
        if workers is None:
            workers = 1 if executor is None else _capacity(executor)
        self.workers = cores() if workers == -1 else whole_number("workers", workers, 1)
        self.on_run: Callable[[], None] = lambda: None
        self.runs: list[Run] = []
        self.arrived: list[Run] = []
        self._executor, self._timeout, self._closing = executor, timeout, threading.Event()
        self._threads: ThreadPoolExecutor | None = None
        self._processes: Workers | None = None
        self._waiting: dict[bytes, Run] = {}
        self._store = None if store is None else RunStore(store, domain.names, identify(self.simulator))
        try:
            self._load(previous or [], plan)
        except BaseException:
            self.close()
            raise

    @property
    def left(self) -> int:
        return self.budget - len(self.runs)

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
        known = {run.x.tobytes(): run for run in self.runs}
        found = {key: self._waiting.pop(key) for key in keys if key in self._waiting}
        missing = [key for key in keys if key not in found and key not in known]
        if missing:
            self.absorb_stored()
        self.arrived = list(found.values())
        try:
            self._execute([np.frombuffer(key) for key in missing[: max(self.left - len(found), 0)]])
        finally:
            # In the order asked for, not of arrival, so that results do not depend on timing.
            found = {run.x.tobytes(): run for run in self.arrived}
            self.arrived = []
            self._record([found[key] for key in keys if key in found])
        known = {run.x.tobytes(): run for run in self.runs}
        return [known[x.tobytes()] for x in X if x.tobytes() in known]

    def absorb_stored(self) -> None:
        """Take into the record the stored runs that no batch has asked for."""
        self._record(list(self._waiting.values()))
        self._waiting.clear()

    def table(self) -> tuple[Array, Array, Array]:
        """Points (n, d), outputs (n, m) and failure flags (n,) of the recorded runs inside the bounds."""
        runs = [run for run in self.runs if not self.domain.outside(run.x).any()]
        X = np.reshape([run.x for run in runs], (len(runs), len(self.domain.names)))
        return X, stack_outputs(runs, self.outputs), np.array([run.failed for run in runs], dtype=bool)

    def close(self) -> None:
        self._closing.set()
        if self._threads is not None:
            self._threads.shutdown(wait=False, cancel_futures=True)
        if self._processes is not None:
            self._processes.close()
        if self._executor is None and hasattr(self.simulator, "stop_runs"):
            self.simulator.stop_runs()
        if self._store is not None:
            self._store.close()

    def status(self) -> str:
        """The counts of runs done, failed and left, for a progress bar."""
        runs = self.runs + self.arrived
        return (
            f"{len(runs)} runs done, {sum(run.failed for run in runs)} failed, {self.budget - len(runs)} left"
        )

    def _load(self, previous: list[Run], plan: str | None) -> None:
        stored, earlier = [], 0
        if self._store is not None:
            stored = self._store.runs()
            earlier = len(stored) if plan is None else self._store.runs_before(plan)
        # Sorted, because parallel runs are stored in an order that differs from time to time.
        start = {
            run.x.tobytes(): run for run in previous + sorted(stored[:earlier], key=lambda run: tuple(run.x))
        }
        self._waiting = {run.x.tobytes(): run for run in stored[earlier:] if run.x.tobytes() not in start}
        if (held := len(start) + len(self._waiting)) > self.budget:
            raise InputError(
                f"There are already {held} runs, and runs={self.budget} counts them too. Raise it above {held}."
            )
        self._record(list(start.values()))
        if start and all(run.failed for run in self.runs) and any(not run.failed for run in start.values()):
            raise InputError(f"None of the earlier runs can be used: each {self.runs[0].message}.")

    def _record(self, runs: list[Run]) -> None:
        sizes = Counter(run.output.size for run in runs if run.output is not None and not run.failed)
        if self.outputs is None and sizes:
            self.outputs = sizes.most_common(1)[0][0]
        self.runs += map(self._with_size_checked, runs)

    def _with_size_checked(self, run: Run) -> Run:
        if run.failed or run.output is None or self.outputs in (None, run.output.size):
            return run
        return replace(run, message=f"returned {run.output.size} outputs where {self.outputs} were expected")

    def _execute(self, points: list[Array]) -> None:
        if self._executor is None and self.workers == 1 and self._timeout is None:
            for x in points:
                self._arrive(self._kept(call(self.simulator, x)))
            return
        pending = {self._submit(x): x for x in points}
        try:
            while pending:
                for future in wait(pending, return_when=FIRST_COMPLETED).done:
                    self._arrive(self._outcome(future, pending.pop(future)))
        finally:
            for future in pending:
                future.cancel()

    def _submit(self, x: Array) -> Future[Run]:
        if self._executor is not None:
            return self._executor.submit(call, self.simulator, x)
        if self._threads is None:
            self._threads = ThreadPoolExecutor(self.workers)
            if not getattr(self.simulator, "runs_elsewhere", False):
                self._processes = Workers(self.simulator, self.workers, self._timeout)
        work: Any = partial(call, self.simulator) if self._processes is None else self._processes.run
        # Stored by the thread that ran it, before that thread takes another point.
        return self._threads.submit(lambda: self._kept(work(x)))

    def _outcome(self, future: Future[Run], x: Array) -> Run:
        if self._executor is None:
            return future.result()
        try:
            run = future.result()
        except BrokenExecutor as error:
            raise SimulatorError(f"The executor broke ({error}). Local workers= survive a crash.") from error
        except (SimulatorError, OSError):
            raise
        except Exception as error:
            run = Run(x, None, f"the executor lost it: {type(error).__name__}: {error}")
        return self._kept(run)

    def _kept(self, run: Run) -> Run:
        if self._store is not None and not self._closing.is_set():
            self._store.add(run)
        return run

    def _arrive(self, run: Run) -> None:
        self.arrived.append(run)
        self.on_run()
        count = len(self.runs) + len(self.arrived)
        if count < min(GIVE_UP_AFTER, self.budget):
            return
        if any(not run.failed for run in self.runs) or any(
            not self._with_size_checked(r).failed for r in self.arrived
        ):
            return
        first = self._with_size_checked(self.arrived[0])
        where = self.domain.describe(first.x)
        # When every run has the wrong length, it is the data that need looking at.
        if not self.arrived[0].failed:
            raise InputError(
                f"The simulator {first.message}, one for each observation. Make the lengths agree."
            )
        raise SimulatorError(
            f"The simulator failed on all of its first {count} runs. At {where}: {first.message}"
        )


def _capacity(executor: Any) -> int:
    """How many runs an executor can make at once. The standard interface does not say."""
    if hasattr(executor, "_client"):
        return sum(executor._client.nthreads().values()) or cores()
    return int(getattr(executor, "_max_workers", cores()))


@contextmanager
def keeping_runs(runner: Runner) -> Iterator[None]:
    """Close the runner afterwards. Any exception, Ctrl-C included, carries the finished runs away."""
    try:
        yield
    except BaseException as error:
        if any(not run.failed for run in runner.runs):
            error.runs = to_dataset(runner.runs, runner.domain.names, runner.outputs)  # type: ignore[attr-defined]
            error.add_note(
                f"The {len(runner.runs)} finished runs are in this exception's .runs; pass them as previous=."
            )
        raise
    finally:
        runner.close()
