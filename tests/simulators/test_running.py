"""Simulators that misbehave, and the places where they run."""

import os
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import pcksurrogate as pck
from pcksurrogate.simulators import Runner, keeping_runs
from pcksurrogate.space.domain import Domain
from tests.stand_ins import umbridge_server

BOUNDS = {"a": (0, 1), "b": (0, 1)}
POINTS = pck.mipt(BOUNDS, 8, random_state=0)


def run_all(simulator, points=POINTS, **options):
    runner = Runner(simulator, Domain.from_bounds(BOUNDS), 1000, **options)
    with keeping_runs(runner):
        return runner.run(points)


def program(folder, source, *arguments, **options):
    (folder / "model.py").write_text(textwrap.dedent(source))
    return pck.Command(
        [sys.executable, "model.py", *arguments], folder=folder, logs=folder / "logs", **options
    )


def has_ended(pid):
    for _ in range(100):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.1)
    return False


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: sys.exit(3), "SystemExit"),
        (lambda: [1, np.nan], "NaN"),
        (lambda: [1, 2, 3], "3 outputs where 2"),
        (lambda: None, "None"),
    ],
)
def test_failures_in_part_of_the_box_are_recorded_and_the_rest_go_on(fault, message):
    with pytest.warns(
        pck.SurrogateWarning, match=rf"of 40 simulator runs failed, with a from 0\.[89].*{message}"
    ):
        surrogate = pck.train(lambda x: fault() if x[0] > 0.8 else 2 * x, BOUNDS, 40, random_state=0)
    assert np.array_equal(surrogate.runs_["failed"], surrogate.runs_["x"][:, 0] > 0.8)
    assert surrogate.predict([[0.2, 0.3]])[0] == pytest.approx([0.4, 0.6])


@pytest.mark.parametrize("workers", [1, 4])
def test_a_simulator_that_always_fails_stops_early_with_its_own_error(workers):
    calls = []

    def simulator(x):
        calls.append(x)
        raise FileNotFoundError("mesh.dat")

    simulator.runs_elsewhere = True  # Threads, which can count.
    with pytest.raises(pck.SimulatorError, match=r"FileNotFoundError: mesh\.dat"):
        pck.train(simulator, BOUNDS, 500, workers=workers)
    assert 10 <= len(calls) < 10 + workers


def test_changing_the_input_or_reusing_the_output_harms_no_stored_run():
    buffer = np.empty(2)

    def simulator(x):
        buffer[:], x[:] = 2 * x, -1
        return buffer

    runs = run_all(simulator)
    assert np.array_equal([run.x for run in runs], POINTS)
    assert np.array_equal([run.output for run in runs], 2 * POINTS)


def test_a_hang_or_a_crash_in_a_worker_costs_one_run():
    def simulator(x):
        if x[0] == 0:
            time.sleep(600)
        return os._exit(1) if x[0] == 1 else x.sum()

    hung, crashed, *rest = run_all(simulator, np.vstack([[0, 0], [1, 1], POINTS]), workers=2, timeout=3)
    assert "time limit" in hung.message and "crashed" in crashed.message
    assert np.array_equal([run.output for run in rest], POINTS.sum(axis=1))


def test_an_executor_is_kept_busy_and_changes_no_result():
    together = threading.Barrier(8, timeout=30)

    def simulator(x):
        together.wait()
        return np.sin(3 * x).sum()

    with ThreadPoolExecutor(8) as executor:
        runs = run_all(simulator, executor=executor)
    assert np.array_equal([run.output for run in runs], np.sin(3 * POINTS).sum(axis=1))


def test_an_interruption_carries_the_runs_away_and_they_can_be_passed_back():
    calls = []

    def simulator(x):
        calls.append(x)
        if len(calls) == 13:
            raise KeyboardInterrupt
        return x.sum()

    with pytest.raises(KeyboardInterrupt) as stop:
        pck.train(simulator, BOUNDS, 30, random_state=0)
    assert stop.value.runs.sizes["run"] == 12
    assert pck.train(simulator, BOUNDS, 30, previous=stop.value.runs).runs_.sizes["run"] == 30
    assert len(calls) == 31


def test_a_program_gets_full_precision_and_no_shell(tmp_path):
    source = "import sys; assert sys.argv[3] == '$HOME; *'; print('starting up'); print(*sys.argv[1:3])"
    runs = run_all(program(tmp_path, source, "{a}", "{b}", "$HOME; *"), workers=2)
    assert np.array_equal([run.output for run in runs], POINTS)
    assert not list((tmp_path / "logs").iterdir())


def test_a_program_with_files_runs_in_a_folder_of_its_own(tmp_path):
    (tmp_path / "deck").write_text("{a} {b} {not_a_parameter}")
    source = """
        a, b, other = open("input.txt").read().split()
        assert other == "{not_a_parameter}"
        open("out.csv", "x").write(f"step,value\\n1,{a}\\n2,{b}\\n")
    """
    files = {"templates": {"input.txt": "deck"}, "output_file": "out.csv", "output_column": "value"}
    assert np.array_equal(
        [run.output for run in run_all(program(tmp_path, source, **files), workers=3)], POINTS
    )


def test_a_failed_program_keeps_its_logs(tmp_path):
    (run,) = run_all(program(tmp_path, "raise SystemExit('no convergence')", "{a}", "{b}"), POINTS[:1])
    (log,) = (tmp_path / "logs").glob("*/stderr.txt")
    assert "exit status 1: no convergence" in run.message and str(log.parent) in run.message
    assert log.read_text() == "no convergence\n"


def test_the_time_limit_ends_the_whole_process_tree(tmp_path):
    source = """
        import subprocess, sys, time
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"], start_new_session=True)
        open("child", "w").write(str(child.pid)) and time.sleep(600)
    """
    (run,) = run_all(program(tmp_path, source, "{a}", "{b}", timeout=2), POINTS[:1])
    assert "time limit" in run.message and has_ended(int((tmp_path / "child").read_text()))


def test_a_command_is_checked_before_it_runs(tmp_path):
    with pytest.raises(ValueError, match=r"Did you mean \{a\}"):
        run_all(program(tmp_path, "", "{aa}", "{b}"))
    with pytest.raises(ValueError, match="never given 'b'"):
        run_all(program(tmp_path, "", "{a}"))
    with pytest.raises(ValueError, match="no shell"):
        pck.Command("python model.py")


def test_a_umbridge_server_on_loopback():
    pytest.importorskip("umbridge")
    with umbridge_server('return [[config["factor"] * x[0][0], x[1][0]]]', [1, 1], [2]) as address:
        simulator = pck.UMBridge(address, config={"factor": 2})
        assert np.array_equal([run.output for run in run_all(simulator, workers=2)], POINTS * [2, 1])
    with pytest.raises(pck.SimulatorError, match="Lost the UM-Bridge server"):
        run_all(simulator)


def test_a_dask_worker_killed_mid_run_loses_nothing(tmp_path):
    distributed = pytest.importorskip("distributed")

    def simulator(x):
        if x[0] == POINTS[4, 0] and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getppid(), 9)
            time.sleep(60)
        return 2 * x

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        runs = run_all(simulator, executor=client.get_executor(pure=False))
    assert (tmp_path / "killed").exists()
    assert np.array_equal([run.output for run in runs], 2 * POINTS)
