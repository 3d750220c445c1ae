"""No run is ever lost."""

import resource
import signal
import subprocess
import sys
import textwrap
import time

import numpy as np
import pytest

import pcksurrogate as pck
from pcksurrogate.simulators.store import RunStore
from tests.simulators.test_running import BOUNDS, POINTS, run_all

JOB = textwrap.dedent("""
    import time, numpy as np
    from pcksurrogate.space.domain import Domain
    from pcksurrogate.simulators import Runner, keeping_runs

    def simulator(x):
        with open("calls", "a") as log:
            print(x[0], file=log)
        time.sleep(0.002)
        return np.full(300, x[0])

    runner = Runner(simulator, Domain.from_bounds([(0, 1)]), 150, store="runs.sqlite", plan="the same")
    with keeping_runs(runner):
        for batch in np.linspace(0, 1, 150).reshape(10, 15, 1):
            runner.run(batch)
    assert np.array_equal(runner.table()[1][:, -1], np.linspace(0, 1, 150))
""")


def calls(folder):
    return len((folder / "calls").read_text().split()) if (folder / "calls").exists() else 0


def test_kills_at_many_moments_repeat_only_the_run_in_flight(tmp_path):
    rng, kills = np.random.default_rng(0), [signal.SIGKILL, signal.SIGKILL, signal.SIGINT] * 3
    for kill in kills:
        goal = calls(tmp_path) + rng.integers(1, 8)
        with subprocess.Popen([sys.executable, "-c", JOB], cwd=tmp_path, stderr=subprocess.DEVNULL) as job:
            while calls(tmp_path) < goal and job.poll() is None:
                time.sleep(0.001)
            time.sleep(rng.uniform(0, 0.008))
            job.send_signal(kill)
    subprocess.run([sys.executable, "-c", JOB], cwd=tmp_path, check=True)
    assert (
        150 < calls(tmp_path) <= 150 + 2 * len(kills)
    )  # The run in flight, and the one that tests the store.


def test_a_full_disk_is_named_and_the_job_resumes(tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))

    command = [sys.executable, "-c", JOB]
    full = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, preexec_fn=limit_files)
    assert "If the disk is full" in full.stderr and 10 < calls(tmp_path) < 150
    subprocess.run(command, cwd=tmp_path, check=True)
    assert calls(tmp_path) == 152


def test_a_larger_budget_reuses_the_stored_runs(tmp_path):
    made = []

    def simulator(x):
        made.append(x)
        return np.sin(3 * x).sum()

    first, again, larger = (
        pck.train(simulator, BOUNDS, runs, random_state=0, store=tmp_path / "runs.sqlite")
        for runs in (50, 50, 70)
    )
    assert len(made) - 2 == larger.runs_.sizes["run"] == 70  # Each new call repeats one stored run.
    assert np.array_equal(first.predict(POINTS), again.predict(POINTS))


def test_another_simulator_parameter_list_or_process_is_refused(tmp_path):
    def scaled(factor):
        return lambda x: factor * x

    path = tmp_path / "runs.sqlite"
    run_all(scaled(2.0), store=path)
    with pytest.raises(ValueError, match=r"simulator has changed.*new output folder"):
        run_all(scaled(3.0), store=path)
    with pytest.raises(ValueError, match="parameters a, b, not b, a"):
        pck.train(scaled(2.0), {"b": (0, 1), "a": (0, 1)}, 20, store=path)
    held = RunStore(tmp_path / "other.sqlite", ["a"], "one")
    with pytest.raises(ValueError, match="Another process"):
        RunStore(tmp_path / "other.sqlite", ["a"], "one")
    held.close()


def test_a_foreign_file_is_refused_and_left_alone(tmp_path):
    (tmp_path / "notes").write_text("not a database, and long enough to tell")
    with pytest.raises(ValueError, match="not a run store"):
        run_all(np.sum, store=tmp_path / "notes")
    assert (tmp_path / "notes").read_text().startswith("not a database")
