"""The preconditioner, the skew and Hamiltonian SMC, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from pymc_ext.calibration.posterior import Skew
from pymc_ext.samplers import Preconditioner, anneal_from_normal, first_step


@given(st.integers(1, 8), st.integers(0, 1000))
def test_the_preconditioner_whitens_a_gaussian_from_any_points(size, seed):
    rng = np.random.default_rng(seed)
    root = (np.eye(size) + 0.9 * np.tri(size, k=-1)) * 10 ** rng.uniform(-3, 3, (size, 1))
    points = (rng.standard_normal((60, size)) + 1) @ root.T
    whitener = np.linalg.inv(root)
    found = Preconditioner.fit(points, -points @ whitener.T @ whitener)
    sds = np.linalg.svd((found.from_standard(np.eye(size)) - found.centre) @ whitener.T, compute_uv=False)
    assert np.all(np.abs(np.log(sds)) < 0.4)
    assert found.log_volume == pytest.approx(np.log(sds).sum() + np.linalg.slogdet(root)[1])
    np.testing.assert_allclose(found.from_standard(found.to_standard(points)), points, rtol=1e-7)


@given(st.sampled_from([-1, 1]), st.floats(1e-6, 1e6), st.integers(0, 1000))
def test_a_skewed_variable_is_made_more_symmetric_and_a_normal_one_is_left(sign, scale, seed):
    rng = np.random.default_rng(seed)
    w = scale * np.column_stack([sign * rng.exponential(size=600), rng.normal(size=600)])
    found = Skew.fit(w)
    t, step = found.inverse(w), 1e-6 * found.inverse(w).std(axis=0)
    assert abs(stats.skew(t[:, 0])) < 0.6 * abs(stats.skew(w[:, 0])) and found.asymmetry[1] == 0
    np.testing.assert_allclose(found.forward(t)[0], w, atol=1e-9 * scale)
    slopes = (found.forward(t + step)[0] - found.forward(t - step)[0]) / (2 * step)
    np.testing.assert_allclose(found.forward(t)[1], slopes, rtol=1e-5)


def test_smc_finds_the_moments_and_the_mass_of_a_skewed_density():
    """Each variable is the logarithm of one with a gamma distribution of shape 2, whose mass is 1."""

    def density(x):
        return float(np.sum(2 * x - np.exp(x))), 2 - np.exp(x)

    places, _, log_mass = anneal_from_normal(density, 5, 200, 8, first_step(5), np.random.default_rng(0))
    assert places.mean() == pytest.approx(1 - np.euler_gamma, abs=0.05)
    assert places.var() == pytest.approx(np.pi**2 / 6 - 1, rel=0.12) and abs(log_mass) < 0.4
