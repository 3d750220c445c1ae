"""Guess one side of a break of any shape, by growing a region for as long as a smooth model of it predicts the runs
next to it. It stops at a break only if that model is far more accurate than the break is large."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from pcksurrogate.element import hyperbolic_exponents
from pcksurrogate.partition.smooth import MOST_TUNED, Smooth
from pcksurrogate.partition.surface import monomials
from pcksurrogate.space import Array

# The first region has this many runs, and this many more for each input. Each round may add this share to it.
SEED, GROWTH = (8, 4), 0.5
# A run joins if its error is within this many times the upper quartile of those that the model made within.
SURPRISE = 5.0
# Length scales are fitted again once the region has grown by this factor.
RETUNED = 1.9
# Once the region holds this share of the runs, its own model must predict it better than that of all the runs does.
TELLING_SHARE = 0.25
# It has stopped growing once a round would add less than this share.
STALLED = 0.01
SEEDS = 2


def seed_size(dimension: int) -> int:
    return SEED[0] + SEED[1] * dimension


def smooth_regions(points: Array, scores: Array, sizes: Array) -> Iterator[Array]:
    """Marks of regions that are smoother than the whole, whose errors have these `sizes`."""
    near = KDTree(points).query(points, seed_size(points.shape[1]))[1]
    for seed in _seeds(points, scores, near):
        if (region := _smooth_region(points, scores, sizes, near, seed)) is None:
            return
        yield region


def _seeds(points: Array, scores: Array, near: Array) -> Iterator[int]:
    """The runs around which a low polynomial fits best, each far from those before."""
    dimension = points.shape[1]
    offsets = points[near] - points[:, None]
    reach = np.linalg.norm(offsets[:, -1], axis=1) + 1e-300
    exponents = hyperbolic_exponents(dimension, 1 + (dimension <= 4), 1.0)
    assert exponents is not None
    features = monomials((offsets / reach[:, None, None]).reshape(-1, dimension), exponents)
    basis, values = np.linalg.qr(features.reshape(*near.shape, -1))[0], scores[near]
    misfit = np.linalg.norm(values - basis @ (basis.transpose(0, 2, 1) @ values), axis=(1, 2))
    # Among crowded runs even a kink leaves little misfit.
    misfit = misfit / np.minimum(reach / np.median(reach), 1) ** 2
    for _ in range(SEEDS):
        yield (seed := int(np.argmin(misfit)))
        distances = np.linalg.norm(points - points[seed], axis=1)
        misfit[distances < np.median(distances)] = np.inf


def _smooth_region(points: Array, scores: Array, sizes: Array, near: Array, seed: int) -> Array | None:
    """Mark the region's runs; None if it is no smoother than the whole, whose errors have these `sizes`."""
    size, dimension = points.shape
    inside, adjacent = np.isin(np.arange(size), near[seed]), near[:, 1 : 2 * dimension + 3]
    model, tuned_at, told = None, 0.0, False
    for _ in range(60):
        retune = inside.sum() > RETUNED * tuned_at
        model = Smooth(points, scores, np.flatnonzero(inside), None if retune else model)
        tuned_at = (float(inside.sum()) if inside.sum() < 2 * MOST_TUNED else np.inf) if retune else tuned_at
        errors, sds = model.errors()
        surprises = errors / sds
        fitting = (
            ~inside
            & inside[adjacent].any(axis=1)
            & (surprises < SURPRISE * np.quantile(surprises[inside], 0.75))
        )
        stalled = fitting.sum() < STALLED * inside.sum()
        if not told and (inside.sum() > TELLING_SHARE * size or stalled):
            told = True
            if np.median(errors[inside]) >= np.median(sizes[inside]):
                return None
        if stalled:
            break
        rows = np.flatnonzero(fitting)
        inside[rows[np.argsort(errors[rows], kind="stable")[: int(GROWTH * inside.sum())]]] = True
    return inside
