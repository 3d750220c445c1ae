"""Say on which side of a kink or a jump each run lies, wherever that break runs.

A region grows from the calmest place, for as long as a smooth model of it predicts the runs next to it. It stops
at a break. Each run then goes to whichever predicts it better: a model of that region, or one of the rest.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from pcksurrogate.element import (
    GAUSSIAN,
    Problem,
    Samples,
    Solution,
    hyperbolic_exponents,
    most_likely,
    principal_components,
)
from pcksurrogate.partition.separation import fit_surface
from pcksurrogate.partition.surface import Surface, monomials
from pcksurrogate.space import Array, farthest_points

# The first region has this many runs, and this many more for each input. Each round may add this share to it.
SEED, GROWTH = (8, 4), 0.5
# A run joins if its error is within this many times the upper quartile of those that the model made within.
SURPRISE = 5.0
# Length scales are fitted to at most this many runs, and again once the region has grown by this factor.
MOST_TUNED, RETUNED = 120, 1.9
# Once the region holds this share of the runs, its own model must predict it better than that of all the runs does.
TELLING_SHARE = 0.25
# A run's side is sure if one model's error is this many times smaller than the other's.
# Neither counts if it is below this share of the errors of one model of all the runs.
SURE, NEGLIGIBLE = 3.0, 1e-3
SEEDS, ROUNDS, COMPONENTS = 2, 4, 8


class _Smooth:
    """A smooth model of some `rows`. It takes over the length scales of one that it is `like`."""

    def __init__(self, points: Array, scores: Array, rows: Array, like: _Smooth | None = None) -> None:
        self._points, self._scores, self.rows = points, scores, rows
        self._trend = np.column_stack([np.ones(len(points)), points])
        if like is None:
            spread = rows[farthest_points(points[rows], points[:0], MOST_TUNED)]
            self.tuned: Solution = most_likely(self._problem(spread), None, "scan", 0)
        else:
            self.tuned = like.tuned
        self._solution = Solution(self._problem(rows), self.tuned.length_scales, self.tuned.nugget)

    def errors(self) -> tuple[Array, Array]:
        """Each run's error when the model has not seen it, and its sd up to a common factor."""
        mean, variance = self._solution.predict(self._points, self._trend)
        errors, own = np.linalg.norm(self._scores - mean, axis=1), self._solution
        errors[self.rows], variance[self.rows] = (
            np.linalg.norm(own.leave_one_out, axis=1),
            1 / own.precision_diagonal,
        )
        return errors + 1e-9, np.sqrt(variance)

    def _problem(self, rows: Array) -> Problem:
        trend = self._trend[rows]
        trend = trend if np.linalg.cond(trend) < 1e6 else trend[:, :1]
        return Problem(GAUSSIAN, self._points[rows], trend, self._scores[rows], np.ones(len(rows)))


def find_break(samples: Samples, errors: Array, origin: Array, frame: Array, least: int) -> Surface | None:
    """A surface with at least `least` runs on each side, if the runs show a break.

    `errors` are the (n, m) leave-one-out errors of one model of them all. In ``(unit - origin) @ frame`` they
    should lie within about 1 of the origin.
    """
    points, (_, scores, loadings) = (samples.unit - origin) @ frame, principal_components(samples)
    if not len(loadings) or len(points) < 2 * max(least, SEED[0] + SEED[1] * len(origin)):
        return None
    scores = scores[:, :COMPONENTS]
    sizes = np.linalg.norm(errors / samples.output_scale, axis=1) / np.linalg.norm(
        loadings[0] / samples.output_scale
    )
    near = KDTree(points).query(points, SEED[0] + SEED[1] * len(origin))[1]
    for seed in _seeds(points, scores, near):
        if (region := _smooth_region(points, scores, sizes, near, seed)) is None:
            return None
        if (
            found := _sides(points, scores, region, least, NEGLIGIBLE * np.sqrt(np.mean(sizes**2)))
        ) is not None:
            return fit_surface(samples.unit[found[1]], found[0][found[1]], origin, frame)
    return None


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


def _sides(
    points: Array, scores: Array, region: Array, least: int, floor: float
) -> tuple[Array, Array] | None:
    """Mark the runs on the far side from `region`, and those whose side is sure. Errors below `floor` are alike."""
    upper, sure = ~region, np.ones(len(points), bool)
    for _ in range(ROUNDS):
        if min(np.sum(upper & sure), np.sum(~upper & sure)) < least:
            return None
        below, above = (
            _Smooth(points, scores, np.flatnonzero(side & sure)).errors()[0] for side in (~upper, upper)
        )
        before, upper = upper, above < below
        sure = np.maximum(above, below) > SURE * np.minimum(above, below) + floor
        if np.array_equal(before[sure], upper[sure]):
            break
    if min(np.sum(upper & sure), np.sum(~upper & sure)) < least:
        return None
    return upper, sure


def _smooth_region(points: Array, scores: Array, sizes: Array, near: Array, seed: int) -> Array | None:
    """Mark the region's runs; None if it is no smoother than the whole, whose errors have these `sizes`."""
    size, dimension = points.shape
    inside, adjacent = np.isin(np.arange(size), near[seed]), near[:, 1 : 2 * dimension + 3]
    model, tuned_at, told = None, 0.0, False
    for _ in range(60):
        retune = inside.sum() > RETUNED * tuned_at
        model = _Smooth(points, scores, np.flatnonzero(inside), None if retune else model)
        tuned_at = (float(inside.sum()) if inside.sum() < 2 * MOST_TUNED else np.inf) if retune else tuned_at
        errors, sds = model.errors()
        surprises = errors / sds
        fitting = (
            ~inside
            & inside[adjacent].any(axis=1)
            & (surprises < SURPRISE * np.quantile(surprises[inside], 0.75))
        )
        if not told and (inside.sum() > TELLING_SHARE * size or not fitting.any()):
            told = True
            if np.median(errors[inside]) >= np.median(sizes[inside]):
                return None
        if not fitting.any():
            break
        rows = np.flatnonzero(fitting)
        inside[rows[np.argsort(errors[rows], kind="stable")[: int(GROWTH * inside.sum())]]] = True
    return inside
