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
# Cells along each side of a zone, and the number of reference chains, with the draws of each.
CELLS, CHAINS, DRAWS = 2, 4, 2000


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


@njit(cache=True, fastmath=True)
def _adjoint_gradient(k, heads, sources):
    """Of the sum of `sources` times `heads`, by each cell's log conductivity. The flow equations are self-adjoint."""
    rows, columns = k.shape
    h, adjoint = heads.reshape(columns, rows).T, _heads(k, sources).reshape(columns, rows).T
    gradient = np.zeros_like(k)
    for j in range(columns):
        for i in range(rows):
            gradient[i, j] -= 2 * k[i, j] * h[i, j] * adjoint[i, j] * (j == 0)
            for there in ((i + 1, j), (i, j + 1)):
                if there[0] < rows and there[1] < columns:
                    link = 2 / (1 / k[i, j] + 1 / k[there])
                    change = link**2 / 2 * (h[i, j] - h[there]) * (adjoint[i, j] - adjoint[there])
                    gradient[i, j] -= change / k[i, j]
                    gradient[there] -= change / k[there]
    return gradient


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
        return _heads(self._cells(k), self.recharge)[self.read]

    def _cells(self, k):
        return k.reshape(self.shape).repeat(CELLS, 0).repeat(CELLS, 1)

    @property
    def bounds(self):
        prior = {"lognormal": (1, FACTOR), "positions": self.positions, "length": LENGTH}
        return {"k": {"count": len(self.root), "bounds": BOUNDS, **prior}}

    def residuals(self, white):
        return (self(np.exp(self.root @ white)) - self.observed) / self.sigma

    def log_posterior(self, white):
        """With its gradient."""
        cells = self._cells(np.exp(self.root @ white))
        heads, sources = _heads(cells, self.recharge), np.zeros(cells.size)
        misses = (heads[self.read] - self.observed) / self.sigma
        sources[self.read] = -misses / self.sigma
        by_cells = _adjoint_gradient(cells, heads, sources.reshape(cells.shape, order="F"))
        by_zones = by_cells.reshape(self.shape[0], CELLS, self.shape[1], CELLS).sum(axis=(1, 3))
        return -(misses @ misses + white @ white) / 2, by_zones.ravel() @ self.root - white

    @cached_property
    def exact(self):
        """The means and sds of the logarithms, from chains on the simulator itself. They are kept on disk."""
        path = RESULTS / "fields" / f"hmc-{zlib.crc32(self.observed.round(9).tobytes())}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, [self._chain(seed) @ self.root.T for seed in range(CHAINS)])
        logs = np.load(path)
        mean, sd = logs.mean(axis=(0, 1)), logs.std(axis=(0, 1))
        if (worst := np.max(logs.mean(axis=1).std(axis=0, ddof=1) / sd) / np.sqrt(CHAINS)) > 0.07:
            raise RuntimeError(f"The reference chains leave a mean uncertain by {worst:.2f} sd. Raise DRAWS.")
        return mean, sd

    def errors(self, logs):
        """The worst error of a mean, in sds, and the worst relative error of an sd, for (n, d) logarithms."""
        mean, sd = self.exact
        return np.max(np.abs(logs.mean(axis=0) - mean) / sd), np.max(np.abs(logs.std(axis=0) / sd - 1))

    def _chain(self, seed):
        """Hamiltonian Monte Carlo, with Laplace's approximation as its metric. The bounds lie 6.6 sds out."""
        rng, size = np.random.default_rng(seed), len(self.root)
        fit = least_squares(lambda white: np.append(self.residuals(white), white), np.zeros(size))
        root = np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac))
        here, step, kept = (fit.x, *self.log_posterior(fit.x)), 0.1, []
        for i in range(-DRAWS // 10, DRAWS):
            # Now and then a short step leads out of a narrow place, where the usual one is always rejected.
            length = step * rng.choice([1, 1, 0.6, 0.3])
            (white, height, gradient), momentum = here, rng.standard_normal(size)
            energy = momentum @ momentum / 2 - height
            for _ in range(int(rng.uniform(1, 2.5) / length) + 1):
                momentum += length / 2 * gradient @ root
                height, gradient = self.log_posterior(white := white + length * root @ momentum)
                momentum += length / 2 * gradient @ root
                if (gain := energy + height - momentum @ momentum / 2) < -1000:
                    break
            if accepted := gain > -rng.exponential():
                here = white, height, gradient
            if i < 0:
                step *= np.exp(0.1 * (accepted - 0.85))
            else:
                kept.append(here[0])
        return np.array(kept)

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
