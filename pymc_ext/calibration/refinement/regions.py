"""The region of each mode: an ellipsoid that grows as runs confirm the posterior near its edge."""

from __future__ import annotations

import numpy as np

from pcksurrogate.space import Array, Ellipsoid

# Steps of Titterington's algorithm for the least ellipsoid, which need not be exact.
ITERATIONS = 40


def depth(dimension: int) -> float:
    """The nats below its peak beyond which a Gaussian has next to none of its mass."""
    return dimension / 2 + 3 * np.sqrt(dimension / 2) + 9


def enclose(peak: Array, covariance: Array, members: Array, margin: float) -> Ellipsoid:
    """A region for the Gaussian at `peak` and the (n, d) `members`: about their least ellipsoid, times `margin`."""
    dimension = len(peak)
    sizes, axes = np.linalg.eigh(covariance)
    arms = (axes * np.sqrt(np.maximum(sizes, 1e-15 * sizes[-1]) * 2 * depth(dimension))).T / margin
    points = np.vstack([peak + arms, peak - arms, members])
    weights = np.full(len(points), 1 / len(points))
    for _ in range(ITERATIONS):
        centre = weights @ points
        spread = (points - centre).T * weights @ (points - centre)
        radii = Ellipsoid.around(centre, spread, 1).radius(points)
        weights = weights * (1 + radii**2)
        weights /= weights.sum()
    return Ellipsoid.around(centre, spread, margin * radii.max())


def owners(regions: list[Ellipsoid], unit: Array) -> tuple[Array, Array]:
    """For each point, the region that it is deepest in, and its radius there."""
    radii = np.array([region.radius(unit) for region in regions])
    return radii.argmin(axis=0), radii.min(axis=0)
