"""Laying a surface between two groups of runs."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from pcksurrogate.partition.separation import fit_surface


def between(points, side):
    dimension = points.shape[1]
    return fit_surface(points, side(points), np.full(dimension, 0.5), 2 * np.eye(dimension))


@settings(max_examples=15)
@given(st.integers(2, 4), st.integers(0, 10_000))
def test_a_plane_at_any_angle_parts_the_runs_and_doubts_where_it_errs(dimension, seed):
    def side(points):
        return (points - 0.45) @ normal > 0

    rng = np.random.default_rng(seed)
    normal, points, at = rng.normal(size=dimension), *np.split(rng.random((5300, dimension)), [300])
    surface = between(points, side)
    assert np.array_equal(surface.is_upper(points), side(points)) and not len(surface.strays)
    wrong = surface.is_upper(at) != side(at)
    assert wrong.mean() < 0.04
    assert np.mean(wrong & (np.abs(surface.values(at)) > surface.width)) < 0.01


def test_a_circle_is_curved_and_a_line_is_not():
    points = np.random.default_rng(0).random((400, 2))
    assert between(points, lambda X: X @ [1, 0.6] > 0.9).is_plane
    circle = between(points, lambda X: np.linalg.norm(X - 0.5, axis=1) > 0.3)
    assert np.linalg.norm(circle.project(points) - 0.5, axis=1) == pytest.approx(0.3, abs=0.02)


def test_a_run_with_the_wrong_mark_does_not_bend_the_surface():
    points = np.vstack([[0.1, 0.1], np.random.default_rng(0).random((300, 2))])
    surface = between(points, lambda X: (X.sum(axis=1) > 1) | (X[:, 0] == 0.1))
    assert surface.is_plane and surface.is_stray(points)[0]
