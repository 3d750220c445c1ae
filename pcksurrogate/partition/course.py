"""Guess roughly where a break runs, from what a smooth model of all the runs leaves unexplained.

This is a score test for adding, on one side of a plane or of a quadric, a linear function to the trend: that covers
jumps and kinks. The step between the sides is soft at first, so that a gradient can move it, and is then sharpened.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from pcksurrogate.element import Solution
from pcksurrogate.partition.separation import affordable_exponents
from pcksurrogate.partition.surface import monomials
from pcksurrogate.space import Array

# This many courses are laid through the worst runs, and the best few of them are improved.
TRIED, IMPROVED = 48, 2
# The step's slopes in turn, for each sd of the polynomial over the runs.
SHARPNESS = 6.0, 15.0, 40.0
# A quadric has at most this many terms.
MOST_TERMS = 28
# It must leave less than this share of what a plane leaves.
BENDING_GAIN = 0.9
# A step with every run on one side adds nothing to the trend. This share of the precision outweighs its rounding.
RIDGE = 1e-12


class _Course(NamedTuple):
    share: float
    exponents: Array
    terms: Array
    basis: Array
    coefficients: Array


class _Score:
    """The share of a solution's misfit that is left once a step is added. Its sides are the signs of a level."""

    def __init__(self, solution: Solution) -> None:
        self._precision, misfit, self._linear = solution.score_test_terms()
        self._weights, self._total = solution.weights, misfit + 1e-300
        self._ridge = RIDGE * np.trace(self._precision) * np.eye(self._linear.shape[1])

    def shares(self, levels: Array) -> Array:
        """For (k, n) levels, the (k,) shares."""
        return self._fit(expit(levels))[0]

    def _fit(self, steps: Array) -> tuple[Array, Array, Array]:
        """The shares, the steps' features times the precision, and their coefficients."""
        features = steps[:, None, :] * self._linear.T
        weighted = (features.reshape(-1, steps.shape[1]) @ self._precision).reshape(features.shape)
        information, scores = weighted @ features.transpose(0, 2, 1), features @ self._weights
        sizes = np.linalg.solve(information + self._ridge, scores)
        return np.maximum(1 - np.sum(scores * sizes, axis=(1, 2)) / self._total, 1e-12), weighted, sizes

    def with_gradients(self, levels: Array) -> tuple[Array, Array]:
        """The same, and their (k, n) gradients."""
        shares, weighted, sizes = self._fit(steps := expit(levels))
        remaining = self._weights - weighted.transpose(0, 2, 1) @ sizes
        slopes = -2 * np.sum(remaining * (self._linear @ sizes), axis=2) * steps * (1 - steps)
        return shares, slopes / self._total

    def improve(self, basis: Array, start: Array, sharpness: float) -> tuple[float, Array]:
        """The least share near the coefficients `start`, and its coefficients."""

        def objective(coefficients: Array) -> tuple[float, Array]:
            sd = np.linalg.norm(coefficients[1:])
            levels = basis @ coefficients * (sharpness / sd)
            (share,), (slopes,) = self.with_gradients(levels[None])
            gradient = slopes @ basis * (sharpness / sd)
            gradient[1:] -= slopes @ levels * coefficients[1:] / sd**2
            return np.log(share), gradient / share

        # At this size L-BFGS's first move, of length one, is as wide as the step.
        start = start * sharpness / np.linalg.norm(start[1:])
        found = minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxfun": 20, "ftol": 2e-3})
        # A polynomial that only comes near zero is a smooth ridge, and no step.
        upper = np.sum(basis @ found.x > 0)
        if min(upper, len(basis) - upper) < len(self._ridge):
            return 1.0, start / sharpness
        return float(np.exp(found.fun)), found.x / np.linalg.norm(found.x[1:])


def likely_course(solution: Solution, at: Array) -> Array:
    """A level for each point `at`, whose sign is its likely side. Over the solution's own runs its sd is 1."""
    points, score = solution.problem.points, _Score(solution)
    misses = np.sum(solution.weights**2, axis=1) / solution.precision_diagonal + 1e-300
    found: list[_Course] = []
    for exponents in affordable_exponents(points, 2, MOST_TERMS):
        # All its columns but the first, which is constant, have a mean of 0 and an sd of 1.
        basis = np.linalg.qr(terms := monomials(points, exponents))[0] * np.sqrt(len(points))
        starts = _through_worst(basis, misses)
        starts = starts[np.argsort(score.shares(SHARPNESS[0] * starts @ basis.T), kind="stable")[:IMPROVED]]
        flatter = [(plane.basis @ plane.coefficients) @ basis for plane in found]
        trials = (score.improve(basis, start, SHARPNESS[0]) for start in (*starts, *flatter))
        share, coefficients = min(trials, key=lambda trial: trial[0])
        found.append(_Course(share / BENDING_GAIN ** len(found), exponents, terms, basis, coefficients))
    _, exponents, terms, basis, coefficients = min(found, key=lambda course: course.share)
    for sharpness in SHARPNESS[1:]:
        coefficients = score.improve(basis, coefficients, sharpness)[1]
    return monomials(at, exponents) @ np.linalg.lstsq(terms, basis @ coefficients)[0]


def _through_worst(basis: Array, misses: Array) -> Array:
    """Coefficients of polynomials that are nearly zero where the misses are, under ever more random weights."""
    powers = np.linspace(0, 6, TRIED)[:, None]
    weights = misses * np.random.default_rng(0).exponential(size=(TRIED, len(misses))) ** powers
    weights /= weights.sum(axis=1, keepdims=True)
    terms = basis[:, 1:]
    means = weights @ terms
    spreads = (terms.T * weights[:, None, :]) @ terms - means[:, :, None] * means[:, None, :]
    flattest = np.linalg.eigh(spreads)[1][:, :, 0]
    return np.column_stack([-np.sum(means * flattest, axis=1) / basis[0, 0], flattest])
