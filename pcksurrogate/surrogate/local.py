"""Fit a surrogate that is accurate in a few small, slanted regions, and rough in the rest of the box."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.element import (
    JITTER,
    KERNELS,
    Element,
    Metric,
    Problem,
    Samples,
    error_variance,
    fit_element,
    learn_metric,
    legendre_matrix,
    principal_components,
)
from pcksurrogate.partition import SURFACE_GAIN, Box, find_break
from pcksurrogate.prediction import Packed, Patch
from pcksurrogate.space import Array, Domain, Ellipsoid, farthest_points
from pcksurrogate.surrogate.doubt import with_jump
from pcksurrogate.surrogate.estimator import MultiElementPCK
from pcksurrogate.surrogate.validation import output_scale

# On crowded, uneven designs a rough kernel and a low trend extrapolate most honestly.
KERNEL, DEGREES = "matern52", (0, 2)
# A patch trains on the runs within this many times its region's radius.
TRAINING_RADIUS = 1.6
# Time grows with the cube of the rows, so these are the most in a patch, in the search for its
# frame, and in the element for the rest of the box.
MOST_ROWS, FRAME_ROWS, BACKGROUND_ROWS = 1200, 500, 120
# The frame is learned from the rows that must be fitted closely, but from at least this many for each input.
ROWS_PER_INPUT = 8
# Logarithms of the nugget for each unit of `noise_shape`, among which leaving rows out chooses.
LOOSENESSES = -16.0, -11.0, -6.0, -1.0
# Components of the outputs are dropped while their summed squares stay below this share of the error's.
NEGLIGIBLE = 0.01
# A break is sought if several runs are missed by more than this, in units of the outputs' scale, and if there are
# no more inputs than this. With more, a patch's runs are too few to show one.
NOTICEABLE, MOST_BROKEN_INPUTS = 0.5, 8


@dataclass(frozen=True)
class PatchFit:
    """A patch, the rows that it trained on, and their leave-one-out errors, true minus predicted."""

    patch: Patch
    rows: Array
    errors: Array

    def reaching(self, radius: float) -> PatchFit:
        """The same fit, in use out to this many times its region's radius."""
        region = replace(self.patch.region, whitener=self.patch.region.whitener / radius)
        return replace(self, patch=replace(self.patch, region=region))


def rows_around(unit: Array, region: Ellipsoid) -> Array:
    """The rows in and around `region`, each as far as can be from those before, so that any first part is a design."""
    radius = region.radius(unit)
    count = max(np.sum(radius < TRAINING_RADIUS), 2 * len(region.centre) + 2)
    rows = np.argsort(radius, kind="stable")[:count]
    white = (unit[rows] - region.centre) @ region.whitener
    return rows[farthest_points(white, white[:0], MOST_ROWS)]


def fit_patch(samples: Samples, region: Ellipsoid) -> PatchFit:
    """Fit Kriging, with a linear trend, to the samples in and around `region`.

    Rows with a `noise_shape` of 0 are fitted as closely as the simulator's noise allows, and those far
    above 1 only as closely as does no harm.
    """
    rows = rows_around(samples.unit, region)
    samples = samples.take(rows)
    (size, dimension), offsets = samples.unit.shape, samples.unit - region.centre
    shape = np.zeros(size) if samples.noise_shape is None else samples.noise_shape
    offset, scores, loadings = principal_components(samples)
    if not len(loadings):
        return PatchFit(
            Patch(plain_element(dimension, offset), region, region.whitener), rows, 0 * samples.outputs
        )
    exponents = np.eye(dimension + 1, dimension, -1, dtype=np.int64)
    trend = legendre_matrix(offsets @ region.whitener, exponents)
    if size < dimension + 3 or np.linalg.cond(trend) > 1e7:
        exponents, trend = exponents[:1], trend[:, :1]

    close = shape <= max(np.sort(shape)[min(ROWS_PER_INPUT * dimension, size - 1)], 1)
    guiding, whole = (
        Problem(KERNELS.index(KERNEL), offsets[part], trend[part], scores[part], shape[part])
        for part in (np.flatnonzero(close)[:FRAME_ROWS], slice(None))
    )
    metric = learn_metric(guiding, [region.whitener, np.diag(1 / region.half_widths)])
    whole = replace(whole, trend=legendre_matrix(offsets @ metric.frame, exponents))
    solution = min(
        (
            Metric(metric.frame, np.array([metric.log_nuggets[0], log])).solve(whole)
            for log in LOOSENESSES[: 4 if shape.any() else 1]
        ),
        key=lambda option: np.linalg.norm(option.leave_one_out, axis=1) @ np.sqrt(samples.row_weights),
    )

    errors = solution.leave_one_out @ loadings
    kept = _components_worth_keeping(scores[close], solution.leave_one_out[close])
    fitted_share = (len(exponents) + 2 * dimension) / size
    element = Element(
        centre=np.zeros(dimension),
        half_width=np.ones(dimension),
        points=solution.problem.points,
        exponents=exponents,
        length_scales=np.ones(dimension),
        nuggets=solution.problem.noise_shape,
        noise=np.array(JITTER + np.exp(metric.log_nuggets[0])),
        weights=np.vstack([solution.weights, solution.coefficients]).T[kept],
        offset=offset + scores[close][:, ~kept].mean(axis=0) @ loadings[~kept],
        loadings=loadings[kept],
        variance=error_variance(errors[close], solution.precision_diagonal[close], fitted_share),
        floor=np.zeros(len(offset)),
        trend_factor=np.empty((0, 0)),
    )
    return PatchFit(Patch(element, region, metric.frame), rows, errors)


def across_any_break(whole: PatchFit, samples: Samples) -> list[PatchFit]:
    """The fit that `fit_patch` gave for these samples; or, if a kink or a jump crosses it, one for each side."""
    region, near = whole.patch.region, samples.take(whole.rows)
    dimension, inside = len(region.centre), region.radius(near.unit) < 1
    misses = np.linalg.norm(whole.errors / samples.output_scale, axis=1)
    if dimension > MOST_BROKEN_INPUTS or np.sum(misses[inside] > NOTICEABLE) < 3:
        return [whole]
    inside[np.flatnonzero(inside)[FRAME_ROWS:]] = False
    frame = region.whitener / np.quantile(region.radius(near.unit[inside]), 0.9)
    plain = replace(near.take(np.flatnonzero(inside)), noise_shape=None)
    # A patch fits the runs beyond a large jump only loosely, so its error says little about where it is smooth.
    typical = np.broadcast_to(np.sqrt(np.mean(whole.errors[inside] ** 2, axis=0)), plain.outputs.shape)
    if (surface := find_break(plain, typical, region.centre, frame, dimension + 3)) is None:
        return [whole]
    upper, kept, fits = surface.is_upper(near.unit), ~surface.is_stray(near.unit), []
    after = misses.copy()
    for side in (False, True):
        rows = np.flatnonzero(kept & (upper == side))
        own = near.take(rows)
        if own.noise_shape is not None:
            # A side is fitted as closely as its own best runs, however far from the data those lie.
            own = replace(own, noise_shape=(1 + own.noise_shape) / (1 + own.noise_shape.min()) - 1)
        fit = fit_patch(own, region)
        after[rows[fit.rows]] = np.linalg.norm(fit.errors / samples.output_scale, axis=1)
        fits.append(replace(fit, rows=whole.rows[rows[fit.rows]]))
    if np.sum(after[inside] ** 2) > SURFACE_GAIN * np.sum(misses[inside] ** 2):
        return [whole]
    probes = surface.project(near.unit[inside])
    below, above = (_alone(fit.patch) for fit in fits)
    surface = with_jump(surface, probes[region.radius(probes) < 1], below, above, samples.outputs.shape[1])
    return [
        replace(fit, patch=replace(fit.patch, surface=surface, upper=bool(i))) for i, fit in enumerate(fits)
    ]


def _alone(patch: Patch) -> Callable[[Array], Array]:
    """A function that gives a patch's own outputs at points of the unit cube."""
    dimension = len(patch.frame)
    cube, nothing = (
        Domain.from_bounds([(0, 1)] * dimension),
        plain_element(dimension, 0 * patch.element.offset),
    )
    packed = Packed(cube, Box.cube(dimension), [nothing], KERNELS.index(KERNEL), 0.0, [patch])
    return lambda unit: packed.evaluate(np.ascontiguousarray(unit))[0][:, 0, 0]


def patched_surrogate(
    domain: Domain, X: Array, y: Array, fits: Sequence[PatchFit], elsewhere: float | None = None
) -> MultiElementPCK:
    """The surrogate with these patches, which were fitted to rows of X and y.

    Away from them it predicts `elsewhere`, or by default a fit to a spread of all the runs.
    """
    surrogate = MultiElementPCK(domain.as_dict(), kernel=KERNEL, degrees=DEGREES, nugget="fit")
    unit, outputs = domain.to_unit(X), y.reshape(len(y), -1)
    scale = output_scale(outputs)
    if elsewhere is None:
        rows = farthest_points(unit, unit[:0], BACKGROUND_ROWS)
        rough = fit_element(Samples(unit[rows], outputs[rows], scale), surrogate._settings())
        background, errors = rough.element, rough.errors
    else:
        background = plain_element(domain.dimension, np.full(outputs.shape[1], elsewhere))
        rows, errors = np.arange(len(X)), outputs - elsewhere
    patches = [fit.patch for fit in fits]
    packed = Packed(domain, Box.cube(domain.dimension), [background], KERNELS.index(KERNEL), 0.0, patches)
    # A row that no element trained on is already left out of its own prediction.
    predictions = packed.evaluate(np.ascontiguousarray(X))[0][:, 0, 0]
    predictions[rows] = outputs[rows] - errors
    element_errors = [float(np.mean((errors / scale) ** 2))]
    for fit in fits:
        predictions[fit.rows] = outputs[fit.rows] - fit.errors
        element_errors.append(float(np.mean((fit.errors / scale) ** 2)) if len(fit.rows) else 0.0)
    surrogate._adopt(packed, X, y, predictions, np.array(element_errors))
    return surrogate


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


def _components_worth_keeping(scores: Array, errors: Array) -> Array:
    """Mark the components that are neither negligible beside the fit's error, nor noise that it cannot predict."""
    sizes, misses = scores.var(axis=0), np.mean(errors**2, axis=0)
    typical = np.median(np.sum(errors**2, axis=1))
    kept = np.cumsum(sizes[::-1])[::-1] > NEGLIGIBLE * typical
    return kept & ((misses < sizes) | (np.arange(len(sizes)) < 8))
