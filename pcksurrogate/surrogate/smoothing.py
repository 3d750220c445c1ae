"""Fit one patch to runs whose noise is too large to interpolate.

It is Polynomial-Chaos-Kriging written as a Bayesian linear model, so that thousands of runs cost little. The features
are polynomials, whose prior falls with their degree, and correlations with some of the runs (the subset of regressors
of Rasmussen and Williams, 2006, section 8.3). Each principal component takes the prior that explains it best, so one
that holds only noise comes out linear.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from sklearn.gaussian_process.kernels import Matern

from pcksurrogate.element import Samples, hyperbolic_exponents, legendre_matrix, principal_components
from pcksurrogate.prediction import Patch
from pcksurrogate.space import Array, Ellipsoid, farthest_points
from pcksurrogate.surrogate.elements import fit_elements
from pcksurrogate.surrogate.local import PatchFit, plain_element, rows_around

MOST_DEGREE, MOST_TERMS, MOST_CENTRES = 6, 170, 200
# The priors that are tried: the kernel's length in radii of the region, the factor by which a polynomial's sd falls
# with each degree, and the kernel's sd beside a quadratic term's.
LENGTHS, DECAYS, ROUGHNESSES = (0.25, 1.0), (0.1, 0.4), (0.0, 0.1, 3.0)
# The variance of a quadratic term's prior, in units of the noise's.
AMPLITUDES = np.logspace(-5, 10, 31)
# Two fits are compared on the rows with more than this weight.
CLOSE = 0.7


@dataclass(frozen=True)
class _Ridge:
    """For each component: its features' (p, k) `weights`, its (n, k) `leverages`, and -2 log evidence as its `cost`."""

    weights: Array
    leverages: Array
    cost: Array

    def or_better(self, other: _Ridge) -> _Ridge:
        keeps = self.cost <= other.cost
        return _Ridge(*(np.where(keeps, mine, vars(other)[name]) for name, mine in vars(self).items()))


def fit_mean(samples: Samples, region: Ellipsoid, essential: Array) -> list[PatchFit]:
    """Estimate the mean outputs in `region`, by one smooth patch or by the usual ones.

    Those know jumps and learn a metric, and are taken if their leave-one-out errors are clearly the smaller ones.
    """
    options = [fit_smooth(samples, region)], fit_elements(samples, region, essential)
    squares = np.full((2, len(samples.unit)), np.nan)
    for row, fits in zip(squares, options, strict=True):
        for fit in fits:
            row[fit.rows] = np.sum((fit.errors / samples.output_scale) ** 2, axis=1)
    gains = (squares[0] - squares[1])[np.isfinite(squares).all(axis=0) & (samples.row_weights > CLOSE)]
    return options[bool(len(gains) > 1 and gains.mean() > gains.std() / np.sqrt(len(gains)))]


def fit_smooth(samples: Samples, region: Ellipsoid) -> PatchFit:
    """A row's variance is the noise's, times one plus its `noise_shape`."""
    rows = rows_around(samples.unit, region, capped=False)
    samples = samples.take(rows)
    points, weights = (samples.unit - region.centre) @ region.whitener, samples.row_weights[:, None]
    (size, dimension), (offset, scores, loadings) = points.shape, principal_components(samples)
    if not len(loadings):
        return PatchFit(
            Patch(plain_element(dimension, offset), region, region.whitener), rows, 0 * samples.outputs
        )
    centres = points[farthest_points(points, points[:0], min(size, MOST_CENTRES), weights=weights[:, 0])]
    exponents = _exponents(dimension, min(len(centres), MOST_TERMS))
    polynomials, degrees = legendre_matrix(points, exponents), exponents.sum(axis=1)
    # The linear terms have a flat prior, and so are projected out.
    linear = polynomials[:, degrees < 2] * weights
    inverse = np.linalg.pinv(linear)

    def beyond_linear(columns: Array) -> Array:
        return columns * weights - linear @ (inverse @ (columns * weights))

    curved = beyond_linear(scores)

    def fit_at(length: float) -> tuple[float, Array, _Ridge]:
        kernel = Matern(length, nu=2.5)
        features = np.hstack([kernel(points, centres), polynomials])
        sizes, axes = np.linalg.eigh(kernel(centres))
        root, rest, best = axes / np.sqrt(np.maximum(sizes, 1e-9)), beyond_linear(features), None
        for decay, roughness in product(DECAYS, ROUGHNESSES):
            prior = np.diag(np.append(np.zeros(len(root)), (degrees > 1) * decay ** (degrees - 2.0)))
            prior[: len(root), : len(root)] = roughness * root
            found = _ridge(rest, prior[:, prior.any(axis=0)], curved, len(inverse))
            best = found if best is None else best.or_better(found)
        assert best is not None
        return length, features, best

    length, features, ridge = min(map(fit_at, LENGTHS), key=lambda fit: fit[2].cost.sum())
    coefficients = ridge.weights
    coefficients[len(centres) :][degrees < 2] = inverse @ ((scores - features @ coefficients) * weights)
    leverages = np.minimum(ridge.leverages + np.sum(linear * inverse.T, axis=1, keepdims=True), 0.99)
    errors = (scores - features @ coefficients) / (1 - leverages)
    # Its error bars are the mean outputs' typical standard error.
    variances = np.average(errors**2 * leverages * (1 - leverages), 0, weights[:, 0] ** 4)
    element = replace(
        plain_element(dimension, offset, centres),
        exponents=exponents,
        length_scales=np.full(dimension, length),
        weights=np.ascontiguousarray(coefficients.T),
        loadings=loadings,
        floor=variances @ loadings**2,
        trend_factor=np.empty((0, 0)),
    )
    return PatchFit(Patch(element, region, region.whitener), rows, errors @ loadings)


def _exponents(dimension: int, most: int) -> Array:
    """All terms up to the highest degree that has no more than so many."""
    options = (hyperbolic_exponents(dimension, degree, 1.0) for degree in range(MOST_DEGREE, -1, -1))
    return np.array(next(terms for terms in options if terms is not None and len(terms) <= most))


def _ridge(features: Array, prior: Array, scores: Array, projected: int) -> _Ridge:
    """Ridge regression whose weights are `prior` times white noise, at each component's most likely amplitude."""
    white = features @ prior
    sizes, axes = np.linalg.eigh(white.T @ white)
    sizes, turned, totals = np.maximum(sizes, 0), white @ axes, np.sum(scores**2, axis=0)
    parts, gains = turned.T @ scores, AMPLITUDES[:, None] / (1 + AMPLITUDES[:, None] * sizes)
    squares = np.maximum(totals - gains @ parts**2, 1e-12 * totals + 1e-300)
    costs = (len(scores) - projected) * np.log(squares)
    costs += np.log1p(AMPLITUDES[:, None] * sizes).sum(axis=1, keepdims=True)
    gains = gains[costs.argmin(axis=0)].T
    return _Ridge(prior @ axes @ (gains * parts), turned**2 @ gains, costs.min(axis=0))
