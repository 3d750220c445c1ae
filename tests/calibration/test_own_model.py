"""Whatever depends on the Op in a user's model is checked, named as unchecked, or refused."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ext as px
from benchmarks.problems import T
from tests.calibration.test_calibrate import (
    BOUNDS,
    GRID,
    LOG_LIKELIHOOD,
    LOG_PRIOR,
    OBSERVED,
    SIGMA,
    assert_matches_quadrature,
    decay,
)


def calibrate(model, simulator=decay, bounds=BOUNDS):
    return px.calibrate(simulator, bounds, model=model, runs=400, random_seed=0, sampler="smc")


def uniform(bounds=BOUNDS):
    return [pm.Uniform(name, *limits) for name, limits in bounds.items()]


def test_a_latent_variable_is_refused_by_name_and_the_suggested_form_is_right():
    def centred(op):
        pm.Normal("y", pm.Normal("true", op(uniform()), 0.04), 0.03, observed=OBSERVED)

    def shifted(op):
        outputs = op(uniform())
        pm.Normal("direct", outputs[2:], SIGMA, observed=OBSERVED[2:])
        pm.Normal("y", outputs[:2] + 0.04 * pm.Normal("offset", shape=2), 0.03, observed=OBSERVED[:2])

    with pytest.raises(ValueError, match="'true' depends on the Op"):
        calibrate(centred)
    assert_matches_quadrature(calibrate(shifted))


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_imputed_gaps_follow_the_fitted_curve():
    gaps = np.isin(np.arange(len(T)), [1, 4, 9])
    result = calibrate(
        lambda op: pm.Normal("y", op(uniform()), SIGMA, observed=np.where(gaps, np.nan, OBSERVED))
    )
    log_density = stats.norm.logpdf(OBSERVED, decay(GRID), SIGMA)[:, ~gaps].sum(axis=1) + LOG_PRIOR
    assert_matches_quadrature(result, log_density)
    filled = result.idata.posterior["y"].to_numpy().reshape(-1, len(T))[:, gaps]
    np.testing.assert_allclose(
        filled.mean(0), np.average(decay(GRID), 0, np.exp(log_density))[gaps], atol=0.005
    )
    assert np.all(filled.std(0) > SIGMA) and result.check.warnings == ()


def test_a_lone_nan_from_the_first_run_says_nothing_of_the_number_of_outputs():
    def simulator(x):
        calls.append(x)
        return decay(x) if len(calls) > 1 else np.nan

    calls = []
    with pytest.warns(px.CalibrationWarning, match=r"1 of .* returned NaN"):
        result = calibrate(lambda op: pm.Normal("y", op(uniform()), SIGMA, observed=OBSERVED), simulator)
    assert_matches_quadrature(result)


def labelled(op):
    pm.modelcontext(None).add_coord("parameter", ["k", "a"])
    return op(pm.Uniform("theta", 0.1, 4, dims="parameter"))


@pytest.mark.parametrize(
    "mean",
    [
        lambda op: op(uniform()[::-1]),
        lambda op: op([pm.Deterministic("k", pm.math.exp(pm.Normal("log_k"))), pm.Uniform("a", 0, 4)]),
        labelled,
    ],
    ids=["variables", "derived", "labelled"],
)
def test_parameters_in_another_order_are_refused_with_both(mean):
    with pytest.raises(ValueError, match=r"in the order k, a, but .* bounds, a, k"):
        calibrate(lambda op: pm.Normal("y", mean(op), SIGMA, observed=OBSERVED))


def test_a_forecast_is_accurate_or_named():
    t = np.append(np.linspace(0, 4, 20), [20, np.nan])
    observed = 2 * np.exp(0.26 * t[:20]) + np.random.default_rng(0).normal(0, 0.05, 20)
    bounds = {"a": (0, 5), "k": (0.01, 1)}

    def model(op):
        a, k = uniform(bounds)
        pm.Normal("y", op([a, k])[:20], 0.05, observed=observed)
        for name, value in {
            "now": op([a, k])[19],
            "later": op([a, k])[20],
            "doubled": op([a, 2 * k])[5],
        }.items():
            pm.Deterministic(name, value)

    with pytest.warns(px.CalibrationWarning):
        result = calibrate(
            model, lambda x: x[0] * np.exp(x[1] * t) * (1 + (t > 4) * np.sin(900 * x[1])), bounds
        )
    doubled, later = result.check.warnings
    assert doubled.startswith("doubled is not checked") and later.startswith(
        "The draws of later are not accurate"
    )
    draws = result.idata.posterior
    assert result.check.trusted and np.allclose(draws["now"], draws["a"] * np.exp(4 * draws["k"]), atol=0.005)


def test_counts_whose_expectation_is_exactly_zero():
    t, bounds = np.arange(20.0), {"rate": (0.1, 20), "start": (0, 15)}

    def onset(x):
        return x[..., :1] * np.maximum(t - x[..., 1:], 0)

    counts = np.random.default_rng(0).poisson(onset(np.array([4, 6.4])))
    result = calibrate(lambda op: pm.Poisson("y", op(uniform(bounds)), observed=counts), onset, bounds)
    grid = np.stack(np.meshgrid(np.linspace(2.5, 6, 200), np.linspace(3, 9, 300)), axis=-1).reshape(-1, 2)
    weights = np.exp(stats.poisson.logpmf(counts, onset(grid)).sum(axis=1))
    mean = np.average(grid, 0, weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, 0, weights))
    draws = np.array([np.ravel(result.idata.posterior[name]) for name in bounds])
    assert result.check.trusted and np.all(np.abs(draws.mean(1) - mean) < 0.15 * sd)
    np.testing.assert_allclose(draws.std(1), sd, rtol=0.15)


def test_the_evidence_is_that_of_the_prior_as_the_bounds_cut_it():
    result = calibrate(
        lambda op: pm.Normal("y", op([pm.Normal(n, 2, 10) for n in BOUNDS]), SIGMA, observed=OBSERVED)
    )
    masses = [np.diff(stats.norm.cdf(limits, 2, 10))[0] for limits in BOUNDS.values()]
    log_density = LOG_LIKELIHOOD + stats.norm.logpdf(GRID, 2, 10).sum(axis=1) - np.log(masses).sum()
    assert_matches_quadrature(result, log_density)
    gain = np.average(LOG_LIKELIHOOD, weights=np.exp(log_density)) - np.log(np.exp(log_density).mean() * 0.6)
    assert result.information_gain == pytest.approx(gain, abs=0.15)


def test_no_run_is_made_where_a_constraint_makes_the_prior_zero():
    bounds, observed = dict.fromkeys("abcd", (0, 1)), np.array([0.2, 0.42, 0.45, 0.8])

    def model(op):
        x = pm.math.stack(uniform(bounds))
        pm.Potential("order", pm.math.switch((x[1:] > x[:-1]).all(), 0, -np.inf))
        pm.Normal("y", op(x), 0.03, observed=observed)

    result = calibrate(model, lambda x: x if np.all(np.diff(x) > 0) else None, bounds)
    assert result.check.trusted and not result.runs["failed"].any()
    # The ordered prior has the density 4!, and the likelihood keeps the share of its mass in which c > b.
    assert result.log_evidence == pytest.approx(np.log(24 * stats.norm.cdf(0.5**0.5)), abs=0.15)
