"""Adaptive importance sampling on the surrogate (Cappé et al., 2008), for a posterior with thin arms or long tails.

SMC refits its proposals to a thousand particles, of which a tail has too few to show its shape, and so it loses some of
the tail's mass. Importance weights have no such bias, and a round can afford fifty times as many points.
"""

from __future__ import annotations

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.sampling.cover import Cover
from pymc_ext.calibration.sampling.draws import CHAINS, Draws, Sample
from pymc_ext.samplers import Mixture, effective_share, resample

IMPORTANCE = "importance sampling"


def run_importance(
    cover: Cover, earlier: list[Sample], effort: int, rng: np.random.Generator, options: Options
) -> tuple[Sample, float]:
    """A sample and its effective size, from `effort` rounds. The first proposal is fitted to the `earlier` samples."""
    coordinates, count = cover.posterior.coordinates, options.importance_kept * CHAINS
    seen = np.vstack(
        [_resampled(cover, own.points, own.weights, count // len(earlier), rng)[0] for own in earlier]
    )
    points, logs, fitted = np.empty((0, seen.shape[1])), np.empty(0), seen
    proposals: list[Mixture] = []
    for _ in range(effort):
        own = cover.fitted(fitted, rng, options)
        proposals.append(Mixture.joined([own, cover.mixture], options.importance_shares))
        new = proposals[-1].draw(options.importance_draws, rng)
        heights = np.where(cover.locate(new)[0] == 0, cover.posterior.log_density(new), -np.inf)
        alive = heights > -np.inf
        points, logs = np.vstack([points, new[alive]]), np.append(logs, heights[alive])
        if not len(points):
            return earlier[0], 0.0
        # All rounds count as draws from the mixture of their proposals (Cornuet et al., 2012).
        ratios = logs - np.logaddexp.reduce([proposal.shares(points)[1] for proposal in proposals])
        weights = np.exp(ratios - ratios.max())
        # Copies of a few heavy points would give a component no shape.
        capped = np.minimum(weights, weights.sum() / count * options.importance_copies)
        fitted = np.vstack([_resampled(cover, points, capped, count // 2, rng)[0], seen[::2]])
    size = effective_share(weights) * len(weights)
    is_even = size >= options.least_importance_size
    points, weights = _resampled(cover, points, weights if is_even else capped, count, rng)
    z = coordinates.to_z(points).reshape(CHAINS, -1, points.shape[1])
    return Sample(Draws(z, IMPORTANCE), points, weights), size


def _resampled(
    cover: Cover, points: Array, weights: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """So many points with their weights, of which half stand for the mass, and half for the variances."""
    squares = (points - np.average(points, 0, weights)) ** 2
    extremes = np.max(squares / (np.average(squares, 0, weights) + 1e-300), axis=1)
    lifts = cover.lifts[cover.locate(points)[1]] + extremes / (np.average(extremes, 0, weights) + 1e-300)
    rows = rng.permutation(resample(weights * lifts, count, rng.random()))
    return points[rows], 1 / lifts[rows]
