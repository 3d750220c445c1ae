"""Kinks and jumps that follow no axis."""

import matplotlib.figure
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pcksurrogate as pck
import pymc_ext as px
from benchmarks import functions
from pcksurrogate import plots
from tests.surrogate.test_surrogate import fitted, held_out_error

AT = np.random.default_rng(1).random((5000, 2))


def stepped_curve(X):
    t = np.linspace(0, 1, 15)
    return np.exp(-np.outer(1 + X[:, 0], t)) * (1 + X[:, 1:]) + np.outer(X @ [1, 0.6] > 0.85, np.cos(3 * t))


@pytest.fixture(scope="module")
def curve():
    return fitted(stepped_curve, 2, 250)


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        ("slanted jump in 3", 2),
        ("slanted kink in 2", 30),
        ("round jump in 2", 2),
        ("hilly jump in 4", 2),
        ("hilly kink in 3", 10),
    ],
)
def test_a_fixed_design_shows_the_break(name, gain):
    function, dimension = functions.SLANTED[name]
    automatic, single = (fitted(function, dimension, 400, splits) for splits in ("auto", 1))
    assert ("curved break" if "round" in name else "slanted break") in str(automatic)
    assert held_out_error(automatic, function) < held_out_error(single, function) / gain


@pytest.mark.parametrize("function", [functions.smooth, functions.peak, functions.jump])
def test_no_surface_is_laid_where_none_is_needed(function):
    assert "break" not in str(fitted(function, 3, 300))


@pytest.mark.parametrize(("name", "gain"), [("slanted jump in 2", 30), ("wavy jump in 2", 10)])
def test_train_pins_the_break_down_with_honest_error_bars(name, gain):
    function = functions.SLANTED[name][0]
    trained = pck.train(lambda x: function(x[None])[0], [(0, 1)] * 2, 400, random_state=0, n_jobs=1)
    assert held_out_error(trained, function) < held_out_error(fitted(function, 2, 400, 1), function) / gain
    mean, std = trained.predict(AT, return_std=True)
    assert 0.90 <= np.mean(np.abs(mean - function(AT)) < 1.96 * std) <= 0.99


def test_the_sides_do_not_blend_and_the_sd_shows_the_doubt_between_them(curve):
    across = np.column_stack([np.linspace(0.45, 0.65, 4001), np.full(4001, 0.5)])
    mean, std = (part[:, 0] for part in curve.predict(across, return_std=True))
    assert np.all(np.minimum(np.abs(mean - 1.5), np.abs(mean - 2.5)) < 1e-3)
    wrong = np.abs(mean - stepped_curve(across)[:, 0]) > 0.5
    assert wrong.any() and std[wrong].min() > 0.2 and std[[0, -1]].max() < 1e-3


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_the_op_has_the_gradients_of_the_mean_and_of_the_doubt(curve, mode):
    x = pt.matrix()
    moments = [moment[:, 3] for moment in px.SurrogateOp(curve).mean_and_variance(x)]
    function = pytensor.function([x], [*moments, *(pt.grad(part.sum(), x) for part in moments)], mode=mode)
    at = AT[curve.predict(AT, return_std=True)[1][:, 3] > 0.05]
    assert len(at) > 10
    for axis, step in enumerate(1e-6 * np.eye(2)):
        expected = (np.array(function(at + step)[:2]) - function(at - step)[:2]) / 2e-6
        np.testing.assert_allclose(np.array(function(at)[2:])[:, :, axis], expected, rtol=1e-3, atol=1e-3)


def test_it_is_saved_and_drawn(curve, tmp_path):
    curve.save(tmp_path / "s.nc")
    loaded = pck.load(tmp_path / "s.nc")
    assert np.array_equal(loaded.predict(AT, return_std=True), curve.predict(AT, return_std=True))
    plots.partition(loaded, ax=matplotlib.figure.Figure().add_subplot()).figure.savefig(tmp_path / "s.png")


def test_the_sobol_indices_of_a_diagonal_step_match_the_closed_form():
    # Given one input, the step's mean is that input, whose variance is a third of the step's.
    indices = fitted(lambda X: 1.0 * (X.sum(axis=1) > 1), 2, 300).sobol_indices()
    np.testing.assert_allclose(
        [indices["first_order"], indices["total"]], [[1 / 3] * 2, [2 / 3] * 2], atol=0.02
    )
