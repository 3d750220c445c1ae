"""The first guess at a break's course."""

import numpy as np
import pytest

from pcksurrogate.partition.course import _Score, likely_course
from pcksurrogate.partition.smooth import Smooth

POINTS = np.random.default_rng(0).uniform(-1, 1, (300, 3))
HILLS = np.sin(POINTS @ [2, -1, 1.5]) + 1 / (1 + 2 * np.sum(POINTS**2, axis=1))
PLANE, SPHERE = POINTS @ [0.5, 0.7, -0.5] - 0.1, np.sum((POINTS - 0.1) ** 2, axis=1) - 0.7


def solved(*outputs):
    return Smooth(POINTS, np.column_stack(outputs), np.arange(len(POINTS))).solution


@pytest.mark.parametrize(
    ("level", "outputs"),
    [(PLANE, HILLS + (PLANE > 0)), (PLANE, HILLS + 2 * np.abs(PLANE)), (SPHERE, HILLS + (SPHERE > 0))],
    ids=["jump", "kink", "sphere"],
)
def test_nearly_every_run_is_on_its_true_side(level, outputs):
    agreement = np.mean((likely_course(solved(outputs), POINTS) > 0) == (level > 0))
    assert max(agreement, 1 - agreement) > 0.95


def test_the_share_is_that_of_a_refit_and_its_gradient_matches_differences():
    solution = solved(HILLS + (PLANE > 0), HILLS**2)
    score, levels = _Score(solution), 4 * PLANE
    (share,), (gradient,) = score.with_gradients(levels[None])
    step = np.column_stack([np.ones(len(POINTS)), POINTS]) / (1 + np.exp(-levels[:, None]))
    root = solution.precision_root
    white = root @ solution.problem.scores
    assert share == pytest.approx(np.linalg.lstsq(root @ step, white)[1].sum() / np.sum(white**2), rel=1e-4)
    way = 1e-4 * np.random.default_rng(1).normal(size=len(POINTS))
    above, below = score.with_gradients(np.array([levels + way, levels - way]))[0]
    assert gradient @ way == pytest.approx((above - below) / 2, rel=1e-3)
