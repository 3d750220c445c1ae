"""Pooled rounds against a Gaussian's closed form, and a rough simulator against a grid."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_ext as px
from pymc_ext.calibration import limits
from pymc_ext.calibration.check import Comparison, Pool, PooledRound, Population
from pymc_ext.calibration.job import Job
from pymc_ext.calibration.options import Options

TRUTH = stats.multivariate_normal([1.0, -2.0], np.diag([1.0, 4.0]))
SD, LOG_MASS = np.array([1.0, 2.0]), 7.0


def round_from(rng, count, shift=0.0, width=1.0, log_mass=LOG_MASS, least=-np.inf):
    """A surrogate's posterior that is shifted and widened, and cut off below the `least` first variable."""
    surrogate = stats.multivariate_normal(TRUTH.mean + shift * SD, width**2 * TRUTH.cov)
    points = surrogate.rvs(4000, rng)
    points = points[kept := points[:, 0] > least]
    z, population = (
        points[:count],
        Population.of(points, np.ones(len(points)), log_mass + np.log(kept.mean())),
    )
    logs = surrogate.logpdf(z) + log_mass, TRUTH.logpdf(z) + LOG_MASS
    comparison = Comparison(z, z, *logs, z, np.full(count, 1 / count))
    return PooledRound(population, comparison, z, np.ones(count, bool), np.zeros(count, bool))


def errors_of(pool):
    weights, z = pool.balanced_weights(), pool.comparison.z
    mean = np.average(z, 0, weights)
    sd = np.sqrt(np.average((z - mean) ** 2, 0, weights))
    return np.abs((mean - TRUTH.mean) / SD).max(), np.abs(sd / SD - 1).max()


def test_the_bounds_hold_as_often_as_promised_and_are_not_idle():
    rng, ratios, masses = np.random.default_rng(0), [], []
    for _ in range(200):
        pool = Pool(
            [round_from(rng, 100, shift, 1.3, mass) for shift, mass in ((0.6, 9), (-0.4, 6), (0.2, 7))]
        )
        ratios.append(max(np.divide(errors_of(pool), (pool.figures.shift.mean, pool.figures.shift.sd))))
        masses.append(pool.log_mass)
    assert np.mean(np.greater(ratios, 1)) < 0.15
    assert np.median(ratios) > 0.3
    assert np.mean(masses) == pytest.approx(LOG_MASS, abs=0.02)


def test_exact_surrogates_leave_little_more_than_the_error_of_their_particles():
    rng = np.random.default_rng(1)
    errors = [errors_of(Pool([round_from(rng, 100) for _ in range(3)]))[0] for _ in range(30)]
    assert np.mean(errors) < 0.5 / np.sqrt(300)


def test_later_rounds_stand_in_where_an_earlier_one_could_not_go():
    rng = np.random.default_rng(2)
    pools = [Pool([round_from(rng, 300, least=0.5), round_from(rng, 300)]) for _ in range(20)]
    means = [pool.weights @ pool.comparison.z[:, 0] for pool in pools]
    # The first round's own mean is 1.51.
    assert np.mean(means) == pytest.approx(TRUTH.mean[0], abs=0.05)
    assert (
        Pool(pools[0].rounds[:1]).uncovered(TRUTH.rvs(2000, rng))
        > 0.3
        > 0.1
        > pools[0].uncovered(TRUTH.rvs(2000, rng))
    )


def test_a_poor_round_is_left_out_only_if_it_came_first():
    rng = np.random.default_rng(3)
    good, poor = round_from(rng, 400, width=1.1), round_from(rng, 100)
    poor.comparison.simulator[0] += 6
    assert Pool.best_of([poor, good]).rounds == [good]
    assert not Pool.best_of([poor, good]).runs_wanted
    assert Pool.best_of([good, poor]).runs_wanted


def test_a_first_round_that_misplaced_a_valley_does_not_spoil_the_later_ones():
    rng = np.random.default_rng(4)
    first, later = round_from(rng, 400), round_from(rng, 400)
    first.misplaced[::2] = True
    assert Pool.best_of([first, later]).rounds == [later]
    assert Pool.best_of([later, first]).misplaced > 0.1


TIME, SIGMA = np.linspace(0, 5, 12), 0.05


def rough(x):
    """A decay with a thousand jumps across its posterior, which no surrogate can learn. It also takes a grid."""
    a, k = np.asarray(x[0])[..., None], np.asarray(x[1])[..., None]
    return a * np.exp(-k * TIME) + 0.29 * SIGMA * np.sign(np.sin(7001 * k * (1 + TIME) + 3001 * a))


@pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")
def test_a_simulator_that_stays_rough_is_trusted_by_its_pooled_runs(tmp_path, monkeypatch):
    # On some paths a long check would correct the draws first.
    monkeypatch.setattr(Job, "options", Options(longer_checks=False))
    data = 2 * np.exp(-0.7 * TIME) + SIGMA * np.random.default_rng(0).normal(size=len(TIME))
    arguments, options = ({"a": (0, 5), "k": (0, 3)}, data, SIGMA, 1500), {"random_seed": 0}
    result = px.calibrate(rough, *arguments, **options, progress=False)
    grid = np.random.default_rng(0).uniform([1.7, 0.55], [2.3, 0.9], (200_000, 2))
    logs = stats.norm.logpdf(data, rough(grid.T), SIGMA).sum(axis=1)
    mean = np.average(grid, 0, weights := np.exp(logs - logs.max()))
    sd = np.sqrt(np.average((grid - mean) ** 2, 0, weights))
    draws = np.column_stack([np.ravel(result.idata.posterior[name]) for name in "ak"])
    assert (
        result.check.trusted and result.check.corrected and "runs of the last rounds" in result.check.reason
    )
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 0.3 * sd)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.2)
    evidence = logsumexp(logs) + np.log(0.6 * 0.35 / 15 / len(grid))
    assert abs(result.log_evidence - evidence) < max(3 * result.log_evidence_error, 0.15) < 0.6
    job, batches = px.Calibration(*arguments, **options, store=tmp_path / "runs.sqlite"), 0
    while not job.done:
        for call in job.ask(200):
            job.tell(call.id, rough(call.x))
        if (batches := batches + 1) % 15 == 0:
            job = px.Calibration(*arguments, store=tmp_path / "runs.sqlite")
    np.testing.assert_array_equal(job.result().idata.posterior["k"], result.idata.posterior["k"])


@pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")
def test_a_pool_that_falls_short_still_gives_the_draws_and_is_not_trusted(monkeypatch):
    monkeypatch.setattr(Job, "options", Options(longer_checks=False))
    monkeypatch.setattr(limits, "FEWEST_CORRECTED", 10**6)
    data = 2 * np.exp(-0.7 * TIME) + SIGMA * (-1.0) ** np.arange(len(TIME))
    check = px.calibrate(
        rough, {"a": (0, 5), "k": (0, 3)}, data, SIGMA, 900, random_seed=0, progress=False
    ).check
    assert not check.trusted and check.corrected and "The correction rests on few draws" in check.reason
    assert check.draws * check.effective_share >= 100


@pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")
def test_a_pool_that_was_refused_is_tried_again_only_after_more_rounds(monkeypatch):
    runs, tries = [], [0]

    def uncovered(pool, points):
        tries.append(len(runs))
        assert tries[-1] > tries[-2] + 10 or len(runs) > 450
        return 1.0

    monkeypatch.setattr(Job, "options", Options(longer_checks=False, runs_before_pooling=(5, 5)))
    for name, value in {"uncovered": uncovered, "runs_wanted": 0.0, "misplaced": 0.0}.items():
        monkeypatch.setattr(Pool, name, value)
    data = 2 * np.exp(-0.7 * TIME) + SIGMA * (-1.0) ** np.arange(len(TIME))
    arguments = {"a": (0, 5), "k": (0, 3)}, data, SIGMA, 550
    px.calibrate(lambda x: runs.append(x) or rough(x), *arguments, random_seed=0, progress=False)
    assert len(tries) > 2
