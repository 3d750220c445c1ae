"""A quadric between two groups of runs, with the chance that a point lies on either side.

It is a Bayesian probit regression, solved by expectation propagation (Minka, 2001). That is quick enough for dozens of
surfaces in each round of a calibration, and its doubt grows away from the runs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pcksurrogate.partition.surface import Surface
from pcksurrogate.space import Array

# The prior sds of the constant and of a second-order coefficient, beside a slope's. They are in the unit cube, in which
# a simulator's thresholds bend gently however thin the posterior is.
CONSTANT, CURVATURE = 0.1, 0.7
# The surface is blurred by this, and a run is on its wrong side with this chance.
BLUR, STRAY = 1e-3, 0.01
SWEEPS, DAMPING = 25, 0.5


@dataclass(frozen=True, eq=False)
class Quadric:
    """Its coefficients about the `origin`, in units of their prior sds, have this `mean` and `covariance`."""

    origin: Array
    mean: Array
    covariance: Array

    @classmethod
    def between(cls, upper: Array, lower: Array, origin: Array) -> Quadric:
        """From the (n, d) points of the unit cube on each side."""
        features = np.vstack([_features(upper - origin), -_features(lower - origin)])
        precisions, shifts = np.zeros((2, len(features)))
        covariance, mean = np.eye(features.shape[1]), np.zeros(features.shape[1])
        for _ in range(SWEEPS):
            variances = np.sum(features @ covariance * features, axis=1)
            # What the other runs say about each run's level.
            cavity = variances / np.maximum(1 - precisions * variances, 1e-3)
            levels, sds = cavity * (features @ mean / variances - shifts), np.sqrt(cavity + BLUR**2)
            density = np.exp(-((levels / sds) ** 2) / 2) / np.sqrt(2 * np.pi) / sds
            slopes = density / (STRAY / (1 - 2 * STRAY) + ndtr(levels / sds))
            bends = np.maximum(slopes * (slopes + levels / sds**2), 0)
            wanted = bends / np.maximum(1 - bends * cavity, 1e-3)
            precisions += DAMPING * (wanted - precisions)
            shifts += DAMPING * (slopes * (1 + wanted * cavity) + wanted * levels - shifts)
            covariance = np.linalg.inv(np.eye(len(mean)) + features.T * precisions @ features)
            mean = covariance @ (shifts @ features)
        return cls(origin, mean, covariance)

    def scores(self, unit: Array) -> Array:
        """By how many sds each point lies on the upper side."""
        features = _features(unit - self.origin)
        variances = np.sum(features @ self.covariance * features, axis=1)
        return features @ self.mean / np.sqrt(variances + BLUR**2)

    def surface(self) -> Surface:
        """The likeliest one."""
        size = len(self.origin)
        steps, (first, second) = np.eye(size, dtype=np.int64), np.triu_indices(size)
        exponents = np.vstack([0 * steps[:1], steps, steps[first] + steps[second]])
        coefficients = self.mean * np.array([CONSTANT, 1, CURVATURE])[exponents.sum(axis=1)]
        return Surface(self.origin, np.eye(size), exponents, coefficients, np.array(BLUR))


def _features(offsets: Array) -> Array:
    first, second = np.triu_indices(offsets.shape[1])
    squares = offsets[:, first] * offsets[:, second]
    return np.column_stack([np.full(len(offsets), CONSTANT), offsets, CURVATURE * squares])
