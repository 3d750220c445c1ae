"""Where a box might be cut: in the middle, or at a kink or jump that the residuals show."""

from __future__ import annotations

import numpy as np

from pcksurrogate.element import (
    Element,
    Solution,
)
from pcksurrogate.space import MANY_INPUTS, Array


def median_cut(unit: Array, element: Element) -> tuple[int, float] | None:
    """Halve the points along the axis on which they span the most length scales."""
    lower, upper = np.quantile(unit, [0.1, 0.9], axis=0)
    lengths = element.half_width * np.minimum(element.length_scales, 20)
    for axis in np.argsort(-(upper - lower) / lengths, kind="stable"):
        values = np.sort(unit[:, axis])
        gaps = np.flatnonzero((np.diff(values) > 1e-12) & (values[:-1] >= 0) & (values[1:] <= 1))
        if len(gaps):
            gap = gaps[np.argmin(np.abs(gaps + 1 - len(values) / 2))]
            return int(axis), float(values[gap : gap + 2].mean())
    return None


def likely_breaks(solution: Solution, unit: Array, inside: Array, least: int) -> list[tuple[int, float]]:
    """Up to two axes and positions where a break clearly explains the Kriging residuals, the best first.

    This is a score test for adding, on one side of the cut, a linear function to the trend: that
    covers jumps and kinks. Cumulative sums give it for every position at the price of one.
    """
    size, dimension = unit.shape
    weights, (precision, total, features) = solution.weights, solution.score_test_terms()

    def best_cut(axis: int, features: Array) -> tuple[float, float]:
        """Its gain, and its position."""
        order = np.argsort(unit[:, axis], kind="stable")
        values, counts = unit[order, axis], np.cumsum(inside[order])[:-1]
        gaps = np.flatnonzero(
            (np.diff(values) > 1e-12) & (counts >= least) & (inside.sum() - counts >= least)
        )
        if not len(gaps):
            return 0.0, np.nan
        ordered, block = features[order], precision[np.ix_(order, order)]
        earlier = np.tril(block, -1) @ ordered + 0.5 * np.diag(block)[:, None] * ordered
        half = np.cumsum(ordered[:, :, None] * earlier[:, None, :], axis=0)[gaps]
        information = half + half.transpose(0, 2, 1)
        score = np.cumsum(ordered[:, :, None] * weights[order, None, :8], axis=0)[gaps]
        gains = np.sum(score * (np.linalg.pinv(information, rtol=1e-12, hermitian=True) @ score), axis=(1, 2))
        gap = gaps[gains.argmax()]
        return float(gains.max()), float(values[gap : gap + 2].mean())

    # Among many inputs, a side's function is linear in the cut input alone.
    is_many = dimension > MANY_INPUTS
    cuts = [
        best_cut(axis, np.column_stack([features[:, 0], unit[:, axis]]) if is_many else features)
        for axis in range(dimension)
    ]
    # Without a break, size * gain / total is about chi-squared on d + 1 degrees of freedom.
    found = {axis: cut for axis, cut in enumerate(cuts) if size * cut[0] > (16 + 2 * dimension) * total > 0}
    if not found:
        return []
    # A break shortens the length scale along its axis. Kriging may then be spent on it, and leave
    # a smooth misfit along another axis that scores higher.
    axes = max(found, key=found.__getitem__), min(found, key=lambda axis: solution.length_scales[axis])
    return [(axis, found[axis][1]) for axis in dict.fromkeys(axes)]
