"""A Gaussian mixture that follows a cloud of particles, and proposes their moves.

It is refitted thousands of times and need only be rough, so a few bare EM steps replace
scikit-learn's estimator, whose checks cost more than the fit.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcksurrogate._support import compiled
from pcksurrogate.element import exp_negative
from pcksurrogate.space import MANY_INPUTS, Array
from pymc_ext.samplers.bends import Bends, bend, fit_bends, straighten

# A thin, curved ridge needs a component for each stretch of it that one bend can follow.
MOST_COMPONENTS = 20
EM_STEPS = 8
# A proposal narrower than its target traps particles in the tails.
INFLATION = 1.2
# With many variables that would leave no fresh draw accepted. The excess is then this, over the root of their number.
MANY_INFLATION = 0.4
# About this many particles count for one independent one.
KINSHIP = 2.0
# The broad components have this many times the covariance of all the points, and these weights: straight, and bent.
BROAD, BROAD_WEIGHTS = 3, (0.04, 0.1)


@dataclass(eq=False)
class Mixture:
    """(k,) weights, (k, d) means and (k, d, d) covariances. Those are the components' once any bends are taken out.

    With many variables, a fit that starts from it is shrunk towards the covariance whose Cholesky factor is the
    `anchor`, and hands that on. Shrinking towards the last fit instead would add up the chance errors of them all.
    """

    weights: Array
    means: Array
    covariances: Array
    bent: Bends | None = None
    anchor: Array | None = None

    def __post_init__(self) -> None:
        self.weights = self.weights / self.weights.sum()

    @property
    def _anchor(self) -> Array | None:
        """Its main component's, unless it has been handed one."""
        if self.anchor is not None or self.means.shape[1] <= MANY_INPUTS:
            return self.anchor
        return self.factors[np.argmax(self.weights)]

    @cached_property
    def bends(self) -> Bends:
        return self.bent or Bends.none(*self.means.shape)

    @cached_property
    def factors(self) -> Array:
        return np.linalg.cholesky(self.covariances)

    @cached_property
    def whiteners(self) -> Array:
        return np.linalg.inv(self.factors)

    @cached_property
    def log_heights(self) -> Array:
        log_volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.weights) - log_volumes - 0.5 * self.means.shape[1] * np.log(2 * np.pi)

    @classmethod
    def fit(
        cls,
        points: Array,
        rng: np.random.Generator,
        most: int = MOST_COMPONENTS,
        start: Mixture | None = None,
    ) -> Mixture:
        """Fit to (n, d) points, with broad components added for what they have missed.

        EM is slow to make components thin, so it goes on from an earlier mixture if there is one to `start` from.
        """
        (size, dimension), points = points.shape, np.ascontiguousarray(points)
        centre = points.mean(axis=0)
        floor = np.diag((1e-13 * (np.abs(centre) + 1e-3)) ** 2 + 1e-12 * points.var(axis=0))
        spread = np.atleast_2d(np.cov(points.T, bias=True)) + floor
        count = int(np.clip(size // max(12 * dimension + 10, 0.6 * dimension**2), 1, most))
        labels = np.zeros(size, int)
        if start is not None and count > 1:
            labels = np.argmax(start.shares(points)[0], axis=0)
        shares = _divided(points, labels, count, spread, rng)
        for left in range(EM_STEPS if len(shares) > 1 else 1, 0, -1):
            shares = shares[shares.sum(axis=1) > 0.5]
            masses, means, scatters = _moments(points, shares)
            # Components with few points borrow their shape from the others.
            pooled = scatters.sum(axis=0) / size + floor
            borrowed = (dimension + 2) * np.maximum(1 - masses / (4 * dimension + 4), 0)[:, None, None] ** 2
            bends, scatters = fit_bends(points, shares, masses, means, scatters)
            covariances = (scatters + borrowed * pooled) / (masses[:, None, None] + borrowed) + floor
            if left > 1:
                shares = cls(masses, means, covariances, bends).shares(points)[0]
        inflation, anchor = INFLATION, None if start is None else start._anchor
        if dimension > MANY_INPUTS:
            inflation = 1 + MANY_INFLATION / np.sqrt(dimension)
            if anchor is not None and len(masses) == 1 and not bends.marks.any():
                covariances[0] = _shrunk(covariances[0], size / KINSHIP, anchor)
        close = cls(masses + 0.01 * size, means, inflation * covariances, bends, anchor)
        parts = [close, cls(np.ones(1), centre[None], BROAD * spread[None])]
        bends, scatter = fit_bends(
            points, np.ones((1, size)), np.full(1, size), centre[None], size * spread[None]
        )
        if bends.marks.any():
            # Only this one reaches beyond the ends of a thin valley.
            parts.append(cls(np.ones(1), centre[None], BROAD * (scatter / size + floor), bends))
        return cls.joined(parts, [1, *BROAD_WEIGHTS][: len(parts)])

    @classmethod
    def joined(cls, mixtures: list[Mixture], shares: Iterable[float]) -> Mixture:
        """The mixture of these, in proportion to their `shares`. It has the anchor of the first."""
        return cls(
            np.concatenate([share * part.weights for part, share in zip(mixtures, shares, strict=True)]),
            np.concatenate([part.means for part in mixtures]),
            np.concatenate([part.covariances for part in mixtures]),
            Bends(
                np.concatenate([part.bends.axes for part in mixtures]),
                np.concatenate([part.bends.shifts for part in mixtures]),
            ),
            mixtures[0]._anchor,
        )

    def mapped(self, matrix: Array, offset: Array) -> Mixture:
        """The distribution of ``points @ matrix + offset``, for an orthogonal matrix."""
        bends = Bends(self.bends.axes @ matrix, self.bends.shifts @ matrix)
        return Mixture(
            self.weights, self.means @ matrix + offset, matrix.T @ self.covariances @ matrix, bends
        )

    def shares(self, points: Array) -> tuple[Array, Array]:
        """Each component's (k, n) share of the density at the points, and its (n,) logarithm."""
        bends = self.bends.marks, self.bends.axes, self.bends.shifts
        return _shares(np.ascontiguousarray(points), self.means, self.whiteners, self.log_heights, *bends)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        components = rng.choice(len(self.weights), count, p=self.weights)
        return self._moved(self.means[components], components, np.ones(count), rng)

    def propose(self, points: Array, shares: Array, steps: Array, rng: np.random.Generator) -> Array:
        """A move that is reversible with respect to the mixture, so that it cancels from Metropolis's ratio.

        Each point takes a Crank–Nicolson step, of relative size `steps`, within a component drawn
        by its `shares`. A size of 1 is a fresh draw from the whole mixture, which crosses between modes.
        """
        chances = np.where(steps < 1, shares, self.weights[:, None])
        components = np.minimum(
            (np.cumsum(chances, axis=0) < rng.random(len(points))).sum(axis=0), len(chances) - 1
        )
        return self._moved(points, components, steps, rng)

    def _moved(self, points: Array, components: Array, steps: Array, rng: np.random.Generator) -> Array:
        points, noise, bends = np.array(points, order="C"), rng.standard_normal(points.shape), self.bends
        _move(points, components, steps, noise, self.means, self.factors, bends.axes, bends.shifts)
        return points


def _shrunk(covariance: Array, size: float, factor: Array) -> Array:
    """The covariance of `size` independent points, less what chance would add to the one with this Cholesky `factor`.

    The variances within the range of Marchenko and Pastur are pooled, so only directions that stand out are learned.
    """
    whitener, dimension = np.linalg.inv(factor), len(covariance)
    sizes, axes = np.linalg.eigh(whitener @ covariance @ whitener.T)
    typical, reach = np.median(sizes) / max(1 - dimension / size / 3, 0.5), np.sqrt(dimension / size)
    is_plain = (sizes > typical * max(1 - reach, 0.1) ** 2) & (sizes < typical * (1 + reach) ** 2)
    if is_plain.any():
        sizes[is_plain] = sizes[is_plain].mean()
    root = factor @ axes * np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()))
    return root @ root.T


def _divided(points: Array, labels: Array, count: int, spread: Array, rng: np.random.Generator) -> Array:
    """(k, n) memberships: the groups that the labels make, with the widest halved until there are `count`."""
    white = points @ np.linalg.inv(np.linalg.cholesky(spread)).T
    groups = sorted((np.flatnonzero(labels == label) for label in np.unique(labels)), key=len)[-count:]
    groups = [rows for rows in groups if len(rows) > points.shape[1] or rows is groups[-1]]
    while len(groups) < count:
        rows = groups.pop(int(np.argmax([len(rows) for rows in groups])))
        offsets = white[rows] - white[rows].mean(axis=0)
        # A point's direction is drawn by its distance, since clusters and bends lie where points are far out.
        sizes = np.sum(offsets**2, axis=1) + 1e-300
        direction = offsets[rng.choice(len(rows), p=sizes / sizes.sum())]
        beyond = offsets @ (offsets.T @ (offsets @ direction)) > 0
        if beyond.all() or not beyond.any():
            groups.append(rows)
            break
        groups += [rows[beyond], rows[~beyond]]
    # With several groups, EM takes in the points that are left over.
    shares = np.full((len(groups), len(points)), float(len(groups) == 1))
    for share, rows in zip(shares, groups, strict=True):
        share[rows] = 1.0
    return shares


@compiled()
def _move(
    points: Array,
    components: Array,
    steps: Array,
    noise: Array,
    means: Array,
    factors: Array,
    axes: Array,
    shifts: Array,
) -> None:
    """A Crank–Nicolson step for each point, in place, with its component's bend taken out."""
    for n in range(len(points)):
        x, k, kept = points[n], components[n], np.sqrt(1 - steps[n] ** 2)
        straighten(x, means[k], axes[k], shifts[k])
        for i in range(len(x)):
            x[i] = means[k, i] + kept * (x[i] - means[k, i])
            for j in range(i + 1):
                x[i] += steps[n] * factors[k, i, j] * noise[n, j]
        bend(x, means[k], axes[k], shifts[k])


@compiled(allocates=True)
def _shares(
    points: Array, means: Array, whiteners: Array, log_heights: Array, bent: Array, axes: Array, shifts: Array
) -> tuple[Array, Array]:
    """The points are transposed, so that the inner loops run along them."""
    size, dimension = points.shape
    plain, straight, x = points.T.copy(), np.empty((dimension, size)), np.empty(dimension)
    shares, top, total = np.empty((len(means), size)), np.full(size, -np.inf), np.zeros(size)
    white = np.empty(size)
    for k in range(len(means)):
        logs, own = shares[k], straight if bent[k] else plain
        for n in range(size if bent[k] else 0):
            for i in range(dimension):
                x[i] = points[n, i]
            straighten(x, means[k], axes[k], shifts[k])
            for i in range(dimension):
                straight[i, n] = x[i]
        logs[:] = log_heights[k]
        for i in range(dimension):
            white[:] = 0.0
            for j in range(i + 1):
                weight, mean, row = whiteners[k, i, j], means[k, j], own[j]
                for n in range(size):
                    white[n] += weight * (row[n] - mean)
            for n in range(size):
                logs[n] -= 0.5 * white[n] * white[n]
        for n in range(size):
            top[n] = max(top[n], logs[n])
    for k in range(len(means)):
        row = shares[k]
        for n in range(size):
            row[n] = exp_negative(row[n] - top[n])
            total[n] += row[n]
    return shares / total, top + np.log(total)


@compiled(allocates=True, reorders=True)
def _moments(points: Array, shares: Array) -> tuple[Array, Array, Array]:
    """Each component's mass, mean and scatter matrix. Points with next to no share in it are skipped."""
    count, dimension = len(shares), points.shape[1]
    masses, means = np.zeros(count), np.zeros((count, dimension))
    scatters, offset = np.zeros((count, dimension, dimension)), np.empty(dimension)
    for k in range(count):
        rows = np.flatnonzero(shares[k] > 1e-5)
        for n in rows:
            masses[k] += shares[k, n]
            for i in range(dimension):
                means[k, i] += shares[k, n] * points[n, i]
        means[k] /= masses[k]
        for n in rows:
            for i in range(dimension):
                offset[i] = points[n, i] - means[k, i]
            for i in range(dimension):
                scaled = shares[k, n] * offset[i]
                for j in range(dimension):
                    scatters[k, i, j] += scaled * offset[j]
    return masses, means, scatters
