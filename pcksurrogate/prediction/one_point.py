"""The mean at a single point, where calling a kernel would take longer than the kernel does.

So the arrays that never change go by their addresses, Numba's look at the types is skipped, and the working space
is kept. The call holds Python's lock, so threads can share that space.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import carray, njit, types
from numba.extending import intrinsic

from pcksurrogate._support import cached_kernel
from pcksurrogate.prediction.evaluation import INPUTS, OUTPUTS, UNBOUNDED, evaluate_rows, room_needed
from pcksurrogate.space import Array

SIGNATURE = (
    *[types.int64] * 3,
    types.Array(types.float64, 2, "A", readonly=True, aligned=False),
    types.float64[::1],
)


def one_mean(layout: Array, values: Array) -> Callable[[Any], Array | None]:
    """A function that gives the (m,) mean at a plain (1, d) array, and None for all that needs more care."""
    arrays = layout, values, np.empty(room_needed.py_func(layout, 1, 1)[-1] + layout[INPUTS])
    layout_at, values_at, room_at = (array.ctypes.data for array in arrays)
    shape, outputs = (1, int(layout[INPUTS])), int(layout[OUTPUTS])
    empty, plain, double = np.empty, np.ndarray, np.dtype(np.float64)
    unchecked: Any = None

    def mean(X: Any) -> Array | None:
        nonlocal unchecked
        if type(X) is plain and X.shape == shape and X.dtype is double:
            unchecked = unchecked or _mean.compile(SIGNATURE)
            out = empty(outputs)
            if not unchecked(layout_at, values_at, room_at, X, out):
                return out
        return None

    vars(mean)["kept_alive"] = arrays
    return mean


@intrinsic
def _pointer(_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@cached_kernel(njit, error_model="numpy", no_cfunc_wrapper=True)
def _mean(layout_at: int, values_at: int, room_at: int, X: Array, out: Array) -> int:
    layout = carray(_pointer(layout_at), UNBOUNDED, np.int64)
    values = carray(_pointer(values_at), UNBOUNDED, np.float64)
    work, state, end = room_needed(layout, 1, 1)
    room = carray(_pointer(room_at), UNBOUNDED, np.float64)
    point = carray(_pointer(room[end:].ctypes.data), X.shape, np.float64)
    for i in range(X.shape[1]):
        point[0, i] = X[0, i]
    result = carray(_pointer(room[state:].ctypes.data), (1, 1, len(out)), np.float64)
    rows = carray(_pointer(out.ctypes.data), (1, 1, 1, len(out)), np.float64)
    return evaluate_rows(layout, values, values[:0], point, rows, room[:work], room[work:state], result)
