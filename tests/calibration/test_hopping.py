"""A start from a mode, with one input moved far away."""

import numpy as np
import pytest

from benchmarks.problems import T
from pymc_ext.calibration.search import Search
from pymc_ext.calibration.search.hopping import Hop
from pymc_ext.calibration.search.local_search import FindOptimum
from tests.calibration.jobs import carry_out, context_of

BOUNDS, SIGMA, TRUTH = dict.fromkeys("abc", (0, 1)), 0.002, np.array([0.3, 0.5, 0.4])


def plain(x):
    return x[0] * T + x[1] * T**2 + x[2]


def folded(x):
    """The first input acts as 0.3 does at 0.97 too, where the third must be 0.2 lower."""
    beyond = max(x[0] - 0.8, 0) / 0.17
    return plain([x[0] - 0.67 * beyond**2, x[1], x[2] + 0.2 * beyond**2])


def hop(simulator):
    """The optima after a hop from the truth, and the runs that it took."""
    context = context_of(BOUNDS, len(T), observed=plain(TRUTH), sigma=SIGMA, runs=1000)
    search, landscape = Search.beginning(context, 0, np.random.default_rng(0)), context.landscape
    landscape.scale, search.finished = np.full(len(T), SIGMA), True
    start = landscape.point(landscape.locate(TRUTH), plain(TRUTH))
    search.begin(FindOptimum(search.optima, start, context, starts=1))
    carry_out(search, context, simulator)
    before = context.spent
    search.begin(Hop.due(search.optima, context))
    carry_out(search, context, simulator)
    return search.optima, context, context.spent - before


@pytest.mark.parametrize("fails", [False, True], ids=["all runs work", "some runs fail"])
def test_a_hop_finds_a_mode_with_a_small_basin(fails):
    optima, _, _ = hop(lambda x: folded(x) if 0.2 < x[1] < 0.8 or not fails else np.full(len(T), np.nan))
    places = sorted(end.point.unit.tolist() for mode in optima.modes() for end in (mode.top, *mode.ends()))
    assert np.array(places) == pytest.approx(np.array([TRUTH, [0.97, 0.5, 0.2]]), abs=0.01)


def test_a_linear_simulator_costs_three_runs_for_each_input_at_most_and_earns_no_start():
    optima, context, runs = hop(plain)
    assert 0 < runs <= 9
    assert [optimum.starts for optimum in optima.found] == [1]
    assert Hop.due(optima, context) is None
