"""A trend for a field: the squared difference of each two neighbouring inputs.

A smooth field bends the outputs mostly through its local roughness. That takes a few terms for each input, where a
whole quadratic would take more than there are runs.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcksurrogate.element.kriging import Solution
from pcksurrogate.element.trend import Trend
from pcksurrogate.space import Array, Ellipsoid

# Two inputs are neighbours from this partial correlation on, if that is also this many times its standard error.
LEAST_CORRELATION, LEAST_SCORE = 0.05, 4.0
# There are at most this many pairs for each input.
MOST_PAIRS = 6
# The penalty is chosen among these multiples of the terms' mean information, and must gain this many nats.
PENALTIES, LEAST_GAIN = np.geomspace(1e-3, 10, 13), 5.0


def neighbours_in(draws: Array) -> Array:
    """(d, d) weights above the diagonal, from the clear partial correlations of a prior's (n, d) draws.

    Two inputs with a common neighbour get the product of its correlations, since their difference shows a slope.
    """
    varies, found = np.flatnonzero(np.ptp(draws, axis=0) > 0), np.zeros((draws.shape[1],) * 2)
    precision = np.linalg.pinv(np.atleast_2d(np.corrcoef(draws[:, varies].T)), hermitian=True)
    found[np.ix_(varies, varies)] = np.triu(-precision / np.sqrt(np.outer(*[np.diag(precision)] * 2)), 1)
    found *= found > max(LEAST_CORRELATION, LEAST_SCORE / np.sqrt(len(draws)))
    found += np.triu(np.linalg.matrix_power(found + found.T, 2), 1)
    largest_first = np.sort(found, axis=None)[::-1]
    first_left_out = largest_first[min(MOST_PAIRS * len(found), found.size - 1)]
    return found * (found > first_left_out)


def fit_contrasts(
    solution: Solution, unit: Array, outputs: Array, region: Ellipsoid, weights: Array
) -> tuple[Trend, float] | None:
    """By ridge regression, jointly with this Kriging `solution`. Each pair's prior sd is among the (d, d) `weights`.

    It gives the trend and its effective number of terms, or None if the marginal likelihood does not favour it.
    """
    (first, second), widths, eye = (
        np.nonzero(weights),
        region.half_widths,
        np.eye(unit.shape[1], dtype=np.int64),
    )
    if not len(first):
        return None
    # The Legendre polynomial of degree 2 is (3t² − 1) / 2, and constants are the Kriging's to fit.
    squares = (eye[first] + eye[second]) * widths**2 * 2 / 3
    mapping = np.hstack([squares, np.diag(-2 * widths[first] * widths[second])]).T * weights[first, second]
    trend = Trend(region.centre, widths, np.vstack([2 * eye, eye[first] + eye[second]]), mapping)
    white = solution.precision_root @ trend.predict(unit)
    sizes, axes = np.linalg.eigh(white.T @ white)
    scores = solution.precision_root @ solution.problem.scores
    sizes, along = np.maximum(sizes, 0), np.sum((axes.T @ white.T @ scores) ** 2, axis=1)
    penalties = PENALTIES[:, None] * sizes.mean()
    left = np.maximum(1 - np.sum(along / (sizes + penalties), axis=1) / np.sum(scores**2), 1e-12)
    gains = -(len(unit) * np.log(left) + np.log1p(sizes / penalties).sum(axis=1)) / 2
    if not gains.max() > LEAST_GAIN:
        return None
    shrunk = sizes + penalties[np.argmax(gains)]
    coefficients = axes / shrunk @ axes.T @ white.T @ (solution.precision_root @ outputs)
    return replace(trend, coefficients=mapping @ coefficients), float(np.sum(sizes / shrunk))
