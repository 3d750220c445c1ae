"""The finite differences behind every Gauss-Newton model, against quadratics."""

import numpy as np
from hypothesis import given, strategies as st

from pymc_ext.calibration.posterior.landscape import _gradient_and_curvature


def differenced(gradient, curvature):
    """Also return the number of evaluations."""
    rows = []

    def change(moves):
        rows.append(len(moves))
        return moves @ gradient - 0.5 * np.sum(moves @ curvature * moves, axis=1)

    return *_gradient_and_curvature(change, np.eye(len(gradient)))[:2], sum(rows)


@given(st.integers(0, 10**6), st.integers(2, 12))
def test_one_cross_term_is_enough_to_be_found(seed, size):
    rng = np.random.default_rng(seed)
    gradient, curvature = rng.normal(size=size), np.diag(rng.uniform(1, 100, size))
    first, second = rng.choice(size, 2, replace=False)
    curvature[first, second] = curvature[second, first] = 0.1 * np.diag(curvature).min()
    found = differenced(gradient, curvature)
    np.testing.assert_allclose(found[0], gradient, atol=1e-9)
    np.testing.assert_allclose(found[1], curvature, atol=1e-7)


def test_without_cross_terms_no_pair_is_differenced():
    curvature = np.diag(np.arange(1.0, 41))
    _, found, evaluations = differenced(np.ones(40), curvature)
    np.testing.assert_allclose(found, curvature, atol=1e-9)
    assert evaluations < 3 * 40
