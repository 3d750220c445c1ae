"""DRAM recovers known distributions, and keeps PyMC's contract for a step."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import threadpoolctl
from hypothesis import given, strategies as st
from numba import njit
from pytensor.graph.op import Op
from scipy import stats

import pymc_ext as px
from pymc_ext import compat
from pymc_ext.samplers.dram import adaptation, chain

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
COVARIANCE = 0.9 + 0.1 * np.eye(3)
SCALES = np.array([1e-3, 1.0, 1e3])


def sample(step, draws=2000, tune=500, chains=2, **options):
    return pm.sample(draws, tune=tune, chains=chains, step=step, **QUIET | options)


def errors_off(values, expected):
    """How many Monte Carlo standard errors the mean of (chain, draw) values lies from `expected`."""
    values = np.asarray(values, dtype=float)
    return abs(values.mean() - expected) / values.std() * np.sqrt(compat.mixing(values)[1])


@njit
def standard_normal(x):
    return ((-0.5 * x[0] ** 2,),)


class BlackBox(Op):
    """A standard normal log-density that only Python can evaluate, and that counts its calls."""

    itypes, otypes, calls = (pt.dscalar,), (pt.dscalar,), 0

    def perform(self, node, inputs, outputs):
        BlackBox.calls += 1
        outputs[0][0] = np.array(stats.norm.logpdf(inputs[0]))


@pytest.fixture(scope="module")
def normal():
    with pm.Model() as model:
        pm.Normal("x")
    return model


def test_correlated_skewed_bounded_and_curved_targets_are_recovered():
    with pm.Model():
        pm.MvNormal("correlated", np.zeros(3), COVARIANCE * np.outer(SCALES, SCALES))
        pm.Gamma("skewed", 2, 1, default_transform=None)
        pm.Beta("bounded", 0.7, 2)
        pm.Normal("curved", pm.Normal("along") ** 2 / 2, 0.5)
        idata = sample(px.DRAM(), 4000)
    draws = {name: idata.posterior[name].to_numpy() for name in idata.posterior.data_vars}
    white = draws["correlated"] / SCALES @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    uniform = [
        *stats.norm.cdf(np.moveaxis(white, -1, 0)),
        stats.gamma(2).cdf(draws["skewed"]),
        stats.beta(0.7, 2).cdf(draws["bounded"]),
        stats.norm.cdf(draws["along"]),
        stats.norm.cdf(draws["curved"], draws["along"] ** 2 / 2, 0.5),
    ]
    for values in uniform:
        assert compat.mixing(values)[1] > 1500
        assert all(errors_off(values < level, level) < 4 for level in (0.05, 0.3, 0.5, 0.7, 0.95))
    statistics = idata.sample_stats
    assert np.all(statistics["steps"] == 35)
    assert 0.1 < statistics["accept_first"].mean() < 0.4 < statistics["accept_second"].mean() < 0.8


def error_of_the_variance(advance):
    """On a standard normal, with a first proposal ten times too wide, so that the second stage does the work."""
    draws, counts = np.empty((400_000, 1)), np.zeros((400_000, chain.STATISTICS))
    proposal, rng = adaptation.new_proposal(np.array([[100.0]]), 0), np.random.default_rng(0)
    advance(standard_normal, (), np.zeros(1), 0.0, proposal, 0.2, adaptation.FROZEN, 8, rng, draws, counts)
    assert counts[:, chain.SECOND_ACCEPTED].sum() > 3 * counts[:, chain.FIRST_ACCEPTED].sum()
    return errors_off(draws.T**2, 1.0)


def test_the_second_stage_keeps_the_variance_and_would_not_without_its_correction(monkeypatch):
    assert error_of_the_variance(njit(chain.advance.py_func)) < 3
    uncorrected = njit(lambda current, first, second, forward, backward: second - current)
    monkeypatch.setattr(chain, "second_stage_log_ratio", uncorrected)
    assert error_of_the_variance(njit(chain.advance.py_func)) > 5


@given(*[st.floats(-3, 3)] * 3)
def test_the_second_stage_is_in_detailed_balance(x, first, second):
    def flow(start, end):
        here, rejected, there = stats.norm.logpdf([start, first, end])
        if rejected >= here:
            return 0.0
        ratio = chain.second_stage_log_ratio(here, rejected, there, (first - start) ** 2, (first - end) ** 2)
        return (
            np.exp(here) * stats.norm.pdf(first - start) * -np.expm1(rejected - here) * np.exp(min(ratio, 0))
        )

    assert flow(x, second) == pytest.approx(flow(second, x), abs=1e-14)


def test_the_recursive_covariance_matches_numpy():
    states = np.random.default_rng(0).multivariate_normal([5, 0, -5], COVARIANCE, 2000)
    proposal = adaptation.new_proposal(np.eye(3), 2000)
    for x in states:
        adaptation.observe(proposal, x, 1, adaptation.COVARIANCE)
    np.testing.assert_allclose(proposal.factor @ proposal.factor.T, 2.4**2 / 3 * np.cov(states.T), rtol=0.01)


def test_a_flat_target_keeps_its_mass_at_the_edges():
    with pm.Model():
        pm.Uniform("x", 0, 1, default_transform=None)
        x = sample(px.DRAM(initial_covariance=0.25), 6000, 0).posterior["x"]
    assert errors_off(x < 0.1, 0.1) < 3.5 and errors_off(x > 0.9, 0.1) < 3.5


def test_a_black_box_runs_the_same_algorithm_at_one_step_a_draw(normal):
    with pm.Model():
        pm.Potential("density", BlackBox()(pm.Flat("x")))
        step, BlackBox.calls = px.DRAM(initial_covariance=4.0), 0
        boxed = sample(step, 500, 0, 1)
    assert np.all(boxed.sample_stats["steps"] == 1)
    assert 0 <= BlackBox.calls - boxed.sample_stats["evaluations"].sum() < 10
    compiled = sample(
        px.DRAM(model=normal, initial_covariance=4.0, steps_per_draw=1), 500, 0, 1, model=normal
    )
    np.testing.assert_allclose(boxed.posterior["x"], compiled.posterior["x"], atol=1e-12)


def test_cores_do_not_change_the_draws_and_chains_share_no_tuning(normal):
    step = px.DRAM(model=normal)
    one, two = (sample(step, 120, 130, 2, model=normal, cores=cores).posterior["x"] for cores in (1, 2))
    assert np.array_equal(one, two) and not np.array_equal(one[0], one[1])


@pytest.mark.parametrize(
    "options", [{}, {"keep_adapting": True}, {"keep_adapting": True, "adapt_after": 10**6}]
)
def test_the_proposal_changes_after_tuning_only_on_request(normal, options):
    step, factors = px.DRAM(model=normal, **options), []
    sample(step, 300, 75, 1, model=normal, callback=lambda **_: factors.append(step._proposal.factor.item()))
    assert (len(set(factors[74:])) > 1) == (options == {"keep_adapting": True})


def test_no_tuning_from_a_start_at_zero_still_mixes():
    with pm.Model():
        pm.Normal("x", 0, SCALES)
        x = sample(px.DRAM(), 1000, 0).posterior["x"]
    np.testing.assert_allclose(x.std(["chain", "draw"]), SCALES, rtol=0.1)


def test_a_hopeless_first_proposal_recovers_or_says_so(normal):
    x = sample(px.DRAM(model=normal, initial_covariance=1e20), model=normal).posterior["x"]
    assert errors_off(x**2, 1) < 3.5
    with pytest.warns(px.CalibrationWarning, match="accepted no move"):
        sample(px.DRAM(model=normal, initial_covariance=1e20, adapt_after=10**6), 10, 20, 1, model=normal)


def test_a_start_of_zero_density_recovers_or_says_why_not():
    with pm.Model() as model:
        lowest = pm.Data("lowest", 3.0)
        pm.Potential("wall", pt.switch(pm.Normal("x", 4) > lowest, 0.0, -np.inf))
        step = px.DRAM(rng=0)
        assert step.step({"x": np.array(0.0)})[1][0]["steps"] == 5
        point = {"x": np.array(0.0)}
        for _ in range(100):
            point, _ = step.step(point)
        assert 3 < point["x"] < 9
        model.set_data("lowest", np.inf)
        step.stop_tuning()
        with pytest.raises(pm.exceptions.SamplingError, match="no point of positive density"):
            step.step({"x": np.array(0.0)})


def test_nan_is_impossible_and_reported_and_does_not_collapse_smc():
    with pm.Model() as model:
        x = pm.Uniform("x", 0, 1)
        pm.Potential("likelihood", pt.switch(x > 0.95, np.nan, pt.log(x)))
        with pytest.warns(px.CalibrationWarning, match="NaN"):
            assert sample(px.DRAM(), 200).sample_stats["nan_proposals"].sum() > 0
    with pytest.warns(px.CalibrationWarning, match="NaN"):
        table = px.compare_samplers(model, ["dram", "smc"], chains=2)
    for idata in table.attrs["idata"].values():
        x = idata.posterior["x"].to_numpy()
        assert x.max() <= 0.95 and len(np.unique(x)) > 1000
        assert x.mean() == pytest.approx(0.95 * 2 / 3, abs=0.025)


def test_beside_nuts_it_never_uses_a_stale_density():
    with pm.Model():
        a = pm.Normal("a")
        b = pm.Normal("b", 0.8 * a, 0.6)
        idata = sample([px.DRAM([b], steps_per_draw=1), pm.NUTS([a])], 4000, progressbar=True)
    a, b = idata.posterior["a"], idata.posterior["b"]
    assert errors_off(a * b, 0.8) < 3.5 and errors_off(b**2, 1) < 3.5


def test_parallel_chains_use_no_more_blas_threads_than_cores():
    class Threads(BlackBox):
        def perform(self, node, inputs, outputs):
            pools = [
                pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"
            ]
            outputs[0][0] = np.array(-float(max(pools)))

    # The suite itself runs on one thread, which would hide the fault.
    with threadpoolctl.threadpool_limits(4, "blas"), pm.Model() as model:
        pm.Potential("threads", Threads()(pm.Flat("x")))
        step = px.DRAM(initial_covariance=1.0)
        assert step.step(model.initial_point())[1][0]["lp"] == -4
        idata = sample(step, 3, 0, cores=2)
    assert np.all(idata.sample_stats["lp"] == -1)


@pytest.mark.parametrize("compiled", [True, False])
def test_new_data_between_two_steps_count_at_once(compiled):
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", 0.0), 1)
        step, point = px.DRAM(compiled=compiled, rng=0), model.initial_point()
        for _ in range(20):
            point, _ = step.step(point)
        pm.set_data({"centre": 50.0})
        for _ in range(300):
            point, (figures,) = step.step(point)
            assert figures["lp"] == pytest.approx(-0.5 * (point["x"] - 50) ** 2 - 0.5 * np.log(2 * np.pi))
    assert abs(point["x"] - 50) < 4


def test_it_is_registered_but_takes_nothing_from_nuts(normal):
    script = "import pymc_ext, pymc; print([step.__name__ for step in pymc.step_methods.STEP_METHODS])"
    assert b"'DRAM'" in subprocess.check_output([sys.executable, "-c", script])
    assert px.DRAM in pm.step_methods.STEP_METHODS
    assert list(pm.sampling.mcmc.assign_step_methods(normal)[1]) == [pm.NUTS]


@pytest.mark.parametrize(
    "option",
    [{"steps_per_draw": 0}, {"initial_covariance": -1}, {"initial_covariance": [1, 1]}, {"adapt_after": 0.5}],
)
def test_a_bad_setting_is_named(normal, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        px.DRAM(model=normal, **option)
