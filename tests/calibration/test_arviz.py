"""Results in ArviZ, with every group on the scale of the data."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ext as px
from pymc_ext import compat
from pymc_ext.model import Observations, pointwise

T = np.linspace(0, 4, 12)
Y = np.where(np.arange(12) == 3, np.nan, 50 * np.exp(-0.7 * T + np.random.default_rng(0).normal(0, 0.1, 12)))
PRESENT = ~np.isnan(Y)
BOUNDS = {"a": (10, 100), "k": {"normal": (0.7, 0.2)}}
pytestmark = pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")


def calibrate(bounds=BOUNDS, **options):
    return px.calibrate(
        lambda x: x[0] * np.exp(-x[1] * T), bounds, runs=200, random_seed=0, progress=False, **options
    )


@pytest.fixture(scope="module")
def results():
    return {
        "log": calibrate(data={"observed": Y, "transform": "log"}),
        "plain": calibrate({"a": (10, 100), "k": (0, 2)}, observed=Y, sigma=2.0),
    }


def test_the_groups_of_transformed_data_are_on_their_own_scale(results):
    idata = results["log"].idata
    a, k, sigma = (idata.posterior[name].to_numpy()[..., None] for name in ("a", "k", "sigma"))
    curves = a * np.exp(-k * T[PRESENT])
    np.testing.assert_allclose(idata.observed_data["y"], Y[PRESENT])
    np.testing.assert_allclose(
        idata.log_likelihood["y"], stats.lognorm.logpdf(Y[PRESENT], sigma, scale=curves), atol=0.1
    )
    assert np.std(np.log(idata.posterior_predictive["y"] / curves) / sigma) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(idata.log_prior["k"], stats.norm.logpdf(k[..., 0], 0.7, 0.2), atol=1e-5)
    assert np.ptp(idata.log_prior["sigma"].to_numpy() + np.log(sigma[..., 0])) < 1e-9


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_saved_results_work_with_loo_compare_sensitivity_and_the_predictive_plots(results, tmp_path):
    for name, result in results.items():
        result.save(tmp_path / name)
    loaded = {name: px.load_result(tmp_path / name).idata for name in results}
    assert az.compare(loaded).index[0] == "log"
    for idata in loaded.values():
        if compat.NEW_ARVIZ:
            table = az.psense_summary(idata)
            assert table.loc["k", "likelihood"] > 0.02 > table.loc["a", "prior"]
            assert table.loc["k", "prior"] < 1e-4 or idata is loaded["log"]
            az.plot_ppc_dist(idata, num_samples=3)
        else:
            assert float(az.psens(idata, component="likelihood")["k"]) > 0.02
            az.plot_ppc(idata, num_pp_samples=3)


def test_the_log_likelihood_of_data_that_depend_on_a_variable_and_on_its_parent():
    def ordered(op):
        low = pm.Uniform("k", 0, 2)
        high = pm.Uniform("a", 10 + low, pm.Data("most", 100.0))
        pm.Normal("y", op([high, low]), 2.0, observed=Y[PRESENT])

    result = px.calibrate(
        lambda x: x[0] * np.exp(-x[1] * T[PRESENT]),
        {"a": (10, 100), "k": (0, 2)},
        model=ordered,
        runs=200,
        random_seed=0,
        progress=False,
    )
    points = np.stack([result.idata.posterior[name][0] for name in ("a", "k")], axis=1)
    expected = stats.norm.logpdf(Y[PRESENT], result.surrogate.predict(points), 2.0)
    np.testing.assert_allclose(result.idata.log_likelihood["y"][0], expected, atol=1e-5)


def test_a_large_group_is_made_only_on_request(results, monkeypatch):
    monkeypatch.setattr("pymc_ext.calibration.result.inference_data.MOST_NUMBERS", 1000)
    again = calibrate(data={"observed": Y, "transform": "log"}, previous=results["log"], log_likelihood=True)
    assert hasattr(again.idata, "log_likelihood") and not hasattr(again.idata, "posterior_predictive")
    np.testing.assert_allclose(again.idata.observed_data["y"], Y[PRESENT])
    assert again.runs.sizes["run"] == results["log"].runs.sizes["run"]


def test_correlated_errors_have_their_joint_density_and_their_correlation():
    values, count = np.nan_to_num(Y, nan=20.0) / 50, 20_000
    data = Observations.from_entries(
        {"observed": values, "correlated": True}, px.SimulatorOp(np.sin, 1).domain
    )
    noise = {"sigma": np.full(count, 0.3), "rho": np.full(count, 0.8)}
    _, logs, new = pointwise(data, np.zeros((count, 12)), noise, (), np.random.default_rng(0))["y"]
    covariance = 0.09 / (1 - 0.64) * 0.8 ** np.abs(np.arange(12)[:, None] - np.arange(12))
    assert logs[0].sum() == pytest.approx(stats.multivariate_normal.logpdf(values, cov=covariance))
    np.testing.assert_allclose(np.cov(new.T), covariance, atol=0.012)


def test_a_result_from_python_has_a_report(results, tmp_path):
    results["log"].report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert "on the scale of logarithms" in page and "<td>normal, 0.7 ± 0.2</td>" in page
    with pytest.raises(ValueError, match="is a folder"):
        results["log"].report(tmp_path)


def test_data_in_a_prior_do_not_make_the_replicates_come_from_that_prior():
    def model(op):
        a = pm.TruncatedNormal("a", pm.Data("a0", 2.5), 0.8, lower=0, upper=6)
        pm.Normal("y", op(a[None]), 0.05, observed=[2.0, 2.0])

    result = px.calibrate(
        lambda x: [x[0]] * 2,
        {"a": (0, 6)},
        model=model,
        posterior_predictive=True,
        random_seed=0,
        progress=False,
    )
    assert result.idata.constant_data["a0"] == 2.5
    assert result.idata.posterior_predictive["y"].std() == pytest.approx(0.05 * 1.5**0.5, rel=0.1)
