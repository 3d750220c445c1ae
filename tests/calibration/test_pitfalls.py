"""Posteriors that are easily trusted and yet incomplete, against grids."""

import numpy as np
import pytest

import pymc_ext as px
from benchmarks.problems import problem
from pymc_ext.diagnostics import scalar_draws
from tests.calibration.test_calibrate import assert_exact

pytestmark = pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "name", ["overruled_prior", "failing_band", "narrow_band", "split_data", "never_yields"]
)
def test_the_whole_posterior_is_found(name, seed):
    assert_exact(name, problem(name).calibrate(seed))


@pytest.mark.example
def test_modes_that_fit_perfectly_are_all_found_or_not_trusted():
    result = problem("shear").calibrate(0)
    assert result.check.missing_mass < 0.03 or "further modes" in result.check.reason
    assert not result.check.trusted or max(problem("shear").errors(scalar_draws(result.idata))) < 0.2


@pytest.mark.example
def test_the_spreads_of_a_hierarchy_are_not_too_narrow():
    result = problem("twelve_groups").calibrate(0)
    assert_exact("twelve_groups", result)
    assert np.isfinite(result.check.disagreement)


def test_a_fit_that_misses_a_narrow_resonance_is_not_trusted():
    """Every descent leads to the same smooth background, and only the data show that there is more."""
    frequencies = np.linspace(0, 1, 21)

    def simulator(x):
        return x[0] + x[1] * frequencies + 100 * (np.abs(x[2] - 0.7) < 1e-6) * (frequencies == 0.5)

    bounds = {"level": (-10, 10), "slope": (-10, 10), "tuning": (0, 1)}
    observed = simulator(np.array([1, 2, 0.7]))
    check = px.calibrate(simulator, bounds, observed, 0.1, 400, random_seed=0, progress=False).check
    assert not check.trusted and "A far better fit cannot be ruled out" in check.reason
