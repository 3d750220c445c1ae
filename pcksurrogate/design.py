"""Space-filling designs: Monte Carlo intersite-projected threshold (MIPT) and maximin."""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from pcksurrogate.domain import Array, Bounds, Domain
from pcksurrogate.errors import InputError, whole_number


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
        where ``size`` is the final number of points. False gives plain maximin.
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
    gap = 0.5 / max(len(design) + n, 1) if projection else 0.0
    goal = len(design) + n
    # The threshold thins the pool as points are placed, so fresh pools are drawn along the way.
    batch = max(-(-n // 8), 25) if projection else n
    while len(design) < goal:
        pool = np.column_stack([_clear_of(axis, gap, pool_size, rng) for axis in design.T])
        chosen = farthest_points(pool, design, min(batch, goal - len(design)), gap=gap)
        design = np.vstack([design, pool[chosen]])
    return domain.from_unit(design[len(placed) :])


def _clear_of(taken: Array, gap: float, size: int, rng: np.random.Generator) -> Array:
    """Draw uniformly from the part of [0, 1] that is at least `gap` from every taken value."""
    taken = np.sort(np.clip(taken, 0, 1))
    starts = np.concatenate([[0.0], taken + gap])
    lengths = np.maximum(np.concatenate([taken - gap, [1.0]]) - starts, 0)
    interval = rng.choice(len(lengths), size, p=lengths / lengths.sum())
    return starts[interval] + rng.random(size) * lengths[interval]


def farthest_points(
    pool: Array, design: Array, count: int, *, gap: float = 0.0, weights: Array | None = None
) -> Array:
    """Greedily pick rows of `pool` with the largest weighted distance to `design` and to each other.

    Fewer than `count` come back when no distinct candidate is left.
    """
    nearest = KDTree(design).query(pool)[0] ** 2 if len(design) else np.full(len(pool), 1e154)
    squared_weights = np.ones(len(pool)) if weights is None else weights**2
    return _greedy(np.ascontiguousarray(pool.T), nearest, squared_weights, count, gap)


@njit(cache=True)
def _greedy(pool: Array, nearest: Array, weights: Array, count: int, gap: float) -> Array:
    chosen = np.empty(count, np.int64)
    distance = np.empty(pool.shape[1])
    for pick in range(count):
        best = np.argmax(nearest * weights)
        if nearest[best] * weights[best] <= 0:
            return chosen[:pick]
        chosen[pick] = best
        distance[:] = 0.0
        for axis in range(pool.shape[0]):
            row = pool[axis]
            position = row[best]
            for i in range(len(row)):
                step = row[i] - position
                distance[i] += step * step if abs(step) >= gap else -np.inf
        for i in range(len(nearest)):
            nearest[i] = max(min(nearest[i], distance[i]), 0.0)
    return chosen
