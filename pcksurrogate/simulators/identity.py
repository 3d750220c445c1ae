"""A fingerprint of a simulator, so that stored runs are never mixed with another's."""

import hashlib
import inspect
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np


def digest(parts: Iterable[bytes | str]) -> str:
    """A short hash of a sequence of texts and bytes."""
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return total.hexdigest()[:16]


def identify(simulator: Any) -> str:
    """The simulator's own ``version`` attribute, or else a hash of its source and bound constants.

    Functions that it calls, and files that it reads, are not seen.
    """
    version = getattr(simulator, "version", None)
    return version if isinstance(version, str) else digest(_describe(simulator))


def _describe(simulator: Any) -> list[str]:
    if isinstance(simulator, partial):
        return _describe(simulator.func) + _constants([*simulator.args, *simulator.keywords.values()])
    function = inspect.unwrap(simulator)
    owner = function if inspect.isroutine(function) else type(function)
    try:
        parts = [inspect.getsource(owner)]
    except (OSError, TypeError):
        code = getattr(owner, "__code__", None)
        parts = [code.co_code.hex(), *_constants(code.co_consts)] if code else [owner.__qualname__]
    if inspect.isfunction(function):
        bound = inspect.getclosurevars(function)
        parts += _constants(
            [*(function.__defaults__ or ()), *bound.nonlocals.values(), *bound.globals.values()]
        )
    return parts


def _constants(values: Iterable[Any]) -> list[str]:
    """Floats and float arrays only: counters, flags and paths change without changing the outputs."""
    numbers = (value for value in values if isinstance(value, float | np.ndarray))
    return [np.asarray(value).tobytes().hex() for value in numbers if np.asarray(value).dtype.kind == "f"]
