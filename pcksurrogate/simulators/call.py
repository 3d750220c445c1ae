"""One simulator call, whatever happens in it."""

import errno
import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, SimulatorError, some
from pcksurrogate.simulators.causes import MISMATCH, Cause
from pcksurrogate.simulators.request import Columns, Request
from pcksurrogate.space import Array

Simulator = Callable[[Array], Any]
# HDF5 cannot store a NUL, SQLite no lone surrogate, and a terminal obeys the other control characters.
UNPRINTABLE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
LONGEST_MESSAGE = 2000
# The purpose of a run that the user or an earlier release made.
EARLIER = "earlier"
# A machine that is short of memory, processes or files, or has lost a file system.
SHORTAGES = {errno.ENOMEM, errno.EAGAIN, errno.EMFILE, errno.ENFILE, errno.ESTALE, errno.EIO}


class RunFailed(RuntimeError):
    """A run ended without usable outputs, for the reason in the message. The rest is as in `Run`."""

    def __init__(
        self,
        message: str,
        output: Array | Columns | None = None,
        disturbed: bool = False,
        cause: Cause = Cause.OTHER,
    ) -> None:
        super().__init__(message)
        self.output, self.disturbed, self.cause = output, disturbed, cause


@dataclass(frozen=True, eq=False)
class Call:
    """One call of the simulator that a job wants made.

    Attributes
    ----------
    id : int
        What the job knows it by. Give it back with the outputs.
    x : array
        What the simulator takes: every parameter, in the order of the bounds.
    purpose : str
        The stage that wants it: "search", "refinement", "check", "replicate" or "forecast".
    """

    id: int
    x: Array
    purpose: str


@dataclass(frozen=True)
class Run:
    """A finished call. A failed one has a message and a `cause`, and `output` is whatever came back, if anything.

    A `disturbed` run was ended by a signal, or lost its worker or server. Its parameters may be innocent.
    Named outputs stand one after another in `output`, and `layout` has the name and the length of each.
    """

    x: Array
    output: Array | None
    message: str = ""
    seconds: float = 0.0
    disturbed: bool = False
    cause: Cause = Cause.OTHER
    layout: tuple[tuple[str, int], ...] = ()
    purpose: str = ""

    def __post_init__(self) -> None:
        printable = UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], self.message[:LONGEST_MESSAGE])
        object.__setattr__(self, "message", printable)

    @property
    def key(self) -> bytes:
        return self.x.tobytes()

    @property
    def failed(self) -> bool:
        return bool(self.message)

    def with_fault(self, fault: str, cause: Cause = Cause.BAD_VALUES) -> "Run":
        """The run, failed for this reason, or not failed if it is empty. An earlier failure keeps its words."""
        if not fault:
            return replace(self, message="", cause=Cause.OTHER) if self.failed else self
        return self if self.failed and cause is self.cause else replace(self, message=fault, cause=cause)

    def columns(self) -> Columns:
        """Its outputs by name."""
        values = np.empty(0) if self.output is None else self.output.ravel()
        names, sizes = zip(*(self.layout or [("", len(values))]), strict=True)
        return Columns(zip(names, np.split(values, np.cumsum(sizes)[:-1]), strict=True))

    def had_less_time_than(self, timeout: float | None) -> bool:
        """Whether it was stopped at a shorter time limit than this one. None is no limit."""
        return self.cause is Cause.TIME_LIMIT and (timeout is None or self.seconds < timeout)


def require_time_limit(timeout: float | None) -> None:
    """Refuse a time limit that is neither None nor positive."""
    if timeout is not None and not timeout > 0:
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")


def out_of_time(timeout: float | None, disturbed: bool = False) -> RunFailed:
    """The failure of a run that met its time limit."""
    return RunFailed(f"stopped at the time limit of {timeout:g} s", None, disturbed, Cause.TIME_LIMIT)


def call(
    simulator: Simulator, x: Array, labels: Sequence[Any] | None = None, requests: Sequence[Request] = ()
) -> Run:
    """Run the simulator on a copy of x, and keep a copy of what it returns, in the order of any `labels`.

    If any of the `requests` names an output, it may return a dict or a table.
    """
    start = time.perf_counter()
    output: Array | Columns | None = None
    message, disturbed, cause = "", False, Cause.OTHER
    try:
        output = read_outputs(simulator(np.array(x)), labels, requests)
    except RunFailed as error:
        output, message, disturbed, cause = error.output, str(error), error.disturbed, error.cause
    except SimulatorError:
        raise
    except (Exception, SystemExit) as error:
        number = error.errno if isinstance(error, OSError) else None
        if number in (errno.ENOSPC, errno.EDQUOT):
            raise  # A full disk says nothing about these parameter values.
        message = f"{type(error).__name__}: {error}"
        disturbed = number in SHORTAGES or isinstance(error, MemoryError)
    return as_run(np.array(x), output, message, time.perf_counter() - start, disturbed, cause)


def read_outputs(returned: Any, labels: Sequence[Any] | None, requests: Sequence[Request]) -> Array | Columns:
    """A copy of what a simulator returned, as numbers. It raises `RunFailed` if there are none."""
    return _as_columns(returned, requests) or _as_numbers(returned, labels)


def as_run(x: Array, output: Array | Columns | None, *rest: Any) -> Run:
    """A run with these outputs. The `rest` is its further fields, in their order."""
    if not isinstance(output, Columns):
        return Run(x, output, *rest)
    layout = tuple((name, len(values)) for name, values in output.items())
    return replace(Run(x, np.concatenate(list(output.values())), *rest), layout=layout)


def labels_of(values: Any) -> list[Any] | None:
    """The labels of a pandas Series or a 1-D xarray array, unless they only number its rows."""
    if hasattr(values, "columns") and values.size > 1:
        values = values.squeeze()
    if getattr(values, "ndim", 0) != 1:
        return None
    index = (
        next(iter(values.indexes.values()), None)
        if hasattr(values, "indexes")
        else getattr(values, "index", None)
    )
    if index is None or type(index).__name__ == "RangeIndex":
        return None
    return list(index)


def aligned(values: Any, labels: Sequence[Any] | None, name: str) -> Any:
    """Labelled `values` in the order of `labels`. Without labels in common they stay as they are."""
    own = labels_of(values)
    if labels is None or own is None or own == list(labels):
        return values
    places = {label: place for place, label in enumerate(own)}
    if len(places) == len(own) == len(set(labels)) == len(labels) and set(labels) == set(own):
        return np.ravel(values)[[places[label] for label in labels]]
    if any(label in places and label != other for label, other in zip(labels, own, strict=False)):
        raise InputError(
            f"The labels of {name} are {some(own)}, but those of observed are {some(labels)}. Give both the same "
            "labels, or use plain arrays in one order."
        )
    return values


def _as_columns(returned: Any, requests: Sequence[Request]) -> Columns | None:
    if isinstance(returned, Columns):
        return returned
    if all(request.output is None for request in requests):
        return None
    from pcksurrogate.simulators.columns import returned_columns

    try:
        return returned_columns(returned, requests)
    except InputError as error:
        raise RunFailed(f"returned what cannot be read. {MISMATCH}: {error}", cause=Cause.MISMATCH) from None


def _as_numbers(returned: Any, labels: Sequence[Any] | None) -> Array:
    def mismatch(what: str, example: str) -> RunFailed:
        return RunFailed(
            f"returned {what}. {MISMATCH}: return a number or a 1-D array, such as {example}, or name the output "
            "that goes with each table of data",
            cause=Cause.MISMATCH,
        )

    if isinstance(returned, Mapping):
        first = next(iter(returned), "name")
        raise mismatch(f"a {type(returned).__name__} of {some(list(returned))}", f"outputs[{first!r}]")
    if returned is None or np.iscomplexobj(returned):
        raise RunFailed(
            f"returned {'None' if returned is None else 'complex numbers'} instead of real numbers"
        )
    if len(columns := list(getattr(returned, "columns", ()))) > 1 and len(returned) > 1:
        raise mismatch(f"a table with the columns {some(columns)}", f"table[{columns[-1]!r}]")
    try:
        values = aligned(returned, labels, "the outputs")
        output: Array = np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    except InputError as error:
        raise RunFailed(f"returned other labels. {MISMATCH}. {error}", cause=Cause.MISMATCH) from None
    except TypeError:
        raise mismatch(f"a {type(returned).__name__}", "the one that it holds") from None
    if output.size == 0:
        raise RunFailed("returned no numbers")
    if output.ndim > 1 and output.size != max(output.shape):
        raise mismatch(f"an array shaped {output.shape}", "one column, or all of them joined")
    return output.ravel() if output.ndim > 1 else output
