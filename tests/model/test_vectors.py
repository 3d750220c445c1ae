"""Vector parameters and their correlated priors, against SciPy's densities and plain rejection."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

from pcksurrogate.errors import InputError
from pymc_ext.model import LOGITS, Parameters, ReusableModel
from pymc_ext.model.priors import add_priors

POSITIONS = np.array([[0, 0], [3, 4], [3, 0.0]])
CORRELATION = np.exp(-np.array([[0, 5, 3], [5, 0, 4], [3, 4, 0]]) / 6)
FIELD = {"count": 3, "bounds": (0.5, 4, "log"), "lognormal": (1, 2), "positions": POSITIONS, "length": 6}
NORMAL = stats.multivariate_normal(np.zeros(3), np.log(2) ** 2 * CORRELATION, seed=0)


def within_bounds():
    """Logarithms of the prior's draws by rejection, and the share that is kept."""
    logs = NORMAL.rvs(400_000, random_state=0)
    kept = np.all((logs > np.log(0.5)) & (logs < np.log(4)), axis=1)
    return logs[kept], kept.mean()


def test_the_elements_stand_in_order_among_the_other_parameters():
    parameters = Parameters.read({"a": (0, 1), "k": FIELD | {"unit": "m/d"}, "n": {"count": 2, "bounds": 7}})
    assert parameters.domain.names == ("a", "k[0]", "k[1]", "k[2]", "n[0]", "n[1]")
    assert parameters.units["k[2]"] == "m/d" and parameters.domain.dimension == 4
    with pm.Model() as model:
        x = add_priors(parameters)
    assert x.eval({model["a"]: 0.5, model["k"]: [1, 2, 3.0]}, mode="FAST_COMPILE").tolist() == [
        0.5,
        1,
        2,
        3,
        7,
        7,
    ]


@pytest.mark.parametrize("kind", [pm.Model, ReusableModel])
def test_the_density_is_the_normal_one_within_the_bounds(kind):
    with kind() as model:
        add_priors(Parameters.read({"a": (0, 1), "k": FIELD}))
    z, (low, high) = np.array([0.3, -1, 0.2, 1.5]), np.log([0.5, 4])
    shares = 1 / (1 + np.exp(-z))
    right = NORMAL.logpdf(low + (high - low) * shares[1:]) - np.log(within_bounds()[1])
    right += np.log(shares * (1 - shares)).sum() + 3 * np.log(high - low)
    values = [z] if LOGITS in model.named_vars else [z[0], z[1:]]
    found = model.logp().eval(dict(zip(model.value_vars, values, strict=True)), mode="FAST_COMPILE")
    assert found == pytest.approx(right, abs=0.01)


def test_draws_have_the_moments_of_those_by_rejection():
    with pm.Model() as model:
        add_priors(Parameters.read({"k": FIELD}))
    logs, right = np.log(pm.draw(model["k"], 1500, random_seed=0, mode="FAST_COMPILE")), within_bounds()[0]
    assert logs.mean(axis=0) == pytest.approx(right.mean(axis=0), abs=0.05)
    assert np.cov(logs.T) == pytest.approx(np.cov(right.T), abs=0.04)


@settings(max_examples=15)
@given(st.integers(1, 30), st.integers(0, 2**32 - 1))
def test_an_orthant_of_elements_that_share_half_their_variance(count, seed):
    """Its mass is 1 / (count + 1), by symmetry."""
    entry = {"count": count, "normal": (0, 1), "correlation": (1 + np.eye(count)) / 2}
    vector, signs = Parameters.read({"k": entry}).vectors["k"], np.random.default_rng(seed).choice([-1, 1])
    ends = np.sort([np.zeros(count), np.full(count, signs * 40.0)], axis=0)
    assert vector.log_mass(*ends) == pytest.approx(-np.log(count + 1), abs=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"count": 4}, "k.positions has 3 rows, but count is 4"),
        ({"count": 2.5}, "k.count must be a whole number"),
        ({"count": 10**9}, "k.count must be a whole number from 1 to 200"),
        ({"count": None}, "k.positions belongs to a vector"),
        ({"length": None}, "k.length is missing"),
        ({"length": -1}, "k.length must be a positive"),
        ({"length": 1e12}, "k.length is so long"),
        ({"lognormal": None}, "k.positions correlates a normal or lognormal prior"),
        ({"positions": [1, 2, 1]}, "k.positions puts the elements 0 and 2"),
        ({"positions": "points.csv"}, "k.positions must be finite numbers"),
        ({"correlation": CORRELATION}, "k has both correlation and positions"),
        *(
            ({"positions": None, "length": None, "correlation": matrix}, f"k.correlation {words}")
            for matrix, words in [
                (np.eye(2), "is 2 by 2, but count is 3"),
                (2 * CORRELATION, "must have 1 on its diagonal"),
                (np.tril(CORRELATION), "must be symmetric"),
                (1.9 * np.eye(3) - 0.9, "is not positive definite"),
            ]
        ),
    ],
)
def test_a_mistake_is_reported_with_its_key(changes, message):
    with pytest.raises(InputError, match=message):
        Parameters.read({"k": {key: value for key, value in (FIELD | changes).items() if value is not None}})
