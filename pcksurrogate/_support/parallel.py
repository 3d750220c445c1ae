"""Use the machine's cores without oversubscribing them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


@cache
def cores() -> int:
    """The number of cores that this process may use."""
    return int(joblib.cpu_count())


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded before libraries are looked up.

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Small matrices are faster on one thread, and results then do not depend on the core count."""
    return _controller().limit(limits=1, user_api="blas")


def _on_one_thread(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    with one_blas_thread():
        return function(*arguments)


def starmap(
    function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]], processes: int
) -> Iterator[Result]:
    """Yield ``function(*job)`` in order, from this many processes (-1: one for each core)."""
    pool = joblib.Parallel(processes, return_as="generator", max_nbytes=None)
    return pool(joblib.delayed(_on_one_thread)(function, job) for job in jobs)
