"""Choose a sparse trend: least-angle regression ranks the terms, and BIC says how many stay."""

import warnings

import numpy as np
from scipy.linalg import qr
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lars_path_gram

from pcksurrogate.element.basis import hyperbolic_exponents, legendre_matrix
from pcksurrogate.space import Array

RANKED_COMPONENTS = 3
# A residual this far below the data is rounding, and must not reward further terms.
ROUNDING = 1e-26


def select_trend(points: Array, scores: Array, degrees: tuple[int, int], q: float, max_terms: int) -> Array:
    """Return the (p, d) exponents with the best BIC over all degrees, in the order LAR took them.

    `scores` is (n, k), with the leading principal component first. All components share the trend.
    """
    size, dimension = points.shape
    best = np.zeros((1, dimension), dtype=np.int64)
    if max_terms < 2 or scores.shape[1] == 0:
        return best
    best_bic, misses = np.inf, 0
    for candidates in _candidate_sets(dimension, degrees, q):
        matrix = legendre_matrix(points, candidates)
        order = _rank_terms(matrix, scores, max_terms)
        order, residuals = _nested_residuals(matrix, order, scores)
        # The second part of the penalty is the price of having searched many candidates.
        penalty = np.log(size) + max(0.0, 2 * np.log(4 * len(candidates) / size))
        bic = size * np.log(residuals + ROUNDING * residuals[0]) + penalty * np.arange(len(order))
        if bic.min() < best_bic - 1e-6:
            best_bic, best, misses = bic.min(), candidates[order[: bic.argmin() + 1]], 0
        elif (misses := misses + 1) == 3:
            break
    return best


def _candidate_sets(dimension: int, degrees: tuple[int, int], q: float) -> list[Array]:
    sets = [hyperbolic_exponents(dimension, degree, q) for degree in range(degrees[0], degrees[1] + 1)]
    usable = [exponents for exponents in sets if exponents is not None]
    return usable or _candidate_sets(dimension, (degrees[0] - 1, degrees[0] - 1), q)


def _rank_terms(matrix: Array, targets: Array, max_terms: int) -> Array:
    """Column indices, constant first, by the correlation at which LAR lets each one in."""
    constant = matrix[:, :1] / np.linalg.norm(matrix[:, 0])
    columns = matrix - constant @ (constant.T @ matrix)
    norms = np.linalg.norm(columns, axis=0)
    usable = np.flatnonzero(norms > 1e-9 * np.linalg.norm(matrix[:, 0]))
    entry = np.zeros(matrix.shape[1])
    if len(usable):
        columns = columns[:, usable] / norms[usable]
        gram = columns.T @ columns
        for target in targets.T[:RANKED_COMPONENTS]:
            size = np.linalg.norm(target)
            with warnings.catch_warnings():
                # LAR drops collinear columns by itself, and warns that it did.
                warnings.simplefilter("ignore", ConvergenceWarning)
                # Scaled up because LAR stops at a fixed, single-precision correlation.
                alphas, active, _ = lars_path_gram(
                    columns.T @ target * (1e6 / size), gram, n_samples=1, max_iter=max_terms - 1, method="lar"
                )
            taken = usable[np.array(active, dtype=int)][: len(alphas)]
            entry[taken] = np.maximum(entry[taken], size * alphas[: len(taken)])
    entry[0] = np.inf
    return np.argsort(-entry, kind="stable")[: min(np.count_nonzero(entry), max_terms)]


def _nested_residuals(matrix: Array, order: Array, targets: Array) -> tuple[Array, Array]:
    """Least-squares residual sums of each prefix of `order`, without its nearly dependent columns."""
    while True:
        orthonormal, triangle = qr(matrix[:, order], mode="economic", check_finite=False)
        independent = np.abs(np.diag(triangle)) > 1e-7 * np.linalg.norm(triangle, axis=0)
        if independent.all():
            break
        order = order[independent]
    projections = orthonormal.T @ targets
    unexplained = np.sum((targets - orthonormal @ projections) ** 2)
    later = np.cumsum(np.sum(projections**2, axis=1)[:0:-1])[::-1]
    return order, unexplained + np.append(later, 0.0)
