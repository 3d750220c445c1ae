"""Compile with Numba, and cache on disk in a way that an upgrade cannot make stale."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from pcksurrogate.errors import warn


def cached_kernel(compiler: Callable[..., Any], *arguments: Any, **options: Any) -> Callable[[Any], Any]:
    """The decorator ``compiler(*arguments, cache=True, **options)``, for `numba.njit` or `numba.cfunc`.

    Numba notices a change to a function's own file, but not to those of the kernels that it calls.
    The name that it is cached under therefore gets a hash of all the kernels in its package.
    """

    def decorate(function: Any) -> Any:
        function.__qualname__ = f"{function.__name__}_{_sources(function.__module__.partition('.')[0])}"
        try:
            return compiler(*arguments, cache=True, **options)(function)
        except RuntimeError as error:
            if "cannot cache" not in str(error):
                raise
        _mention_no_cache()
        return compiler(*arguments, **options)(function)

    return decorate


def compiled(*, allocates: bool = False, reorders: bool = False) -> Any:
    """Compile a kernel, cached on disk. NaN and infinity keep their meaning.

    Unless it `allocates`, it does no reference counting, which would cost an atomic operation for
    each slice, and it is inlined. That makes freshly compiled and cached code round alike, since either
    then contracts the same products and sums. If it `reorders` its sums they vectorise.
    """
    from numba import njit

    fastmath = {"contract", "reassoc", "nsz"} if reorders else {"contract"}
    return cached_kernel(
        njit,
        nogil=True,
        error_model="numpy",
        fastmath=fastmath,
        _nrt=allocates,
        forceinline=not allocates,
    )


@cache
def _sources(package: str) -> str:
    texts = (path.read_bytes() for path in sorted(Path(sys.modules[package].__path__[0]).rglob("*.py")))
    return hashlib.sha256(
        b"".join(text for text in texts if b"cached_kernel(" in text or b"@compiled(" in text)
    ).hexdigest()[:8]


@cache
def _mention_no_cache() -> None:
    warn(
        "There is no writable folder for compiled code, so each process compiles it anew. Set NUMBA_CACHE_DIR to one "
        "to save that time."
    )
