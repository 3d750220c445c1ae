"""Inputs that break surrogates."""

import time

import numpy as np
import pandas as pd
import pytest

import pcksurrogate as pck
from benchmarks import functions
from pcksurrogate.metrics import relative_mse

pytestmark = pytest.mark.filterwarnings("error::pcksurrogate.SurrogateWarning", "error::RuntimeWarning")
SQUARE = [(0, 1), (0, 1)]
X, AT = np.split(np.random.default_rng(0).random((380, 2)), [80])


def wave(X):
    return np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 1])


def fit(X, y, splits="auto", bounds=SQUARE, **options):
    return pck.MultiElementPCK(bounds, splits, **options).fit(X, y)


def test_an_exact_repeat_changes_nothing():
    repeated = np.vstack([X, X[:7]])
    assert np.array_equal(fit(repeated, wave(repeated)).predict(AT), fit(X, wave(X)).predict(AT))


def test_a_repeat_with_another_output_gets_a_nugget_and_a_warning():
    with pytest.warns(pck.SurrogateWarning, match="not deterministic"):
        surrogate = fit(np.vstack([X, X[:1]]), np.append(wave(X), wave(X)[0] + 0.05))
    assert relative_mse(wave(AT), surrogate.predict(AT)) < 1e-3


def test_noise_is_smoothed_and_measured():
    noisy = wave(AT) + 0.05 * np.random.default_rng(1).standard_normal(len(AT))
    with pytest.warns(pck.SurrogateWarning, match="not deterministic"):
        mean, std = fit(AT, noisy).predict(X, return_std=True)
    assert np.std(mean - wave(X)) < 0.025
    assert np.median(std) == pytest.approx(0.05, rel=0.25)


def test_crowded_points_give_a_fit_that_is_accurate_in_the_crowd():
    crowd = 0.4 + 1e-3 * AT
    points = np.vstack([X, X[:1] + 1e-10, crowd[:250]])
    mean, std = fit(points, wave(points)).predict(np.vstack([crowd[250:], AT]), return_std=True)
    assert relative_mse(wave(crowd[250:]), mean[:50]) < 1e-4
    assert relative_mse(wave(AT), mean[50:]) < 1e-3
    assert np.all(std >= 0)


@pytest.mark.parametrize("estimator", [pck.MultiElementPCK(SQUARE), pck.SparsePCE(SQUARE)])
@pytest.mark.parametrize("value", [0.0, 0.1, -3e18])
def test_a_constant_stays_that_constant(estimator, value):
    mean, std = estimator.fit(X, np.full(80, value)).predict(AT, return_std=True)
    assert np.all(mean == value) and not std.any() and not estimator.jacobian(AT).any()
    assert not estimator.sobol_indices()["total"].any()


def test_a_constant_element_or_output_stays_constant():
    surrogate = fit(
        X, np.column_stack([np.where(X[:, 0] < 0.5, 2.0, wave(X)), np.full(80, 7.0)]), (2, 1), overlap=0
    )
    left = AT[AT[:, 0] < 0.5]
    assert np.all(surrogate.predict(left) == [2, 7]) and not surrogate.jacobian(left).any()
    assert np.all(surrogate.predict(AT)[:, 1] == 7) and not surrogate.jacobian(AT)[:, 1].any()


@pytest.mark.parametrize("bounds", [None, [*SQUARE, (2, 2)], [*SQUARE, (0, 5)]])
def test_a_fixed_input_or_constant_column_is_held(bounds):
    padded = np.column_stack([X, np.full(80, 2.0)])
    surrogate = fit(padded, wave(X), bounds=bounds)
    np.testing.assert_allclose(surrogate.predict(padded), wave(X), atol=1e-4)
    assert not surrogate.jacobian(padded)[:, 2].any()


@pytest.mark.parametrize("size", [1e-9, 1e18])
def test_extreme_scales_cost_no_accuracy(size):
    origin, width = np.array([2e11, 1e-7]), np.array([1e10, 4e-7])
    scaled = fit(origin + width * X, size * wave(X), bounds=np.column_stack([origin, origin + width]))
    expected = relative_mse(wave(AT), fit(X, wave(X)).predict(AT))
    assert relative_mse(size * wave(AT), scaled.predict(origin + width * AT)) < 2 * expected


def test_no_seed_collapses_on_a_small_design():
    at = np.random.default_rng(99).random((500, 5))
    for seed in range(22):
        points = np.random.default_rng(seed).random((55 + seed % 11, 5))
        surrogate = fit(points, functions.friedman(points), bounds=[(0, 1)] * 5)
        assert surrogate.score(at, functions.friedman(at)) > 0.9, seed


def test_an_empty_element_is_said_aloud_and_never_looks_perfect():
    left = X[X[:, 0] < 0.55]
    with pytest.warns(pck.SurrogateWarning, match="Too few points"):
        surrogate = fit(left, wave(left), (4, 2), overlap=0)
    assert np.isfinite(surrogate.predict(AT, return_std=True)).all()
    assert np.all(surrogate.element_loo_errors_ > 1e-12)


def test_nan_is_refused_by_row():
    spoiled = X.copy()
    spoiled[[3, 17], 1] = np.nan
    with pytest.raises(ValueError, match=r"X .* rows 3, 17"):
        fit(spoiled, wave(X))
    with pytest.raises(ValueError, match=r"y .* rows 3, 17"):
        fit(X, spoiled[:, 1])
    with pytest.raises(ValueError, match="rows 3, 17"):
        fit(X, wave(X)).predict(spoiled)


@pytest.mark.parametrize("shape", [(), (1,), (3,)])
def test_predictions_are_shaped_like_y(shape):
    surrogate = fit(X, np.multiply.outer(wave(X), np.ones(shape)))
    mean, std = surrogate.predict(AT, return_std=True)
    assert mean.shape == std.shape == surrogate.predict(AT).shape == (300, *shape)
    assert surrogate.jacobian(AT).shape == (300, *shape, 2)


def test_frames_single_precision_and_integers_are_accepted():
    frame = pd.DataFrame(X.astype("float32"), columns=["a", "b"])
    surrogate = fit(frame, pd.Series(wave(X)), bounds=None)
    assert surrogate.input_names_ == ["a", "b"] and surrogate.score(frame, wave(X)) > 0.9999
    with pytest.raises(ValueError, match="order"):
        fit(frame, wave(X), bounds={"b": (0, 1), "a": (0, 1)})
    grid = np.indices((6, 6)).reshape(2, -1).T
    assert fit(grid, grid[:, 0] * grid[:, 1], bounds=None).predict([[2.5, 3]]) == pytest.approx(7.5)


def test_the_upper_element_owns_a_face_and_outside_warns():
    surrogate = fit(X, (X[:, 0] >= 0.5) * 1.0, (2, 1), overlap=0)
    assert surrogate.predict([[0, 0], [np.nextafter(0.5, 0), 0.2], [0.5, 0.2], [1, 1]]).tolist() == [
        0,
        0,
        1,
        1,
    ]
    with pytest.warns(pck.SurrogateWarning, match="outside the bounds of x1"):
        assert np.isfinite(fit(X, wave(X)).predict([[0.5, 1e300]])).all()


def test_limits_are_refused_at_once():
    rng, start = np.random.default_rng(0), time.process_time()
    with pytest.raises(ValueError, match=r"limit is 5000.*more splits"):
        fit(rng.random((30_000, 2)), rng.random(30_000), 1)
    with pytest.raises(ValueError, match="limit is 50"):
        fit(rng.random((100, 51)), rng.random(100), bounds=None)
    with pytest.raises(ValueError, match="limit is 20000"):
        fit(X, rng.random((80, 20_001)))
    assert time.process_time() - start < 30  # One such fit would take hours.


@pytest.mark.parametrize(
    "option",
    [
        {"splits": (2,)},
        {"splits": 0},
        {"splits": "many"},
        {"kernel": "rbf"},
        {"overlap": -1},
        {"q": 2},
        {"nugget": -1},
    ],
)
def test_a_bad_setting_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        fit(X, wave(X), **option)
