"""A coarse model helps or is set aside, and is never believed. The right values come from a grid."""

import numpy as np
import pytest

import pymc_ext as px
from benchmarks.problems import problem
from pymc_ext.calibration.search import Search
from tests.calibration.jobs import carry_out, context_of
from tests.cli.test_study import edit
from tests.study.test_matching import DECAY as MEASURED, assert_near, summary_of, table, write_study

DECAY, T = problem("decay"), np.linspace(0, 4, 20)
pytestmark = pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")


def biased(x):
    """On its own it puts k about four sds too high."""
    return x[0] * (1 + x[1] * T / 6) ** -6


def assert_exact(result, own=DECAY):
    assert result.check.trusted and np.all(np.array(own.errors(result.idata.posterior)) < [0.2, 0.15])


def test_a_job_that_is_asked_and_told_keeps_its_coarse_runs_apart(tmp_path):
    made = []

    def coarse(x):
        made.append(x)
        return biased(x)

    def opened():
        return DECAY.job(0, coarse=coarse, coarse_runs=150, store=tmp_path / "runs.sqlite")

    job, told = opened(), 0
    while not job.done:
        for call in job.ask(4):
            job.tell(call.id, DECAY.simulator(call.x))
            told += 1
        job = opened() if told % 3 == 0 else job
    assert_exact(result := job.result())
    assert result.runs.sizes["run"] == told and not result.check.warnings
    assert 50 < len(np.unique(made, axis=0)) <= 150 and (tmp_path / "runs.coarse.sqlite").is_file()


@pytest.mark.parametrize(
    ("coarse", "words"),
    [(lambda x: np.sin(40 * x[0] * T), "does not follow the simulator"), (lambda x: 1 / 0, "coarse model")],
)
def test_one_that_misleads_is_named_and_done_without(coarse, words):
    assert_exact(result := DECAY.calibrate(0, coarse=coarse))
    assert words in " ".join(result.check.warnings)


@pytest.mark.parametrize(("share", "is_useful"), [(1.0, True), (0.35, True), (0.1, False)])
def test_one_that_has_a_third_of_the_simulators_variation_is_kept(share, is_useful):
    context = context_of(
        DECAY.bounds, len(T), observed=DECAY.observed, sigma=0.05, coarse=lambda x: share * DECAY.simulator(x)
    )
    carry_out(Search.beginning(context, 0, np.random.default_rng(0)), context, DECAY.simulator, 8)
    assert context.coarse.is_useful == is_useful


@pytest.mark.example
def test_a_mode_that_it_lacks_is_found():
    """It is the simulator itself, but for a bump that spoils the fit around the lighter mode."""
    own = problem("modes")
    result = own.calibrate(0, coarse=lambda x: own.simulator(x) + 0.5 * np.exp(-(((x[0] + 1) / 0.2) ** 2)))
    assert_exact(result, own)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="coarse must be a function"):
        DECAY.calibrate(0, coarse=3)
    with pytest.raises(ValueError, match=r"The coarse model: .*returned 3 outputs where 20"):
        DECAY.calibrate(0, coarse=lambda x: np.ones(3))
    with pytest.raises(ValueError, match="coarse_runs"):
        px.Calibration(DECAY.bounds, DECAY.observed, coarse=biased, coarse_runs=0)


@pytest.fixture
def study(tmp_path):
    body = "return a * (1 + k * np.array([1, 2, 4, 6, 8, 10]) / steps) ** -steps"
    parameters = {"a": [0, 5], "k": [0.01, 1, "log"], "steps": 10**7}
    data = table("t,c", "1 2 4 6 8 10", MEASURED)
    return write_study(tmp_path, data, 'column = "c", sigma = 0.02', parameters, body, "coarse.set.steps = 5")


@pytest.mark.example
def test_a_study_makes_its_simulator_coarse_by_set(study, pck_main):
    summary, printed = summary_of(study, pck_main)
    assert_near(summary, {"a": (1.995, 0.026), "k": (0.1989, 0.0042)})
    assert "Warning" not in printed and (study.parent / "results" / "runs.coarse.sqlite").is_file()


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ("coarse.set.step = 5", "coarse.set.step is not among the fixed parameters"),
        ('coarse.set.steps = "k"', "coarse.set.steps must be a number"),
        ("coarse.runs = 5", "[coarse] needs one of command"),
        ('coarse = { set.steps = 5, copy = ["mesh"] }', "coarse.copy needs one of command"),
        ('coarse.python = "other.py:run"', "coarse.python: file: there is no file"),
    ],
)
def test_a_mistake_in_the_table_is_reported_with_its_key(study, pck_main, new, message):
    edit(study, "coarse.set.steps = 5", new)
    status, printed = pck_main("calibrate", study, "--dry-run")
    assert status == 2 and message in " ".join(printed.split())
