"""Local worker processes that can each be killed alone, so that a hang or a crash costs one run."""

import contextlib
import os
import queue
import signal
import threading
import time
from concurrent.futures import BrokenExecutor

import cloudpickle
import psutil
from joblib.externals.loky import ProcessPoolExecutor
from numpy.typing import NDArray

from pcksurrogate.errors import InputError, SimulatorError
from pcksurrogate.simulators.call import Run, Simulator, call

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_simulator: Simulator  # Set in each worker, once.


def kill_tree(pid: int) -> None:
    """End a process and all its descendants."""
    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(pid)
        family = [parent, *parent.children(recursive=True)]
        for process in family[::-1] if pid == os.getpid() else family:
            with contextlib.suppress(psutil.Error):
                process.kill()


class Workers:
    """Calls a simulator in worker processes; `run` may be called from `count` threads at once."""

    def __init__(self, simulator: Simulator, count: int, timeout: float | None) -> None:
        try:
            self._pickled = cloudpickle.dumps(simulator)
        except Exception as error:
            raise InputError(
                f"The simulator cannot be sent to a worker process ({error}). Open its files and "
                "connections inside the function, or use workers=1 without a timeout."
            ) from error
        threads = str(max(1, (os.cpu_count() or 1) // count))
        self._environment = {name: os.environ.get(name, threads) for name in THREAD_VARIABLES}
        self._timeout = timeout
        self._idle: queue.SimpleQueue[ProcessPoolExecutor] = queue.SimpleQueue()
        self._pids: dict[ProcessPoolExecutor, int] = {}

    def run(self, x: NDArray) -> Run:
        try:
            worker = self._idle.get_nowait()
        except queue.Empty:
            worker = self._start()
        start = time.perf_counter()
        try:
            run = worker.submit(_run, x).result(self._timeout)
        except TimeoutError:
            message = f"stopped at the time limit of {self._timeout:g} s"
        except BrokenExecutor:
            message = "its worker process crashed or was killed"
        else:
            self._idle.put(worker)
            return run
        self._end(worker)
        return Run(x, None, message, time.perf_counter() - start)

    def close(self) -> None:
        for worker in list(self._pids):
            self._end(worker)

    def _start(self) -> ProcessPoolExecutor:
        worker = ProcessPoolExecutor(1, env=self._environment)
        try:
            # Waiting here keeps the worker's start-up out of the first run's time limit.
            self._pids[worker] = worker.submit(_set_up, self._pickled, os.getpid()).result()
        except Exception as error:
            worker.shutdown(wait=False, kill_workers=True)
            raise SimulatorError(f"The simulator could not be loaded in a worker process: {error}") from error
        return worker

    def _end(self, worker: ProcessPoolExecutor) -> None:
        if (pid := self._pids.pop(worker, None)) is not None:
            kill_tree(pid)
            worker.shutdown(wait=False)


def _set_up(pickled: bytes, parent: int) -> int:
    global _simulator
    # Ctrl-C is the parent's to handle; a run that it interrupts has not failed.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    _simulator = cloudpickle.loads(pickled)
    return os.getpid()


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    kill_tree(os.getpid())


def _run(x: NDArray) -> Run:
    return call(_simulator, x)
