"""DRAM with regions, against closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit

from pymc_ext import compat
from pymc_ext.samplers import Mixture
from pymc_ext.samplers.dram import RegionalDRAM, Regions


@pytest.mark.parametrize(("compiled", "draws"), [(True, 20_000), (False, 4000)])
def test_poor_regions_and_a_lift_still_give_two_modes_and_a_bounded_variable(compiled, draws):
    with pm.Model() as model:
        pm.Beta("share", 2, 5)
        pm.NormalMixture("x", [0.9, 0.1], [-3, 4], [0.2, 0.5])
    covariances = np.array([np.diag([0.01, 0.1]), np.diag([0.1, 0.1]), np.diag([0.05, 0.02])])
    mixture = Mixture(
        np.array([0.3, 0.5, 0.2]), np.array([[0.2, -3.1], [0.4, 4.2], [0.5, -2.8]]), covariances
    )
    lifts = np.array([1, 5, 1.0])
    step = RegionalDRAM(
        Regions.of(mixture, lifts, [True, False]), model=model, steps_per_draw=10, compiled=compiled
    )
    compat.begin_chain(step, np.random.default_rng(0), 100, draws)
    point, points = model.initial_point(0) | {"x": np.array(-3.0)}, []
    for i in range(-100, draws):
        if i == 0:
            step.stop_tuning()
        point = step.step(point)[0]
        points.append([expit(point["share_logodds__"]), point["x"]])
    share, x = (points := np.array(points[100:])).T
    weights, slack = 1 / (lifts @ mixture.shares(points)[0]), draws**-0.5
    assert np.mean(x > 0) == pytest.approx(0.5 / 1.4, abs=4 * slack)
    assert np.average(x > 0, weights=weights) == pytest.approx(0.1, abs=2 * slack)
    assert np.std(x[x > 0]) == pytest.approx(0.5, abs=4 * slack)
    for cut in (0.1, 0.3, 0.6):
        assert np.average(share < cut, weights=weights) == pytest.approx(
            stats.beta.cdf(cut, 2, 5), abs=3 * slack
        )


def test_bent_regions_give_the_moments_of_a_thin_parabola():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x") ** 2, 0.01)
    rng = np.random.default_rng(0)
    # The regions are fitted to a narrower and shifted parabola.
    x = rng.normal(0.2, 0.8, 2000)
    mixture = Mixture.fit(np.column_stack([x, x**2 + 0.012 * rng.normal(size=2000)]), rng)
    assert mixture.bends.marks.any()
    step = RegionalDRAM(
        Regions.of(mixture, np.ones(len(mixture.weights)), [False, False]), model=model, steps_per_draw=50
    )
    compat.begin_chain(step, rng, 100, 8000)
    point, points = model.initial_point(0), []
    for i in range(-100, 8000):
        if i == 0:
            step.stop_tuning()
        point = step.step(point)[0]
        points.append([point["x"], point["y"] - point["x"] ** 2])
    scores = np.array(points[100:]) / [1, 0.01]
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.1)
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.1)


def test_many_variables_get_their_moments_from_regions_that_no_jump_could_use():
    size = 50
    with pm.Model() as model:
        pm.Normal("x", shape=size)
    means = np.array([np.full(size, 0.4), np.full(size, -0.2)])
    mixture = Mixture(np.array([0.5, 0.5]), means, np.array([1.5 * np.eye(size), 2 * np.eye(size)]))
    step = RegionalDRAM(Regions.of(mixture, np.ones(2), [False] * size), model=model, steps_per_draw=100)
    compat.begin_chain(step, np.random.default_rng(0), 100, 4000)
    point, points = model.initial_point(0), []
    for i in range(-100, 4000):
        if i == 0:
            step.stop_tuning()
        point = step.step(point)[0]
        points.append(point["x"].copy())
    x = np.array(points[100:])
    assert abs(x.mean()) < 0.02 and x.std() == pytest.approx(1, abs=0.015)
    # A random walk's draws would correlate by over a third.
    assert np.mean(x[1:] * x[:-1]) < 0.2
