"""Bend a Gaussian, so that it follows a thin, curved valley.

The bend is a triangular polynomial map (Parno and Marzouk, 2018): each principal axis is shifted by a polynomial in the
longer ones. That keeps volumes, so the density at a point is the Gaussian's at the straightened point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate._support import compiled
from pcksurrogate.space import Array

# The terms are 1, a², a³, ab, b², ac, bc and c², in the three longest axes. Those of axis i end at ENDS[i + 1].
AXES, TERMS, ENDS = 3, 8, (0, 3, 5, 8)
# A component needs this many points for each coefficient of a regression.
POINTS_PER_TERM = 3


@dataclass(frozen=True, eq=False)
class Bends:
    """For k components: the (k, AXES, d) long `axes`, divided by their sds, and the terms' (k, TERMS, d) `shifts`."""

    axes: Array
    shifts: Array

    @classmethod
    def none(cls, count: int, dimension: int) -> Bends:
        return cls(np.zeros((count, AXES, dimension)), np.zeros((count, TERMS, dimension)))

    @property
    def marks(self) -> Array:
        """Mark the components that are bent."""
        return self.shifts.any(axis=(1, 2))


def fit_bends(
    points: Array, shares: Array, masses: Array, means: Array, scatters: Array
) -> tuple[Bends, Array]:
    """Bends where the BIC favours them, and the components' scatter matrices once they are straightened."""
    count, dimension = means.shape
    bends, used = Bends.none(count, dimension), min(AXES, dimension - 1)
    fitted = ENDS[used] + used
    if not used or not len(rows := np.flatnonzero(masses > POINTS_PER_TERM * fitted + dimension)):
        return bends, scatters
    mass, covariances = masses[rows, None, None], scatters[rows] / masses[rows, None, None]
    sizes, vectors = (part[..., ::-1] for part in np.linalg.eigh(covariances))
    is_full = sizes[:, -1] > 1e-14 * sizes[:, 0]
    sizes = np.where(is_full[:, None], sizes, 1.0)
    axes = np.zeros((len(rows), AXES, dimension))
    axes[:, :used] = (vectors / np.sqrt(sizes)[:, None]).transpose(0, 2, 1)[:, :used]
    own, crossed = (part / mass for part in _term_moments(points, shares[rows], means[rows], axes))
    # From here on the points are in the principal axes, each divided by its sd.
    crossed = crossed @ vectors / np.sqrt(sizes)[:, None]
    slopes = np.zeros_like(crossed)
    for axis in range(1, used + 1):
        terms, moved = slice(ENDS[axis]), slice(axis, axis + 1 if axis < used else None)
        linear = crossed[:, terms, :axis]
        gram = own[:, terms, terms] - linear @ linear.transpose(0, 2, 1) + 1e-9 * np.eye(ENDS[axis])
        slopes[:, terms, moved] = np.linalg.solve(gram, crossed[:, terms, moved])
    explained = slopes.transpose(0, 2, 1) @ (crossed - own @ slopes / 2)
    left = (1 + 1e-9) * np.eye(dimension) - explained - explained.transpose(0, 2, 1)
    remaining = np.linalg.eigvalsh(left)
    gains = -np.log(np.maximum(remaining, 1e-300)).sum(axis=1) * masses[rows]
    coefficients = sum(ENDS[min(axis, used)] - 1 for axis in range(1, dimension))
    kept = is_full & (remaining[:, 0] > 1e-10) & (gains > coefficients * np.log(masses[rows]))
    # New points scatter more widely about a regression than those to which it was fitted.
    widening = np.where(np.arange(dimension) > 0, np.sqrt((mass + fitted) / (mass - fitted)), 1)
    left = left * widening * widening.transpose(0, 2, 1)
    back, scatters = np.sqrt(sizes)[:, :, None] * vectors.transpose(0, 2, 1), scatters.copy()
    bends.axes[rows[kept]], bends.shifts[rows[kept]] = axes[kept], (slopes @ back)[kept]
    straight = (mass * back.transpose(0, 2, 1) @ left @ back)[kept]
    scatters[rows[kept]] = straight * (1 + 1e-12 * np.eye(dimension))
    return bends, scatters


@compiled()
def _along(x: Array, mean: Array, axis: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += (x[i] - mean[i]) * axis[i]
    return total


@compiled()
def straighten(x: Array, mean: Array, axes: Array, shifts: Array) -> None:
    """Take one component's bend out of x, in place."""
    terms = _terms(_along(x, mean, axes[0]), _along(x, mean, axes[1]), _along(x, mean, axes[2]))
    for term in range(TERMS):
        for i in range(len(x)):
            x[i] -= terms[term] * shifts[term, i]


@compiled()
def bend(x: Array, mean: Array, axes: Array, shifts: Array) -> None:
    """The inverse of `straighten`. The terms of one axis move only the shorter ones, so they go in turn."""
    for axis in range(AXES):
        terms = _terms(_along(x, mean, axes[0]), _along(x, mean, axes[1]), _along(x, mean, axes[2]))
        for term in range(ENDS[axis], ENDS[axis + 1]):
            for i in range(len(x)):
                x[i] += terms[term] * shifts[term, i]


@compiled()
def _terms(a: float, b: float, c: float) -> tuple[float, float, float, float, float, float, float, float]:
    return 1.0, a * a, a * a * a, a * b, b * b, a * c, b * c, c * c


@compiled(allocates=True)
def _term_moments(points: Array, shares: Array, means: Array, axes: Array) -> tuple[Array, Array]:
    """For each component, the weighted sums of the terms' products with each other, and with the points' offsets."""
    count, dimension = means.shape
    own, crossed = np.zeros((count, TERMS, TERMS)), np.zeros((count, TERMS, dimension))
    for k in range(count):
        for n in np.flatnonzero(shares[k] > 1e-5):
            x, mean = points[n], means[k]
            terms = _terms(
                _along(x, mean, axes[k, 0]), _along(x, mean, axes[k, 1]), _along(x, mean, axes[k, 2])
            )
            for i in range(TERMS):
                scaled = shares[k, n] * terms[i]
                for j in range(TERMS):
                    own[k, i, j] += scaled * terms[j]
                for j in range(dimension):
                    crossed[k, i, j] += scaled * (x[j] - mean[j])
    return own, crossed
