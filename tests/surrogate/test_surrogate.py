"""What the surrogate achieves on well-posed problems."""

import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st
from sklearn.utils.estimator_checks import check_estimator

import pcksurrogate as pck
from benchmarks import functions
from pcksurrogate.metrics import relative_mse
from pcksurrogate.models.analytic import dropwave


def fitted(function, dimension, size, splits="auto", **options):
    X = pck.mipt([(0, 1)] * dimension, size, random_state=0, candidates=4000)
    return pck.MultiElementPCK([(0, 1)] * dimension, splits, n_jobs=1, **options).fit(X, function(X))


def held_out_error(surrogate, function):
    X = np.random.default_rng(5).random((4000, surrogate.n_features_in_))
    return relative_mse(function(X), surrogate.predict(X))


def curve(X):
    return np.exp(-np.outer(1 + 3 * X[:, 0], np.linspace(0, 1, 12))) * (1 + X[:, 1:2])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [pck.MultiElementPCK(), pck.SparsePCE()], ids=["PCK", "PCE"])
def test_scikit_learn_accepts_it(estimator):
    assert {result["status"] for result in check_estimator(estimator)} <= {"passed", "skipped"}


@pytest.mark.parametrize("seed", range(2))
def test_dropwave_beats_the_paper_with_honest_error_bars(seed):
    bounds = [(-10, 10)] * 2
    X, at = pck.mipt(bounds, 2880, random_state=seed), np.random.default_rng(0).uniform(-10, 10, (20_000, 2))
    mean, std = pck.MultiElementPCK(bounds, (3, 3), n_jobs=1).fit(X, dropwave(X)).predict(at, return_std=True)
    assert relative_mse(dropwave(at), mean) < 1.5e-3
    assert 0.90 <= np.mean(np.abs(mean - dropwave(at)) < 1.96 * std) <= 0.99


@pytest.mark.filterwarnings("error::pcksurrogate.SurrogateWarning")
def test_a_kink_is_found_and_cut():
    automatic, single = (fitted(functions.kink, 3, 300, splits) for splits in ("auto", 1))
    assert np.abs(automatic.element_bounds_[:, 1] - 0.37).min() < 1e-3
    assert held_out_error(automatic, functions.kink) < held_out_error(single, functions.kink) / 10


@pytest.mark.filterwarnings("error::pcksurrogate.SurrogateWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("size", "rest"),
    [(3, lambda X: np.sin(4 * X[:, 1]) * X[:, 2]), (0.5, lambda X: np.sin(3 * X.sum(axis=1)))],
    ids=["strong", "faint"],
)
def test_a_kink_that_is_merely_added_is_not_taken_for_noise(size, rest, seed):
    X = pck.mipt([(0, 1)] * 3, 200, random_state=seed)
    surrogate = pck.MultiElementPCK([(0, 1)] * 3, n_jobs=1).fit(X, size * np.abs(X[:, 0] - 0.62) + rest(X))
    assert np.abs(surrogate.element_bounds_[:, 0] - 0.62).min() < 0.015


def test_automatic_cuts_do_a_smooth_function_no_harm():
    automatic, single = (fitted(functions.peak, 3, 300, splits) for splits in ("auto", 1))
    assert held_out_error(automatic, functions.peak) <= 2 * held_out_error(single, functions.peak)


@pytest.mark.parametrize("options", [{"kernel": "matern52"}, {"optimizer": "genetic"}, {"overlap": 0}])
def test_each_option_gives_an_accurate_fit(options):
    assert held_out_error(fitted(functions.smooth, 3, 100, (2, 1, 1), **options), functions.smooth) < 1e-4


def test_the_leave_one_out_error_foretells_the_real_one():
    surrogate = fitted(functions.peak, 3, 200, (2, 1, 1))
    assert surrogate.element_loo_errors_.shape == (2,)
    assert 0.3 < surrogate.loo_error_ / held_out_error(surrogate, functions.peak) < 5


def test_curves_are_fitted_whole():
    assert held_out_error(fitted(curve, 2, 60), curve) < 1e-7


def test_the_jacobian_matches_differences_in_the_users_units():
    bounds = {"a": (10, 50), "b": (1e-3, 10, "log"), "fixed": (4, 4)}
    X = pck.mipt(bounds, 120, random_state=0)
    y = np.column_stack([np.sin(X[:, 0] / 5) * np.log(X[:, 1]), X[:, 0] ** 2 * X[:, 1] ** 0.3])
    surrogate = pck.MultiElementPCK(bounds, (2, 2, 1), kernel="matern52", nugget=1e-8).fit(X, y)
    at = np.array([[17.0, 0.02, 4], [30.3, 0.11, 4], [44.0, 3.0, 4]])
    for axis in range(2):
        step = 1e-4 * at * (np.arange(3) == axis)
        slope = (surrogate.predict(at + step) - surrogate.predict(at - step)) / (2 * step[:, [axis]])
        np.testing.assert_allclose(surrogate.jacobian(at)[:, :, axis], slope, rtol=1e-3, atol=1e-6)
    assert not surrogate.jacobian(at)[:, :, 2].any()


def test_blending_closes_the_jump_at_a_face():
    across = np.array([[0.5 - 1e-9, 0.3, 0.8], [0.5 + 1e-9, 0.3, 0.8]])
    sharp, blended = (fitted(functions.peak, 3, 80, (2, 1, 1), blend=blend) for blend in (False, True))
    assert np.ptp(blended.predict(across)) < 1e-7 < 1e-5 < np.ptp(sharp.predict(across))


@pytest.mark.parametrize(
    ("function", "indices", "dimension"),
    [
        (functions.ishigami, functions.ishigami_indices, 3),
        (functions.g_function, functions.g_function_indices, 4),
    ],
)
def test_sobol_indices_match_closed_forms(function, indices, dimension):
    found = fitted(function, dimension, 500).sobol_indices()
    np.testing.assert_allclose([found["first_order"], found["total"]], indices(), atol=0.01)


def test_the_plain_expansion_reads_its_indices_off_its_coefficients():
    X = pck.mipt([(0, 1)] * 3, 400, random_state=0)
    found = pck.SparsePCE([(0, 1)] * 3).fit(X, functions.ishigami(X)).sobol_indices()
    np.testing.assert_allclose(
        [found["first_order"], found["total"]], functions.ishigami_indices(), atol=0.005
    )


def test_a_total_of_splits_goes_to_the_inputs_that_matter():
    surrogate = fitted(lambda X: np.sin(9 * X[:, 1]) + 0.01 * X[:, 0], 2, 160, 4)
    assert [len(np.unique(surrogate.element_bounds_[:, axis, 0])) for axis in range(2)] == [1, 4]


def test_processes_and_threads_do_not_change_the_result(monkeypatch):
    X, at = np.split(np.random.default_rng(0).random((700, 3)), [200])
    alone = pck.MultiElementPCK([(0, 1)] * 3, (2, 2, 1), n_jobs=1).fit(X, functions.peak(X)).predict(at)
    monkeypatch.setattr("pcksurrogate.surrogate.estimator.LONG_FIT", 0)
    monkeypatch.setattr("pcksurrogate.prediction.packed.THREADED_WORK", 0)
    together = pck.MultiElementPCK([(0, 1)] * 3, (2, 2, 1), n_jobs=2).fit(X, functions.peak(X))
    assert np.array_equal(alone, together.predict(at))
    assert np.array_equal(alone, pickle.loads(pickle.dumps(together)).predict(at))


@given(st.integers(0, 999), st.integers(1, 3))
def test_cubic_polynomials_are_reproduced(seed, dimension):
    rng = np.random.default_rng(seed)
    X, weights = rng.random((90, dimension)), rng.normal(size=(2, dimension))
    y = X**3 @ weights[0] + X[:, 0] * (X @ weights[1])
    surrogate = pck.MultiElementPCK([(0, 1)] * dimension).fit(X[:70], y[:70])
    np.testing.assert_allclose(surrogate.predict(X[70:]), y[70:], atol=1e-6)


def test_the_metrics_follow_their_definitions():
    true, predicted = np.array([0.0, 2.0, 4.0, 6.0]), np.array([1.0, 3.0, 5.0, 7.0])
    assert relative_mse(true, predicted) == pytest.approx(1 / 5)
    assert pck.metrics.normalized_mean_error(true, true + np.array([0, 0, 1, 3])) == pytest.approx(1 / 5**0.5)
    assert pck.metrics.normalized_max_error(true, true + np.array([0, 0, 1, 3])) == pytest.approx(3 / 5**0.5)
    assert pck.metrics.squared_correlation(true, predicted) == pytest.approx(1)
    with pytest.raises(ValueError, match="one shape"):
        relative_mse(true, predicted[:, None])


def test_plots_and_the_summary_show_the_fit():
    surrogate = fitted(functions.smooth, 3, 120, (2, 1, 3))
    assert "120 runs" in str(surrogate) and "6 element" in str(surrogate)
    assert len(pck.plots.partition(surrogate).patches) == 6
    assert len(pck.plots.partition(surrogate, ["x0", "x1"]).patches) == 2
    assert np.array_equal(pck.plots.predictions(surrogate).lines[0].get_xdata(), surrogate.y_train_)
    widths = [bar.get_width() for bar in pck.plots.sobol(surrogate).patches]
    np.testing.assert_allclose(widths[3:], surrogate.sobol_indices()["total"])


def test_train_places_runs_where_the_error_is():
    def bump(X):
        return np.exp(-150 * np.sum((X - 0.3) ** 2, axis=-1)) + X[..., 0]

    adaptive, plain = (pck.train(bump, [(0, 1)] * 2, 130, 1, 0, adaptive=choice) for choice in (True, False))
    assert adaptive.runs_.sizes["run"] == 130
    assert held_out_error(adaptive, bump) < held_out_error(plain, bump) / 2


@pytest.mark.filterwarnings("error::pcksurrogate.SurrogateWarning")
def test_train_stops_at_its_tolerance_or_says_that_it_could_not():
    def simulator(x):
        return functions.smooth(x[None])[0]

    surrogate = pck.train(simulator, [(0, 1)] * 3, 1000, random_state=0, tolerance=1e-5)
    assert surrogate.runs_.sizes["run"] < 200
    assert held_out_error(surrogate, functions.smooth) < 1e-5
    with pytest.warns(pck.SurrogateWarning, match="above the tolerance"):
        pck.train(simulator, [(0, 1)] * 3, 30, random_state=0, tolerance=1e-12)
