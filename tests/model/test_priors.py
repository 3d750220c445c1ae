import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats
from scipy.special import expit

from pymc_ext.model import Parameters, ReusableModel
from pymc_ext.model.priors import add_priors

FLAT = {"a": (-3, 5000), "k": (0.01, 10, "log")}
MIXED = FLAT | {
    "fixed": 2.5,
    "b": {"bounds": (-4, 3), "normal": (1, 0.6)},
    "c": {"bounds": (0.1, 30, "log"), "normal": (2, 3)},
    "d": {"bounds": (0, 9), "lognormal": (2, 1.5)},
    "e": {"bounds": (0.1, 30, "log"), "lognormal": (50, 3)},
}


def built(kind, bounds):
    """The start, and a function from the samplers' values to the inputs, the log density and its gradient."""
    with kind() as model:
        x = add_priors(Parameters.read(bounds))
    outputs = [*model.replace_rvs_by_values([x]), model.logp(), model.dlogp()]
    function = pytensor.function(model.value_vars, outputs, mode="FAST_COMPILE")
    start = np.hstack(list(model.initial_point().values()))
    return start, function if kind is ReusableModel else lambda z: function(*z)


@pytest.mark.parametrize("bounds", [FLAT, MIXED])
def test_the_vector_that_is_sampled_has_the_priors_of_the_model_that_users_get(bounds):
    (start, vector), (named_start, named) = built(ReusableModel, bounds), built(pm.Model, bounds)
    np.testing.assert_allclose(start, named_start, atol=1e-9)
    for z in np.random.default_rng(0).normal(0, 3, (5, len(start))):
        for ours, theirs in zip(vector(z), named(z), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


def test_its_density_is_scipys_truncated_normal():
    _, vector = built(ReusableModel, {"b": MIXED["b"]})
    for z in (-2.0, 0.3, 4.0):
        x, density, _ = vector([z])
        expected = stats.truncnorm(-5 / 0.6, 2 / 0.6, 1, 0.6).pdf(x[0]) * 7 * expit(z) * expit(-z)
        assert x[0] == pytest.approx(7 * expit(z) - 4) and np.exp(density) == pytest.approx(expected)
