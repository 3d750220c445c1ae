"""A quadric between two groups of points, against surfaces that are known."""

import numpy as np
from hypothesis import given, strategies as st
from scipy.special import ndtr

from pcksurrogate.partition import Quadric


def fitted(seed, dimension, count):
    """A gently curved surface through the middle, what was learned from so many points, and fresh points."""
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=dimension)

    def level(unit):
        return (unit - 0.5) @ normal / np.linalg.norm(normal) + 0.5 * (unit[:, 0] - 0.5) ** 2

    unit, fresh = rng.random((count, dimension)), rng.random((2000, dimension))
    is_upper = level(unit) > 0
    return level, Quadric.between(unit[is_upper], unit[~is_upper], np.full(dimension, 0.5)), fresh


@given(st.integers(0, 1000), st.integers(1, 4))
def test_it_learns_a_curved_surface_and_hands_on_the_same_one(seed, dimension):
    level, quadric, fresh = fitted(seed, dimension, 300)
    assert np.mean((quadric.scores(fresh) > 0) == (level(fresh) > 0)) > 0.94
    np.testing.assert_array_equal(quadric.surface().is_upper(fresh), quadric.scores(fresh) >= 0)


def test_it_errs_about_as_often_as_it_says():
    mistakes = foretold = 0
    for seed in range(30):
        level, quadric, fresh = fitted(seed, 4, 40)
        mistakes += np.sum((quadric.scores(fresh) > 0) != (level(fresh) > 0))
        foretold += np.sum(ndtr(-np.abs(quadric.scores(fresh))))
    assert 0.5 < mistakes / foretold < 1.3


def test_a_stray_point_does_not_move_it():
    unit = np.linspace(0, 1, 100)[:, None]
    quadric = Quadric.between(unit[50:], np.vstack([unit[:50], [0.8]]), np.array([0.5]))
    assert list(quadric.scores(np.array([[0.45], [0.55], [0.8]])) > 0) == [False, True, True]
