"""Parts of the refinement and the sampling, each against a known answer."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from pcksurrogate.surrogate.local import plain_element
from pymc_ext.calibration.check import Comparison
from pymc_ext.calibration.posterior import bulk, depth
from pymc_ext.calibration.refinement import AddRuns, ProbeEnds, Refinement
from pymc_ext.calibration.refinement.regions import enclose
from pymc_ext.calibration.refinement.shortfall import log_ratios
from pymc_ext.calibration.sampling import sample_posterior
from pymc_ext.calibration.sampling.draws import Draws, Sample
from pymc_ext.calibration.sampling.umbrella import Umbrella
from pymc_ext.calibration.search import Search
from pymc_ext.calibration.tasks import Stage
from tests.calibration.jobs import carry_out, context_of


@pytest.mark.parametrize("dimension", [1, 5, 20])
def test_a_gaussian_has_next_to_no_mass_below_the_depth(dimension):
    assert 1e-7 < stats.chi2.sf(2 * depth(dimension), dimension) < 1e-4
    assert 1e-3 < stats.chi2.sf(2 * bulk(dimension), dimension) < 1e-2


@given(st.integers(1, 8), st.integers(0, 40), st.integers(0, 10**6))
def test_a_region_holds_its_members_with_a_margin(dimension, count, seed):
    rng = np.random.default_rng(seed)
    members = 0.5 + rng.normal(size=(count, dimension)) @ rng.normal(0, 0.05, (dimension, dimension))
    region = enclose(np.full(dimension, 0.5), 1e-8 * np.eye(dimension), members, 1.5)
    assert np.all(region.radius(members) <= 1 / 1.5 + 1e-9)
    assert np.all(
        region.half_widths < 3 * np.sqrt(dimension) * (np.ptp(members, axis=0) + 0.01 if count > 1 else 1)
    )


def sample_of(points, weights=None):
    weights = np.ones(len(points)) if weights is None else weights
    return Sample(Draws(points.reshape(4, -1, 1), "dram"), points[:, None], weights)


NORMAL = np.random.default_rng(0).normal(size=(2, 8000))


@pytest.mark.parametrize(
    "other",
    [NORMAL[1] + 0.2, 0.85 * NORMAL[1], np.where(NORMAL[1] > 3, 20, NORMAL[1]), np.sign(NORMAL[1])],
    ids=["a mean", "an sd", "a thin tail", "the shape"],
)
def test_samples_that_differ_in_one_respect_are_apart(other):
    assert (
        sample_of(NORMAL[0]).distance(sample_of(NORMAL[1]))
        < 0.08
        < 0.15
        < sample_of(NORMAL[0]).distance(sample_of(other))
    )


@given(st.integers(0, 10**6))
def test_thinning_gives_a_lifted_mode_just_its_share(seed):
    rng = np.random.default_rng(seed)
    is_far = np.arange(8000) % 40 == 0
    sample = sample_of(NORMAL[0] + 50 * is_far, np.where(is_far, 0.078, 1))
    draws, distance = sample.thinned(1000, rng)
    assert np.sum(draws.z > 25) == 8 and distance < 0.03
    assert len(np.unique(draws.z)) == 4000


@pytest.mark.parametrize("seed", range(2))
def test_no_check_is_tried_until_new_runs_have_borne_the_surrogate_out(seed):
    """The model is linear, so every surrogate is exact, whatever path a seed takes."""
    design, rng = np.column_stack([np.ones(10), np.linspace(0, 1, 10)]), np.random.default_rng(seed)
    context = context_of({"a": (-1, 1), "b": (-1, 1)}, 10, observed=np.zeros(10), sigma=0.05)
    carry_out(search := Search.beginning(context, 0, rng), context, design.dot)
    refinement = Refinement.of(context, search.findings(), rng)
    for _ in range(3):
        refinement.fit()
        uncertainty = refinement.sample(survey=True)
        assert refinement.runs or uncertainty.error > 1
        (stage := Stage()).begin(AddRuns(refinement, uncertainty, 12))
        carry_out(stage, context, design.dot)
    refinement.fit()
    uncertainty = refinement.sample(survey=False)
    assert uncertainty.is_explored() and uncertainty.error < 0.2
    refinement.error_ratios = [np.full(12, 1e12)]
    assert refinement.sample(survey=False).error > 1


def test_the_umbrella_lifts_the_tails_and_leaves_the_bulk():
    umbrella = Umbrella.over(np.random.default_rng(0).normal(size=(20_000, 2)), np.ones(20_000))
    bulk, tail, far = umbrella.log_lift(np.array([[0.5, -1], [0, 3], [9, 0]]))
    assert bulk == 0 and 1 < tail < 2.5 < far


DESIGN = np.column_stack([np.ones(10), np.linspace(-1, 1, 10)])


def refined(simulator=DESIGN.dot, truth=(0.0, 0.0)):
    rng, bounds = np.random.default_rng(0), {"a": (-1, 1), "b": (-1, 1)}
    context = context_of(bounds, 10, observed=simulator(np.array(truth)), sigma=0.05)
    carry_out(search := Search.beginning(context, 0, rng), context, simulator)
    refinement = Refinement.of(context, search.findings(), rng)
    for _ in range(3):
        refinement.fit()
        (stage := Stage()).begin(AddRuns(refinement, refinement.sample(survey=True), 16))
        carry_out(stage, context, simulator)
    refinement.fit()
    return refinement, refinement.sample(survey=True)


def probed(refinement, uncertainty, simulator, reserve=0):
    (stage := Stage()).begin(task := ProbeEnds(refinement, uncertainty, reserve))
    before = refinement.context.spent
    carry_out(stage, refinement.context, simulator)
    return task.open, refinement.context.spent - before


def test_ends_are_probed_only_where_the_surrogate_is_unsure_and_only_once():
    refinement, uncertainty = refined()
    assert probed(refinement, uncertainty, DESIGN.dot) == (0, 0)
    unsure = replace(uncertainty, error_factor=np.inf)
    assert probed(refinement, unsure, DESIGN.dot, reserve=10**6) == (4, 0)
    assert probed(refinement, unsure, DESIGN.dot) == (0, 4)
    assert probed(refinement, unsure, DESIGN.dot) == (0, 0)


def test_an_end_that_the_slopes_at_the_optimum_do_not_explain_is_probed_however_sure_the_surrogate_is():
    refinement, uncertainty = refined()
    (mode,), landscape = refinement.modes, refinement.context.landscape
    mode.found[0] = landscape.linearize(mode.found[0].point, mode.found[0].jacobian * [1, 0])
    assert probed(refinement, uncertainty, DESIGN.dot) == (0, 2)


def test_a_plateau_that_the_surrogate_cuts_off_is_found_and_joins_the_region():
    refinement, uncertainty = refined()
    # The sd of b is 0.025, and it has no further effect beyond two of those.
    ends, runs = probed(
        refinement, replace(uncertainty, error_factor=np.inf), lambda x: DESIGN @ [x[0], min(x[1], 0.05)]
    )
    (mode,) = refinement.modes
    assert ends == 1 and runs < 12 and mode.reached[-1][1] > 0.55
    refinement.fit()
    assert np.all(mode.region.radius(np.array(mode.reached)) < 1)


def test_a_plateau_is_found_along_the_bound_of_another_input():
    def simulator(x, most=np.inf):
        return DESIGN @ [x[0] + min(x[1], most) / 2, min(x[1], most)]

    refinement, uncertainty = refined(simulator, (-1.0, 0.0))
    ends, _ = probed(refinement, replace(uncertainty, error_factor=np.inf), lambda x: simulator(x, 0.02))
    assert ends == 1 and refinement.modes[0].reached[-1][1] > 0.9


def test_the_next_particles_also_start_where_the_chains_have_been():
    refinement, _ = refined()
    (mode,), rng, landscape = refinement.modes, np.random.default_rng(0), refinement.context.landscape
    # The sd of b is 0.025, so this tail lies between three and four of those.
    tail = np.array([landscape.locate(unit) for unit in rng.normal([0.5, 0.545], 0.001, (200, 2))])

    def share_in_tail():
        z = landscape.coordinates.to_z(mode.learned.draw(4000, rng))
        return np.mean(np.abs(landscape.target.unit(z) - [0.5, 0.545]).max(axis=1) < 0.004)

    assert share_in_tail() < 0.05
    refinement.follow(tail)
    assert 0.35 < share_in_tail() < 0.6


def test_a_displaced_valley_is_told_from_a_jump():
    refinement, _ = refined()
    posterior, jump = refinement.posterior, np.eye(10)[4]
    outputs = np.array([0 * jump, DESIGN @ [0.06, 0], jump, np.nan * jump])
    comparison = Comparison.of(posterior, np.zeros((4, 2)), np.zeros((4, 2)), outputs)
    logs, beside = log_ratios(comparison, posterior, np.full(10, 0.05), refinement.context.options)
    np.testing.assert_allclose(logs, [0, -7.2, -200, -np.inf], atol=0.01)
    assert beside.tolist() == [False, True, False, False]


def test_mirror_images_are_sampled_once_and_share_the_draws_and_the_evidence():
    def simulator(x):
        return DESIGN @ np.sort(x)

    refinement, uncertainty = refined(simulator, (0.5, -0.3))
    context, cover = refinement.context, refinement.cover(uncertainty)
    sampled = sample_posterior(cover, context.builder, "dram", 500, refinement.rng, context.options)
    x = context.landscape.target.inputs(sampled.draws.pooled)
    assert len(cover.symmetries) == 2 and np.mean(x[:, 0] < x[:, 1]) == 0.5
    sds = 0.05 / np.linalg.norm(DESIGN, axis=0)
    np.testing.assert_allclose(np.sort(x).mean(axis=0), [-0.3, 0.5], atol=0.003)
    np.testing.assert_allclose(np.sort(x).std(axis=0), sds, rtol=0.1)
    evidence = 10 * stats.norm.logpdf(0, 0, 0.05) + np.log(2 * 2 * np.pi * sds.prod() / 4)
    assert sampled.log_evidences.mean() == pytest.approx(evidence, abs=0.1)


def test_particles_survive_when_ruled_out_ground_seems_far_better_than_the_rest():
    refinement, _ = refined()
    (mode,), posterior = refinement.modes, refinement.posterior

    class Support:
        def predict(self, x):
            return np.where(np.abs(x).max(axis=1) > 0.09, -1e12, np.where(x[:, 0] > 0.07, 1.0, -0.01))

    (fit,) = mode.support
    mode.support = [
        replace(fit, patch=replace(fit.patch, element=replace(fit.patch.element, points=np.zeros((1, 2)))))
    ]
    mode.seeds, mode.umbrella = replace(mode.seeds, covariances=9 * mode.seeds.covariances), None
    mode.sample(replace(posterior, support=Support()), refinement.regions, refinement.rng, survey=False)
    assert mode.particles.weights.sum() == pytest.approx(1) and mode.particles.ruled_out.sum() > 1000


def test_a_classifier_of_jumps_that_leaves_no_ground_is_dropped():
    refinement, _ = refined()
    ((fit,),) = (mode.support for mode in refinement.modes)
    nowhere = plain_element(2, np.array([-100.0]), np.zeros((1, 2)), np.zeros((1, 1)))
    refinement.modes[0].support = [replace(fit, patch=replace(fit.patch, element=nowhere))]
    del refinement.posterior
    particles = refinement.sample(survey=False).modes[0].particles
    np.testing.assert_allclose(particles.weights @ particles.points, 0.5, atol=0.005)
