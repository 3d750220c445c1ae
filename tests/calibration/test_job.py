"""A calibration as a job: asking and telling, its stored state, earlier runs, and many workers."""

import logging
import os
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, fields

import numpy as np
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays

import pymc_ext as px
from benchmarks.problems import ROOT, T, problem
from benchmarks.workers import on_simulated_clock
from pymc_ext.calibration import Status
from pymc_ext.calibration.checkpoint import UnusableCheckpoint, decode, encode
from pymc_ext.calibration.tasks import Attempt, Batch
from tests.calibration.test_calibrate import (
    BOUNDS,
    OBSERVED,
    SIGMA,
    assert_exact,
    assert_matches_quadrature,
    calibrate,
    decay,
)
from tests.other_processor import OTHER_PROCESSOR

pytestmark = pytest.mark.filterwarnings("error:The posterior is not trusted")


def job_of(**options):
    return px.Calibration(BOUNDS, OBSERVED, SIGMA, **{"runs": 300, "random_seed": 0} | options)


def tell_all(job, calls, simulator=decay):
    for call in calls:
        job.tell(call.id, simulator(call.x))


def finish(job, simulator=decay):
    while not job.done:
        tell_all(job, job.pending or job.ask(), simulator)
    return job.result()


def assert_same(first, second):
    assert np.array_equal(first.runs["x"], second.runs["x"])
    assert np.array_equal(first.idata.posterior["a"], second.idata.posterior["a"])


class Counted:
    version = None

    def __init__(self):
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        return decay(x)


@pytest.fixture(scope="module")
def result():
    return calibrate()


def test_asking_and_telling_gives_what_calibrate_gives_in_any_order_and_after_any_restart(result, tmp_path):
    rng, store = np.random.default_rng(0), tmp_path / "runs.sqlite"
    job = job_of(store=store)
    while not job.done:
        calls = job.pending + job.ask(rng.integers(1, 30))
        told = rng.permutation(calls)[: len(calls) - (len(calls) > 1)]
        tell_all(job, told)
        job = job_of(store=store, random_seed=None)
        assert {call.id for call in job.pending} == {call.id for call in calls} - {call.id for call in told}
    assert job.ask() == []
    assert_same(job.result(), result)
    assert set(result.runs["purpose"].to_numpy()) == {"search", "refinement", "check"}


def test_a_state_with_a_break_and_many_workers_survives_a_restart(tmp_path):
    known = problem("jump")
    whole = finish(known.job(0, workers=16), known.simulator)
    job, batches = known.job(0, workers=16, store=tmp_path / "runs.sqlite"), 0
    while not job.done:
        tell_all(job, job.ask(100), known.simulator)
        if (batches := batches + 1) % 3 == 0:
            job = known.job(0, workers=16, store=tmp_path / "runs.sqlite")
    assert_same(job.result(), whole)


def test_the_answer_so_far_is_never_trusted_and_changes_nothing(result):
    job = job_of()
    with pytest.raises(ValueError, match="no answer yet"):
        job.result()
    purposes = set()
    while not job.done:
        calls = job.ask(100)
        if calls[0].id > 12 and calls[0].purpose not in purposes:
            purposes.add(calls[0].purpose)
            with pytest.warns(px.CalibrationWarning, match="has not ended"):
                so_far = job.result()
            assert not so_far.check.trusted and so_far.runs.sizes["run"] == calls[0].id - 1
        tell_all(job, calls)
    assert "check" in purposes and so_far.idata.posterior["a"].mean() == pytest.approx(2, abs=0.1)
    assert_same(job.result(), result)


@pytest.mark.parametrize(
    ("number", "outputs", "message"),
    [
        (999, OBSERVED, "No call has the id 999.*Pending are: 2, 3"),
        (5, OBSERVED, "No call has the id 5"),
        ("2", OBSERVED, "No call has the id '2'"),
        (True, OBSERVED, "No call has the id True"),
        (1, OBSERVED, "told already, with other outputs"),
        (1, None, "told already"),
        (2, OBSERVED[1:], "29 outputs where 30"),
        (2, np.append(OBSERVED, np.nan), "31 outputs where 30"),
        (2, ["a"] * 30, "must be numbers"),
        (2, {"y": OBSERVED}, "cannot be matched"),
        (2, np.ones((2, 15)), "shaped"),
    ],
)
def test_a_bad_tell_is_refused_and_changes_nothing(tmp_path, number, outputs, message):
    job = job_of(store=tmp_path / "runs.sqlite")
    first, *others = job.ask(3)
    tell_all(job, [first, first])
    before = (tmp_path / "runs.sqlite").read_bytes()
    with pytest.raises(ValueError, match=message):
        job.tell(number, outputs)
    assert (tmp_path / "runs.sqlite").read_bytes() == before
    assert [call.id for call in job.pending] == [call.id for call in others]


def test_none_and_nan_are_failures_and_the_status_counts_them(tmp_path):
    job = job_of(store=tmp_path / "runs.sqlite")
    calls = job.ask(100)
    for call, outputs in zip(calls, [None, np.nan, np.full(30, np.nan)], strict=False):
        job.tell(call.id, outputs)
    status = Status.read(tmp_path / "runs.sqlite")
    assert (status.stage, status.runs, status.failed, status.pending) == ("search", 3, 3, len(calls) - 3)
    with pytest.warns(px.CalibrationWarning, match="3 of .* failed"):
        assert_matches_quadrature(found := finish(job))
    status = Status.read(tmp_path / "runs.sqlite")
    assert status.done and status.trusted and status.runs == found.runs.sizes["run"]
    misfit = np.sqrt(np.mean((decay(np.array(list(status.best.values()))) - OBSERVED) ** 2)) / SIGMA
    assert f"{misfit:.3g} sigma" in str(status) and "Latest check: passed" in str(status)


RESUMED = """
import sys
from tests.calibration.test_job import Counted, calibrate
result = calibrate(simulator := Counted(), store=sys.argv[1], random_seed=None, runs=100)
print(simulator.calls, result.runs.sizes["run"], result.check.trusted)
"""


def test_a_finished_job_resumes_without_a_seed_on_another_processor_for_one_run(tmp_path):
    first = calibrate(Counted(), store=tmp_path / "runs.sqlite", runs=100)
    printed = subprocess.check_output(
        [sys.executable, "-c", RESUMED, tmp_path / "runs.sqlite"],
        cwd=ROOT,
        env=os.environ | {name: value for name, value in OTHER_PROCESSOR.items() if "NUMBA" not in name},
        text=True,
    )
    assert printed.split() == ["1", str(first.runs.sizes["run"]), "True"]


@pytest.mark.parametrize("options", [{"workers": 20}, {"workers": 6, "asynchronous": True}], ids=str)
def test_a_job_goes_on_with_other_workers_and_repeats_nothing(tmp_path, options):
    job = job_of(store=tmp_path / "runs.sqlite")
    for _ in range(4):
        tell_all(job, job.ask(100))
    in_flight = job.ask(2)
    job = job_of(store=tmp_path / "runs.sqlite", **options)
    assert [call.id for call in job.pending] == [call.id for call in in_flight]
    assert_matches_quadrature(found := finish(job, simulator := Counted()))
    assert simulator.calls == found.runs.sizes["run"] - (in_flight[0].id - 1)


def test_a_damaged_state_costs_no_run(tmp_path):
    job = job_of(store=tmp_path / "runs.sqlite")
    for _ in range(6):
        tell_all(job, calls := job.ask(100))
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as database, database:
        database.execute("UPDATE state SET content = substr(content, 2) WHERE name LIKE 'state-%'")
    assert_matches_quadrature(found := finish(job_of(store=tmp_path / "runs.sqlite"), simulator := Counted()))
    assert simulator.calls == found.runs.sizes["run"] - calls[-1].id


@pytest.mark.parametrize("rounding", [0, 1e-9])
def test_descents_without_a_state_are_taken_up_from_their_runs(result, rounding):
    """An earlier release stored no state, and may have rounded otherwise."""
    searched = result.runs["x"].to_numpy()[result.runs["purpose"] == "search"]
    X = searched * (1 + rounding * np.random.default_rng(0).standard_normal(searched.shape))
    found = calibrate(previous=(X, decay(X)))
    assert_matches_quadrature(found)
    assert found.check.starts >= 3 and np.sum(found.runs["purpose"] == "search") < len(X) / 2


def test_another_seed_makes_starts_of_its_own(result):
    job = job_of(previous=result.runs, random_seed=1)
    finish(job)
    assert not job._job._state.search.candidates.earlier_starts


def test_earlier_runs_that_leave_the_search_no_budget_still_give_the_posterior(result):
    with pytest.warns(px.CalibrationWarning, match="not trusted"):
        found = calibrate(previous=result.runs, runs=result.runs.sizes["run"] + 24, random_seed=1)
    for name in BOUNDS:
        draws, known = found.idata.posterior[name], result.idata.posterior[name]
        assert abs(draws.mean() - known.mean()) < 0.2 * known.std()
        assert float(draws.std()) == pytest.approx(float(known.std()), rel=0.15)


def test_a_saved_result_goes_on_from_its_state(result, tmp_path):
    result.save(tmp_path)
    again = calibrate(simulator := Counted(), previous=px.load_result(tmp_path), random_seed=None)
    assert simulator.calls == 1
    assert_same(again, result)


def test_the_result_of_another_simulator_is_refused(result):
    with pytest.raises(ValueError, match="not this simulator's"):
        calibrate(lambda x: 1.02 * decay(x), previous=result)


def test_previous_rows_without_outputs_are_no_runs():
    X = np.random.default_rng(0).uniform([1.8, 1.7], [2.2, 2.3], (40, 2))
    found = calibrate(previous=(X, np.where(X[:, 1:] > 2, np.nan, decay(X))))
    assert not found.runs["failed"].any()
    assert_matches_quadrature(found)


def test_previous_runs_serve_only_where_they_apply():
    def simulator(x):
        calls.append(x)
        return {"t": fine, "y": x[2] * x[0] * np.exp(-x[1] * fine)}

    def run(rows, gain, **options):
        data = {"x": T[rows], "observed": gain * OBSERVED[rows], "sigma": gain * SIGMA, "set": {"gain": gain}}
        data |= {"output": "y", "output_x": "t"}
        calls.clear()
        return calibrate(simulator, BOUNDS | {"gain": 1}, None, None, data=data, **options)

    calls, fine = [], np.linspace(0, 1, 59)
    first = run(slice(0, 20), 1)
    assert_matches_quadrature(more_rows := run(slice(None), 1, previous=first))
    assert len(calls) - 1 == more_rows.runs.sizes["run"] - first.runs.sizes["run"]
    other_gain = run(slice(None), 2, previous=more_rows)
    assert other_gain.check.trusted and len(calls) == other_gain.runs.sizes["run"]
    assert float(other_gain.idata.posterior["a"].mean()) == pytest.approx(
        float(more_rows.idata.posterior["a"].mean()), abs=0.005
    )


def test_many_workers_take_far_fewer_batches():
    known = problem("eight")
    job = known.job(0, workers=32)
    batches = on_simulated_clock(job, known.simulator, 32, lambda _: 1)
    assert_exact("eight", found := job.result())
    assert found.runs.sizes["run"] > 8 * batches


def test_an_asynchronous_job_waits_for_no_straggler_and_fills_no_batch():
    def duration(call):
        # A call is seen to be overdue only when others overtake it, so no lone call straggles.
        return 1e6 if call.id % 11 == 0 and len(job.pending) >= 8 else 1

    job = job_of(workers=500, asynchronous=True, runs=1000)
    assert on_simulated_clock(job, decay, 500, duration) < 100
    assert_matches_quadrature(found := job.result())
    assert found.runs.sizes["run"] < 300


def test_calibrate_runs_asynchronously():
    with ThreadPoolExecutor(6) as executor:
        found = calibrate(executor=executor, asynchronous=True)
    assert_matches_quadrature(found)
    assert found.settings["asynchronous"]


def test_progress_comes_in_lines_without_a_terminal_and_decisions_are_logged(monkeypatch, capsys, caplog):
    monkeypatch.setattr("pcksurrogate._support.progress.FIRST_LINE", 0.002)
    monkeypatch.setattr("pcksurrogate._support.progress.LONGEST_PAUSE", 0.002)
    monkeypatch.setattr("pymc_ext.calibration.driver.REFRESH", 0)
    with caplog.at_level(logging.INFO, "pymc_ext.calibration"):
        calibrate()
    lines = capsys.readouterr().err
    assert all(words in lines for words in ("] search: ", "best fit a=", "RMS misfit", "check passed"))
    assert "A descent ends" in caplog.text and "Check 1" in caplog.text
    calibrate(progress=False)
    assert capsys.readouterr().err == ""


PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
ARRAYS = arrays(st.sampled_from([float, int, bool]), st.tuples(st.integers(0, 12), st.integers(0, 12)))


@given(
    st.recursive(
        PLAIN | ARRAYS,
        lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.integers(), inner),
        max_leaves=8,
    )
)
def test_a_checkpoint_gives_back_what_went_in(value):
    np.testing.assert_equal(decode("state", encode("state", value, {}), {}), value)


def test_a_checkpoint_keeps_shared_objects_shared_and_a_generator_where_it_was():
    rng, attempt = np.random.default_rng(0), Attempt(1, None, 2)
    rng.spawn(2)[0].random(), rng.random()
    first, second, copy = decode("state", encode("state", [attempt, attempt, rng], {}), {})
    assert first is second and vars(first) == vars(attempt)
    assert (copy.random(), copy.spawn(1)[0].random()) == (rng.random(), rng.spawn(1)[0].random())


def test_a_field_that_a_checkpoint_lacks_takes_its_default_or_makes_it_unusable(monkeypatch):
    def without(missing):
        with monkeypatch.context() as patch:
            names = [entry.name for entry in fields(Batch) if entry.name != missing]
            patch.setattr("pymc_ext.calibration.checkpoint._field_names", lambda _: names)
            return encode("state", Batch(np.ones((1, 2)), "search", reserve=7), {})

    assert decode("state", without("attempts"), {}).attempts == []
    with pytest.raises(UnusableCheckpoint, match="purpose was not stored"):
        decode("state", without("purpose"), {})


@dataclass
class Foreign:
    value: int


def test_a_checkpoint_builds_only_classes_of_ours():
    with pytest.raises(UnusableCheckpoint, match="no part of a state"):
        decode("state", encode("state", Foreign(1), {}), {})
