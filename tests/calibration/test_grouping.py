"""Calibrations whose outputs each depend on few of the parameters."""

import numpy as np
import pytest

import pymc_ext as px
from pcksurrogate.surrogate import GroupedFit
from pymc_ext.calibration.refinement import AddRuns, Refinement
from pymc_ext.calibration.search import Search
from pymc_ext.calibration.tasks import Stage
from tests.calibration.jobs import carry_out, context_of

pytestmark = pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")
TIMES = np.array([0.0, 1, 3, 10])


def decays(x):
    return np.ravel(x[::2, None] * np.exp(-x[1::2, None] * TIMES))


def test_experiments_that_bound_their_rates_on_one_side_match_quadrature():
    """The first is too fast for its times, the second too slow, and the third too faint."""
    observed, sigma = decays(np.array([5, 50, 5, 1e-3, 0.02, 1])), 0.1
    bounds = {f"{name}{i}": (1e-4, 100, "log") for i in range(3) for name in ("size", "rate")}
    result = px.calibrate(decays, bounds, observed, sigma, 800, random_seed=0, progress=False)
    assert result.check.trusted and "in 3 groups" in str(result.surrogate)
    logs = np.array(np.meshgrid(*[np.linspace(np.log(1e-4), np.log(100), n) for n in (4000, 200)]))
    curves = np.exp(logs[0, ..., None] - np.exp(logs[1, ..., None]) * TIMES)
    for i, data in enumerate(observed.reshape(3, -1)):
        weights = np.exp(-0.5 * np.sum((curves - data) ** 2, axis=-1) / sigma**2)
        for name, grid in zip(("size", "rate"), logs, strict=True):
            mean = np.average(grid, weights=weights)
            sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
            draws = np.log(result.idata.posterior[f"{name}{i}"].to_numpy())
            assert abs(draws.mean() - mean) < 0.2 * sd and draws.std() == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("coupling", [0, 3])
def test_groups_are_given_up_if_a_dependence_was_hidden_from_the_search(coupling):
    has_searched = False

    def simulator(x):
        return np.exp(x) + has_searched * coupling * (np.roll(x, 1) - 0.5)

    rng, bounds = np.random.default_rng(0), dict.fromkeys("abcd", (0, 1))
    context = context_of(bounds, 4, observed=np.exp(np.full(4, 0.5)), sigma=0.2)
    carry_out(search := Search.beginning(context, 0, rng), context, simulator)
    refinement, has_searched = Refinement.of(context, search.findings(), rng), True
    refinement.fit()
    (stage := Stage()).begin(AddRuns(refinement, refinement.sample(survey=False), 70))
    carry_out(stage, context, simulator)
    refinement.fit()
    assert isinstance(refinement.modes[0].fits[0], GroupedFit) == (not coupling)
