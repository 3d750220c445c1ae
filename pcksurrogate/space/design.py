"""Space-filling designs: Monte Carlo intersite-projected threshold (MIPT) and maximin."""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from pcksurrogate._support import cached_kernel
from pcksurrogate.errors import InputError, whole_number
from pcksurrogate.space.domain import Array, Bounds, Domain

STRETCH = 4


def mipt(
    bounds: Bounds,
    n: int,
    *,
    existing: ArrayLike | None = None,
    random_state: Any = None,
    projection: bool = True,
    candidates: int = 25_000,
) -> Array:
    """Place `n` points, each as far as possible from those before it.

    Parameters
    ----------
    bounds : dict or (d, 2) array
        ``{name: (low, high)}``, or ``(low, high, "log")`` to design in the logarithm.
    n : int
        The number of new points.
    existing : (k, d) array, optional
        A design to add to. The new points keep away from it.
    random_state : int or numpy.random.Generator, optional
    projection : bool
        First drop the candidates that lie within ``0.5 / size`` of a design point on any axis,
        where ``size`` is the final number of points; a quarter of that right beside a bound.
        False gives plain maximin.
    candidates : int
        The size of the random pool that points are chosen from. It grows to ``10 n`` if needed.

    Returns
    -------
    (n, d) array
        The new points only, in the order of the bounds.
    """
    domain = Domain.from_bounds(bounds)
    n = whole_number("n", n, 0)
    pool_size = max(whole_number("candidates", candidates, 1), 10 * n)
    placed = np.empty((0, len(domain.names))) if existing is None else np.asarray(existing, dtype=float)
    if placed.ndim != 2 or placed.shape[1] != len(domain.names) or not np.isfinite(placed).all():
        raise InputError(
            f"existing must be finite and shaped (k, {len(domain.names)}); it is {placed.shape}."
        )
    design = domain.to_unit(placed)
    rng = np.random.default_rng(random_state)
    goal = len(design) + n
    gap, layer = (0.5 / max(goal, 1), 0.2 / np.sqrt(max(goal, 1))) if projection else (0.0, 0.0)
    # Gaps are measured on an axis that is stretched beside its ends. Otherwise too few points would
    # fit there, and a surrogate would have to extrapolate to the box's faces.
    plain, stretched = (
        [0, layer, 1 - layer, 1],
        np.cumsum([0, STRETCH * layer, 1 - 2 * layer, STRETCH * layer]),
    )
    # The threshold thins the pool as points are placed, so fresh pools are drawn along the way.
    batch = max(-(-n // 8), 25) if projection else n
    while len(design) < goal:
        taken = np.interp(design, plain, stretched)
        marks = np.column_stack([_clear_of(axis, stretched[-1], gap, pool_size, rng) for axis in taken.T])
        pool = np.interp(marks, stretched, plain)
        chosen = farthest_points(pool, design, min(batch, goal - len(design)), marks=marks, gap=gap)
        design = np.vstack([design, pool[chosen]])
    return domain.from_unit(design[len(placed) :])


def _clear_of(taken: Array, end: float, gap: float, size: int, rng: np.random.Generator) -> Array:
    """Draw uniformly from the part of [0, end] that is at least `gap` from every taken value."""
    taken = np.sort(taken)
    starts = np.concatenate([[0.0], taken + gap])
    lengths = np.maximum(np.concatenate([taken - gap, [end]]) - starts, 0)
    interval = rng.choice(len(lengths), size, p=lengths / lengths.sum())
    return starts[interval] + rng.random(size) * lengths[interval]


def farthest_points(
    pool: Array,
    design: Array,
    count: int,
    *,
    marks: Array | None = None,
    gap: float = 0.0,
    weights: Array | None = None,
) -> Array:
    """Greedily pick rows of `pool` with the largest weighted distance to `design` and to each other.

    The rows picked have `marks` that differ by `gap` on every axis. Fewer than `count` come back
    when no distinct candidate is left.
    """
    nearest = KDTree(design).query(pool)[0] ** 2 if len(design) else np.full(len(pool), 1e154)
    squared_weights = np.ones(len(pool)) if weights is None else weights**2
    by_axis = np.ascontiguousarray(pool.T)
    marks = by_axis if marks is None else np.ascontiguousarray(marks.T)
    return _greedy(by_axis, marks, nearest, squared_weights, count, gap)


@cached_kernel(njit)
def _greedy(pool: Array, marks: Array, nearest: Array, weights: Array, count: int, gap: float) -> Array:
    chosen = np.empty(count, np.int64)
    distance = np.empty(pool.shape[1])
    for pick in range(count):
        best = np.argmax(nearest * weights)
        if nearest[best] * weights[best] <= 0:
            return chosen[:pick]
        chosen[pick] = best
        distance[:] = 0.0
        for axis in range(pool.shape[0]):
            row, marked = pool[axis], marks[axis]
            position, mark = row[best], marked[best]
            for i in range(len(row)):
                step = row[i] - position
                distance[i] += step * step if abs(marked[i] - mark) >= gap else -np.inf
        for i in range(len(nearest)):
            nearest[i] = max(min(nearest[i], distance[i]), 0.0)
    return chosen
