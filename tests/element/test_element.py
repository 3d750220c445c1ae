"""One element's parts, against quadrature, textbook formulas and scikit-learn."""

import itertools
import re

import numpy as np
import pytest
from numba import njit
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import RBF, Matern

import pcksurrogate as pck
from pcksurrogate.element import correlation
from pcksurrogate.element.basis import hyperbolic_exponents, legendre_matrix
from pcksurrogate.element.kriging import JITTER, Problem, Solution
from pcksurrogate.element.selection import select_trend

KERNELS = [RBF, lambda lengths: Matern(lengths, nu=2.5)]
LENGTHS = np.array([0.35, 0.6])


def small_problem(kernel):
    points = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    values = np.sin(4 * points[:, :1]) * np.exp(points[:, 1:])
    return Problem(
        kernel, points, legendre_matrix(points, hyperbolic_exponents(2, 1, 1.0)), values, np.ones(30)
    )


def textbook_kriging(kernel, points, trend, values, nugget, at, trend_at):
    """Mean and variance from the bordered system of universal Kriging."""
    size, terms = trend.shape
    system = np.block([[kernel(points) + nugget * np.eye(size), trend], [trend.T, np.zeros((terms, terms))]])
    right = np.vstack([kernel(points, at), trend_at.T])
    weights = np.linalg.solve(system, right)
    return weights[:size].T @ values, 1 - np.sum(weights * right, axis=0)


def test_the_basis_is_orthonormal():
    nodes, weights = np.polynomial.legendre.leggauss(8)
    matrix = legendre_matrix(
        np.array(list(itertools.product(nodes, nodes))), hyperbolic_exponents(2, 6, 0.95)
    )
    gram = matrix.T @ (matrix * np.outer(weights, weights).reshape(-1, 1) / 4)
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-12)


@pytest.mark.parametrize("q", [0.5, 0.95, 1.0])
def test_hyperbolic_truncation_matches_enumeration(q):
    expected = {row for row in itertools.product(range(6), repeat=3) if sum(p**q for p in row) <= 5**q + 1e-9}
    assert set(map(tuple, hyperbolic_exponents(3, 5, q))) == expected


def test_lar_and_bic_recover_a_sparse_expansion():
    rng = np.random.default_rng(0)
    points, true = (
        rng.uniform(-1, 1, (200, 4)),
        np.array([[0, 0, 0, 0], [3, 0, 0, 0], [0, 1, 0, 2], [0, 0, 5, 0]]),
    )
    values = legendre_matrix(points, true) @ [1, 2, -1, 0.5] + 0.01 * rng.standard_normal(200)
    found = select_trend(points, values[:, None], (2, 6), 0.95, 60)
    assert set(map(tuple, found)) == set(map(tuple, true))


def test_the_inlined_exponential_is_good_to_the_last_place():
    x = -np.geomspace(1e-12, 149, 20_000)
    found = njit(fastmath={"contract"})(lambda x: np.array([correlation.exp_negative(v) for v in x]))(x)
    assert np.all(np.abs(found - np.exp(x)) <= np.spacing(np.exp(x)))


def test_the_exponential_is_computed_in_vector_registers():
    # Compiled afresh, since code from the disk cache cannot be inspected.
    options = {
        name: correlation.correlate.targetoptions[name] for name in ("fastmath", "error_model", "_nrt")
    }
    fresh = njit(**options)(correlation.correlate.py_func)
    fresh(0, np.zeros(4), 4, np.zeros(1), np.empty(4), np.empty(4))
    assert re.search(r"shl <\d+ x i64>", fresh.inspect_llvm(fresh.signatures[0]))


@pytest.mark.parametrize("kernel", [0, 1])
def test_correlations_match_scikit_learn(kernel):
    points = small_problem(kernel).points
    found = correlation.correlation_matrix(kernel, (points / LENGTHS).T.copy(), np.zeros(30))
    np.testing.assert_allclose(found, np.tril(KERNELS[kernel](LENGTHS)(points)), rtol=1e-12)


@pytest.mark.parametrize("kernel", [0, 1])
def test_the_likelihood_gradient_matches_differences(kernel):
    def solve(logs):
        return Solution(small_problem(kernel), np.exp(logs[:2]), np.exp(logs[2]))

    logs = np.log([*LENGTHS, 1e-3])
    expected = approx_fprime(logs, lambda at: solve(at).cost, 1e-7)
    np.testing.assert_allclose(solve(logs).gradient(), expected, rtol=1e-4, atol=1e-4)


def test_leave_one_out_errors_match_refitting():
    problem = small_problem(0)
    expected = []
    for out in np.eye(30, dtype=bool):
        data = problem.points[~out], problem.trend[~out], problem.scores[~out]
        mean, _ = textbook_kriging(
            RBF(LENGTHS), *data, 1e-6 + JITTER, problem.points[out], problem.trend[out]
        )
        expected.append((problem.scores[out] - mean).item())
    np.testing.assert_allclose(Solution(problem, LENGTHS, 1e-6).leave_one_out[:, 0], expected, atol=1e-8)


@pytest.mark.parametrize("kernel", [0, 1])
def test_the_compiled_prediction_matches_its_numpy_twin(kernel):
    X, at = np.split(np.random.default_rng(1).random((90, 2)), [60])
    y = np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]) + X[:, 0] ** 2
    options = {"kernel": correlation.KERNELS[kernel], "nugget": 1e-5}
    surrogate = pck.MultiElementPCK([(0, 1)] * 2, 1, **options).fit(X, y)
    (element,) = surrogate._packed.elements
    local = (at - element.centre) / element.half_width
    trend, trend_at = (legendre_matrix(points, element.exponents) for points in (element.points, local))
    covariance = KERNELS[kernel](element.length_scales)
    mean, variance = textbook_kriging(covariance, element.points, trend, y, 1e-5 + JITTER, local, trend_at)
    found = surrogate.predict(at, return_std=True)
    np.testing.assert_allclose(found[0], mean, atol=1e-8)
    np.testing.assert_allclose(found[1] ** 2, (variance + 1e-5) * element.variance, rtol=1e-4)
