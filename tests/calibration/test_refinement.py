"""Parts of the refinement and the sampling, each against a known answer."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from pymc_ext.calibration.options import Options
from pymc_ext.calibration.refinement import AddRuns, Refinement
from pymc_ext.calibration.refinement.regions import depth, enclose
from pymc_ext.calibration.sampling import chains
from pymc_ext.calibration.sampling.umbrella import Umbrella
from pymc_ext.calibration.search import Search
from pymc_ext.calibration.tasks import Stage
from pymc_ext.samplers.mixture import Mixture
from tests.calibration.jobs import carry_out, context_of


@pytest.mark.parametrize("dimension", [1, 5, 20])
def test_a_gaussian_has_next_to_no_mass_below_the_depth(dimension):
    assert 1e-7 < stats.chi2.sf(2 * depth(dimension), dimension) < 1e-4


@given(st.integers(1, 8), st.integers(0, 40), st.integers(0, 10**6))
def test_a_region_holds_its_members_with_a_margin(dimension, count, seed):
    rng = np.random.default_rng(seed)
    members = 0.5 + rng.normal(size=(count, dimension)) @ rng.normal(0, 0.05, (dimension, dimension))
    region = enclose(np.full(dimension, 0.5), 1e-8 * np.eye(dimension), members, 1.5)
    assert np.all(region.radius(members) <= 1 / 1.5 + 1e-9)
    assert np.all(
        region.half_widths < 3 * np.sqrt(dimension) * (np.ptp(members, axis=0) + 0.01 if count > 1 else 1)
    )


def test_smc_runs_that_disagree_start_again_from_all_they_found():
    def log_density(z):
        return np.logaddexp(*(-0.5 * np.sum((z - centre) ** 2, axis=1) / 0.05**2 for centre in (-1, 1)))

    # The start all but misses one of the two equal modes.
    known = Mixture(
        np.array([0.998, 0.002]), np.array([[-1.0] * 3, [1.0] * 3]), np.array([0.05**2 * np.eye(3)] * 2)
    )
    posterior = SimpleNamespace(
        log_density=log_density, coordinates=SimpleNamespace(to_z=np.copy, log_volume=lambda _: 0)
    )

    def error_of_the_shares(options):
        draws = chains._run_smc(posterior, known, 500, np.random.default_rng(0), options)[0]
        return np.abs(np.mean(draws.z[..., 0] > 0, axis=1) - 0.5).max()

    assert error_of_the_shares(Options()) < 0.15
    assert error_of_the_shares(Options(well_mixed=np.inf)) > 0.3


@pytest.mark.parametrize("seed", range(2))
def test_no_check_is_tried_until_new_runs_have_borne_the_surrogate_out(seed):
    """The model is linear, so every surrogate is exact, whatever path a seed takes."""
    design, rng = np.column_stack([np.ones(10), np.linspace(0, 1, 10)]), np.random.default_rng(seed)
    context = context_of({"a": (-1, 1), "b": (-1, 1)}, 10, observed=np.zeros(10), sigma=0.05)
    carry_out(search := Search.beginning(context, 0, rng), context, design.dot)
    refinement = Refinement.of(context, search.findings().modes, rng)
    for _ in range(3):
        refinement.fit()
        uncertainty = refinement.sample(survey=True)
        assert refinement.runs or not uncertainty.is_below(0.2)
        (stage := Stage()).begin(AddRuns(refinement, uncertainty, 12))
        carry_out(stage, context, design.dot)
    refinement.fit()
    assert refinement.sample(survey=False).is_below(0.2)
    refinement.error_ratios = [np.full(12, 1e12)]
    assert not refinement.sample(survey=False).is_below(0.2)


def test_the_umbrella_lifts_the_tails_and_leaves_the_bulk():
    umbrella = Umbrella.over(np.random.default_rng(0).normal(size=(20_000, 2)), np.ones(20_000))
    bulk, tail, far = umbrella.log_lift(np.array([[0.5, -1], [0, 3], [9, 0]]))
    assert bulk == 0 and 1 < tail < 2.5 < far
