"""Fit one patch: a Polynomial-Chaos-Kriging model that is accurate in a small, slanted region."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.element import (
    KERNELS,
    Element,
    Metric,
    Problem,
    Samples,
    Settings,
    Solution,
    Trend,
    fit_contrasts,
    fit_element,
    fit_trend,
    legendre_matrix,
    principal_components,
)
from pcksurrogate.partition import Box, on_sides
from pcksurrogate.prediction import Packed, Patch
from pcksurrogate.space import MANY_INPUTS, Array, Domain, Ellipsoid, farthest_points

# On crowded, uneven designs a rough kernel extrapolates most honestly.
KERNEL = "matern52"
# A patch trains on the runs within this many times its region's radius.
TRAINING_RADIUS = 1.6
# Time grows with the cube of the rows, so these are the most in one patch: as a rule, and with many inputs.
MOST_ROWS, MOST_ROWS_OF_MANY = 1200, 1600
# The neighbours that stand for a Jacobian lie this share of the region's radius from its run.
NEIGHBOUR_DISTANCE = 0.004
# A linear trend is exact if it misses no output by more than this share of its scale.
EXACT = 1e-6
# No sparse trend is sought for a fit whose errors over all outputs are below this, in units of their scale.
ACCURATE = 0.03
# It is first tried on this many outputs, with one row in this many held out. It must not do worse there than this
# many times the Kriging's error, or the other outputs are not worth the time.
TRIAL_OUTPUTS, HELD_OUT, WORTH_TRYING = 6, 4, 1.2
# With more outputs than this, or if those of the trial depend on more than this share of the inputs, this many of their
# leading components get the trend instead.
MOST_TRENDS, DENSE, TREND_COMPONENTS = 400, 0.7, 24


@dataclass(frozen=True)
class PatchFit:
    """A patch, the rows that it trained on, their leave-one-out errors, true minus predicted, and its metric."""

    patch: Patch
    rows: Array
    errors: Array
    metric: Metric | None = None

    def reaching(self, radius: float) -> PatchFit:
        """The same fit, in use out to this many times its region's radius."""
        region = replace(self.patch.region, whitener=self.patch.region.whitener / radius)
        return replace(self, patch=replace(self.patch, region=region))

    def own_errors(self, unit: Array) -> tuple[Array, Array]:
        """Its rows of `unit` that lie on its own side of every surface, and their leave-one-out errors."""
        own = on_sides(self.patch.sides, unit[self.rows])
        return self.rows[own], self.errors[own]

    def predict(self, unit: Array) -> Array:
        """Its own (n, m) outputs at points of the unit cube, on either side of any surface, and beyond its region."""
        return predict_with([replace(self, patch=replace(self.patch, sides=()))], unit)


def predict_with(fits: list[PatchFit], unit: Array) -> Array:
    """The (n, m) outputs of the patches that share one region, at points of the unit cube within it or beyond."""
    dimension, patches = unit.shape[1], [fit.reaching(1e9).patch for fit in fits]
    cube, nothing = (
        Domain.from_bounds([(0, 1)] * dimension),
        plain_element(dimension, 0 * patches[0].element.offset),
    )
    packed = Packed(cube, Box.cube(dimension), [nothing], KERNELS.index(KERNEL), 0.0, patches)
    return packed.evaluate(np.ascontiguousarray(unit))[0][:, 0, 0]


def most_rows(dimension: int) -> int:
    return MOST_ROWS_OF_MANY if dimension > MANY_INPUTS else MOST_ROWS


def rows_around(unit: Array, region: Ellipsoid, capped: bool = True) -> Array:
    """The rows in and around `region`, each as far as can be from those before, so that any first part is a design."""
    radius = region.radius(unit)
    count = max(np.sum(radius < TRAINING_RADIUS), 2 * len(region.centre) + 2)
    rows = np.argsort(radius, kind="stable")[:count]
    white = (unit[rows] - region.centre) @ region.whitener
    return rows[farthest_points(white, white[:0], most_rows(len(region.centre)) if capped else len(rows))]


def fit_patch(samples: Samples, region: Ellipsoid, like: PatchFit | None = None) -> PatchFit:
    """Fit the samples in and around `region`. A fit that it is `like` saves most of the time.

    Rows with a `noise_shape` of 0 are fitted as closely as the simulator's noise allows, and those far above 1 only
    as closely as does no harm. The trend is linear, unless validation shows that a sparse one does better.
    A fit that is like another starts from that one's metric, and has a sparse trend only if that has.
    """
    rows = rows_around(samples.unit, region)
    samples = samples.take(rows)
    metric, has_trend = (None, True) if like is None else (like.metric, like.patch.trend is not None)
    if (plain := linear_fit(samples, region)) is not None:
        return replace(plain, rows=rows)
    best = krige(samples, region, metric)
    if has_trend and (sparse := _sparse_trend(samples, best.errors)) is not None:
        trend, terms = sparse
        rest = _beside_trend(samples, region, metric, trend, (1 - terms / len(rows)) ** -2)
        if _typical_error(samples, rest.errors) < _typical_error(samples, best.errors):
            best = rest
    return replace(best, rows=rows)


def with_slopes(fit: PatchFit, samples: Samples, jacobians: Array) -> PatchFit:
    """The same patch, fitted to the `jacobians` too. They would flatter its leave-one-out errors, so the old stay."""
    region, most = fit.patch.region, most_rows(samples.unit.shape[1])
    if fit.metric is None:
        return fit
    if (more := with_neighbours(samples.take(fit.rows), jacobians[fit.rows], region, most)) is None:
        return fit
    return replace(fit, patch=replace(fit_patch(more, region).patch, sides=fit.patch.sides))


def with_neighbours(samples: Samples, jacobians: Array, region: Ellipsoid, most: int) -> Samples | None:
    """At `most` so many rows; None if there is no room, or all the (n, m, d) `jacobians` are NaN.

    Each run gets neighbours a short way off, with the outputs that its Jacobian foretells: this is indirect
    gradient-enhanced Kriging (Bouhlel and Martins, 2019).
    """
    (size, dimension), rng = samples.unit.shape, np.random.default_rng(0)
    # Runs that fit badly are fitted too loosely for their slopes to count.
    rows = np.flatnonzero(np.isfinite(jacobians).all(axis=(1, 2)) & (samples.row_weights > 0.5))
    if not len(rows) or (each := min((most - size) // len(rows), dimension)) < 1:
        return None
    turns = np.linalg.qr(rng.standard_normal((len(rows), dimension, each)))[0]
    steps = NEIGHBOUR_DISTANCE * turns.transpose(0, 2, 1) @ np.linalg.inv(region.whitener)
    more = samples.take(np.append(np.arange(size), np.repeat(rows, each)))
    more.unit[size:] += np.vstack(steps)
    more.outputs[size:] += np.vstack(steps @ jacobians[rows].transpose(0, 2, 1))
    return more


def with_contrasts(fit: PatchFit, samples: Samples, neighbours: Array) -> PatchFit:
    """The same patch, with a trend in the differences of these (d, d) `neighbours` if that is clearly better."""
    if fit.metric is None or fit.patch.trend is not None:
        return fit
    own, region, slopes = samples.take(fit.rows), fit.patch.region, np.linalg.norm(fit.metric.frame, axis=1)
    weights = neighbours * np.outer(slopes, slopes)
    if (found := fit_contrasts(solved_again(samples, fit), own.unit, own.outputs, region, weights)) is None:
        return fit
    rest = _beside_trend(own, region, fit.metric, found[0], (1 - found[1] / len(fit.rows)) ** -1)
    return replace(rest, rows=fit.rows, patch=replace(rest.patch, sides=fit.patch.sides))


def _beside_trend(
    samples: Samples, region: Ellipsoid, metric: Metric | None, trend: Trend, markup: Array | float
) -> PatchFit:
    """Krige what the trend leaves. Leave-one-out errors flatter terms that were fitted on the same rows."""
    rest = krige(replace(samples, outputs=samples.outputs - trend.predict(samples.unit)), region, metric)
    element = replace(rest.patch.element, variance=rest.patch.element.variance * markup**2)
    return replace(rest, patch=replace(rest.patch, element=element, trend=trend), errors=rest.errors * markup)


def solved_again(samples: Samples, fit: PatchFit) -> Solution:
    """The Kriging solution of a fit that has a metric, in which score tests can look for what it lacks."""
    assert fit.metric is not None
    own, patch = samples.take(fit.rows), fit.patch
    if patch.trend is not None:
        own = replace(own, outputs=own.outputs - patch.trend.predict(own.unit))
    points, element = patch.element.points, patch.element
    trend, scores = legendre_matrix(points, element.exponents), principal_components(own)[1]
    problem = Problem(KERNELS.index(KERNEL), points, trend, scores, element.nuggets)
    return Solution(problem.sketched(), element.length_scales, 1.0)


def _typical_error(samples: Samples, errors: Array) -> float:
    return float(np.average(np.linalg.norm(errors / samples.output_scale, axis=1) * samples.row_weights))


def _sparse_trend(samples: Samples, errors: Array) -> tuple[Trend, Array] | None:
    """A trend, and about how many terms were fitted to each output. None unless it promises to lower these errors."""
    (size, dimension), weights, scale = samples.unit.shape, samples.row_weights, samples.output_scale
    if size < 3 * dimension + 10 or _typical_error(samples, errors) < ACCURATE:
        return None
    outputs, tolerance = samples.outputs, ACCURATE / 3 / np.sqrt(len(scale)) * scale
    held = np.arange(size) % HELD_OUT == HELD_OUT - 1
    worst = np.argsort(-weights @ np.abs(errors) / scale, kind="stable")[: 3 * TRIAL_OUTPUTS : 3]
    trial = fit_trend(samples.unit[~held], outputs[~held][:, worst], weights[~held], tolerance[worst])
    misses = outputs[held][:, worst] - trial.predict(samples.unit[held]), errors[held][:, worst]
    own, rival = (weights[held] @ np.linalg.norm(part / scale[worst], axis=1) for part in misses)
    if own > WORTH_TRYING * rival:
        return None
    is_dense = np.mean((trial.coefficients != 0).T @ trial.exponents > 0) > DENSE
    if len(scale) <= (TREND_COMPONENTS if is_dense else MOST_TRENDS):
        trend = fit_trend(samples.unit, outputs, weights, tolerance)
        return trend, trend.terms
    offset, scores, loadings = principal_components(samples)
    loadings = loadings[:TREND_COMPONENTS]
    tolerance = ACCURATE / 3 / np.sqrt(len(loadings)) / np.linalg.norm(loadings / scale, axis=1)
    trend = fit_trend(samples.unit, scores[:, :TREND_COMPONENTS], weights, tolerance)
    coefficients = trend.coefficients @ loadings + np.outer(~trend.exponents.any(axis=1), offset)
    return replace(trend, coefficients=coefficients), np.full(len(scale), trend.terms.mean())


def krige(samples: Samples, region: Ellipsoid, metric: Metric | None) -> PatchFit:
    """Kriging with a linear trend, in a frame that it learns."""
    rows = np.arange(len(samples.unit))
    if not np.ptp(samples.outputs, axis=0).any():
        patch = Patch(plain_element(len(region.centre), samples.outputs[0]), region, region.whitener)
        return PatchFit(patch, rows, 0 * samples.outputs)
    fit = fit_element(samples, Settings(kernel=KERNEL, region=region, metric=metric))
    assert fit.metric is not None
    return PatchFit(Patch(fit.element, region, fit.metric.frame), rows, fit.errors, fit.metric)


def linear_fit(samples: Samples, region: Ellipsoid) -> PatchFit | None:
    """The linear trend alone, if it is exact. Kriging would then fit only rounding errors, and slow each prediction."""
    (size, dimension), half_widths = samples.unit.shape, region.half_widths
    terms = np.column_stack([np.ones(size), (samples.unit - region.centre) / half_widths])
    coefficients, _, rank, _ = np.linalg.lstsq(terms, samples.outputs - samples.outputs[0], rcond=1e-7)
    coefficients[0] += samples.outputs[0]
    errors = samples.outputs - terms @ coefficients
    if size <= 2 * rank or rank <= dimension or np.abs(errors / samples.output_scale).max() > EXACT:
        return None
    trend = Trend(region.centre, half_widths, np.eye(rank, dimension, -1, dtype=np.int64), coefficients)
    return PatchFit(
        Patch(plain_element(dimension, 0 * errors[0]), region, region.whitener, trend=trend),
        np.arange(size),
        errors,
    )


def plain_element(
    dimension: int, offset: Array, points: Array | None = None, weights: Array | None = None
) -> Element:
    """An element without variance: the (m,) `offset`, plus any (m, n) `weights` on the correlations with `points`."""
    points = np.empty((0, dimension)) if points is None else points
    weights = np.empty((0, 0)) if weights is None else weights
    return Element(
        centre=np.zeros(dimension),
        half_width=np.ones(dimension),
        points=points,
        exponents=np.zeros((1, dimension), np.int64),
        length_scales=np.ones(dimension),
        nuggets=np.ones(len(points)),
        noise=np.array(0.0),
        weights=np.pad(weights, [(0, 0), (0, 1)]),
        offset=offset,
        loadings=np.eye(len(weights), len(offset)),
        variance=0 * offset,
        floor=0 * offset,
        trend_factor=np.ones((1, 1)),
    )
