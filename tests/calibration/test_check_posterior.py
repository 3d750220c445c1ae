"""`check_posterior`, on exact draws of the posteriors that known surrogates imply."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import pcksurrogate as pck
import pymc_ext as px
from pymc_ext import compat

DESIGN = np.column_stack([np.ones(6), np.linspace(-1, 1, 6)])
SIGMA, BOUNDS = 0.2, {"a": (-4, 4), "b": (-4, 4)}
COVARIANCE = np.linalg.inv(np.eye(2) + DESIGN.T @ DESIGN / SIGMA**2)
SD = np.sqrt(np.diag(COVARIANCE))
X = pck.mipt(BOUNDS, 20, random_state=0)
OP = px.SurrogateOp(pck.SparsePCE(BOUNDS, degrees=(1, 1)).fit(X, X @ DESIGN.T))
pytestmark = pytest.mark.filterwarnings("ignore:The posterior is not trusted")


def problem(shape=(), chains=4, **groups):
    """A linear model with data of zero, and draws of its posterior."""
    with pm.Model() as model:
        x = pm.Normal("x", shape=(*shape, 2))
        pm.Normal("y", OP(x), SIGMA, observed=pm.Data("measured", np.zeros((*shape, 6))))
    draws = np.random.default_rng(0).multivariate_normal([0, 0], COVARIANCE, (chains, 500, *shape))
    groups["posterior"] = compat.to_dataset({"x": draws})
    return compat.from_tree(xr.DataTree.from_dict(groups)), model


def shifted(sds):
    """The simulator whose posterior has its first mean this many sds away."""
    return lambda x: DESIGN @ (x - [sds * SD[0], 0])


def test_a_good_surrogate_is_trusted_in_few_runs_and_the_reason_says_what_was_not_done():
    calls, (idata, model) = [], problem()
    with model:
        check = px.check_posterior(idata, lambda x: calls.append(x) or DESIGN @ x, random_seed=0)
    assert check.trusted and "No search was made" in check.reason and check.starts == 0 and len(calls) <= 40


@settings(max_examples=8)
@given(st.floats(0.35, 5), st.sampled_from([(), (3,), (40,)]), st.integers(0, 100))
def test_a_surrogate_that_moves_a_mean_is_never_trusted(sds, shape, seed):
    idata, model = problem(shape)
    check = px.check_posterior(idata, shifted(sds), model, runs=200, random_seed=seed)
    assert (
        not check.trusted and "not accurate enough" in check.reason and "Train the surrogate" in check.reason
    )


@pytest.mark.parametrize(
    ("shape", "sds", "most_runs"), [((), 0.08, 400), ((40,), 0.005, 48), ((4,), 0.1, 2000)]
)
def test_a_small_shift_is_trusted_and_bounded(shape, sds, most_runs):
    idata, model = problem(shape)
    check = px.check_posterior(idata, shifted(sds), model, runs=most_runs, random_seed=0)
    assert check.trusted and 0.7 * sds < check.mean_shift < 0.2


def test_errors_add_up_where_the_data_see_the_sum_of_the_rows():
    count, rng = 25, np.random.default_rng(0)
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        rows = x + np.linspace(-1, 1, count)[:, None]
        pm.Normal("y", OP(rows).mean(axis=0), SIGMA, observed=np.zeros(6))
    draws = compat.to_dataset({"x": rng.multivariate_normal([0, 0], COVARIANCE, (4, 500))})
    idata = compat.from_tree(xr.DataTree.from_dict({"posterior": draws}))
    check = px.check_posterior(idata, shifted(0.4), model, runs=100, random_seed=0)
    assert not check.trusted and check.mean_shift > 0.4


def test_a_plateau_that_the_surrogate_lacks_is_found_beyond_the_draws():
    idata, model = problem()
    check = px.check_posterior(
        idata, lambda x: DESIGN @ np.where(np.abs(x) > 3.3 * SD, 0, x), model, random_seed=0
    )
    assert not check.trusted


def test_poor_chains_are_not_trusted():
    idata, model = problem(chains=1)
    with pytest.warns(px.CalibrationWarning, match="at least two chains"):
        assert not px.check_posterior(idata, shifted(0), model)
    idata, model = problem(
        sample_stats=compat.to_dataset({"diverging": np.arange(2000).reshape(4, -1) % 9 == 0})
    )
    assert "diverged in 11%" in px.check_posterior(idata, shifted(0), model).reason


def test_draws_of_other_data_or_another_density_are_refused():
    idata, model = problem(observed_data=compat.to_dataset({"y": np.ones(6)}, sampled=False))
    with pytest.raises(ValueError, match="'y' has changed"):
        px.check_posterior(idata, shifted(0), model)
    idata, model = problem(sample_stats=compat.to_dataset({"lp": np.zeros((4, 500))}))
    with pytest.raises(ValueError, match="not of this model"):
        px.check_posterior(idata, shifted(0), model)
    with pytest.raises(ValueError, match="shaped"):
        px.check_posterior(problem((2,))[0], shifted(0), model)
    with pytest.raises(ValueError, match="no PyMC model"):
        px.check_posterior(idata, shifted(0))
