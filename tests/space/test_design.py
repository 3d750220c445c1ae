import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

import pcksurrogate as pck
from pcksurrogate.space.design import farthest_points
from pcksurrogate.space.domain import Domain

SQUARE = [(0, 1), (0, 1)]


@pytest.mark.parametrize("projection", [True, False])
def test_points_lie_further_apart_than_in_a_latin_hypercube(projection):
    X = pck.mipt(SQUARE, 200, random_state=0, projection=projection)
    assert pdist(X).min() > 3 * pdist(qmc.LatinHypercube(2, rng=0).random(200)).min()


def test_only_the_threshold_keeps_projections_apart():
    def smallest_gap(projection, margin):
        values = np.sort(pck.mipt(SQUARE, 200, random_state=0, projection=projection), 0)
        return np.diff(values, axis=0)[(values[:-1] > margin) & (values[1:] < 1 - margin)].min()

    assert smallest_gap(False, 0.015) < 0.5 / 200 <= smallest_gap(True, 0.015) * (1 + 1e-9)
    assert smallest_gap(False, 0) < 0.125 / 200 <= smallest_gap(True, 0) * (1 + 1e-9)


def test_new_points_keep_away_from_existing_ones():
    old = pck.mipt(SQUARE, 50, random_state=0)
    new = pck.mipt(SQUARE, 50, existing=old, random_state=1)
    assert new.shape == (50, 2)
    assert cdist(old, new).min() > 0.06


def test_the_seed_decides_the_design():
    first, again, other = (pck.mipt(SQUARE, 20, random_state=seed) for seed in (3, 3, 4))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_log_inputs_are_spread_in_the_logarithm_and_fixed_ones_stay():
    X = pck.mipt({"a": (1e-4, 1e4, "log"), "b": (2, 2), "c": (0, 1)}, 200, random_state=0)
    assert np.mean(X[:, 0] < 1) == pytest.approx(0.5, abs=0.06)
    assert np.all(X[:, 1] == 2)


def test_the_compiled_choice_matches_its_numpy_twin():
    pool, design = np.split(np.random.default_rng(0).random((305, 3)), [300])
    expected = []
    for _ in range(12):
        expected.append(cdist(pool, np.vstack([design, pool[expected]])).min(axis=1).argmax())
    assert farthest_points(pool, design, 12).tolist() == expected


@pytest.mark.parametrize("entry", [(5, 1), (np.nan, 1), (0, np.inf), (0, 1, "log"), (1, 2, "ln"), 3, "ab"])
def test_bad_bounds_are_refused_by_name_before_any_run(entry):
    calls = []
    with pytest.raises(ValueError, match="'stiffness'"):
        pck.train(calls.append, {"a": (0, 1), "stiffness": entry}, 20)
    assert not calls


@given(st.floats(1e-9, 1e9), st.floats(1.01, 1e6), st.booleans(), st.floats(0, 1))
def test_the_unit_cube_maps_there_and_back(low, ratio, log, unit):
    domain = Domain.from_bounds({"x": (low, low * ratio, *["log"] * log)})
    x = domain.from_unit(np.array([[unit]]))
    assert low <= x.item() <= low * ratio
    assert domain.to_unit(x).item() == pytest.approx(unit, abs=1e-11)
