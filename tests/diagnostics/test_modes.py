import numpy as np
import pytest

from pymc_ext.diagnostics import mode_of_each

NOISE = np.random.default_rng(0).standard_normal((4000, 6))


def test_separate_modes_come_largest_first_whatever_their_widths():
    truth = np.repeat([2, 0, 1], [120, 2680, 1200])
    points = NOISE * np.array([1, 0.01, 0.3])[truth, None] + np.array([[0, 0], [9, 0], [9, 5]])[
        truth
    ] @ np.eye(2, 6)
    assert np.array_equal(mode_of_each(points), truth)


def test_modes_that_no_one_variable_tells_apart_are_found():
    side = np.arange(4000) < 1500
    assert np.array_equal(
        mode_of_each(NOISE[:, :1] + 0.02 * NOISE[:, 1:3] + np.outer(side, [0.3, -0.3])), side
    )


def test_a_shallow_valley_counts_only_between_known_peaks():
    points = NOISE + np.outer(np.arange(4000) % 2, 4.2 * np.eye(6)[0])
    peaks = np.array([0 * NOISE[0], 4.2 * np.eye(6)[0]])
    assert mode_of_each(points).max() == 0 and mode_of_each(points, peaks).mean() == pytest.approx(
        0.48, abs=0.03
    )


@pytest.mark.parametrize(
    "points",
    [
        NOISE,
        np.column_stack([NOISE[:, 0], NOISE[:, 0] ** 2 + 0.01 * NOISE[:, 1], np.ones(4000)]),
        np.exp(3 * NOISE),
        np.repeat(NOISE[:300], 13, axis=0),
        NOISE[:40],
    ],
    ids=["normal", "banana", "long tails", "repeated", "few"],
)
def test_one_mode_stays_whole_even_with_two_peaks_on_it(points):
    assert mode_of_each(points, points[[0, -1]]).max() == 0
