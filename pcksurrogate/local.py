"""Fit a surrogate that is accurate in a few small, slanted regions, and rough in the rest of the box."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcksurrogate.design import farthest_points
from pcksurrogate.domain import Array, Domain
from pcksurrogate.element.basis import legendre_matrix
from pcksurrogate.element.correlation import KERNELS
from pcksurrogate.element.kriging import JITTER, Problem
from pcksurrogate.element.metric import Metric, improve
from pcksurrogate.element.model import Element, Samples, error_variance, fit_element, principal_components
from pcksurrogate.estimator import MultiElementPCK
from pcksurrogate.packed import Packed
from pcksurrogate.partition import Box
from pcksurrogate.patches import Ellipsoid, Patch
from pcksurrogate.validation import output_scale

# On crowded, uneven designs a rough kernel and a low trend extrapolate most honestly.
KERNEL, DEGREES = "matern52", (0, 2)
# A patch trains on the runs within this many times its region's radius.
TRAINING_RADIUS = 1.6
# Time grows with the cube of the rows, so these are the most in a patch, in the two stages of the
# search for its frame, and in the element for the rest of the box.
MOST_ROWS, FRAME_ROWS, BACKGROUND_ROWS = 1200, (160, 500), 120
# The likelihood's evaluations in each stage of that search. More gain next to nothing.
EVALUATIONS = 20
# Components of the outputs are dropped while their summed squares stay below this share of the error's.
NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class PatchFit:
    """A patch, the rows that it trained on, and their leave-one-out errors, true minus predicted."""

    patch: Patch
    rows: Array
    errors: Array


def training_rows(samples: Samples, region: Ellipsoid) -> Array:
    """The rows in and around `region`, each as far as can be from those before, so that any first part is a design."""
    radius = region.radius(samples.unit)
    count = max(np.sum(radius < TRAINING_RADIUS), 2 * len(region.centre) + 2)
    rows = np.argsort(radius, kind="stable")[:count]
    white = (samples.unit[rows] - region.centre) @ region.whitener
    weights = None if samples.noise_shape is None else (1 + samples.noise_shape[rows]) ** -0.25
    return rows[farthest_points(white, white[:0], MOST_ROWS, weights=weights)]


def fit_patch(samples: Samples, region: Ellipsoid, linear: bool = True) -> PatchFit:
    """Fit Kriging, with a `linear` or constant trend, to the samples in and around `region`.

    Rows with a `noise_shape` of 0 are fitted as closely as the simulator's noise allows, and those far
    above 1 only as closely as does no harm.
    """
    rows = training_rows(samples, region)
    samples = samples.take(rows)
    (size, dimension), offsets = samples.unit.shape, samples.unit - region.centre
    shape = np.zeros(size) if samples.noise_shape is None else samples.noise_shape
    row_weights = (1 + shape) ** -0.5
    offset, scores, loadings = principal_components(samples, row_weights)
    if not len(loadings):
        return PatchFit(constant_patch(region, offset), rows, 0 * samples.outputs)
    exponents = np.eye(dimension + 1, dimension, -1, dtype=np.int64)
    trend = legendre_matrix(offsets @ region.whitener, exponents)
    if not linear or size < dimension + 3 or np.linalg.cond(trend) > 1e7:
        exponents, trend = exponents[:1], trend[:, :1]

    def problem(count: int) -> Problem:
        return Problem(KERNELS.index(KERNEL), offsets[:count], trend[:count], scores[:count], shape[:count])

    guesses = [
        Metric(frame, np.array([-14.0, -14.0]))
        for frame in (region.whitener, np.diag(1 / region.half_widths))
    ]
    first, second = (problem(max(count, 8 * dimension)) for count in FRAME_ROWS)
    metric = min((improve(first, guess, False, EVALUATIONS) for guess in guesses), key=lambda pair: pair[0])[
        1
    ]
    metric = improve(second, metric, True, EVALUATIONS)[1]
    points = offsets @ metric.frame
    trend = legendre_matrix(points, exponents)
    solution = metric.solve(problem(size))

    errors, close = solution.leave_one_out @ loadings, shape <= max(np.median(shape), 1)
    kept = _components_worth_keeping(scores[close], solution.leave_one_out[close])
    fitted_share = (len(exponents) + 2 * dimension) / size
    element = Element(
        centre=np.zeros(dimension),
        half_width=np.ones(dimension),
        points=points,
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


def constant_patch(region: Ellipsoid, outputs: Array) -> Patch:
    """A patch that predicts these (m,) outputs throughout."""
    return Patch(_constant(len(region.centre), outputs), region, region.whitener)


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
        fit = fit_element(Samples(unit[rows], outputs[rows], scale), surrogate._settings())
        background, errors = fit.element, fit.errors
    else:
        background = _constant(domain.dimension, np.full(outputs.shape[1], elsewhere))
        rows, errors = np.arange(len(X)), outputs - elsewhere
    patches = [fit.patch for fit in fits]
    packed = Packed(domain, Box.cube(domain.dimension), [background], KERNELS.index(KERNEL), 0.0, patches)
    # A row that no element trained on is already left out of its own prediction.
    predictions = packed.evaluate(np.ascontiguousarray(X))[0][:, 0, 0]
    predictions[rows] = outputs[rows] - errors
    element_errors = [np.mean((errors / scale) ** 2)]
    for fit in fits:
        predictions[fit.rows] = outputs[fit.rows] - fit.errors
        element_errors.append(np.mean((fit.errors / scale) ** 2) if len(fit.rows) else 0.0)
    surrogate._adopt(packed, X, y, predictions, np.array(element_errors))
    return surrogate


def _constant(dimension: int, outputs: Array) -> Element:
    return Element(
        centre=np.zeros(dimension),
        half_width=np.ones(dimension),
        points=np.empty((0, dimension)),
        exponents=np.zeros((1, dimension), np.int64),
        length_scales=np.ones(dimension),
        nuggets=np.empty(0),
        noise=np.array(0.0),
        weights=np.empty((0, 1)),
        offset=outputs,
        loadings=np.empty((0, len(outputs))),
        variance=0 * outputs,
        floor=0 * outputs,
        trend_factor=np.ones((1, 1)),
    )


def _components_worth_keeping(scores: Array, errors: Array) -> Array:
    """Mark the components that are neither negligible beside the fit's error, nor noise that it cannot predict."""
    sizes, misses = scores.var(axis=0), np.mean(errors**2, axis=0)
    typical = np.median(np.sum(errors**2, axis=1))
    kept = np.cumsum(sizes[::-1])[::-1] > NEGLIGIBLE * typical
    return kept & ((misses < sizes) | (np.arange(len(sizes)) < 8))
