"""The region of each mode: an ellipsoid that grows as runs confirm the posterior near its edge."""

from __future__ import annotations

import numpy as np

from pcksurrogate.space import Array, Ellipsoid
from pymc_ext.calibration.posterior import depth

# Steps of Titterington's algorithm for the least ellipsoid, which need not be exact.
ITERATIONS = 40
# The least variance along any axis, as a share of the largest. Particles could not be seeded in a thinner region.
THINNEST = 1e-10


def enclose(peak: Array, covariance: Array, members: Array, margin: float) -> Ellipsoid:
    """A region for the Gaussian at `peak` and the (n, d) `members`: about their least ellipsoid, times `margin`."""
    dimension = len(peak)
    sizes, axes = np.linalg.eigh(covariance)
    arms = (axes * np.sqrt(np.maximum(sizes, THINNEST * sizes[-1]) * 2 * depth(dimension))).T / margin
    points = np.vstack([peak + arms, peak - arms, members])
    weights = np.full(len(points), 1 / len(points))
    for _ in range(ITERATIONS):
        centre = weights @ points
        spread = (points - centre).T * weights @ (points - centre)
        radii = Ellipsoid.around(centre, spread, 1).radius(points)
        weights = weights * (1 + radii**2)
        weights /= weights.sum()
    return Ellipsoid.around(centre, spread, margin * radii.max())
