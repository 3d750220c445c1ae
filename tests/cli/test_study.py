"""`pck calibrate`, `pck demo` and `pck init`, as a user meets them."""

import json
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from html.parser import HTMLParser

import numpy as np
import pytest

import pcksurrogate as pck
import pymc_ext as px
from benchmarks.problems import problem
from pymc_ext.diagnostics.regions import scalar_draws
from pymc_ext.study.reading import read_study
from tests.browser import on_screens
from tests.conftest import PCK, measurements, run_pck

KINETICS = """
import sys
k1, k2, k3 = map(float, sys.argv[1:])
print(k1, file=open("calls", "a"))

def slope(s):
    r1, r2, r3 = k1 * s[0] * s[1], k2 * s[0] * s[2], k3 * s[0] * s[3]
    return [-r1 - r2 - r3, -r1, r1 - r2, r2 - r3]

state, now = [0.0209, 0.0209 / 3, 0, 0], 0
for time in TIMES:
    dt, now = (time - now) / 400, time
    for _ in range(400):
        half = [s + dt / 2 * d for s, d in zip(state, slope(state))]
        state = [s + dt * d for s, d in zip(state, slope(half))]
    print(state[0])
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def study(tmp_path, pck_main):
    assert pck_main("init", tmp_path)[0] == 0
    return tmp_path / "study.toml"


def edit(path, *pairs):
    text = path.read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)


def as_function(study):
    edit(
        study,
        "\ncommand =",
        "\n# command =",
        "# Or, instead of command:  ",
        "",
        "timeout = 60",
        "",
        "workers = 2",
        "",
    )


def test_help_and_version_answer_without_pymc():
    answer = subprocess.run(
        [sys.executable, "-X", "importtime", *PCK[1:], "--help"], capture_output=True, text=True
    )
    assert "calibrate" in answer.stdout and not {"pymc", "numpy"} & set(answer.stderr.split())
    assert run_pck("--version").stdout.split() == ["pcksurrogate", pck.__version__]


@pytest.mark.example
def test_the_demo_finds_the_exact_posterior(tmp_path, pck_main):
    status, printed = pck_main("demo", "--out", tmp_path)
    result, page = px.load_result(tmp_path), Page(tmp_path / "report.html")
    assert status == 0 and "Trusted" in printed
    assert max(problem("EI").errors(scalar_draws(result.idata))) < 0.2
    assert result.log_evidence == pytest.approx(problem("EI").log_evidence, abs=0.5)
    assert {"trace.png", "pair.png", "fit.png"} <= {path.name for path in tmp_path.iterdir()}
    assert len(page.links) >= 6 and all(link.startswith("data:image/png") for link in page.links)
    assert page.text.index("Trusted") < page.text.index("The fit to the data")
    assert [mode["share"] for mode in result.modes] == pytest.approx(
        [0.5, 0.5], abs=0.08
    ) and "Mode 2" in printed
    traps = [sorted(mode["parameters"][name]["mean"] for name in ("dH1", "dH2")) for mode in result.modes]
    np.testing.assert_allclose(traps, [[-35, -25]] * 2, atol=1.5)
    for text in on_screens(tmp_path / "report.html", tmp_path).values():
        assert all(words in text for words in ("Trusted", "Solution 2", "dH2 (R T₀)", "-34."))


def test_the_example_checks_runs_and_is_not_overwritten(study, pck_main):
    status, printed = pck_main("calibrate", study, "--dry-run")
    assert status == 0 and "would take about" in printed
    assert pck_main("calibrate", study)[0] == 0
    summary = json.loads((study.parent / "results" / "summary.json").read_text())
    assert summary["trusted"] and summary["runs"] <= 300
    for name, truth in {"start": 2, "rate": 0.6, "floor": 0.3}.items():
        assert abs(summary["parameters"][name]["mean"] - truth) < 3 * summary["parameters"][name]["sd"] < 0.1
    assert pck_main("init", study.parent)[0] == 2
    edit(study.parent / "model.py", "0.5 * i", "0.6 * i")
    status, printed = pck_main("calibrate", study)
    assert status == 2 and "simulator has changed" in printed


def test_an_untrusted_result_has_its_own_status_and_names_stay_text(study, pck_main):
    hostile = "<script>$x^$ & _"
    as_function(study)
    edit(study, "runs = 300", "runs = 15", "\nfloor =", f'\n"{hostile}" =', '"concentration"', f'"{hostile}"')
    edit(study.parent / "synthetic_data.csv", "concentration", hostile)
    status, printed = pck_main("calibrate", study, "--out", study.parent / "out")
    page = Page(study.parent / "out" / "report.html")
    assert status == 3 and "NOT TRUSTED" in printed
    assert "Not trusted" in page.text and hostile in page.text and "script" not in page.tags


def test_a_broken_simulator_fails_with_its_own_error(study, pck_main):
    edit(study.parent / "model.py", "import math", "import maths")
    status, printed = pck_main("calibrate", study)
    assert status == 1 and "No module named 'maths'" in printed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs =", "rnus =", "run.rnus is not a known setting. Did you mean runs?"),
        ("runs = 300", 'runs = "many"', "run.runs must be a whole number"),
        ("seed = 1", "sigma = 1", "It belongs under [data]"),
        ("[0.5, 5]", "[5, 0.5]", "'start' are (5, 0.5)"),
        ("[0.01, 10,", "[0, 10,", "'rate' is marked"),
        ("sigma = 0.03", "sigma = 0,03", "decimal point"),
        ("sigma = 0.03", "sigma = -1", "data.sigma must be positive"),
        ('"concentration"', '"concentraton"', "Did you mean 'concentration'"),
        ("synthetic_data.csv", "synthetic-data.csv", "Did you mean 'synthetic_data.csv'"),
        ("{rate}", "{rates}", "Did you mean {rate}"),
        ("[data]", "[date]", "Did you mean data"),
        ("format_version = 1", "format_version = 2", "Upgrade"),
    ],
)
def test_a_mistake_is_reported_with_its_key_before_any_run(study, pck_main, old, new, message):
    edit(study, old, new)
    status, printed = pck_main("calibrate", study)
    assert status == 2 and message in printed
    assert not (study.parent / "results" / "runs.sqlite").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_reads_the_same_however_it_was_saved(study, encoding):
    clean = read_study(study)
    text = study.read_text().replace('"concentration"', "“concentration”").replace("\n", "\r\n")
    study.write_bytes(text.encode(encoding))
    assert read_study(study).file == clean.file


def test_markdown_fences_and_numbers_in_quotes_change_nothing(study):
    clean = read_study(study)
    edit(study, "runs = 300", 'runs = "300"', "sigma = 0.03", 'sigma = "0.03"', "[0.5, 5]", '["0.5", "5"]')
    study.write_text(f"```toml\n{study.read_text()}```\n")
    typed = read_study(study)
    assert typed.file.run == clean.file.run and typed.domain.as_dict() == clean.domain.as_dict()
    assert np.array_equal(typed.data.sigma, clean.data.sigma)


def test_a_study_runs_on_a_dask_cluster(study, pck_main):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tcp://",
    }
    with distributed.LocalCluster(n_workers=3, threads_per_worker=1, **options) as cluster:
        edit(study, "workers = 2", f'scheduler = "{cluster.scheduler_address}"')
        status, printed = pck_main("calibrate", study, "--dry-run")
    assert status == 0 and "on 3 worker(s)" in printed


@pytest.mark.example
def test_himmelblau_by_an_external_program_after_a_kill(tmp_path):
    text = (measurements("himmelblau") / "data.csv").read_text()
    times = [float(line.split(",")[0]) for line in text.splitlines()[1:]]
    (tmp_path / "data.csv").write_text(text.replace(",", ";").replace(".", ","))
    (tmp_path / "model.py").write_text(f"TIMES = {times}{KINETICS}")
    (tmp_path / "study.toml").write_text(f"""
        simulator.command = ['{sys.executable}', "model.py", "{{k1}}", "{{k2}}", "{{k3}}"]
        parameters = {{ k1 = [5, 30], k2 = [0.5, 4], k3 = [0.05, 1] }}
        data = {{ file = "data.csv", column = "A_mol_per_L", sigma = 1.48e-4 }}
        run = {{ runs = 300, seed = 1, workers = 2 }}
    """)
    arguments, calls = ["calibrate", tmp_path / "study.toml", "--out", tmp_path / "out"], tmp_path / "calls"
    calls.touch()
    with subprocess.Popen([*PCK, *arguments]) as job:
        while len(calls.read_text().split()) < 48 and job.poll() is None:
            time.sleep(0.005)
        job.send_signal(signal.SIGSTOP)
        second = run_pck(*arguments)
        job.kill()
    assert second.returncode == 2 and "Another process" in second.stderr
    resumed = run_pck(*arguments)
    assert resumed.returncode == 0 and all(line.startswith("[0:") for line in resumed.stderr.splitlines())
    result = px.load_result(tmp_path / "out")
    assert max(problem("himmelblau").errors(scalar_draws(result.idata))) < 0.15
    assert len(calls.read_text().split()) <= result.runs.sizes["run"] + 3  # Two in flight, and one test.
    with closing(sqlite3.connect(tmp_path / "out" / "runs.sqlite")) as store:
        assert store.execute("SELECT count(*) FROM runs").fetchone() == (np.size(result.runs["run"]),)
