"""Fields of many correlated parameters, of which few data inform a few directions, and their exact posteriors."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

from benchmarks.common import RESULTS

FACTOR, LENGTH, BOUNDS = 1.8, 0.3, (0.02, 50, "log")
# Cells along each side of a zone, and the steps of each reference chain.
CELLS, STEPS = 2, 400_000


@njit(cache=True, fastmath=True)
def _heads(k, recharge):
    """Steady flow on square cells, between a head of 0 on the left and no flow elsewhere. It is a banded Cholesky."""
    rows, columns = k.shape
    size = rows * columns
    band, h = np.zeros((size + rows, rows + 1)), np.zeros(size + rows)
    for j in range(columns):
        for i in range(rows):
            n = j * rows + i
            h[n] = recharge[i, j]
            band[n, 0] += 2 * k[i, j] * (j == 0)
            for step, below, right in ((1, i + 1, j), (rows, i, j + 1)):
                if below < rows and right < columns:
                    link = 2 / (1 / k[i, j] + 1 / k[below, right])
                    band[n, 0] += link
                    band[n + step, 0] += link
                    band[n, step] = -link
    for n in range(size):
        for a in range(1, rows + 1):
            share = band[n, a] / band[n, 0]
            h[n + a] -= share * h[n]
            for b in range(a, rows + 1):
                band[n + a, b - a] -= share * band[n, b]
    for n in range(size - 1, -1, -1):
        for a in range(1, rows + 1):
            h[n] -= band[n, a] * h[n + a]
        h[n] /= band[n, 0]
    return h[:size]


@dataclass
class Aquifer:
    """Zones of log-normal conductivity under even recharge and one well, with the heads read in a few cells.

    The `seed` draws the true field, the cells and the errors, whose sd is this `share` of the mean head.
    """

    shape: tuple
    readings: int = 15
    share: float = 0.03
    seed: int = 0

    def __post_init__(self):
        rng, cells = np.random.default_rng(self.seed), (CELLS * self.shape[0], CELLS * self.shape[1])
        self.positions = np.indices(self.shape).reshape(2, -1).T / max(self.shape)
        self.root = np.log(FACTOR) * np.linalg.cholesky(
            np.exp(-cdist(self.positions, self.positions) / LENGTH)
        )
        self.recharge = np.full(cells, 1 / np.prod(cells))
        self.recharge[cells[0] // 3, 2 * cells[1] // 3] -= 0.3
        self.read = rng.choice(np.prod(cells), self.readings, replace=False)
        clean = self(np.exp(self.root @ rng.standard_normal(len(self.root))))
        self.sigma = self.share * clean.mean()
        self.observed = clean + self.sigma * rng.standard_normal(self.readings)

    def __call__(self, k):
        return _heads(k.reshape(self.shape).repeat(CELLS, 0).repeat(CELLS, 1), self.recharge)[self.read]

    @property
    def bounds(self):
        prior = {"lognormal": (1, FACTOR), "positions": self.positions, "length": LENGTH}
        return {"k": {"count": len(self.root), "bounds": BOUNDS, **prior}}

    def residuals(self, white):
        return (self(np.exp(self.root @ white)) - self.observed) / self.sigma

    @cached_property
    def exact(self):
        """The means and sds of the logarithms, from a long chain on the simulator itself. They are kept on disk."""
        path = RESULTS / "fields" / f"{zlib.crc32(self.observed.round(9).tobytes())}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            logs = self._chain() @ self.root.T
            np.save(path, [logs.mean(axis=0), logs.std(axis=0)])
        return np.load(path)

    def errors(self, logs):
        """The worst error of a mean, in sds, and the worst relative error of an sd, for (n, d) logarithms."""
        mean, sd = self.exact
        return np.max(np.abs(logs.mean(axis=0) - mean) / sd), np.max(np.abs(logs.std(axis=0) / sd - 1))

    def _chain(self):
        """Crank-Nicolson steps about Laplace's approximation (Pinski et al., 2015). The bounds lie 6.6 sds out."""
        rng, size = np.random.default_rng(0), len(self.root)
        fit = least_squares(lambda white: np.append(self.residuals(white), white), np.zeros(size))
        root = np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac))

        def excess(u):
            misses = self.residuals(white := fit.x + root @ u)
            return (u @ u - misses @ misses - white @ white) / 2

        u, step, kept = np.zeros(size), 0.3, []
        here = excess(u)
        for i in range(STEPS):
            there = excess(trial := np.sqrt(1 - step**2) * u + step * rng.standard_normal(size))
            if accepted := there - here > -rng.exponential():
                u, here = trial, there
            if i < STEPS // 20:
                step = min(step * np.exp(0.01 * (accepted - 0.3)), 1.0)
            elif i % 10 == 0:
                kept.append(u)
        return fit.x + np.array(kept) @ root.T

    def ensemble_smoother(self, runs, rng, passes=6):
        """ES-MDA (Emerick and Reynolds, 2013), with this many runs in all. It gives (n, d) logarithms."""
        members = rng.standard_normal((runs // passes, len(self.root)))
        for _ in range(passes):
            misses = np.array(list(map(self.residuals, members)))
            joint = np.cov(members.T, misses.T)[:, len(self.root) :]
            noisy = misses + np.sqrt(passes) * rng.standard_normal(misses.shape)
            spread = joint[len(self.root) :] + passes * np.eye(self.readings)
            members = members - np.linalg.solve(spread, noisy.T).T @ joint[: len(self.root)].T
        return members @ self.root.T
