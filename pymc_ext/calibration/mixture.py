"""A Gaussian mixture that follows a cloud of particles, and proposes their moves.

It is refitted thousands of times and need only be rough, so a few bare EM steps replace
scikit-learn's estimator, whose checks cost more than the fit.
"""

from __future__ import annotations

import numpy as np

from pcksurrogate.design import farthest_points
from pcksurrogate.domain import Array

MOST_COMPONENTS = 10
EM_STEPS = 6
# A proposal narrower than its target traps particles in the tails.
INFLATION = 1.2


class Mixture:
    """(k,) weights, (k, d) means and (k, d, d) covariances."""

    def __init__(self, weights: Array, means: Array, covariances: Array) -> None:
        self.weights, self.means, self.covariances = weights / weights.sum(), means, covariances
        self._factors = np.linalg.cholesky(covariances)
        self._whiteners = np.linalg.inv(self._factors).transpose(0, 2, 1)
        log_volumes = np.log(np.diagonal(self._factors, axis1=1, axis2=2)).sum(axis=1)
        self._log_heights = np.log(self.weights) - log_volumes - 0.5 * means.shape[1] * np.log(2 * np.pi)

    @classmethod
    def fit(cls, points: Array, rng: np.random.Generator, most: int = MOST_COMPONENTS) -> Mixture:
        """Fit to (n, d) points, with one broad component added for what they have missed."""
        size, dimension = points.shape
        centre = points.mean(axis=0)
        floor = np.diag((1e-13 * (np.abs(centre) + 1e-3)) ** 2 + 1e-12 * points.var(axis=0))
        spread = np.atleast_2d(np.cov(points.T, bias=True)) + floor
        white = (points - centre) @ np.linalg.inv(np.linalg.cholesky(spread)).T
        count = int(np.clip(size // (8 * dimension + 10), 1, most))
        # Random seeds follow the mass, and far ones find the small modes.
        seeds = white[rng.choice(size, count - count // 3, replace=False)]
        seeds = np.vstack([seeds, white[farthest_points(white, seeds, count // 3)]])
        nearest = np.argmin(np.sum(seeds**2, axis=1)[:, None] - 2 * seeds @ white.T, axis=0)
        shares = (nearest == np.arange(len(seeds))[:, None]).astype(float)
        for step in range(EM_STEPS):
            shares = shares[shares.sum(axis=1) > 0.5]
            masses = shares.sum(axis=1)
            means = shares @ points / masses[:, None]
            offsets = points - means[:, None]
            scatters = (offsets * shares[:, :, None]).transpose(0, 2, 1) @ offsets
            # Components with few points borrow their shape from the others.
            pooled = scatters.sum(axis=0) / size + floor
            borrowed = (dimension + 2) / (1 + (masses / (2 * dimension + 2)) ** 3)
            covariances = (scatters + borrowed[:, None, None] * pooled) / (masses + borrowed)[
                :, None, None
            ] + floor
            if step < EM_STEPS - 1:
                shares = cls(masses, means, covariances).shares(points)[0]
        return cls(
            np.append(masses + 0.01 * size, 0.04 * size),
            np.vstack([means, centre]),
            np.concatenate([INFLATION * covariances, [3 * spread]]),
        )

    @classmethod
    def joined(cls, mixtures: list[Mixture]) -> Mixture:
        """The mixture of these, in equal parts."""
        parts = ("weights", "means", "covariances")
        return cls(*(np.concatenate([getattr(mixture, part) for mixture in mixtures]) for part in parts))

    def shares(self, points: Array) -> tuple[Array, Array]:
        """Each component's (k, n) share of the density at the points, and its (n,) logarithm."""
        white = (points - self.means[:, None]) @ self._whiteners
        logs = self._log_heights[:, None] - 0.5 * np.einsum("knd,knd->kn", white, white)
        top = logs.max(axis=0)
        shares = np.exp(np.maximum(logs - top, -100))
        total = shares.sum(axis=0)
        return shares / total, top + np.log(total)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        components = rng.choice(len(self.weights), count, p=self.weights)
        return self.means[components] + self._noise(components, rng)

    def propose(self, points: Array, shares: Array, steps: Array, rng: np.random.Generator) -> Array:
        """A move that is reversible with respect to the mixture, so that it cancels from Metropolis's ratio.

        Each point takes a Crank–Nicolson step, of relative size `steps`, within a component drawn
        by its `shares`. A size of 1 is a fresh draw from the whole mixture, which crosses between modes.
        """
        chances = np.where(steps < 1, shares, self.weights[:, None])
        components = np.minimum(
            (np.cumsum(chances, axis=0) < rng.random(len(points))).sum(axis=0), len(chances) - 1
        )
        means, steps = self.means[components], steps[:, None]
        return means + np.sqrt(1 - steps**2) * (points - means) + steps * self._noise(components, rng)

    def _noise(self, components: Array, rng: np.random.Generator) -> Array:
        standard = rng.standard_normal((len(components), self.means.shape[1]))
        return np.einsum("nij,nj->ni", self._factors[components], standard)
