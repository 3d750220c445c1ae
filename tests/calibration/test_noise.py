"""A simulator with noise of its own gives the posterior of its mean outputs."""

import re

import numpy as np
import pytest
from scipy import stats

import pymc_ext as px
from benchmarks.problems import T
from pymc_ext.calibration.check.replicates import _lack_of_fit
from pymc_ext.calibration.refinement import TemperedModes
from tests.calibration.test_calibrate import (
    BOUNDS,
    GRID,
    LOG_LIKELIHOOD,
    LOG_PRIOR,
    OBSERVED,
    SIGMA,
    calibrate,
    decay,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")


def noise_at(x):
    """It depends on every digit of the point, so that a job can be repeated."""
    return np.random.default_rng(np.frombuffer(np.ascontiguousarray(x), np.uint32)).standard_normal(len(T))


def noisy(share):
    return lambda x: decay(x) + share * SIGMA * noise_at(x)


def errors(result):
    weights = np.exp(LOG_LIKELIHOOD - LOG_LIKELIHOOD.max())
    mean = np.average(GRID, 0, weights)
    sd = np.sqrt(np.average((GRID - mean) ** 2, 0, weights))
    draws = np.array([np.ravel(result.idata.posterior[name]) for name in "ak"])
    return np.max(np.abs(draws.mean(axis=1) - mean) / sd), np.max(np.abs(draws.std(axis=1) / sd - 1))


def assert_exact(result):
    """The check's own limits, and the Monte Carlo error of the draws."""
    mean_error, sd_error = errors(result)
    assert result.check.trusted, result.check.reason
    assert mean_error < 0.3 and sd_error < 0.15


def test_the_noise_is_measured_and_averaged_out(tmp_path):
    result = calibrate(noisy(0.5), runs=5000)
    assert_exact(result)
    assert float(re.search(r"noise of ([\d.]+) times", result.check.reason)[1]) == pytest.approx(
        0.5, abs=0.05
    )
    evidence = np.log(np.exp(LOG_LIKELIHOOD + LOG_PRIOR).mean() * 0.6)
    assert abs(result.log_evidence - evidence) < 5 * result.log_evidence_error < 2.5
    # A single run misfits by the noise of the data and its own, but the mean outputs do not.
    assert not result.check.warnings
    checked = result.runs["x"].to_numpy()[-result.check.draws :]
    np.testing.assert_allclose(checked[::2], checked[1::2], rtol=1e-12)
    assert not set(checked[:, 0]) & set(result.surrogate.X_train_[:, 0])
    mean, sd = result.surrogate.predict([[2.0, 2.0]], return_std=True)
    assert np.abs(mean - decay(np.array([2.0, 2.0]))).max() < 0.25 * SIGMA and 0 < sd.min() < 0.5 * SIGMA
    result.save(tmp_path)
    assert px.load_result(tmp_path).check.reason == result.check.reason


def test_a_forecast_is_said_to_hold_the_noise():
    result = calibrate(
        lambda x: x[2] * noisy(0.3)(x[:2]),
        BOUNDS | {"gain": 1},
        runs=500,
        forecasts=[{"name": "loud", "set": {"gain": 2}}],
    )
    assert any("noise is not averaged out of forecasts" in text for text in result.check.warnings)


def test_an_unknown_sigma_is_that_of_the_data_alone():
    result = calibrate(noisy(0.7), sigma=None, runs=6000)
    residuals = OBSERVED - decay(GRID[np.argmax(LOG_LIKELIHOOD)])
    expected = np.sqrt(residuals @ residuals / (len(T) - 2))
    # With the simulator's noise in it, it would be over a fifth larger.
    assert np.median(result.idata.posterior["sigma"]) == pytest.approx(expected, rel=0.08)


def test_errors_in_the_logarithm_are_about_the_mean_output_and_not_its_mean_logarithm():
    sigma, spread = 0.3, 0.28
    observed = decay(np.array([2.0, 2.0])) * np.exp(sigma * np.random.default_rng(0).standard_normal(len(T)))
    result = px.calibrate(
        lambda x: decay(x) * np.exp(spread * noise_at(x) - spread**2 / 2),
        BOUNDS,
        data=[{"observed": observed, "sigma": sigma, "transform": "log"}],
        runs=9000,
        random_seed=0,
    )
    x = np.stack(np.meshgrid(np.linspace(1, 4, 301), np.linspace(1, 3, 301)), axis=-1).reshape(-1, 2)
    weights = np.exp(stats.norm.logpdf(np.log(observed), np.log(decay(x)), sigma).sum(axis=1))
    # The level of the curve is known to 0.055, and the mean logarithm lies 0.04 lower.
    draws = np.column_stack([np.ravel(result.idata.posterior[name]) for name in "ak"])
    levels = [np.log(decay(own)).mean(axis=1) for own in (draws, x)]
    assert levels[0].mean() == pytest.approx(np.average(levels[1], weights=weights), abs=0.018)


def test_a_short_budget_says_what_is_needed_and_a_larger_one_goes_on():
    short = calibrate(noisy(1.0), runs=450)
    assert not short.check.trusted and re.search(r"It would take about [\d,]+ runs", short.check.reason)
    result = calibrate(noisy(1.0), runs=8000, previous=short)
    assert_exact(result)
    np.testing.assert_array_equal(result.runs["x"][: short.runs.sizes["run"]], short.runs["x"])


def test_a_job_that_is_opened_again_and_again_ends_alike(tmp_path):
    simulator, told, so_far = noisy(0.3), 0, []
    arguments = {"runs": 1500, "random_seed": 0, "store": tmp_path / "runs.sqlite"}
    while not (job := px.Calibration(BOUNDS, OBSERVED, SIGMA, **arguments)).done:
        if told > 100:
            so_far.append(job.result().check.trusted)
        goal = told + 60
        while told < goal and (calls := job.ask(1000)):
            for call in calls:
                job.tell(call.id, simulator(call.x))
            told += len(calls)
    straight = calibrate(simulator, runs=1500)
    np.testing.assert_array_equal(job.result().idata.posterior["a"], straight.idata.posterior["a"])
    assert so_far and not any(so_far)


def test_the_check_sees_a_surrogate_that_is_off_by_less_than_the_noise(monkeypatch):
    def biased(self):
        """The fit takes every output for 0.15 σ higher, which moves the posterior by over a quarter of its sd."""
        bias, self.bias = self.bias, self.bias + 0.15 * SIGMA
        fit(self)
        self.bias = bias

    fit = TemperedModes.fit
    monkeypatch.setattr(TemperedModes, "fit", biased)
    result = calibrate(noisy(0.4), runs=900)
    assert errors(result)[0] > 0.25 and not result.check.trusted and result.check.mean_shift > 0.2


def test_roughness_that_replicates_share_is_not_taken_for_noise():
    result = calibrate(lambda x: noisy(0.3)(x) + 0.5 * SIGMA * noise_at(np.round(x, 6)), runs=900)
    assert not result.check.trusted and "mean outputs are too rough" in result.check.reason


@pytest.mark.parametrize("seed", range(3))
def test_lack_of_fit_is_found_between_near_pairs_and_not_in_noise_alone(seed):
    rng, x = np.random.default_rng(seed), np.linspace(-9, 9, 600)
    basis = np.vander(x, 3)
    hat = basis @ np.linalg.pinv(basis)
    near = np.exp(-((x - x[:, None]) ** 2) - (x**2 + x[:, None] ** 2) / 4) * ~np.eye(len(x), dtype=bool)
    means, halves = rng.standard_normal((2, len(x), 20)) * np.linspace(0.3, 1, 20)
    bump = np.exp(-(x[:, None] ** 2)) * np.full(20, 0.4)
    found = [_lack_of_fit(own - hat @ own, halves, hat, near) for own in (means, means + bump)]
    assert found[0] == 0 and 0.3 < found[1] < np.linalg.norm(bump[300])


def test_with_exact_draws_the_noise_is_named_before_the_budget_is_spent():
    result = calibrate(noisy(0.6), runs=1500, exact=200)
    reason = result.check.reason
    assert not result.check.trusted and "Raise runs" not in reason and result.runs.sizes["run"] < 900
    assert float(re.search(r"one point show noise of ([\d.]+)", reason)[1]) == pytest.approx(0.6, abs=0.3)
