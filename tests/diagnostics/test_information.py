"""Expected gains and sds from draws, against closed forms and quadrature."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, stats

from benchmarks.candidates import by_quadrature
from pymc_ext.diagnostics import best_set, expected_gain, gain_about_models

GRID = np.linspace(-6, 6, 4001)
TWO_MODES = 0.3 * stats.norm.pdf(GRID, -3, 0.2) + 0.7 * stats.norm.pdf(GRID, 3, 0.3)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 30), st.floats(-1.5, 1.5))
def test_a_linear_measurement_has_its_closed_form(seed, parameters, outputs, log_size):
    rng = np.random.default_rng(seed)
    draws, slopes = rng.normal(size=(8000, parameters)), 10**log_size * rng.normal(size=(parameters, outputs))
    gain, precision = expected_gain(7 + draws @ slopes, draws - 3), np.eye(parameters) + slopes @ slopes.T
    assert gain.nats == pytest.approx(np.linalg.slogdet(precision)[1] / 2, abs=0.08)
    np.testing.assert_allclose(gain.sds, np.sqrt(np.diag(np.linalg.inv(precision))), rtol=0.05)


@pytest.mark.parametrize(
    ("masses", "output"),
    [
        (TWO_MODES, lambda x: x),
        (TWO_MODES, lambda x: 20 * x),
        (stats.norm.pdf(GRID), lambda x: 30 * np.maximum(x, 0)),
        (stats.norm.pdf(GRID), lambda x: 20 * np.abs(x - 0.5)),
        (stats.norm.pdf(GRID), lambda x: x + 10 * (x > 1.5)),
    ],
    ids=["modes", "within modes", "kink", "fold", "jump"],
)
def test_other_shapes_match_quadrature_where_a_normal_would_not(masses, output):
    draws = np.random.default_rng(0).choice(GRID, (4000, 1), p=masses / masses.sum())
    exact = by_quadrature(GRID, masses, output(GRID))
    assert np.log1p(output(draws).var()) / 2 > 1.06 * exact[0]
    # Four readings with twice the error tell the same as one.
    for outputs in (output(draws), np.tile(output(draws) / 2, 4)):
        gain = expected_gain(outputs, draws)
        np.testing.assert_allclose([gain.nats, *gain.sds], exact, rtol=0.06)


def test_the_stated_error_counts_only_the_distinct_draws_of_a_sticky_chain():
    draws = np.random.default_rng(0).normal(size=(40, 400, 1)).repeat(5, axis=1)
    gains = [expected_gain(3 * own, own) for own in draws]
    # The log of an sd has the error 1/√(2n), of which 9/10 reach this gain.
    assert np.mean([gain.error for gain in gains]) == pytest.approx(0.9 / np.sqrt(2 * 400), rel=0.3)


def test_an_output_that_does_not_vary_tells_nothing_and_an_exact_one_stays_finite():
    draws = np.random.default_rng(0).normal(size=(400, 2))
    nothing, exact = (expected_gain(size * draws[:, [0, 0, 0]], draws) for size in (0, 1e30))
    assert nothing.nats < 1e-9 and np.allclose(nothing.sds, draws.std(axis=0), rtol=0.01)
    assert 10 < exact.nats < np.inf and exact.sds[0] < 1e-4 < 0.9 < exact.sds[1]


def test_the_best_set_passes_over_two_that_tell_the_same():
    a, b, c = np.random.default_rng(0).normal(size=(3, 2000))
    outputs = np.column_stack([*(size * a for size in np.linspace(40, 30, 50)), 8 * b, 0 * c, 3 * c])
    gains = np.array([expected_gain(own[:, None]).nats for own in outputs.T])
    assert best_set(outputs, gains, 3) == [0, 50, 52]
    assert best_set(outputs[:, 50:52], gains[50:52], 3) == [0]


@pytest.mark.parametrize("distance", [0, 2, 30])
def test_the_gain_about_two_models_matches_quadrature(distance):
    first, second = (stats.norm(mean, np.sqrt(2)) for mean in (0, distance))
    entropy = integrate.quad(
        lambda y: -(p := 0.3 * first.pdf(y) + 0.7 * second.pdf(y)) * np.log(p), -12, distance + 12
    )
    draws = np.random.default_rng(0).normal(size=(2, 2000, 1))
    nats, _ = gain_about_models([draws[0], distance + draws[1]], np.array([0.3, 0.7]))
    assert nats == pytest.approx(entropy[0] - first.entropy(), abs=0.02)
