"""A mode between jumps, against plain Monte Carlo on the simulator."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

import pymc_ext as px
from pymc_ext.calibration.refinement import AddRuns, Refinement
from pymc_ext.calibration.refinement.pieces import _by_first_jump
from pymc_ext.calibration.sampling import Inflation
from pymc_ext.calibration.search import Findings
from pymc_ext.calibration.search.optima import Optima, Optimum
from pymc_ext.calibration.search.steps import Evaluate
from pymc_ext.calibration.tasks import Stage
from tests.calibration.jobs import carry_out, context_of

STEPS, SIGMA, TRUTH = np.arange(30), 0.05, np.array([0.5, 0.5, 0.5])
BOUNDS = dict.fromkeys("abc", (0, 1))
NEAR = TRUTH + 0.005 * np.eye(4, 3, -1)


def switches(x):
    """A slope with two switches, each of which acts at a whole step. It also takes (n, 3) points."""
    a, b, c = np.moveaxis(np.asarray(x)[..., None], -2, 0)
    on, off = 20 * a + 6 * b**2 - 3, 12 + 12 * b + 5 * c
    return 0.1 * (a - b) + 0.004 * c * STEPS + (on < STEPS) * (off > STEPS)


DATA = switches(TRUTH) + SIGMA * np.random.default_rng(0).normal(size=len(STEPS))


@pytest.fixture(scope="module")
def exact():
    """Draws of the posterior, by rejection."""
    rng = np.random.default_rng(0)
    x = rng.random((600_000, 3))
    logs = -0.5 * np.sum(((switches(x) - DATA) / SIGMA) ** 2, axis=1)
    return x[logs > logs.max() - rng.standard_exponential(len(x))]


@given(st.integers(0, 1000), st.integers(1, 6))
def test_inflation_adds_twice_the_errors_covariance_to_gaussian_noise(seed, size):
    rng = np.random.default_rng(seed)
    scale, data, outputs = np.exp(rng.normal(size=size)), *rng.normal(size=(2, size))
    # They are all of one size, so that none is clipped.
    errors = rng.normal(size=(4, size))
    errors *= 3 * scale / np.linalg.norm(errors, axis=1, keepdims=True)
    covariance = np.diag(scale**2) + 2 * errors.T @ errors / len(errors)
    moved = Inflation.by(errors, scale, data)(outputs[None])
    expected = (outputs - data) @ np.linalg.solve(covariance, outputs - data)
    assert np.sum(((moved - data) / scale) ** 2) == pytest.approx(expected, rel=5e-3)


def test_a_run_crosses_the_edge_of_its_first_jump_alone():
    signs = np.array([[0, 1, 0, -1], [1, 1, 0, 0], [0, 0, 0, -1], [0, 1, 0, 1], [0, 0, -1, 0]])
    edges = [
        (list(np.flatnonzero(short)), list(np.flatnonzero(over))) for short, over in _by_first_jump(signs)
    ]
    assert edges == [([2, 4], [0, 1, 3]), ([2], [4]), ([], [2])]


@pytest.mark.parametrize("seed", range(3))
def test_a_few_rounds_learn_the_edges_from_one_run_within_them(seed, exact):
    context = context_of(BOUNDS, len(STEPS), observed=DATA, sigma=SIGMA)
    landscape, rng = context.landscape, np.random.default_rng(seed)
    landscape.scale = np.full(len(STEPS), SIGMA)
    # These slopes have crossed a jump, and make the posterior seem ten times as thin as it is.
    slopes = np.transpose([(switches(TRUTH + step) - switches(TRUTH)) / 0.02 for step in 0.1 * np.eye(3)])
    top = landscape.linearize(landscape.point_at(TRUTH, switches(TRUTH)), slopes)
    refinement = Refinement.of(context, Findings.of(Optima(landscape, [Optimum(top)], blocked=1), True), rng)
    (stage := Stage()).begin(Evaluate(landscape, np.array([landscape.locate(x) for x in NEAR])))
    carry_out(stage, context, switches)
    for _ in range(7):
        refinement.fit()
        stage.begin(AddRuns(refinement, refinement.sample(survey=False), 24))
        carry_out(stage, context, switches)
    refinement.fit()
    ((mode,), posterior) = refinement.sample(survey=False).modes, refinement.posterior
    drawn = mode.particles.points[mode.particles.weights > 0]
    assert len(mode.piece.edges) >= 4 and np.mean(posterior.support.predict(exact) > 0) > 0.75
    assert np.mean(np.abs(switches(drawn) - switches(TRUTH)).max(axis=1) < 0.5) > 0.75
    assert np.abs(posterior.predict(exact) - switches(exact)).mean() < 0.1 * SIGMA


@pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")
def test_a_posterior_between_jumps_is_right_and_a_stored_job_gives_the_same(exact, tmp_path):
    arguments, options = (
        (BOUNDS, DATA, SIGMA, 1500),
        {"random_seed": 0},
    )
    result = px.calibrate(switches, *arguments, **options, progress=False)
    draws = np.column_stack([np.ravel(result.idata.posterior[name]) for name in BOUNDS])
    assert result.check.trusted
    assert np.all(np.abs(draws.mean(axis=0) - exact.mean(axis=0)) < 0.3 * exact.std(axis=0))
    np.testing.assert_allclose(draws.std(axis=0), exact.std(axis=0), rtol=0.2)
    job = px.Calibration(*arguments, **options, store=tmp_path / "runs.sqlite")
    while not job.done:
        for call in job.ask(200):
            job.tell(call.id, switches(call.x))
        if call.purpose != "search":
            job = px.Calibration(*arguments, store=tmp_path / "runs.sqlite")
    np.testing.assert_array_equal(job.result().idata.posterior["b"], result.idata.posterior["b"])
