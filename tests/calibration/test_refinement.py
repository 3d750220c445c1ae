"""Parts of the refinement and the sampling, each against a known answer."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.problems import problem
from pymc_ext.calibration.refinement import Refinement
from pymc_ext.calibration.refinement.regions import MARGIN, depth, enclose
from pymc_ext.calibration.sampling import chains
from pymc_ext.calibration.sampling.umbrella import Umbrella
from pymc_ext.samplers.mixture import Mixture


@pytest.mark.parametrize("dimension", [1, 5, 20])
def test_a_gaussian_has_next_to_no_mass_below_the_depth(dimension):
    assert 1e-7 < stats.chi2.sf(2 * depth(dimension), dimension) < 1e-4


@given(st.integers(1, 8), st.integers(0, 40), st.integers(0, 10**6))
def test_a_region_holds_its_members_with_a_margin(dimension, count, seed):
    rng = np.random.default_rng(seed)
    members = 0.5 + rng.normal(size=(count, dimension)) @ rng.normal(0, 0.05, (dimension, dimension))
    region = enclose(np.full(dimension, 0.5), 1e-8 * np.eye(dimension), members)
    assert np.all(region.radius(members) <= 1 / MARGIN + 1e-9)
    assert np.all(
        region.half_widths < 3 * np.sqrt(dimension) * (np.ptp(members, axis=0) + 0.01 if count > 1 else 1)
    )


def test_the_umbrella_lifts_the_tails_and_leaves_the_bulk():
    umbrella = Umbrella(np.random.default_rng(0).normal(size=(20_000, 2)), np.ones(20_000))
    bulk, tail, far = umbrella.log_lift(np.array([[0.5, -1], [0, 3], [9, 0]]))
    assert bulk == 0 and 1 < tail < 2.5 < far


def test_smc_runs_that_disagree_start_again_from_all_they_found(monkeypatch):
    def log_density(z):
        return np.logaddexp(*(-0.5 * np.sum((z - centre) ** 2, axis=1) / 0.05**2 for centre in (-1, 1)))

    # The start all but misses one of the two equal modes.
    known = Mixture(
        np.array([0.998, 0.002]), np.array([[-1.0] * 3, [1.0] * 3]), np.array([0.05**2 * np.eye(3)] * 2)
    )
    posterior = SimpleNamespace(
        log_density=log_density, chart=SimpleNamespace(to_z=np.copy, log_volume=lambda _: 0)
    )

    def error_of_the_shares():
        draws = chains._run_smc(posterior, known, 500, np.random.default_rng(0))[0]
        return np.abs(np.mean(draws.z[..., 0] > 0, axis=1) - 0.5).max()

    assert error_of_the_shares() < 0.15
    monkeypatch.setattr(chains, "WELL_MIXED", np.inf)
    assert error_of_the_shares() > 0.3


@pytest.mark.filterwarnings("ignore")
def test_nothing_is_trusted_while_new_runs_beat_their_prediction_in_the_bulk(monkeypatch):
    known, try_out = problem("kink"), Refinement.try_out
    assert known.calibrate(0, 160).check.trusted

    def underrating(self, z):
        trial = try_out(self, np.vstack([z[1:], z.mean(axis=0)]))
        return replace(trial, surrogate=trial.surrogate - 5)

    # An error that all draws share is invisible to the check itself.
    monkeypatch.setattr(Refinement, "try_out", underrating)
    result = known.calibrate(0, 160)
    assert not result.check.trusted and "ridge" in result.check.reason and result.check.error_sd < 0.35
