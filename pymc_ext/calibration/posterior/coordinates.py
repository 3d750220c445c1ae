"""The sampling coordinates, in which particles move."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from pcksurrogate.space import Array, Symmetry
from pymc_ext.calibration.posterior.target import Target


class Coordinates:
    """The model's variables z, with the logit of each bounded input undone.

    A ridge that is straight in the parameters is curved in their logits, where no Gaussian follows it.
    """

    def __init__(self, target: Target, typical: Array) -> None:
        def moved(value: float) -> Array:
            with np.errstate(all="ignore"):
                return target.unit(np.where(np.eye(target.size, dtype=bool), value, typical))

        lowest, low, high, highest = map(moved, (-30.0, -25.0, 25.0, 30.0))
        with np.errstate(invalid="ignore"):
            levels_off = (np.abs(lowest - low) + np.abs(highest - high)).max(axis=1) < 1e-6
            self.bounded = levels_off & (np.abs(high - low).max(axis=1) > 1e-3)
            # The variable that moves each input most.
            self._drivers = np.argmax(np.nan_to_num(np.abs(moved(1.0) - moved(-1.0))), axis=0)

    def affine(self, symmetry: Symmetry) -> tuple[Array, Array] | None:
        """The matrix and the offset that would map points as it maps the inputs; None unless each has a variable."""
        drivers, size = self._drivers, len(self.bounded)
        if len(set(drivers)) < len(drivers):
            return None
        matrix, offset = np.eye(size), np.zeros(size)
        matrix[np.ix_(drivers, drivers)], offset[drivers] = (
            symmetry.matrix,
            (symmetry.signs < 0) & self.bounded[drivers],
        )
        return matrix, offset

    def from_z(self, z: Array) -> Array:
        return np.where(self.bounded, expit(z), z)

    def slopes(self, z: Array) -> Array:
        """The derivative of each coordinate by its z."""
        return np.where(self.bounded, expit(z) * expit(-z), 1.0)

    def inside(self, points: Array) -> Array:
        return np.all(np.abs(points[:, self.bounded] - 0.5) < 0.5 - 1e-12, axis=1)

    def to_z(self, points: Array) -> Array:
        z = points.copy()
        z[:, self.bounded] = logit(points[:, self.bounded])
        return z

    def log_volume(self, points: Array) -> Array:
        """What to add to a log-density of z, to make it one of these coordinates."""
        shares = points[:, self.bounded]
        return -np.log(shares * (1 - shares)).sum(axis=1)
