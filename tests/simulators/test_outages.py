"""Whose failure is it? Only those that the parameters cause are kept."""

import http.server
import json
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

import pcksurrogate as pck
from pcksurrogate.simulators import processes, store, venues
from pcksurrogate.simulators.call import Run
from pcksurrogate.simulators.records import to_dataset
from pcksurrogate.simulators.script import Script
from tests.simulators.test_running import BOUNDS, POINTS, program, run_all
from tests.stand_ins import free_port, umbridge_server

MANY = pck.mipt(BOUNDS, 60, random_state=1)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def messages(path):
    with closing(sqlite3.connect(path)) as database:
        return [message for (message,) in database.execute("SELECT message FROM runs")]


def all_right(runs, points=POINTS):
    return np.array_equal([run.output for run in runs], 2 * points)


class Licensed:
    version = "one"

    def __init__(self, fails):
        self.fails, self.calls = fails, []

    def __call__(self, x):
        self.calls.append(tuple(x))
        if self.fails(len(self.calls), x):
            raise RuntimeError("no licence")
        return 2 * x


def test_a_long_outage_stops_the_job_and_is_neither_kept_nor_counted(tmp_path):
    down, up, path = Licensed(lambda n, _: n > 18), Licensed(lambda *_: False), tmp_path / "runs.sqlite"
    with pytest.raises(pck.SimulatorError, match="where it worked before: RuntimeError: no licence") as stop:
        run_all(down, MANY, store=path)
    assert stop.value.runs.sizes["run"] == 18 and messages(path) == [""] * 18 and len(down.calls) < 30
    assert all_right(run_all(up, MANY, store=path), MANY) and len(up.calls) == 42


@pytest.mark.parametrize("length", [5, 7])
def test_a_short_outage_leaves_no_trace(tmp_path, length):
    runs = run_all(Licensed(lambda n, _: 18 < n <= 18 + length), MANY, store=tmp_path / "runs.sqlite")
    assert all_right(runs, MANY) and messages(tmp_path / "runs.sqlite") == [""] * 60


def test_an_outage_is_seen_after_real_failures_and_between_slow_runs(tmp_path):
    def simulator(x):
        calls.append(x)
        if x[0] < 0.2:
            raise ArithmeticError("diverged")
        if len(calls) > 30:
            time.sleep(0.02)
            raise RuntimeError("no licence")
        time.sleep(0.05 * (len(calls) % 4 + 1))
        return 2 * x

    calls, points = [], np.vstack([MANY[MANY[:, 0] > 0.8][:1], MANY[np.argsort(MANY[:, 0])]])
    simulator.runs_elsewhere = True
    with pytest.raises(pck.SimulatorError, match="no licence"):
        run_all(simulator, points, workers=4, store=tmp_path / "runs.sqlite")
    assert set(messages(tmp_path / "runs.sqlite")) == {"", "ArithmeticError: diverged"}


def test_failures_of_the_parameters_stay_until_the_user_clears_them(tmp_path):
    points, path = MANY[np.argsort(MANY[:, 0])], tmp_path / "runs.sqlite"
    first, second, mended = (Licensed(lambda _, x, at=at: x[0] > at) for at in (0.5, 0.5, 1))
    failed = points[:, 0] > 0.5
    for simulator in (first, second, second):
        assert [run.failed for run in run_all(simulator, points, store=path)] == failed.tolist()
    assert len(first.calls) <= 66 and len(second.calls) <= 2
    assert all_right(run_all(mended, points, store=path, retry_failed=True), points)
    assert len(mended.calls) == failed.sum()


def test_an_outage_that_an_earlier_release_stored_is_undone(tmp_path):
    old = store.RunStore(tmp_path / "runs.sqlite", list(BOUNDS), "one")
    for i, x in enumerate(MANY):
        lost = "the executor lost it: CancelledError" if i == 3 else "RuntimeError: no licence" * (i >= 30)
        old.add(i + 1, Run(x, None if lost else 2 * x, lost))
    old.close()
    with closing(sqlite3.connect(old.path)) as database, database:
        database.execute("UPDATE runs SET cause = ''")  # As a migration leaves it.
    simulator = Licensed(lambda *_: False)
    assert all_right(run_all(simulator, MANY, store=old.path), MANY) and len(simulator.calls) == 32


def test_a_run_that_had_less_time_is_made_again(tmp_path):
    source = "import sys, time; time.sleep(1.0 * (sys.argv[1] == '1.0')); print(1, 2)"
    points, path = np.array([[0.0, 0], [1, 1]]), tmp_path / "runs.sqlite"
    first, again, longer = (
        run_all(program(tmp_path, source, "{a}", "{b}", timeout=limit), points, store=path)[1]
        for limit in (0.7, 0.7, 60)
    )
    assert "time limit" in first.message and again.message == first.message and not longer.failed


def test_a_worker_that_grows_is_neither_lost_nor_restarted():
    def simulator(x, held=[]):  # noqa: B006
        held.append(np.ones(0 if held else 50_000_000))
        time.sleep(0.2)
        return os.getpid()

    assert len({float(run.output) for run in run_all(simulator, timeout=60)}) == 1


def test_workers_share_only_the_cores_that_the_job_may_use(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(processes, "cores", lambda: 6)
    (run,) = run_all(
        lambda x: [int(os.environ[f"{name}_NUM_THREADS"]) for name in ("OMP", "OPENBLAS")],
        POINTS[:1],
        workers=2,
    )
    assert run.output.tolist() == [3, 1]


@pytest.mark.parametrize("kind", ["worker", "program"])
def test_a_run_that_is_killed_once_is_made_again(tmp_path, kind):
    source = f"""if True:
        import os, sys
        if x[0] == {float(POINTS[4, 0])} and not os.path.exists({str(tmp_path / "killed")!r}):
            open({str(tmp_path / "killed")!r}, "w")
            os.kill(os.getpid(), 15)
    """
    script = f"import sys\nx = [float(word) for word in sys.argv[1:]]\n{source}\nprint(2 * x[0], 2 * x[1])"
    simulator = (
        program(tmp_path, script, "{a}", "{b}") if kind == "program" else lambda x: exec(source) or 2 * x
    )
    assert all_right(run_all(simulator, workers=2, store=tmp_path / "runs.sqlite"))
    assert (tmp_path / "killed").exists() and messages(tmp_path / "runs.sqlite") == [""] * 8


@pytest.mark.parametrize("trap", ["", "trap 'exit 1' TERM;"], ids=["killed", "answers with an error"])
def test_programs_that_a_batch_system_signals_first_are_not_stored_as_failed(tmp_path, trap):
    script = f"{trap} case $0 in 0.0) ;; *) echo $$ >> pids; sleep 60 & wait;; esac; echo 1"
    job = (
        "import signal; signal.signal(signal.SIGTERM, signal.default_int_handler);"
        "import numpy as np, pcksurrogate as pck; from tests.simulators.test_running import run_all;"
        f"run_all(pck.Command(['sh', '-c', {script!r}, '{{a}}', '{{b}}'], "
        f"folder={str(tmp_path)!r}, logs={str(tmp_path)!r}),"
        f"np.linspace(0, 1, 8).reshape(4, 2), workers=2, store={str(tmp_path / 'runs.sqlite')!r})"
    )
    with subprocess.Popen([sys.executable, "-c", job], stderr=subprocess.DEVNULL) as process:
        while not (tmp_path / "pids").exists() or len(pids := (tmp_path / "pids").read_text().split()) < 2:
            assert process.poll() is None
            time.sleep(0.02)
        for pid in pids:
            os.killpg(int(pid), signal.SIGTERM)
        time.sleep(0.1)
        process.send_signal(signal.SIGTERM)
    assert messages(tmp_path / "runs.sqlite") == [""]


def test_a_reader_of_the_store_is_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "BUSY", 0.05)

    def simulator(x):
        if np.array_equal(x, POINTS[3]):
            reader = sqlite3.connect(tmp_path / "runs.sqlite", check_same_thread=False)
            reader.execute("BEGIN").execute("SELECT * FROM runs").fetchone()
            threading.Timer(0.5, reader.close).start()
        return 2 * x

    with pytest.warns(pck.SurrogateWarning, match="has locked .*runs.sqlite. Waiting"):
        assert all_right(run_all(simulator, store=tmp_path / "runs.sqlite"))
    assert messages(tmp_path / "runs.sqlite") == [""] * 8


def test_any_message_can_be_saved(tmp_path):
    def simulator(x):
        raise RuntimeError("bad\0byte \x1b[31m \udc80")

    (run,) = run_all(simulator, POINTS[:1], store=tmp_path / "runs.sqlite")
    assert run.message == r"RuntimeError: bad\x00byte \x1b[31m \udc80"
    to_dataset([run], list(BOUNDS), 1).to_netcdf(tmp_path / "runs.nc", engine="h5netcdf")


def test_threads_keep_the_studys_folder_throughout_their_runs(tmp_path):
    (tmp_path / "factor").write_text("2")
    source = (
        "import time\ndef run(x):\n    time.sleep(x[0] / 10)\n    return x * float(open('factor').read())"
    )
    (tmp_path / "threaded.py").write_text(source)
    before = os.getcwd()
    with venues.ThreadPoolExecutor(4) as executor:
        assert all_right(run_all(Script(tmp_path / "threaded.py", "run", tmp_path), executor=executor))
    assert os.getcwd() == before


def test_a_lost_dask_scheduler_stops_the_job_and_a_deserted_one_is_reported(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(venues, "DESERTED", 0.4)
    path = tmp_path / "runs.sqlite"

    def simulator(x):
        time.sleep(0.05)
        return 2 * x

    def close_later():
        while not path.exists() or len(messages(path)) < 5:
            time.sleep(0.02)
        cluster.sync(cluster.scheduler.close)

    options = {"n_workers": 0, "threads_per_worker": 1, "processes": False, "protocol": "tcp", **LOOPBACK}
    with (
        pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(**options) as cluster,
        cluster.get_client() as client,
    ):
        threading.Timer(1.5, lambda: [cluster.scale(1), close_later()]).start()
        with (
            pytest.warns(
                pck.SurrogateWarning, match="60 runs are waiting, but the cluster has had no worker"
            ),
            pytest.raises(pck.SimulatorError, match=r"executor broke.*not counted"),
        ):
            run_all(simulator, MANY, executor=client.get_executor(pure=False), store=path)
    assert 5 <= len(messages(path)) < 60 and not any(messages(path))
    assert all_right(run_all(simulator, MANY, store=path), MANY)


def test_of_the_runs_that_dask_blames_only_one_that_kills_workers_again_has_failed(tmp_path):
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")

    def simulator(x):
        if x[0] == POINTS[2, 0] or (x[0] == POINTS[5, 0] and not (tmp_path / "killed").exists()):
            (tmp_path / "killed").touch() if x[0] == POINTS[5, 0] else None
            os.kill(os.getppid(), 9)
            time.sleep(60)
        return 2 * x

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        cluster.get_client() as client,
    ):
        runs = run_all(simulator, executor=client.get_executor(pure=False))
    assert "crashed or was killed" in runs.pop(2).message and all_right(runs, np.delete(POINTS, 2, 0))


DOUBLE = "return [[2 * value for value in x[0]]]"


def test_a_model_on_a_server_that_raises_gives_nan_or_hangs_has_failed():
    faults = "x[0][0] == 0 and 1 / 0\nif x[0][0] == 1: return [[math.nan, -math.inf]]\n"
    faults += "time.sleep(0.7 * (x[0][0] == 0.5))\n"
    with umbridge_server(faults + DOUBLE, [2], [2]) as address:
        points = np.vstack([[0, 0], [1, 1], [0.5, 0.5], POINTS])
        raised, nan, hung, *rest = run_all(pck.UMBridge(address, timeout=0.4), points)
    assert "HTTP status 500: 500 Internal Server Error" in raised.message and "NaN" in nan.message
    assert "time limit of 0.4 s" in hung.message and all_right(rest)


def test_a_point_that_takes_the_server_down_twice_has_failed(tmp_path):
    body, port = f"x[0][0] == {float(POINTS[2, 0])} and os._exit(1)\n{DOUBLE}", free_port()
    for _ in range(2):
        with umbridge_server(body, [2], [2], port) as address:
            try:
                runs = run_all(pck.UMBridge(address), store=tmp_path / "runs.sqlite")
            except pck.SimulatorError as error:
                assert (
                    "Lost the UM-Bridge server" in str(error)
                    and messages(tmp_path / "runs.sqlite") == [""] * 2
                )
    assert "server went down" in runs.pop(2).message and all_right(runs, np.delete(POINTS, 2, 0))


@contextmanager
def behind_a_proxy(answer, other=lambda route: 200):
    """A server of the protocol, for which `answer` gives the status and the outputs of each run.

    `other` gives the status of any other question.
    """

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            asked = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
            status, output = (
                answer(np.array(asked["input"][0])) if "input" in asked else (other(self.path), [])
            )
            self.send_response(status)
            self.end_headers()
            body = {"models": ["forward"], "inputSizes": [2], "output": [list(output)]}
            self.wfile.write((json.dumps(body) if status == 200 else "<h1>Busy</h1>").encode())

        do_GET, log_message = do_POST, lambda *_: None

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield pck.UMBridge(f"http://127.0.0.1:{server.server_port}")
        finally:
            server.shutdown()


def test_a_busy_server_is_waited_for_and_never_blamed_on_the_parameters(tmp_path):
    statuses = iter([200, 503, 503, 429, 200, 429, 200])
    with (
        behind_a_proxy(lambda x: (next(statuses, 503), 2 * x)) as simulator,
        pytest.raises(pck.SimulatorError, match="503"),
    ):
        run_all(simulator, store=tmp_path / "runs.sqlite")
    assert messages(tmp_path / "runs.sqlite") == [""] * 3


@pytest.mark.parametrize("other", [lambda x: 3 * x, lambda x: np.append(2 * x, 1)])
def test_another_model_of_the_same_name_is_refused(tmp_path, other):
    for _ in range(2):
        with behind_a_proxy(lambda x: (200, 2 * x)) as simulator:
            assert all_right(run_all(simulator, store=tmp_path / "runs.sqlite"))
    with (
        behind_a_proxy(lambda x: (200, other(x))) as simulator,
        pytest.raises(ValueError, match="has changed"),
    ):
        run_all(simulator, store=tmp_path / "runs.sqlite")


@pytest.mark.parametrize("status", [502, 504])
def test_a_point_that_a_proxy_never_answers_has_failed_and_the_job_goes_on(status):
    sent = []

    def answer(x):
        sent.append(x[0] == POINTS[2, 0])
        return status if sent[-1] else 200, 2 * x

    with behind_a_proxy(answer) as simulator:
        runs = run_all(simulator)
    assert f"HTTP status {status}" in runs.pop(2).message and all_right(runs, np.delete(POINTS, 2, 0))
    assert sum(sent) == 2


@pytest.mark.parametrize("lists_models", [False, True])
def test_an_outage_behind_a_proxy_is_never_stored(tmp_path, lists_models):
    statuses, down = iter([200] * 3), []

    def answer(x):
        down.append((status := next(statuses, 502)) != 200)
        return status, 2 * x

    with (
        behind_a_proxy(answer, lambda _: 502 if any(down) and not lists_models else 200) as simulator,
        pytest.raises(pck.SimulatorError, match="worked before" if lists_models else "Lost the UM-Bridge"),
    ):
        run_all(simulator, store=tmp_path / "runs.sqlite")
    assert messages(tmp_path / "runs.sqlite") == [""] * 3


def test_a_server_that_is_slow_to_tell_its_sizes_is_waited_for(monkeypatch):
    def slowly(route):
        time.sleep(2 * (route == "/InputSizes"))
        return 200

    monkeypatch.setattr("pcksurrogate.simulators.server.QUICK", 1.0)
    waiting = pytest.warns(pck.SurrogateWarning, match="to tell its model's sizes")
    with waiting, behind_a_proxy(lambda x: (200, 2 * x), slowly) as simulator:
        assert all_right(run_all(simulator))
