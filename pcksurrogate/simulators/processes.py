"""Local worker processes that can each be killed alone, so that a hang or a crash costs one run."""

import contextlib
import multiprocessing
import os
import queue
import re
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from functools import cache

import cloudpickle
import psutil
from joblib.externals.loky import ProcessPoolExecutor, process_executor
from numpy.typing import NDArray

from pcksurrogate._support import cores
from pcksurrogate.errors import InputError, SimulatorError
from pcksurrogate.simulators.call import Run, RunFailed, out_of_time

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# How loky names the ends that a process brings upon itself.
OWN_FAULT = re.compile(r"\{(EXIT|SIG(SEGV|ABRT|FPE|BUS|ILL))\(")
_pickled: bytes  # Set in each worker, as it starts.


def kill_tree(pid: int) -> None:
    """End a process and all its descendants."""
    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(pid)
        family = [parent, *parent.children(recursive=True)]
        for process in family[::-1] if pid == os.getpid() else family:
            with contextlib.suppress(psutil.Error):
                process.kill()


def thread_limits(count: int) -> dict[str, str]:
    """The environment that gives each of `count` runs its share of the cores, where the user has set no limit."""
    # The BLAS libraries fall back on OpenMP's limit.
    if "OMP_NUM_THREADS" in os.environ:
        return {}
    return {name: str(max(1, cores() // count)) for name in THREAD_VARIABLES if name not in os.environ}


def for_sending(work: Callable[[NDArray], Run]) -> bytes:
    try:
        return bytes(cloudpickle.dumps(work))
    except Exception as error:
        raise InputError(
            f"The simulator cannot be sent to a worker process ({error}). Open its files and "
            "connections inside the function, or use workers=1 without a timeout."
        ) from error


class Workers:
    """Does the `pickled` work in worker processes; `run` may be called from `count` threads at once."""

    def __init__(self, pickled: bytes, count: int, timeout: float | None) -> None:
        self._pickled, self._environment = pickled, thread_limits(count)
        self._timeout = timeout
        self._idle: queue.SimpleQueue[ProcessPoolExecutor] = queue.SimpleQueue()
        self._pids: dict[ProcessPoolExecutor, int | None] = {}

    def run(self, x: NDArray) -> Run:
        try:
            worker = self._idle.get_nowait()
        except queue.Empty:
            arguments = self._pickled, os.getpid()
            worker = ProcessPoolExecutor(1, initializer=_set_up, initargs=arguments, env=self._environment)
            self._pids[worker] = None
        start, begun = time.perf_counter(), False
        try:
            # Waiting here keeps a worker's start-up out of the time limit, and learns of a replaced process.
            self._pids[worker] = worker.submit(_ready).result()
            start, begun = time.perf_counter(), True
            run = worker.submit(_run, x).result(self._timeout)
        except TimeoutError:
            failure = out_of_time(self._timeout)
        except BrokenExecutor as error:
            disturbed = not (begun and OWN_FAULT.search(str(error)))
            ending = "crashed or was killed" if disturbed else "crashed"
            failure = RunFailed(f"its worker process {ending}", disturbed=disturbed)
        else:
            self._idle.put(worker)
            return run
        self._end(worker)
        return Run(x, None, str(failure), time.perf_counter() - start, failure.disturbed, failure.cause)

    def close(self) -> None:
        for worker in list(self._pids):
            self._end(worker)

    def end_idle(self) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                self._end(self._idle.get_nowait())

    def _end(self, worker: ProcessPoolExecutor) -> None:
        if (pid := self._pids.pop(worker, None)) is not None:
            kill_tree(pid)
        worker.shutdown(wait=False, kill_workers=pid is None)


def _set_up(pickled: bytes, parent: int) -> None:
    global _pickled
    _pickled = pickled
    # Ctrl-C is the parent's to handle; a run that it interrupts has not failed.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    # loky takes a worker that has grown by 300 MB for one that leaks, and would load a large simulator afresh.
    process_executor._MAX_MEMORY_LEAK_SIZE = float("inf")
    # It has also made itself the way to start processes, which those that a simulator spawns would not know.
    multiprocessing.set_start_method(None, force=True)


@cache
def _work() -> Callable[[NDArray], Run]:
    try:
        return cloudpickle.loads(_pickled)
    except Exception as error:
        raise SimulatorError(f"The simulator could not be loaded in a worker process: {error}") from None


def _ready() -> int:
    _work()
    return os.getpid()


def _exit_with(parent: int) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        # Windows goes on giving a dead parent's id, and elsewhere a dead parent may linger as a zombie.
        process = psutil.Process(parent)
        while os.getppid() == parent and process.is_running():
            time.sleep(0.5)
    kill_tree(os.getpid())


def _run(x: NDArray) -> Run:
    return _work()(x)
