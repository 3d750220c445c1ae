"""The search on its own: descents, profiles, tasks, and the evidence of the starts."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import least_squares, minimize

from benchmarks.problems import T
from pymc_ext.calibration.check.refusals import Reason, of_search
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.search import (
    Converge,
    Descent,
    Differentiate,
    ExtendProfile,
    Profile,
    Search,
    equivalents,
)
from pymc_ext.calibration.search.descent import Goal, box_step
from pymc_ext.calibration.search.findings import Findings
from pymc_ext.calibration.search.local_search import FindOptimum, LeavePlateau
from pymc_ext.calibration.search.optima import BENT, LINEAR, SCANNED, Optima, Optimum
from pymc_ext.calibration.search.parallel import ConvergeInParallel
from pymc_ext.calibration.search.scans import Scan
from pymc_ext.calibration.search.screening import _as_isolated
from pymc_ext.calibration.search.steps import ConfirmJump
from pymc_ext.calibration.search.unseen import missing_mass, most_missing, unseen_share
from pymc_ext.calibration.tasks import Batch, Stage, Task, Wait
from tests.calibration.jobs import carry_out, context_of

BOUNDS, SIGMA = dict.fromkeys("abc", (0, 1)), 0.01
NOISE = np.random.default_rng(0).normal(0, SIGMA, len(T))


def growth(x):
    return 3 * x[0] / (1 + np.exp(-20 * x[1] * (T - x[2])))


OBSERVED = growth([0.6, 0.5, 0.4]) + NOISE


def landscape_of(observed, sigma=SIGMA, model=None):
    landscape = context_of(BOUNDS, len(T), observed=observed, sigma=sigma, model=model).landscape
    landscape.scale = np.full(len(T), SIGMA)
    return landscape


def finish(task, simulator):
    (stage := Stage()).begin(task)
    stage.finish_on(lambda x: np.array([*map(simulator, x)]))


def descend(landscape, simulator, kind=Converge):
    start = np.array([0.2, 0.15, 0.8])
    descent = Descent.at(
        landscape, landscape.point(landscape.locate(start), simulator(start)), goal=Goal(0.05)
    )
    finish(kind(descent, 30), simulator)
    finish(Differentiate(descent), simulator)
    return descent


def search(simulator, observed, runs, seed=0):
    context = context_of(BOUNDS, len(T), observed=observed, sigma=SIGMA, runs=10 * runs)
    stage = Search.beginning(context, 0, np.random.default_rng(seed))
    carry_out(stage, context, simulator, runs)
    return stage.findings()


def scipys_fit():
    return least_squares(lambda x: (growth(x) - OBSERVED) / SIGMA, [0.6, 0.5, 0.4])


@pytest.mark.parametrize("kind", [Converge, ConvergeInParallel])
@pytest.mark.parametrize("digits", [15, 3], ids=["exact outputs", "printed outputs"])
@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_a_descent_finds_scipys_fit(digits, sigma, kind):
    fit, point = (
        scipys_fit(),
        descend(landscape_of(OBSERVED, sigma), lambda x: growth(x).round(digits), kind).point,
    )
    assert 0.5 * np.sum((fit.jac @ (point.unit - fit.x)) ** 2) < Options.converged


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_a_descent_gives_scipys_covariance(sigma):
    fit, site = scipys_fit(), descend(landscape_of(OBSERVED, sigma), growth).linearization()
    sds = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac))) * (1 if sigma else np.std(fit.fun))
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(site.model.curvature))), sds, rtol=0.02)


def test_a_descent_follows_the_users_likelihood_past_an_outlier():
    observed = OBSERVED + 2 * (np.arange(len(T)) == 25)

    def model(op):
        pm.StudentT("y", 3, mu=op(pm.Uniform("x", 0, 1, shape=3)), sigma=SIGMA, observed=observed)

    def cost(x):
        return 2 * np.sum(np.log1p(((growth(x) - observed) / SIGMA) ** 2 / 3))

    found = descend(landscape_of(None, None, model), growth).point.unit
    assert cost(found) < minimize(cost, [0.6, 0.5, 0.4], method="Nelder-Mead").fun + 0.2


def test_a_profile_follows_a_curved_ridge_to_the_bound():
    def simulator(x):
        return (x[1] - x[0] ** 2) * np.cos(3 * T) + x[2] * T

    landscape = landscape_of(simulator([0.5, 0.25, 0.5]))
    profile = Profile.to_bound(landscape, descend(landscape, simulator).linearization(), 0, 1)
    while profile.goes_on(profile.path[0].point.value - 10):
        finish(ExtendProfile(profile), simulator)
    a, b, _ = np.transpose([site.point.unit for site in profile.path])
    assert profile.at_end and a[-1] > 0.95
    np.testing.assert_allclose(b, a**2, atol=0.008)


@pytest.mark.parametrize(("dip", "optima"), [(5, 1), (12, 2)])
def test_two_optima_with_the_same_outputs_are_one_only_if_the_pass_between_them_is_shallow(dip, optima):
    def simulator(x):
        # No other input can make up for the first datum, which is right where the first input is 0.3 or 0.7.
        first = SIGMA * np.sqrt(2 * dip) * (1 - ((x[0] - 0.5) / 0.2) ** 2)
        return np.append(first, x[1] + x[2] * T[1:])

    landscape = landscape_of(simulator([0.3, 0.5, 0.5]))

    def end_at(a):
        start = np.array([a, 0.5, 0.5])
        descent = Descent.at(landscape, landscape.point(landscape.locate(start), simulator(start)))
        finish(Differentiate(descent), simulator)
        return descent.linearization()

    mode = Optimum(end_at(0.3), 3, equivalents=[(end_at(0.7), 1)])
    found = Optima(landscape, [mode])
    finish(equivalents.TestConnection.of_nearest(found, mode), simulator)
    assert len(found.found) == optima and len(mode.connected) == 2 - optima and not mode.equivalents
    assert sum(optimum.starts for optimum in found.found) == 3


def places(findings):
    return np.array(
        [list(entry["parameters"].values()) for entry in findings.summary.optima if entry["in_posterior"]]
    )


@pytest.mark.parametrize("seed", range(3))
def test_mirror_images_are_found_by_symmetry_and_refined_once(seed):
    def simulator(x):
        return np.exp(-8 * x[0] * T) + np.exp(-8 * x[1] * T) + x[2] * T

    findings = search(simulator, simulator([0.15, 0.8, 0.5]) + NOISE, 600, seed)
    first, second = places(findings)
    assert findings.summary.finished and abs(first[0] - first[1]) > 0.5
    np.testing.assert_allclose(first, second[[1, 0, 2]], atol=1e-9)
    assert len(findings.modes) == 1 and len(findings.symmetries) == 2


@pytest.mark.parametrize("seed", range(3))
def test_modes_that_are_only_nearly_images_are_each_found_and_refined(seed):
    def simulator(x):
        return np.exp(-8 * x[0] * T) + np.exp(-9 * x[1] * T) + x[2] * T

    findings = search(simulator, simulator([0.15, 0.8, 0.5]) + NOISE, 600, seed)
    assert findings.summary.finished and len(findings.modes) == 2 and not findings.symmetries


@pytest.mark.parametrize("seed", range(3))
def test_a_scan_finds_a_frequency_that_starts_would_find_only_by_luck(seed):
    times = np.sort(np.random.default_rng(1).random(len(T)))

    def simulator(x):
        return (x[1] - 0.5) * np.sin((20 + 200 * x[0]) * times) + (x[2] - 0.5) * np.cos(
            (20 + 200 * x[0]) * times
        )

    findings = search(simulator, simulator([0.77, 0.7, 0.4]) + NOISE, 900, seed)
    assert findings.summary.finished
    np.testing.assert_allclose(places(findings), [[0.77, 0.7, 0.4]], atol=0.03)


@pytest.mark.parametrize(("other", "is_linear"), [(0.3, True), (0.95, False)])
def test_an_input_is_linear_only_if_it_is_so_as_far_as_the_optima_lie(other, is_linear):
    def simulator(x):
        return min(x[0], 1.1 - 1.2 * x[0]) * T + x[1] + x[2] * T**2

    context = context_of(BOUNDS, len(T), observed=simulator([0.1, 0.5, 0.5]), sigma=SIGMA)
    landscape, jacobian = context.landscape, np.column_stack([T, T**0, T**2])
    landscape.scale = np.full(len(T), SIGMA)
    points = (landscape.point_at(x, simulator(x)) for x in np.array([[0.1, 0.5, 0.5], [other, 0.5, 0.5]]))
    optima = Optima(landscape, [Optimum(landscape.linearize(point, jacobian)) for point in points])
    finish(Scan(optima, optima.best, optima.best.top, 0, context), simulator)
    assert (optima.found[0].scans[0] == LINEAR) == is_linear


@pytest.mark.parametrize("seed", range(3))
def test_the_ends_on_a_staircase_are_one_optimum(seed):
    def simulator(x):
        return 0.2 * growth(x) + 0.8 * growth(np.floor(25 * np.array(x)) / 25)

    findings = search(simulator, simulator([0.61, 0.5, 0.42]) + NOISE, 900, seed)
    assert findings.summary.finished
    np.testing.assert_allclose(places(findings)[0], [0.61, 0.5, 0.42], atol=0.06)


def ramps(x):
    """A level that rises, and drops back whenever it is full. Its slopes say nothing about when that happens."""
    return 0.3 * ((T * (1.5 + 2 * x[0]) + 0.8 * x[1]) % 1) + 0.1 * x[2]


def descents_on(simulator, ensembles, workers=1):
    """The misfit at the end of twelve descents, and whether any met a jump."""
    observed, misfits, has_jumps = simulator([0.6, 0.5, 0.4]) + NOISE, [], False
    context = context_of(BOUNDS, len(T), workers, observed=observed, sigma=SIGMA, runs=1000)
    landscape = context.landscape
    landscape.scale, landscape.options = np.full(len(T), SIGMA), Options(ensembles=ensembles)
    optima = Optima(landscape)
    for start in np.random.default_rng(0).uniform(0.2, 0.9, (12, 3)):
        optima = Optima(landscape, blocked=optima.blocked)
        finish(task := FindOptimum(optima, landscape.point_at(start, simulator(start)), context), simulator)
        misfits.append(np.mean((task.optimum.top.point.outputs - observed) ** 2) / SIGMA**2)
        has_jumps |= optima.has_jumps
    return np.array(misfits), has_jumps


@pytest.mark.parametrize("workers", [1, 32])
def test_ensembles_cross_the_jumps_that_stop_a_descent(workers):
    (misfits, has_jumps), (plain, _) = descents_on(ramps, True, workers), descents_on(ramps, False, workers)
    assert has_jumps and np.sum(misfits < 2) >= max(7, np.sum(plain < 2) + 3)


@pytest.mark.parametrize(
    ("shape", "is_jump"), [(np.sign, True), (np.abs, False), (lambda u: (u + 0.3) ** 2, False)]
)
def test_bisection_tells_a_jump_from_a_kink_and_a_bend(shape, is_jump):
    def simulator(x):
        return OBSERVED + shape(100 * (x[0] - 0.503))

    landscape = landscape_of(OBSERVED)
    start, trial = (
        landscape.point_at(x, simulator(x)) for x in np.array([[0.5, 0.5, 0.5], [0.51, 0.5, 0.5]])
    )
    finish(
        Differentiate(descent := Descent.at(landscape, start, np.ones((len(T), 3)) * [1e4, 0, 0])), simulator
    )
    finish(task := ConfirmJump(descent, trial), simulator)
    assert task.is_jump == is_jump


@pytest.mark.parametrize("workers", [1, 32])
def test_a_smooth_simulator_shows_no_jump(workers):
    assert not descents_on(growth, True, workers)[1]


def test_an_input_that_the_data_leave_free_does_not_make_a_fit_look_poor():
    landscape = context_of(dict.fromkeys("abcdefgh", (0, 1)), 20, observed=np.zeros(20), sigma=1).landscape
    # A χ² of 28 has a chance of 0.6% with 12 degrees of freedom, and of 8% with 19.
    point = landscape.point_at(np.full(8, 0.5), np.sqrt(28 / 20) * (-1) ** np.arange(20))
    for informed, is_poor in ((8, True), (1, False)):
        top = landscape.linearize(point, 100 * np.eye(20, 8) * (np.arange(8) < informed))
        assert Optima(landscape, [Optimum(top)]).fits_poorly() == is_poor


def test_a_plateau_that_many_starts_reach_is_revived_again_unless_it_stays_dead():
    def simulator(x):
        return x[0] + x[1] * T + max(x[2] - 0.6, 0) * T**2

    context = context_of(BOUNDS, len(T), observed=simulator([0.3, 0.5, 0.95]) + NOISE, sigma=SIGMA)
    context.landscape.scale, rng = np.full(len(T), SIGMA), np.random.default_rng(0)
    for function, is_left in ((simulator, True), (lambda x: simulator(x * [1, 1, 0]), False)):
        optima, start = Optima(context.landscape), np.array([0.2, 0.7, 0.1])
        finish(
            FindOptimum(
                optima, context.landscape.point_at(start, function(start)), context, starts=1, is_local=True
            ),
            function,
        )
        (plateau,) = optima.found
        assert LeavePlateau.due(optima, context, rng) is None
        plateau.starts = 4
        while (task := LeavePlateau.due(optima, context, rng)) is not None:
            finish(task, function)
        assert (plateau.leads_to is not None) == is_left and plateau.stays_dead != is_left
        assert optima.fits_poorly() != is_left and (is_left or plateau.revivals == 1)


@pytest.mark.parametrize(("offset", "is_enough"), [(0.0, True), (1.0, False)])
def test_beside_a_gross_misfit_an_optimum_that_fits_a_little_worse_is_a_rival(offset, is_enough):
    """The two lie at least 45 nats apart. With the offset, that is nothing beside the misfit of both."""
    optima, shift = Optima(landscape := landscape_of(np.zeros(len(T)))), SIGMA * np.sqrt(90 / len(T))
    for place, level, starts in ((0.2, offset, 7), (0.8, offset + shift, 1)):
        point = landscape.point_at(np.full(3, place), np.full(len(T), level))
        optima.found.append(Optimum(landscape.linearize(point, np.eye(len(T), 3)), starts))
    assert (missing_mass(optima) < most_missing(optima)) == is_enough


@pytest.mark.parametrize(
    ("misfit", "count", "roughness", "is_refused"),
    [
        (2, 3, "jumps", True),
        (2, 3, "plateau", True),
        (1, 3, "jumps", False),
        (2, 2, "jumps", False),
        (2, 3, "none", False),
    ],
)
def test_no_number_of_starts_vouches_for_a_poor_fit_on_a_rugged_landscape(
    misfit, count, roughness, is_refused
):
    optima = Optima(landscape := landscape_of(np.zeros(len(T))), blocked=int(roughness == "jumps"))
    slopes = np.eye(len(T), 3) * [1, 1, roughness != "plateau"]
    for number in range(count):
        point = landscape.point_at(
            np.full(3, 0.2 + 0.3 * number), np.full(len(T), SIGMA * (misfit + 9 * number))
        )
        optima.found.append(Optimum(landscape.linearize(point, slopes), starts=20))
    optima.found[1].leads_to = optima.found[0]
    assert Findings.of(optima, finished=True).summary.finished != is_refused


@pytest.mark.parametrize(
    ("threshold", "offset", "is_refused"),
    [(0.6, 2 * SIGMA, True), (0.6, 0, False), (1.0, 2 * SIGMA, False)],
    ids=["a poor fit on a plateau", "a good fit on a plateau", "a poor fit with an idle input"],
)
def test_starts_that_all_end_on_one_plateau_do_not_vouch_for_a_poor_fit(threshold, offset, is_refused):
    def simulator(x):
        return x[0] + x[1] * T + max(x[2] - threshold, 0) * (T > 0.5)

    # No input can follow the zigzag, and the third only makes the fit worse.
    observed = 0.3 + 0.5 * T + offset * (-1) ** np.arange(len(T)) - 0.1 * SIGMA * (T > 0.5)
    context = context_of(BOUNDS, len(T), observed=observed, sigma=SIGMA)
    context.landscape.scale, optima = np.full(len(T), SIGMA), Optima(context.landscape)
    for start in np.array([[0.2, 0.7, 0.1], [0.8, 0.2, 0.9]]):
        point = context.landscape.point_at(start, simulator(start))
        finish(FindOptimum(optima, point, context, starts=10, is_local=True), simulator)
    assert len(optima.found) == 1 and optima.is_rugged_and_misfits() == is_refused


@pytest.mark.parametrize("blocked", [0, 1])
def test_among_jumps_an_optimum_that_seems_thin_is_still_a_mode(blocked):
    optima = Optima(landscape := landscape_of(np.zeros(len(T))), blocked=blocked)
    for place, level, slope, starts in ((0.3, 0, 1, 5), (0.7, SIGMA * np.sqrt(4 / len(T)), 1000, 1)):
        point = landscape.point_at(np.full(3, place), np.full(len(T), level))
        optima.found.append(Optimum(landscape.linearize(point, slope * np.eye(len(T), 3)), starts))
    assert len(optima.modes()) == 1 + blocked and (missing_mass(optima) > 0.03) == blocked


@pytest.mark.parametrize("is_met", [True, False])
def test_modes_pool_their_starts_only_if_a_scan_has_led_from_one_to_the_other(is_met):
    optima = Optima(landscape := landscape_of(np.zeros(len(T))))
    for place, starts in ((0.3, 2), (0.7, 3)):
        point = landscape.point_at(np.array([place, 0.5, 0.5]), np.full(len(T), place * SIGMA / 4))
        top = landscape.linearize(point, np.eye(len(T), 3))
        optima.found.append(Optimum(top, starts, scans={0: SCANNED}, met_by_scan=is_met))
    assert (missing_mass(optima) < 0.03) == is_met


@pytest.mark.parametrize(("power", "shape"), [(0, LINEAR), (2, BENT)])
def test_a_scan_leads_on_only_across_inputs_that_are_linear(power, shape):
    def simulator(x):
        return x[0] * T + x[1] * T ** (2 + power * x[1]) + x[2]

    context = context_of(BOUNDS, len(T), observed=simulator([0.3, 0.2, 0.5]), sigma=SIGMA)
    optima, context.landscape.scale = Optima(context.landscape), np.full(len(T), SIGMA)
    for x, starts in (([0.3, 0.2, 0.5], 1), ([0.7, 0.9, 0.5], 6)):
        descent = Descent.at(context.landscape, context.landscape.point_at(np.array(x), simulator(x)))
        finish(Differentiate(descent), simulator)
        optima.found.append(Optimum(descent.linearization(), starts, scans={0: SCANNED}))
    finish(Scan(optima, optima.best, optima.best.top, 1, context), simulator)
    assert optima.best.scans[1] == shape
    assert (missing_mass(optima) < 0.03) == (shape == LINEAR)


def test_runs_on_a_descents_path_do_not_stand_for_the_whole_box():
    rng = np.random.default_rng(0)
    design, path = rng.random((12, 4)), np.linspace(0.1, 0.6, 60)[:, None] * np.ones(4)
    assert np.mean(_as_isolated(np.vstack([design, path]), rng.random((200, 4))) < 12) > 0.9


def test_more_modes_than_the_runs_can_find_are_not_enough():
    def simulator(x):
        return np.sin([37, 41, 43] * x + x[::-1]) @ np.sin(np.outer([4, 8, 12], T))

    evidence = search(simulator, simulator(np.full(3, 0.475)), 400).summary
    assert not evidence.finished and evidence.missing_mass > 0.1
    assert of_search(evidence).reason is Reason.MISSING_MODES


def test_the_unseen_share_is_what_simulated_searches_leave_unseen():
    """Boender and Rinnooy Kan's prior: any number of basins, with any sizes."""
    rng, unseen = np.random.default_rng(0), []
    for _ in range(30_000):
        sizes = rng.dirichlet(np.ones(rng.integers(1, 15)))
        reached = rng.multinomial(8, sizes) > 0
        if reached.sum() == 2:
            unseen.append(sizes[~reached].sum())
    assert unseen_share([5, 3]) == pytest.approx(np.mean(unseen), rel=0.1)


@given(st.integers(0, 10**6))
def test_no_point_of_the_box_beats_the_step(seed):
    rng = np.random.default_rng(seed)
    root, gradient, low, high = rng.normal(size=(4, 4)), rng.normal(size=4), -rng.random(4), rng.random(4)
    step = box_step(gradient, root @ root.T, low, high)
    points = np.vstack([step, np.clip(step + 0.05 * rng.normal(size=(300, 4)), low, high)])
    gains = points @ gradient - 0.5 * np.sum((points @ root) ** 2, axis=1)
    assert np.all((low - 1e-12 <= step) & (step <= high + 1e-12)) and gains[0] >= gains.max() - 1e-9


class Asking(Task):
    """It waits for a batch of each size in turn, and for a task like itself in place of a list."""

    def __init__(self, sizes, answered):
        self.sizes, self.answered = list(sizes), answered

    def start(self, last=None):
        if isinstance(last, Batch):
            self.answered.append(np.array_equal(last.outputs, -last.x))
        if not self.sizes:
            return None
        if isinstance(size := self.sizes.pop(), list):
            return Wait(Asking(size, self.answered), self.start)
        return Wait(Batch(np.random.default_rng(len(self.answered)).random((size, 2)), "search"), self.start)


@given(
    st.lists(st.lists(st.integers(1, 9) | st.lists(st.integers(1, 9), max_size=3), max_size=4), max_size=5)
)
def test_tasks_share_batches_and_each_gets_its_own_outputs(requests):
    stage, answered, waits = Stage(), [], []
    for sizes in requests:
        stage.begin(Asking(sizes, answered))
    stage.finish_on(lambda x: waits.append(len(x)) or -x)
    counts = [sum(np.size(entry) for entry in sizes) for sizes in requests]
    assert answered == [True] * sum(counts) and len(waits) == max(counts, default=0)
