"""Simulators and data that do not quite meet, and what the result says about them."""

import itertools

import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import stats

import pymc_ext as px
from benchmarks.problems import T
from pymc_ext import compat
from pymc_ext.calibration.limits import most_pareto_k
from pymc_ext.calibration.result.misfit import residual_cautions
from pymc_ext.calibration.result.parameters import parameter_cautions
from pymc_ext.diagnostics import estimates
from pymc_ext.model import Observations, Parameters
from tests.calibration.test_calibrate import (
    BOUNDS,
    GRID,
    LOG_LIKELIHOOD,
    LOG_PRIOR,
    OBSERVED,
    assert_matches_quadrature,
    calibrate,
    decay,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")


def test_labelled_outputs_data_and_errors_are_aligned():
    labels = [f"t{i}" for i in range(len(T))]
    sigma = pd.Series(np.linspace(0.04, 0.06, len(T)), labels)
    result = calibrate(
        lambda x: pd.Series(decay(x), labels), BOUNDS, pd.Series(OBSERVED, labels)[::-1], sigma
    )
    assert_matches_quadrature(result, stats.norm.logpdf(OBSERVED, decay(GRID), sigma).sum(axis=1) + LOG_PRIOR)


@pytest.mark.parametrize("flag", [1e99, 1e300])
def test_huge_outputs_as_a_flag_for_failure(flag):
    assert_matches_quadrature(calibrate(lambda x: decay(x) if x[1] < 3 else np.full(len(T), flag)))


def test_huge_outputs_in_most_of_the_box():
    bounds = {"a": (0, 4), "k": (-400 / T.max(), 5)}
    assert_matches_quadrature(
        calibrate(bounds=bounds, runs=600), LOG_LIKELIHOOD - np.log(4 * np.ptp(bounds["k"]))
    )


def test_outputs_at_gaps_need_not_be_numbers_and_inaccurate_ones_are_named(tmp_path):
    def simulator(x):
        return np.append(decay(x), [np.nan, np.sin(300 * x[1])])

    for _ in range(2):
        result = calibrate(
            simulator, observed=np.append(OBSERVED, [np.nan] * 2), store=tmp_path / "runs.sqlite"
        )
    assert_matches_quadrature(result)
    assert not result.runs["failed"].any() and np.isnan(result.runs["y"][:, -2]).all()
    assert f"not accurate for output {len(T) + 1} (" in " ".join(result.check.warnings)


def test_an_outage_changes_nothing_once_the_job_has_resumed(tmp_path):
    def simulator(x):
        calls.append(x)
        return decay(x) if len(calls) <= limit[0] else None

    calls, limit = [], [30]
    with pytest.raises(RuntimeError, match="where it worked before"):
        calibrate(simulator, store=tmp_path / "runs.sqlite")
    limit[0] = np.inf
    resumed, undisturbed = calibrate(simulator, store=tmp_path / "runs.sqlite"), calibrate()
    assert np.array_equal(resumed.idata.posterior["k"], undisturbed.idata.posterior["k"])


@pytest.mark.example
def test_scattered_failures_widen_the_evidences_error():
    # Every third call fails, so that the check's share is no matter of luck.
    works = itertools.cycle([True, True, False])
    result = calibrate(lambda x: decay(x) if next(works) else None, runs=600, sampler="smc")
    share = result.check.failed / result.check.draws
    assert share > 0.1 and result.log_evidence_error >= -np.log(1 - share)


def test_single_precision_as_the_users_default():
    with pytensor.config.change_flags(floatX="float32"):
        result = calibrate(bounds={"a": (0, 4), "k": (0.1, 5, "log")})
        assert px.calibration_model(result.surrogate, OBSERVED)["k"].dtype == "float64"
    assert_matches_quadrature(result, LOG_LIKELIHOOD - np.log(4 * GRID[:, 1] * np.log(50)))


def test_a_product_of_two_parameters_is_all_that_is_identified():
    result = calibrate(lambda x: decay(np.array([x.prod(), 2])), {"a": (0.1, 10), "b": (0.1, 10)}, runs=400)
    (warning,) = result.check.warnings
    assert "fix only a combination of a, b" in warning


def cautions(observed, fitted, sigma=None, columns=()):
    parts = [Observations.read(part, sigma).series[0] for part in np.split(observed, len(columns) or 1)]
    data = Observations.named(parts, columns or [""])
    errors = data.split(observed - fitted)
    noise = {
        series.sigma_name: np.sqrt(np.mean(own**2)) for series, own in zip(data.series, errors, strict=True)
    }
    return " ".join(residual_cautions(data, fitted, noise, 2))


CURVE = 2 * np.exp(-1.7 * np.linspace(0, 4, 20))
NOISE = np.random.default_rng(0).standard_normal((2, 20))


@pytest.mark.parametrize("sigma", [None, 0.05])
def test_a_loggers_marks_for_gaps_are_named(sigma):
    observed = np.where(np.isin(np.arange(20), [3, 11]), -9999, CURVE + 0.05 * NOISE[0])
    assert "in observation 3 (-9999), 11 (-9999), counting" in cautions(observed, 0 * CURVE, sigma)


def test_errors_of_unequal_size_are_named():
    assert "grows with the fitted value" in cautions(CURVE * (1 + 0.08 * NOISE[0]), CURVE)
    fitted = np.concatenate([350 + CURVE, 0.01 * CURVE])
    observed = fitted + (NOISE * [[2], [0.0004]]).ravel()
    assert "One sigma does not suit" in cautions(observed, fitted)
    assert "One sigma" not in cautions(observed, fitted, columns=("T", "c"))
    fitted = np.tile(CURVE, 2)
    assert "before observation 20" in cautions(fitted + (NOISE * [[0.001], [0.02]]).ravel(), fitted)


@pytest.mark.parametrize("size", [10, 20, 200])
def test_even_noise_seldom_raises_an_alarm(size):
    rng, fitted = np.random.default_rng(0), np.linspace(1, 9, size)
    assert sum(bool(cautions(fitted + 0.1 * rng.standard_normal(size), fitted)) for _ in range(300)) <= 4


def test_a_posterior_at_both_ends_may_be_periodic_but_two_inner_modes_are_not():
    rng, domain = np.random.default_rng(0), Parameters.read({"phase": (0, 2 * np.pi)})
    prior = rng.uniform(0, 2 * np.pi, (4000, 1))
    (warning,) = parameter_cautions(domain, prior, rng.normal(-0.037, 0.03, (4000, 1)) % (2 * np.pi))
    assert "both ends" in warning and "(-3.14159, 3.14159)" in warning
    modes = rng.choice([1.5, 4.7], (4000, 1)) + rng.normal(0, 0.05, (4000, 1))
    assert parameter_cautions(domain, prior, modes) == []


def test_a_value_far_from_zero_is_printed_to_the_place_of_its_sd():
    draws = 2460100.4118 + 0.0015 * stats.norm.ppf(
        np.random.default_rng(0).permutation(np.arange(1, 4001) / 4001)
    )
    assert estimates({"day": draws.reshape(4, -1)}).split()[6:10] == [
        "2460100.4118",
        "0.0015",
        "2460100.4093",
        "2460100.4143",
    ]


def test_paretos_k_has_no_value_for_a_flat_tail_and_a_limit_that_follows_the_draws():
    assert np.isnan(compat.pareto_k(np.append(np.linspace(-1, 0, 70), np.ones(30))))
    assert [most_pareto_k(count) for count in (100, 1000, 10_000)] == pytest.approx([0.5, 2 / 3, 0.7])
