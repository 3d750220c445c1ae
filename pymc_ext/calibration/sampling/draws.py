"""Draws, the weighted samples from which they are taken, and how far two samples differ."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.samplers import resample

CHAINS = 4
# Samples are compared at these shares of each marginal. A difference in a share counts as a shift of the mean by
# this many sds would: one in a tail for more than one in the bulk.
SHARES, WORTH = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]), np.array([5, 3, 2, 2, 2, 3, 5])
# So does the logarithm of the ratio of two sds, since an sd is promised more closely than a mean.
SD_WORTH = 4 / 3
SELECTIONS = 16


@dataclass(frozen=True)
class Draws:
    """(chain, draw, size) values of z, the sampler's name, and its (chain, draw) statistics.

    Dealing draws out to mirror images would hide how they mixed, so `folded_mixing` keeps the figures from before.
    """

    z: Array
    sampler: str
    statistics: dict[str, Array] = field(default_factory=dict)
    folded_mixing: tuple[float, float] | None = None

    @property
    def pooled(self) -> Array:
        return self.z.reshape(-1, self.z.shape[-1])

    @cached_property
    def mixing(self) -> tuple[float, float]:
        """The largest R-hat and the smallest bulk effective size of any variable."""
        if self.folded_mixing is not None:
            return self.folded_mixing
        figures = np.array([compat.mixing(self.z[..., i]) for i in range(self.z.shape[-1])])
        return float(figures[:, 0].max()), float(figures[:, 1].min())


@dataclass(frozen=True)
class Sample:
    """All the `draws` of one sampler, the same as `points` in the sampling coordinates, and their `weights`."""

    draws: Draws
    points: Array
    weights: Array

    def moments(self) -> tuple[Array, Array]:
        """Each variable's mean and sd."""
        mean = np.average(self.points, 0, self.weights)
        return mean, np.sqrt(np.average((self.points - mean) ** 2, 0, self.weights)) + 1e-300

    def thinned(self, count: int, rng: np.random.Generator) -> tuple[Draws, float]:
        """`count` equally weighted draws of each chain, in their order, and their distance from the whole sample.

        They are stratified by their distance from the mean, so that a tail or a small mode gets just its share. One
        draw more or less there may still change an sd, so the closest of a few such selections is taken.
        """
        mean, sd = self.moments()
        scores = ((self.points - mean) / sd).reshape(CHAINS, -1, len(sd))
        orders, chains = np.argsort(np.abs(scores).max(axis=2), kind="stable"), np.arange(CHAINS)[:, None]
        weights, options = self.weights.reshape(CHAINS, -1)[chains, orders], []
        for offsets in (
            rng.random((SELECTIONS, 1)) + rng.permuted(np.tile(chains.T, (SELECTIONS, 1)), axis=1)
        ) / CHAINS:
            rows = np.sort(
                [orders[i, resample(weights[i], count, offset)] for i, offset in enumerate(offsets)]
            )
            own = scores[chains, rows].reshape(-1, len(sd))
            gaps = np.abs([own.mean(axis=0), SD_WORTH * np.log(own.std(axis=0) + 1e-300)])
            options.append((float(gaps.max()), rows))
        distance, rows = min(options, key=lambda option: option[0])
        statistics = {name: entry[chains, rows] for name, entry in self.draws.statistics.items()}
        return Draws(self.draws.z[chains, rows], self.draws.sampler, statistics), distance

    def distance(self, other: Sample) -> float:
        """The largest difference in any variable's mean, sd or tails, as a shift of a mean in sds."""
        (mean, sd), (other_mean, other_sd) = self.moments(), other.moments()
        gaps = [
            np.abs(mean - other_mean) / np.maximum(sd, other_sd),
            SD_WORTH * np.abs(np.log(sd / other_sd)),
        ]
        for first, second in ((self, other), (other, self)):
            ends = np.quantile(first.points, SHARES, axis=0, weights=first.weights, method="inverted_cdf")
            own, theirs = (np.average(one.points <= ends[:, None], 1, one.weights) for one in (first, second))
            gaps.append((WORTH[:, None] * np.abs(own - theirs)).max(axis=0))
        return float(np.max(gaps))
