"""Where runs are made: in this process, in local workers, or on an executor."""

from __future__ import annotations

import asyncio
import inspect
import sys
import time
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

from pcksurrogate._support import cores
from pcksurrogate.errors import SimulatorError, warn
from pcksurrogate.simulators.call import Run
from pcksurrogate.simulators.on_dask import InChild, client_of
from pcksurrogate.simulators.processes import Workers, for_sending
from pcksurrogate.space import Array

Work = Callable[[Array], Run]
# Seconds for which a cluster may have no active worker before the user is told. Queued jobs often take a minute.
DESERTED = 120.0


class Venue:
    """Makes runs in this process. `width` runs may be submitted at once.

    Where runs are `isolated`, one that brings its process down takes no other with it.
    """

    width = 1

    def __init__(self, work: Work, isolated: bool = False) -> None:
        self._work, self.isolated = work, isolated

    def submit(self, x: Array) -> Future[Run]:
        future: Future[Run] = Future()
        future.set_result(self._work(x))
        return future

    def finished(self, futures: Collection[Future[Run]]) -> list[Future[Run]]:
        """Wait for some of these, and return them in their order."""
        done = wait(futures, return_when=FIRST_COMPLETED).done
        return [future for future in futures if future in done]

    def outcome(self, future: Future[Run], x: Array) -> Run:
        return future.result()

    def close(self) -> None:
        pass


class Threads(Venue):
    """Waits in threads for programs or a server, which do the work in processes of their own."""

    def __init__(self, work: Work, width: int, isolated: bool) -> None:
        super().__init__(work, isolated)
        self.width, self._pool = width, ThreadPoolExecutor(width)

    def submit(self, x: Array) -> Future[Run]:
        return self._pool.submit(self._work, x)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


class Processes(Threads):
    """Calls a Python function in worker processes."""

    def __init__(self, work: Work, width: int, timeout: float | None) -> None:
        self._workers = Workers(for_sending(work), width, timeout)
        super().__init__(self._workers.run, width, isolated=True)

    def close(self) -> None:
        super().close()
        self._workers.close()


class Cluster(Venue):
    """Uses the user's executor. It gets whole batches, so that a cluster that adapts can see the load."""

    width = sys.maxsize

    def __init__(self, work: Work, executor: Executor) -> None:
        super().__init__(work)
        self._executor = executor

    def submit(self, x: Array) -> Future[Run]:
        try:
            return self._executor.submit(self._work, x)
        except Exception as error:
            raise _lost(error) from error

    def finished(self, futures: Collection[Future[Run]]) -> list[Future[Run]]:
        staffed, told = time.monotonic(), False
        # `wait` never hears of a future that an executor cancelled while shutting down.
        while not (done := [future for future in futures if future.done()]):
            if wait(futures, min(DESERTED / 4, 5), FIRST_COMPLETED).done:
                continue
            if not (reason := _why_idle(self._executor)):
                staffed, told = time.monotonic(), False
            elif not told and time.monotonic() - staffed > DESERTED:
                told = True
                warn(f"{len(futures)} runs are waiting, but {reason}")
        return done

    def outcome(self, future: Future[Run], x: Array) -> Run:
        # `call` catches what the simulator raises, so anything else is the executor's.
        try:
            return future.result()
        except SimulatorError:
            raise
        except (Exception, asyncio.CancelledError) as error:
            if type(error).__name__ == "KilledWorker":
                return Run(x, None, "its worker on the cluster crashed or was killed", disturbed=True)
            if type(error) is OSError:
                raise
            raise _lost(error) from error


class DaskChildren(Cluster):
    """Calls a Python function in child processes of Dask's workers."""

    def __init__(self, work: Work, executor: Executor, timeout: float | None) -> None:
        self._children = InChild(for_sending(work), timeout)
        super().__init__(self._children, executor)

    def close(self) -> None:
        self._children.close(client_of(self._executor))


def capacity(executor: Any) -> int:
    """How many runs an executor can make at once. The standard interface does not say."""
    threads = sum(worker["nthreads"] for worker in _dask_workers(executor) or [])
    return threads or int(getattr(executor, "_max_workers", cores()))


def _why_idle(executor: Any) -> str:
    """Why a Dask cluster can make no runs; empty if it can."""
    workers = _dask_workers(executor)
    if workers is None or any(worker.get("status") != "paused" for worker in workers):
        return ""
    if workers:
        return (
            f"Dask has paused all its workers for {DESERTED:g} s, since they are near its limit on memory. Give them "
            "more, or turn that limit off with --memory-limit 0."
        )
    return (
        f"the cluster has had no worker for {DESERTED:g} s. Its jobs may be queued, or may have ended: "
        "cluster.adapt() replaces those. The runs wait for a worker."
    )


def _dask_workers(executor: Any) -> list[dict[str, Any]] | None:
    if (client := client_of(executor)) is None:
        return None
    # Later versions of Dask list only five workers, unless asked for all.
    whole = {"n_workers": -1} if "n_workers" in inspect.signature(client.scheduler_info).parameters else {}
    try:
        return list(client.sync(client.scheduler.identity, **whole)["workers"].values())
    except Exception as error:
        raise _lost(error) from error


def _lost(error: BaseException) -> SimulatorError:
    cure = (
        "Local workers= survive a crash."
        if isinstance(error, BrokenExecutor)
        else "Check that its scheduler is running, and start again."
    )
    return SimulatorError(
        f"The executor broke ({type(error).__name__}: {error}). The runs that it lost are not counted. {cure}"
    )
