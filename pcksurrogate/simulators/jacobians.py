"""The derivatives that a simulator gives with its outputs. A call keeps them as further columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.simulators.request import JACOBIAN, Columns, Request
from pcksurrogate.space import Array
from pcksurrogate.tables import Column, columns_called


def is_pair(returned: Any) -> bool:
    return isinstance(returned, tuple) and len(returned) == 2


def with_jacobians(
    returned: Any, read: Callable[[Any], Array | Columns], requests: Sequence[Request], inputs: int
) -> Columns:
    """The columns of a pair ``(outputs, jacobian)``, whose first part is `read` as usual."""
    if not is_pair(returned):
        raise InputError("with jacobian set, it must return a pair (outputs, jacobian)")
    outputs, given = read(returned[0]), returned[1]
    columns = Columns(outputs if isinstance(outputs, Columns) else {"": Column(np.ravel(outputs))})
    wanted = {request.column_name(request.output) for request in requests} or {""}
    wanted = {name for name in wanted if len(columns.get(name, ()))}
    for name in sorted(wanted):
        own = given if len(wanted) == 1 else None
        if isinstance(given, Mapping):
            found = columns_called([name], [[str(key)] for key in given])
            own = list(given.values())[found[0]] if found else None
        # An output that is only forecast needs none.
        if own is not None:
            columns[name + JACOBIAN] = Column(_matrix(own, len(columns[name]), inputs).ravel())
    if wanted and not any(name.endswith(JACOBIAN) for name in columns):
        raise InputError("its jacobian must be a dict, with a matrix under the name of each output")
    return columns


def _matrix(given: Any, outputs: int, inputs: int) -> Array:
    try:
        matrix = np.array(given.toarray() if hasattr(given, "toarray") else given, float)
    except (TypeError, ValueError):
        raise InputError(f"its jacobian must be numbers, not a {type(given).__name__}") from None
    if matrix.shape != (outputs, inputs) and not (
        matrix.ndim < 2 and matrix.size == outputs * inputs == max(outputs, inputs)
    ):
        raise InputError(
            f"its jacobian is shaped {matrix.shape}, but it needs a row for each of the {outputs} outputs, and a "
            f"column for each of the {inputs} parameters, fixed ones included"
        )
    return matrix
