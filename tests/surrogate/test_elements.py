"""Patches with a sparse trend, several patches in one region, and their mirror images."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

import pcksurrogate as pck
from pcksurrogate.element import Samples, fit_trend
from pcksurrogate.space import Domain, Ellipsoid, Symmetry, generated
from pcksurrogate.surrogate import PatchFit, fit_elements, fit_patch, patched_surrogate, predict_with


def around_cube(dimension):
    return Ellipsoid.around(np.full(dimension, 0.5), np.eye(dimension), 0.6 * np.sqrt(dimension))


def fitted(function, dimension, count, scale=0.01, essential=None):
    unit = np.random.default_rng(0).random((count, dimension))
    samples = Samples(unit, outputs := function(unit), np.full(outputs.shape[1], scale))
    marks = np.ones(count, bool) if essential is None else essential(unit)
    return samples, fit_elements(samples, around_cube(dimension), marks)


def in_pairs(unit):
    """Each output depends on two inputs of its own."""
    return np.exp(unit[:, ::2]) * np.sin(2 * unit[:, 1::2])


def broken(unit):
    """Two slanted jumps, between sides that each have a sparse trend."""
    steps = (unit[:, 0] + 0.5 * unit[:, 1] > 0.6) + 2.0 * (unit[:, 0] - 0.3 * unit[:, 2] > 0.6)
    return np.column_stack([steps + unit[:, 1] ** 2, unit[:, 0] * unit[:, 2] - steps])


@given(st.integers(0, 10**6))
def test_a_sparse_polynomial_is_recovered_from_fewer_runs_than_it_has_candidates(seed):
    def function(unit):
        return (unit[:, 3] ** 3 + unit[:, 3] * unit[:, 11] + 2 * unit[:, 17])[:, None]

    unit, others = np.random.default_rng(seed).random((2, 120, 20))
    trend = fit_trend(unit, function(unit), np.ones(120), np.full(1, 1e-9))
    others = 0.1 + 0.8 * others
    np.testing.assert_allclose(trend.predict(others), function(others), atol=1e-7)


def test_outputs_that_each_depend_on_few_inputs_get_a_sparse_trend():
    _, (fit,) = fitted(in_pairs, 20, 150)
    at = np.random.default_rng(1).uniform(0.05, 0.95, (200, 20))
    assert fit.patch.trend is not None
    assert np.std(fit.predict(at) - in_pairs(at)) < 0.003


def test_validation_refuses_a_trend_for_what_no_polynomial_follows():
    unit = np.random.default_rng(0).random((150, 6))
    outputs = np.sin(np.outer(unit.sum(axis=1), [5, 7]))
    assert fit_patch(Samples(unit, outputs, np.full(2, 1e-4)), around_cube(6)).patch.trend is None


def test_the_compiled_trend_and_its_slopes_match_numpy_and_differences_and_are_saved(tmp_path):
    samples, fits = fitted(in_pairs, 8, 80)
    domain = Domain.from_bounds([(0, 2)] * 8)
    surrogate = patched_surrogate(domain, 2 * samples.unit, samples.outputs, fits, 0.0)
    at = np.random.default_rng(1).uniform(0.001, 1.999, (20, 8))
    patch = fits[0].patch
    rest = PatchFit(type(patch)(patch.element, patch.region, patch.frame), fits[0].rows, fits[0].errors)
    np.testing.assert_allclose(
        surrogate.predict(at), rest.predict(at / 2) + patch.trend.predict(at / 2), atol=1e-9
    )
    differences = [
        (surrogate.predict(at + step) - surrogate.predict(at - step)) / 2e-5 for step in 1e-5 * np.eye(8)
    ]
    np.testing.assert_allclose(surrogate.jacobian(at), np.transpose(differences, (1, 2, 0)), atol=1e-5)
    surrogate.save(tmp_path / "trend.nc")
    assert np.array_equal(pck.load(tmp_path / "trend.nc").predict(at), surrogate.predict(at))


def test_each_of_several_breaks_is_cut_and_saved(tmp_path):
    samples, fits = fitted(broken, 3, 350)
    at = np.random.default_rng(1).random((500, 3))
    assert max(len(fit.patch.sides) for fit in fits) > 1
    assert np.quantile(np.abs(predict_with(fits, at) - broken(at)), 0.9) < 0.01
    surrogate = patched_surrogate(Domain.from_bounds([(0, 1)] * 3), samples.unit, samples.outputs, fits, 0.0)
    surrogate.save(tmp_path / "breaks.nc")
    assert np.array_equal(pck.load(tmp_path / "breaks.nc").predict(at, True), surrogate.predict(at, True))


def test_a_break_is_found_among_many_inputs():
    def function(unit):
        return (unit[:, 0] * unit[:, 1] + (unit @ np.linspace(-1, 1, 10) > 0))[:, None]

    _, fits = fitted(function, 10, 350)
    at = np.random.default_rng(1).random((500, 10))
    assert len(fits) > 1 and np.quantile(np.abs(predict_with(fits, at) - function(at)), 0.85) < 0.02


@pytest.mark.parametrize("axis", [0, 7])
def test_several_thresholds_of_one_input_are_found_among_many_inputs(axis):
    thresholds = np.array([0.25, 0.5, 0.8])

    def function(unit):
        steps = (unit[:, [axis]] > thresholds) @ np.random.default_rng(2).normal(size=(3, 30))
        return np.sin(unit @ np.random.default_rng(3).normal(0, 0.2, (12, 30))) + steps

    _, fits = fitted(function, 12, 300)
    at = np.random.default_rng(1).random((500, 12))
    at = at[np.abs(at[:, [axis]] - thresholds).min(axis=1) > 0.03]
    assert len(fits) >= 4 and np.std(predict_with(fits, at) - function(at)) < 0.1


def test_many_outputs_that_depend_on_every_input_are_fitted_through_their_components():
    def function(unit):
        features = np.column_stack([unit, unit**2, unit[:, :2] ** 3])
        return features @ np.random.default_rng(2).normal(size=(features.shape[1], 200))

    _, (fit,) = fitted(function, 5, 120)
    at = np.random.default_rng(1).uniform(0.05, 0.95, (200, 5))
    assert fit.patch.trend is not None and np.std(fit.predict(at) - function(at)) < 0.003


def test_runs_beyond_walls_do_not_spoil_the_essential_ones():
    def is_inside(unit):
        return np.abs(unit - 0.5).max(axis=1) < 0.43

    def function(unit):
        return (np.sin(2 * unit.sum(axis=1)) + ~is_inside(unit) * 50 * np.cos(40 * unit[:, 0]))[:, None]

    _, fits = fitted(function, 5, 250, essential=is_inside)
    at = np.random.default_rng(1).uniform(0.1, 0.9, (300, 5))
    assert np.std(predict_with(fits, at) - function(at)) < 0.02


def test_no_run_is_left_out_of_a_large_region(monkeypatch):
    for module in ("local", "elements"):
        monkeypatch.setattr(f"pcksurrogate.surrogate.{module}.MOST_ROWS", 100)
    _, fits = fitted(lambda unit: np.sin(3 * unit), 2, 300)
    assert set(np.concatenate([fit.rows for fit in fits])) == set(range(300))
    assert max(len(fit.rows) for fit in fits) <= 100


@pytest.mark.parametrize(("function", "dimension", "count"), [(in_pairs, 8, 80), (broken, 3, 150)])
def test_a_patchs_image_predicts_the_same_at_each_points_image(function, dimension, count):
    _, fits = fitted(function, dimension, count)
    rng = np.random.default_rng(1)
    symmetry, at = (
        Symmetry(np.roll(np.arange(dimension), 1), np.resize([1, -1, -1], dimension)),
        rng.random((50, dimension)),
    )
    images = [PatchFit(fit.patch.image(symmetry), fit.rows, fit.errors) for fit in fits]
    np.testing.assert_allclose(predict_with(images, symmetry(at)), predict_with(fits, at), atol=1e-6)


@given(st.integers(0, 10**6))
def test_symmetries_compose_and_invert(seed):
    rng = np.random.default_rng(seed)
    first, second = (Symmetry(rng.permutation(5), rng.choice([-1, 1], 5)) for _ in range(2))
    unit = rng.random((3, 5))
    np.testing.assert_allclose(first.then(second)(unit), second(first(unit)))
    np.testing.assert_allclose(first.inverse(first(unit)), unit)
    np.testing.assert_allclose(first(unit) - 0.5, (unit - 0.5) @ first.matrix, atol=1e-15)


def test_two_exchanges_of_three_inputs_generate_six_symmetries():
    exchanges = [Symmetry(np.array(order), np.ones(3, int)) for order in ([1, 0, 2], [0, 2, 1])]
    assert len(generated(exchanges, 3, 6)) == 6 and generated(exchanges, 3, 5) is None
