"""Umbrella sampling: weights that draw particles into the tails of each marginal.

A tail with a hundredth of the mass can hold most of a parameter's variance, and a neck with less can
lead to a further part of the posterior. Particles seldom go there without such weights (Torrie and Valleau, 1977).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array

# Marginals are counted in bins one sd wide, out to this many on either side.
REACH = 60
# Bins with less than this share of the mass are lifted towards it, but none by more than this factor.
LIFTED_TO, MOST_LIFT = 0.03, 300.0


@dataclass(eq=False)
class Umbrella:
    """For each coordinate, the logarithm of the factor by which each bin is lifted."""

    centre: Array
    sd: Array
    logs: list[Array]

    @classmethod
    def over(cls, points: Array, weights: Array) -> Umbrella:
        """For the density of which `points`, with these `weights`, are a sample."""
        centre = np.average(points, 0, weights)
        umbrella = cls(centre, np.sqrt(np.average((points - centre) ** 2, 0, weights)) + 1e-300, [])
        for low, beyond in zip(*umbrella._bins(points), strict=True):
            masses = np.bincount(
                np.append(low, low + 1), np.append(weights * (1 - beyond), weights * beyond), 2 * REACH + 2
            )
            umbrella.logs.append(np.log(np.clip(LIFTED_TO * weights.sum() / (masses + 1e-300), 1, MOST_LIFT)))
        return umbrella

    def log_lift(self, points: Array) -> Array:
        lifts = [
            logs[low] * (1 - beyond) + logs[low + 1] * beyond
            for logs, low, beyond in zip(self.logs, *self._bins(points), strict=True)
        ]
        return np.max(lifts, axis=0)

    def _bins(self, points: Array) -> tuple[Array, Array]:
        """For each coordinate and point, the nearest bin below, and how far beyond its middle the point lies."""
        places = np.clip((points - self.centre) / self.sd, -REACH, REACH).T + REACH
        low = places.astype(int)
        return low, places - low
