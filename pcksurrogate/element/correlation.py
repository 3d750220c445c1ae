"""Compiled correlation kernels, written so that LLVM turns their loops into vector instructions.

Points are stored axis by axis, (d, n), and already divided by their length scales. With q the
squared distance, the Gaussian kernel is exp(-q/2), and the Matérn 5/2 kernel is
(1 + r + r²/3) exp(-r) with r = sqrt(5 q). A kernel's *slope* is -2 d(kernel)/dq.
"""

import math
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from pcksurrogate._support import compiled
from pcksurrogate.space import Array

KERNELS = ("gaussian", "matern52")
GAUSSIAN = 0


# (exp(r) - 1 - r) / r² for |r| <= log(2) / 2: its Taylor series, economised to ten terms.
_SERIES: Any = tuple(
    Polynomial([1 / math.factorial(power + 2) for power in range(20)])
    .convert(domain=[-0.3466, 0.3466], kind=Chebyshev)
    .truncate(10)
    .convert(kind=Polynomial)
    .coef
)
_LOG2_HIGH, _LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# Adding 1.5 * 2^52 rounds to a whole number, which lands in the low bits with the exponent's bias.
_ROUNDER = 1.5 * 2.0**52 + 1023


@intrinsic
def _low_bits_as_exponent(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        shifted = builder.shl(bits, context.get_constant(types.int64, 52))
        return builder.bitcast(shifted, context.get_value_type(types.float64))

    return types.float64(types.float64), generate


@njit(inline="always")
def exp_negative(x: float) -> float:
    """exp(x) for x <= 0, to one unit in the last place, without a library call.

    It stops falling at exp(-150), so that products of its results never become subnormal and slow.
    A kernel that calls it must not reorder its sums.
    """
    x = x if x > -150.0 else -150.0
    rounded = x * 1.4426950408889634 + _ROUNDER
    twos = rounded - _ROUNDER
    rest = (x - twos * _LOG2_HIGH) - twos * _LOG2_LOW
    # Even and odd powers go side by side, which halves the chain of dependent operations.
    c, square = _SERIES, rest * rest
    even = (((c[8] * square + c[6]) * square + c[4]) * square + c[2]) * square + c[0]
    odd = (((c[9] * square + c[7]) * square + c[5]) * square + c[3]) * square + c[1]
    return (1.0 + (rest + square * (even + rest * odd))) * _low_bits_as_exponent(rounded)


@compiled()
def correlate(kernel: int, points: Array, stride: int, x: Array, values: Array, slopes: Array) -> None:
    """Fill `values` with the correlation of x with the first ``len(values)`` of the flat `points`.

    `slopes` is filled for the Matérn kernel only; the Gaussian kernel is its own slope.
    """
    count = len(values)
    position = x[0]
    for i in range(count):
        step = points[i] - position
        values[i] = step * step
    for axis in range(1, len(x)):
        row = points[axis * stride : axis * stride + count]
        position = x[axis]
        for i in range(count):
            step = row[i] - position
            values[i] += step * step
    if kernel == GAUSSIAN:
        for i in range(count):
            values[i] = exp_negative(-0.5 * values[i])
    else:
        for i in range(count):
            r = np.sqrt(5.0 * values[i])
            decay = exp_negative(-r)
            values[i] = (1.0 + r + r * r * (1.0 / 3.0)) * decay
            slopes[i] = (5.0 / 3.0) * (1.0 + r) * decay


@compiled(allocates=True)
def correlation_matrix(kernel: int, points: Array, nuggets: Array) -> Array:
    """The lower triangle of the correlation matrix of (d, n) `points`, plus `nuggets` on the diagonal."""
    size = points.shape[1]
    matrix = np.zeros((size, size))
    flat, slopes = points.ravel(), np.empty(size)
    for i in range(size):
        correlate(kernel, flat, size, points[:, i].copy(), matrix[i, :i], slopes)
        matrix[i, i] = 1.0 + nuggets[i]
    return matrix


@compiled(allocates=True)
def cross_correlations(kernel: int, points: Array, others: Array) -> Array:
    """The (k, n) correlations of (k, d) `others` with (d, n) `points`."""
    size = points.shape[1]
    matrix, flat, slopes = np.empty((len(others), size)), points.ravel(), np.empty(size)
    for i in range(len(others)):
        correlate(kernel, flat, size, others[i].copy(), matrix[i], slopes)
    return matrix


@compiled(allocates=True, reorders=True)
def length_scale_gradient(kernel: int, points: Array, sensitivity: Array) -> Array:
    """Sum the lower triangle of `sensitivity` times d(correlation)/d(log length), for each axis."""
    dimension, size = points.shape
    gradient = np.zeros(dimension)
    flat, values, matern_slopes = points.ravel(), np.empty(size), np.empty(size)
    slopes = values if kernel == GAUSSIAN else matern_slopes
    for i in range(size):
        correlate(kernel, flat, size, points[:, i].copy(), values[:i], matern_slopes)
        weights = sensitivity[i]
        for axis in range(dimension):
            row = points[axis]
            position, total = row[i], 0.0
            for j in range(i):
                step = row[j] - position
                total += weights[j] * slopes[j] * step * step
            gradient[axis] += total
    return gradient


@compiled(allocates=True)
def weighted_slopes(kernel: int, points: Array, sensitivity: Array) -> Array:
    """The strict lower triangle of `sensitivity`, times the kernel's slope between the (d, n) `points`."""
    size = points.shape[1]
    matrix, flat, values = np.zeros((size, size)), points.ravel(), np.empty(size)
    for i in range(size):
        row = matrix[i, :i]
        correlate(kernel, flat, size, points[:, i].copy(), row if kernel == GAUSSIAN else values[:i], row)
        for j in range(i):
            row[j] *= sensitivity[i, j]
    return matrix
