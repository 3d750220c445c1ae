"""Adaptive importance sampling, on densities whose moments are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

from pcksurrogate.space import Symmetry
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.sampling import Cover
from pymc_ext.calibration.sampling.draws import Sample
from pymc_ext.calibration.sampling.importance import run_importance
from pymc_ext.samplers import Mixture

# A standard normal, and a thin arm along the first axis that holds a hundredth of the mass and half of that variance.
SHARES, MEANS, SDS = np.array([0.99, 0.01]), np.array([[0, 0], [9.0, 0]]), np.array([[1, 1], [4, 0.2]])


def with_arm(points):
    return logsumexp(norm.logpdf(points[:, None], MEANS, SDS).sum(axis=2), axis=1, b=SHARES)


def weighed(log_density, points, seed):
    rng = np.random.default_rng(seed)
    posterior = SimpleNamespace(
        log_density=log_density,
        coordinates=SimpleNamespace(to_z=np.copy),
        target=SimpleNamespace(size=points.shape[1]),
    )
    cover = Cover(
        posterior, Mixture.fit(points, rng), [None], np.ones(1), [Symmetry.identity(points.shape[1])]
    )
    return run_importance(cover, [Sample(None, points, np.ones(len(points)))], 3, rng, Options())


@pytest.mark.parametrize("seed", range(2))
def test_an_arm_of_which_the_earlier_sample_had_a_quarter_gets_its_mass(seed):
    parts = np.repeat([0, 1], [3990, 10])
    sample, worth = weighed(with_arm, np.random.default_rng(seed).normal(MEANS[parts], SDS[parts]), seed)
    mean, sd = sample.moments()
    assert worth > Options().least_importance_size
    assert mean == pytest.approx(SHARES @ MEANS, abs=0.05)
    assert sd == pytest.approx(np.sqrt(SHARES @ (MEANS**2 + SDS**2) - (SHARES @ MEANS) ** 2), rel=0.05)
    # The arm has far more points than its mass warrants, so that chains can be fitted to it.
    assert np.mean(sample.points[:, 0] > 5) > 0.05


def test_a_density_that_no_proposal_reaches_is_worth_nothing():
    points = np.random.default_rng(0).standard_normal((1000, 2))
    assert weighed(lambda at: np.full(len(at), -np.inf), points, 0)[1] == 0
