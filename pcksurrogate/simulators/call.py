"""One simulator call, whatever happens in it."""

import errno
import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, SimulatorError, some
from pcksurrogate.simulators.causes import MISMATCH, Cause
from pcksurrogate.simulators.columns import labelled_columns, returned_columns
from pcksurrogate.simulators.jacobians import is_pair, with_jacobians
from pcksurrogate.simulators.layout import Layout, packed, unpacked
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
    Named outputs stand one after another in `output`, and `layout` describes each.
    """

    x: Array
    output: Array | None
    message: str = ""
    seconds: float = 0.0
    disturbed: bool = False
    cause: Cause = Cause.OTHER
    layout: Layout = ()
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
        return unpacked(np.empty(0) if self.output is None else self.output.ravel(), self.layout)

    def had_less_time_than(self, timeout: float | None) -> bool:
        """Whether it was stopped at a shorter time limit than this one. None is no limit."""
        return self.cause is Cause.TIME_LIMIT and (timeout is None or self.seconds < timeout)


def require_callable(simulator: Any) -> None:
    if not callable(simulator):
        raise InputError(f"The simulator must be a function of a 1-D array, not {type(simulator).__name__}.")


def require_time_limit(timeout: float | None) -> None:
    """Refuse a time limit that is neither None nor positive."""
    if timeout is not None and not timeout > 0:
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")


def out_of_time(timeout: float | None, disturbed: bool = False) -> RunFailed:
    """The failure of a run that met its time limit."""
    return RunFailed(f"stopped at the time limit of {timeout:g} s", None, disturbed, Cause.TIME_LIMIT)


def run_once(simulator: Simulator, x: Array, requests: Sequence[Request] = (), jacobian: bool = False) -> Run:
    """Run the simulator on a copy of x, and keep a copy of what it returns.

    If any of the `requests` names an output, it may return a dict or a table.
    """
    start = time.perf_counter()
    output: Array | Columns | None = None
    message, disturbed, cause = "", False, Cause.OTHER
    try:
        output = read_outputs(simulator(np.array(x)), requests, len(x) * jacobian)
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


def read_outputs(returned: Any, requests: Sequence[Request], inputs: int = 0) -> Array | Columns:
    """A copy of what a simulator returned, as numbers. It raises `RunFailed` if there are none.

    With a number of `inputs`, the outputs come with their derivatives by those. A run that has failed needs none.
    """
    if isinstance(returned, Columns):
        return returned
    try:
        if inputs and not _stands_for_failure(returned):
            return with_jacobians(returned, partial(read_outputs, requests=requests), requests, inputs)
        if is_pair(returned) and (np.ndim(returned[0]), np.ndim(returned[1])) == (1, 2):
            raise InputError(
                "it is a pair of outputs and a matrix. If that is their Jacobian, set jacobian to true"
            )
        if any(request.output is not None for request in requests) and (
            columns := returned_columns(returned, requests)
        ):
            return columns
        values = _as_numbers(returned)
        return labelled_columns(returned, values, requests) or values
    except InputError as error:
        raise RunFailed(f"returned what cannot be read. {MISMATCH}: {error}", cause=Cause.MISMATCH) from None


def as_run(x: Array, output: Array | Columns | None, *rest: Any) -> Run:
    """A run with these outputs. The `rest` is its further fields, in their order."""
    if not isinstance(output, Columns):
        return Run(x, output, *rest)
    values, layout = packed(output)
    return replace(Run(x, values, *rest), layout=layout)


def _stands_for_failure(returned: Any) -> bool:
    is_numbers = isinstance(returned, float | np.ndarray) and np.asarray(returned).dtype.kind == "f"
    return returned is None or (is_numbers and bool(np.isnan(returned).any()))


def _as_numbers(returned: Any) -> Array:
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
        values = returned.magnitude if hasattr(returned, "to_base_units") else returned
        output: Array = np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    except TypeError:
        raise mismatch(f"a {type(returned).__name__}", "the one that it holds") from None
    if output.size == 0:
        raise RunFailed("returned no numbers")
    if output.ndim > 1 and output.size != max(output.shape):
        raise mismatch(f"an array shaped {output.shape}", "one column, or all of them joined")
    return output.ravel() if output.ndim > 1 else output
