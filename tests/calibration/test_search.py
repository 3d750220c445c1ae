"""The search on its own: descents, profiles, the scheduler, and the evidence of the starts."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares, minimize

from benchmarks.problems import T
from pcksurrogate.simulators.runner import Runner
from pcksurrogate.space.domain import Domain
from pymc_ext.calibration.ledger import Ledger
from pymc_ext.calibration.search.descent import CONVERGED, Descent, box_step
from pymc_ext.calibration.search.landscape import Landscape
from pymc_ext.calibration.search.multistart import Search
from pymc_ext.calibration.search.optima import unseen_share
from pymc_ext.calibration.search.profiles import Profile
from pymc_ext.calibration.search.schedule import run_tasks
from pymc_ext.calibration.search.starts import Candidates
from pymc_ext.calibration.target import Target
from pymc_ext.calibration.verdict.check import search_doubts
from pymc_ext.model import Observations, Parameters
from pymc_ext.model.standard import standard_model

DOMAIN, SIGMA = Domain.from_bounds(dict.fromkeys("abc", (0, 1))), 0.01
NOISE = np.random.default_rng(0).normal(0, SIGMA, len(T))


def growth(x):
    return 3 * x[0] / (1 + np.exp(-20 * x[1] * (T - x[2])))


OBSERVED = growth([0.6, 0.5, 0.4]) + NOISE


def landscape_of(observed, sigma=SIGMA, builder=None):
    builder = builder or partial(
        standard_model, parameters=Parameters(DOMAIN), data=Observations.read(observed, sigma)
    )
    target = Target.around_stand_in(builder, DOMAIN, len(T), scalar=False)
    landscape = Landscape(target, target.draw_prior(np.random.default_rng(0)).points)
    landscape.scale = np.full(len(T), SIGMA)
    return landscape


def carry_out(task, simulator):
    waiting = [task]
    assert run_tasks(
        lambda: waiting.pop() if waiting else None, lambda unit: np.array([*map(simulator, unit)]), 4
    )


def descend(landscape, simulator):
    start = np.array([0.2, 0.15, 0.8])
    descent = Descent(landscape, landscape.point(landscape.locate(start), simulator(start)))
    carry_out(descent.run(lambda _: 0.05), simulator)
    carry_out(descent.differentiate(), simulator)
    return descent


def search(simulator, observed, runs, seed=0):
    ledger = Ledger(Runner(simulator, DOMAIN, runs))
    candidates = Candidates(landscape_of(observed), ledger.table(), np.random.default_rng(seed))
    return Search(candidates, partial(ledger.run_units, kept=0), 4).run(ledger.table)


def scipys_fit():
    return least_squares(lambda x: (growth(x) - OBSERVED) / SIGMA, [0.6, 0.5, 0.4])


@pytest.mark.parametrize("digits", [15, 3], ids=["exact outputs", "printed outputs"])
@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_a_descent_finds_scipys_fit(digits, sigma):
    fit, point = scipys_fit(), descend(landscape_of(OBSERVED, sigma), lambda x: growth(x).round(digits)).point
    assert 0.5 * np.sum((fit.jac @ (point.unit - fit.x)) ** 2) < CONVERGED


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_a_descent_gives_scipys_covariance(sigma):
    fit, site = scipys_fit(), descend(landscape_of(OBSERVED, sigma), growth).site
    sds = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac))) * (1 if sigma else np.std(fit.fun))
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(site.model.curvature))), sds, rtol=0.02)


def test_a_descent_follows_the_users_likelihood_past_an_outlier():
    observed = OBSERVED + 2 * (np.arange(len(T)) == 25)

    def model(op):
        pm.StudentT("y", 3, mu=op(pm.Uniform("x", 0, 1, shape=3)), sigma=SIGMA, observed=observed)

    def cost(x):
        return 2 * np.sum(np.log1p(((growth(x) - observed) / SIGMA) ** 2 / 3))

    found = descend(landscape_of(None, builder=model), growth).point.unit
    assert cost(found) < minimize(cost, [0.6, 0.5, 0.4], method="Nelder-Mead").fun + 0.2


def test_a_profile_follows_a_curved_ridge_to_the_bound():
    def simulator(x):
        return (x[1] - x[0] ** 2) * np.cos(3 * T) + x[2] * T

    landscape = landscape_of(simulator([0.5, 0.25, 0.5]))
    profile = Profile.to_bound(landscape, descend(landscape, simulator).site, 0, 1)
    while profile.goes_on(profile.sites[0].point.value - 10):
        carry_out(profile.advance(), simulator)
    a, b, _ = np.transpose([site.point.unit for site in profile.sites])
    assert profile.at_end and a[-1] > 0.95
    np.testing.assert_allclose(b, a**2, atol=0.008)


@pytest.mark.parametrize("seed", range(3))
def test_mirror_images_are_two_modes(seed):
    def simulator(x):
        return np.exp(-8 * x[0] * T) + np.exp(-8 * x[1] * T) + x[2] * T

    findings = search(simulator, simulator([0.15, 0.8, 0.5]) + NOISE, 600, seed)
    first, second = (sites[0].point.unit for sites in findings.sites)
    assert findings.evidence.finished and abs(first[0] - first[1]) > 0.5
    np.testing.assert_allclose(first, second[[1, 0, 2]], atol=0.03)


def test_starts_that_keep_finding_new_optima_are_not_enough():
    def simulator(x):
        return np.sin(40 * x) @ np.sin(np.outer([4, 8, 12], T)) + 0.002 * x @ np.cos(np.outer([5, 9, 13], T))

    evidence = search(simulator, simulator(np.full(3, 0.475)), 400).evidence
    assert not evidence.finished and sum(optimum["starts"] for optimum in evidence.optima) == evidence.starts
    assert "keep finding new optima" in search_doubts(evidence)[0]


def test_the_unseen_share_is_what_simulated_searches_leave_unseen():
    """Boender and Rinnooy Kan's prior: any number of basins, with any sizes."""
    rng, unseen = np.random.default_rng(0), []
    for _ in range(30_000):
        sizes = rng.dirichlet(np.ones(rng.integers(1, 15)))
        reached = rng.multinomial(8, sizes) > 0
        if reached.sum() == 2:
            unseen.append(sizes[~reached].sum())
    assert unseen_share([5, 3]) == pytest.approx(np.mean(unseen), rel=0.1)


@given(st.integers(0, 10**6))
def test_no_point_of_the_box_beats_the_step(seed):
    rng = np.random.default_rng(seed)
    root, gradient, low, high = rng.normal(size=(4, 4)), rng.normal(size=4), -rng.random(4), rng.random(4)
    step = box_step(gradient, root @ root.T, low, high)
    points = np.vstack([step, np.clip(step + 0.05 * rng.normal(size=(300, 4)), low, high)])
    gains = points @ gradient - 0.5 * np.sum((points @ root) ** 2, axis=1)
    assert np.all((low - 1e-12 <= step) & (step <= high + 1e-12)) and gains[0] >= gains.max() - 1e-9


@given(st.lists(st.lists(st.integers(1, 9), max_size=4), max_size=5), st.integers(1, 8))
def test_tasks_share_batches_and_each_gets_its_own_outputs(requests, width):
    rng, batches, answered = np.random.default_rng(0), [], []

    def task(sizes):
        for size in sizes:
            points = rng.random((size, 2))
            answered.append(np.array_equal((yield points), -points))

    def evaluate(points):
        batches.append(len(points))
        return -points

    tasks = iter(map(task, requests))
    assert run_tasks(lambda: next(tasks, None), evaluate, width)
    assert answered == [True] * sum(map(len, requests))
    assert sum(batches) == sum(map(sum, requests)) and max(batches, default=0) <= width
