"""The package's warnings and errors."""

import os
import sys
import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any


class SurrogateWarning(UserWarning):
    """A surrogate was fitted or used in a way that makes it doubtful."""


class SimulatorError(RuntimeError):
    """The simulator failed too often to go on."""


class InputError(ValueError):
    """A file, setting or argument that the user has to correct."""


class MismatchError(SimulatorError, InputError):
    """The simulator runs, but its outputs are not those that the data ask for."""


def warn(message: str, category: type[Warning] = SurrogateWarning) -> None:
    """Warn at the first line outside this distribution."""
    root = Path(__file__).parent.parent
    ours = tuple(f"{root / name}{os.sep}" for name in ("pcksurrogate", "pymc_ext"))
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def some(items: Sequence[Any], limit: int = 8) -> str:
    """List the first few items for a message."""
    text = ", ".join(str(item) for item in items[:limit])
    return text if len(items) <= limit else f"{text} and {len(items) - limit} more"


def whole_number(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int, or say that it must be one of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def name_hint(name: str, names: Sequence[str], form: str = "{}", cutoff: float = 0.6) -> str:
    """A sentence about a parameter's name that is not among these, if one helps. Names are shown in this `form`."""
    if elements := [own for own in names if own.startswith(f"{name.partition('[')[0]}[")]:
        first, last = (form.format(own) for own in (elements[0], elements[-1]))
        return f"That vector's elements run from {first} to {last}."
    return "".join(f"Did you mean {form.format(near)}?" for near in get_close_matches(name, names, 1, cutoff))
