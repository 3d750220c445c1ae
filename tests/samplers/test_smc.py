import numpy as np
import pytest
from scipy import stats

from pymc_ext.samplers.mixture import Mixture
from pymc_ext.samplers.smc import anneal_from


def test_smc_gives_the_mass_and_moments_of_a_curved_density():
    def log_density(z):
        return stats.norm.logpdf(z[:, 0]) + stats.norm.logpdf(z[:, 1], z[:, 0] ** 2, 0.1) + 3

    start = Mixture(np.ones(1), np.zeros((1, 2)), np.array([np.diag([4.0, 16.0])]))
    cloud = anneal_from(start, log_density, 4000, np.random.default_rng(0), 4, 8)
    assert cloud.log_mass == pytest.approx(3, abs=0.15)
    np.testing.assert_allclose(cloud.points.mean(axis=0), [0, 1], atol=0.1)
    np.testing.assert_allclose(cloud.points.std(axis=0), [1, 2**0.5], rtol=0.1)
