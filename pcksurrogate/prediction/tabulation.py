"""Tables that replace an element's sum of Gaussians by one polynomial in each cell of a grid.

The Gaussian kernel is a product over the axes, and within a cell each factor is
a Chebyshev series of `ORDER` terms, to rounding. Summing those series over the runs beforehand leaves
no exponential to compute. That pays where there are many runs and few inputs.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from pcksurrogate._support import compiled, one_blas_thread
from pcksurrogate.element import GAUSSIAN, Element
from pcksurrogate.space import Array

# The terms along each axis, and a cell's width in length scales. The first term that is left out is below 1e-15.
ORDER, WIDTH = 16, 1.2
# One correlation takes as long as this many of a table's terms.
CORRELATION_COST = 12
# A table has at most this many numbers, and no more than the element's variance factor.
LARGEST = 1_000_000
NO_TABLE = np.empty(0)


def tabulate(kernel: int, element: Element) -> Array:
    """The grid's lowest corner, its cells along each axis, and the coefficients. It is empty if it would not pay."""
    (count, dimension), components = element.points.shape, len(element.weights)
    terms = float(ORDER) ** dimension
    if kernel != GAUSSIAN or not 0 < terms * (1 + components) < count * (CORRELATION_COST + components):
        return NO_TABLE
    points = element.points / element.length_scales
    low = np.minimum(points.min(axis=0), -1 / element.length_scales)
    high = np.maximum(points.max(axis=0), 1 / element.length_scales)
    cells = np.floor((high - low) / WIDTH) + 1
    if cells.prod() * terms * components > min(count**2 / 2, LARGEST):
        return NO_TABLE
    corner, nodes, blocks = (low + high - WIDTH * cells) / 2, chebyshev.chebpts1(ORDER), []
    to_series = chebyshev.chebvander(nodes, ORDER - 1) * np.append(1, np.full(ORDER - 1, 2)) / ORDER
    with one_blas_thread():
        # For each axis, the (cells, runs, ORDER) series of each run's factor.
        series = []
        for along, start, number in zip(points.T, corner, cells, strict=True):
            places = start + WIDTH * (np.arange(number)[:, None, None] + (1 + nodes) / 2)
            series.append(np.exp(np.maximum(-0.5 * (places - along[:, None]) ** 2, -150)) @ to_series)
        for cell in np.ndindex(*cells.astype(int)):
            product = element.weights[:, :count].T
            for axis in range(dimension - 1):
                product = (product[:, :, None] * series[axis][cell[axis], :, None]).reshape(count, -1)
            blocks.append((product.T @ series[-1][cell[-1]]).ravel())
    return np.concatenate([corner, cells, *blocks])


@compiled()
def find_cell(table: Array, scaled: Array, polynomials: Array) -> int:
    """The number of a point's cell, or -1 beyond the grid. It leaves `ORDER` polynomials for each axis."""
    free, cell = len(scaled), 0
    for axis in range(free):
        place = (scaled[axis] - table[axis]) * (1 / WIDTH)
        if not 0 <= place < table[free + axis]:
            return -1
        cell = cell * int(table[free + axis]) + int(place)
        x, row = 2 * (place - int(place)) - 1, polynomials[axis * ORDER :]
        row[0], row[1] = 1.0, x
        # Each polynomial comes from two of half its degree, so that none waits long for another.
        for k in range(1, ORDER // 2):
            row[2 * k] = 2 * row[k] * row[k] - 1
            row[2 * k + 1] = 2 * row[k] * row[k + 1] - x
    return cell


@compiled(reorders=True)
def sum_series(coefficients: Array, polynomials: Array, free: int, rows: int, work: Array) -> float:
    """Sum a cell's series, which has `rows` times `ORDER` terms. `work` needs room for `rows` numbers."""
    for axis in range(free):
        along = polynomials[axis * ORDER :]
        # Unsigned indices need no test for wrapping around, so this loop vectorises.
        for row in range(np.uint64(rows)):
            total = 0.0
            for k in range(ORDER):
                total += coefficients[np.uint64(k * rows) + np.uint64(row)] * along[k]
            work[row] = total
        coefficients, rows = work, rows // ORDER
    return work[0]
