"""Patches in groups of outputs, each with its own few inputs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st

import pcksurrogate as pck
from pcksurrogate.element import Samples
from pcksurrogate.space import Domain, Ellipsoid, Symmetry
from pcksurrogate.surrogate import (
    GroupFitter,
    dependence,
    fit_patch,
    packed_form,
    patched_surrogate,
    plan_groups,
    predict_with,
)

TIMES = np.array([0.5, 1, 2])
AT = np.random.default_rng(1).uniform(0.05, 0.95, (200, 6))
REGION = Ellipsoid.around(np.full(6, 0.5), np.eye(6), 1.25)
MARKS = np.kron(np.eye(3), np.ones((3, 2))).astype(bool)


def experiments(unit):
    """Two decays, whose sizes span four decades, and a wave."""
    decays = [10 ** (4 * unit[:, [i]]) * np.exp(-3 * unit[:, [i + 1]] * TIMES) for i in (0, 2)]
    return np.hstack([*decays, 30 * np.sin(2 * unit[:, [4]] * TIMES + 3 * unit[:, [5]])])


def fitter_of(count, with_jacobians=False):
    unit = np.random.default_rng(0).random((count, 6))
    outputs = experiments(unit)
    jacobians = np.stack([(experiments(unit + step) - outputs) / 1e-7 for step in 1e-7 * np.eye(6)], axis=2)
    best, scale = experiments(np.full((1, 6), 0.5))[0], np.ones(9)
    return GroupFitter(
        Samples(unit, outputs, scale), REGION, best, 1e3, jacobians if with_jacobians else None
    )


@pytest.fixture(scope="module")
def fit():
    return fitter_of(80).fit(plan_groups(MARKS))


def error_of(fit):
    return np.median(np.linalg.norm(fit.predict(AT) - experiments(AT), axis=1))


@given(st.integers(0, 10**6))
def test_dependence_is_read_from_runs_that_differ_in_one_input(seed):
    rng = np.random.default_rng(seed)
    marks, origin = rng.random((7, 5)) < 0.4, rng.random(5)
    x = rng.permutation(np.vstack([origin, origin + 0.01 * np.eye(5), rng.random((20, 5))]))
    assert np.array_equal(dependence(x, np.sum(x[:, None] * marks, axis=2)), marks)


@given(st.integers(0, 10**6))
def test_each_output_is_in_one_group_that_has_all_its_inputs(seed):
    marks = np.random.default_rng(seed).random((12, 10)) < 0.2
    plans = plan_groups(marks)
    assert not plans or sorted(np.concatenate([plan.outputs for plan in plans])) == list(range(12))
    assert all(set(np.nonzero(marks[plan.outputs])[1]) <= set(plan.inputs) for plan in plans)


def test_an_effect_that_was_not_seen_is_not_taken_for_none():
    marks = np.kron(np.eye(3), np.ones((3, 2))).astype(bool)
    marks[8], marks[:, 0] = False, False
    plans = {tuple(plan.outputs): tuple(plan.inputs) for plan in plan_groups(marks)}
    assert plans == {(0, 1, 2): (0, 1), (3, 4, 5): (0, 2, 3), (6, 7, 8): (0, 4, 5)}


def test_outputs_that_depend_on_most_inputs_are_not_grouped():
    assert not plan_groups(np.tri(8, dtype=bool))
    assert len(plan_groups(np.vstack([MARKS, np.ones(6, bool)]))) == 4


def test_groups_are_far_more_accurate_and_only_the_decays_are_warped(fit):
    assert error_of(fit) < error_of(fit_patch(fitter_of(80).samples, REGION)) / 20
    assert {plan.outputs[0]: plan.knees.any() for plan in fit.plans} == {0: True, 3: True, 6: False}


def test_validation_shows_a_dependence_that_was_missed(fit):
    fitter = fitter_of(80)
    wrong = fitter.fit([replace(plan, inputs=plan.inputs[:1]) for plan in plan_groups(MARKS)])
    together = fit_patch(fitter.samples, REGION)
    losses = [fitter.loss([one], fit.rows) for one in (fit, together, wrong)]
    assert losses == sorted(losses)


def test_jacobians_make_few_runs_enough():
    without, guided = (fitter_of(15, given).fit(plan_groups(MARKS)) for given in (False, True))
    assert error_of(guided) < error_of(without) / 3


def test_the_slopes_of_the_mean_and_the_variance_match_differences_where_the_patch_fades(fit):
    samples, small = fitter_of(80).samples, fit.reaching(0.55)
    surrogate = patched_surrogate(
        Domain.from_bounds([(0, 2)] * 6), 2 * samples.unit, samples.outputs, [small]
    )
    packed, at = packed_form(surrogate), 2 * AT[:40]
    assert 0 < np.mean(small.patch.region.radius(at / 2) > 1) < 1
    slopes = packed.evaluate(at, True, True)[0][:, :, 1:]
    ahead, behind = (
        np.concatenate([packed.evaluate(at + sign * step, True)[0] for step in 1e-4 * np.eye(6)], axis=2)
        for sign in (1, -1)
    )
    sizes = np.abs(slopes).max(axis=2, keepdims=True)
    assert np.max(np.abs((ahead - behind) / 2e-4 - slopes) / sizes) < 0.01


def test_groups_are_saved_and_their_error_bars_hold(fit, tmp_path):
    samples = fitter_of(80).samples
    surrogate = patched_surrogate(Domain.from_bounds([(0, 1)] * 6), samples.unit, samples.outputs, [fit], 0.0)
    surrogate.save(tmp_path / "groups.nc")
    mean, sd = pck.load(tmp_path / "groups.nc").predict(AT, return_std=True)
    assert np.array_equal((mean, sd), surrogate.predict(AT, return_std=True))
    misses = np.abs(mean - experiments(AT)) / sd
    assert np.mean(misses < 2) > 0.7 and misses.max() > 1


def test_an_image_predicts_at_the_images(fit):
    symmetry = Symmetry(np.array([2, 3, 0, 1, 5, 4]), np.array([1, 1, 1, 1, -1, 1]))
    image = replace(fit, patch=fit.patch.image(symmetry))
    np.testing.assert_allclose(predict_with([image], symmetry(AT)), fit.predict(AT), rtol=1e-4, atol=1e-4)
