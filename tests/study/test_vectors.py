"""Studies with a vector parameter, and with an unknown for each experiment. The right values are closed forms."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import pymc_ext as px
from pymc_ext.study import read_study
from tests.cli.test_study import edit
from tests.study.test_matching import assert_near, summary_of, table

FIELD = """
simulator.command = ["sh", "model.sh", "{k[0]}", "{k[1]}", "{k[2]}", "{k[3]:.17g}"]
parameters.k = { count = 4, normal = [1, 0.5], positions = "points.csv", length = 2, unit = "m/d" }
data = { file = "data.csv", column = "y", sigma = 0.1 }
"""
PLACES = np.array([0, 1, 2.5, 3])
CORRELATION = np.exp(-np.abs(PLACES - PLACES[:, None]) / 2)
TWO_STARTS = """
simulator.python = "model.py:run"
parameters = { a = [0, 5], k = [0.1, 2], a2 = [0, 5] }
data = [
    { file = "data.csv", column = "second", sigma = 0.1, set = { a = "a2" } },
    { file = "data.csv", column = "first", sigma = 0.1 },
]
"""


@pytest.fixture
def field(tmp_path):
    (tmp_path / "model.sh").write_text("echo $1 $4")
    (tmp_path / "data.csv").write_text("y\n1.6\n0.5\n")
    (tmp_path / "points.csv").write_text(
        table("name,x (m),y (km),k0", "a b c d", 0.6 * PLACES, PLACES / 1250, "1 2 3 9")
    )
    (path := tmp_path / "study.toml").write_text(FIELD)
    return path


@pytest.fixture
def starts(tmp_path):
    (tmp_path / "model.py").write_text(
        "import numpy as np\nrun = lambda x: x[0] * np.exp(-x[1] * np.arange(3))"
    )
    (tmp_path / "data.csv").write_text(table("t,first,second", "0 1 2", "2 1 0.5", "4 2 1"))
    (path := tmp_path / "study.toml").write_text(TWO_STARTS)
    return path


def test_a_programs_field_has_the_posterior_and_the_evidence_of_kriging(field, pck_main):
    summary, _ = summary_of(field, pck_main)
    prior, misses = 0.25 * CORRELATION, np.array([0.6, -0.5])
    spread = prior[::3, ::3] + 0.01 * np.eye(2)
    gain = prior[:, ::3] @ np.linalg.inv(spread)
    means, sds = 1 + gain @ misses, np.sqrt(np.diag(prior - gain @ prior[::3]))
    assert_near(summary, {f"k[{i}]": pair for i, pair in enumerate(zip(means, sds, strict=True))})
    evidence = -(misses @ np.linalg.solve(spread, misses) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    assert summary["log_evidence"] == pytest.approx(evidence, abs=0.1)
    result = px.load_result(field.parent / "results")
    assert result.idata.posterior["k"].shape == (4, 1000, 4) and "k[3]" in result.best
    assert np.corrcoef(result.idata.prior["k"][0].T) == pytest.approx(CORRELATION, abs=0.1)
    assert "correlated over a length of 2" in (field.parent / "results" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("options", [{}, {"index": False}, {"index": False, "header": False}])
@pytest.mark.parametrize("labels", [range(4), list("abcd")])
def test_a_correlation_is_read_as_pandas_writes_it(field, labels, options):
    pd.DataFrame(CORRELATION, labels, labels).to_csv(field.parent / "points.csv", **options)
    edit(field, 'positions = "points.csv", length = 2', 'correlation = "points.csv"')
    assert read_study(field).parameters.vectors["k"].correlation == pytest.approx(CORRELATION)


@pytest.mark.parametrize("options", [{}, {"index": False, "header": False}])
def test_positions_without_the_usual_names(field, options):
    pd.DataFrame({"u": 5 + 0.6 * PLACES, "v": 0.8 * PLACES}).to_csv(field.parent / "points.csv", **options)
    assert read_study(field).parameters.vectors["k"].correlation == pytest.approx(CORRELATION)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("count = 4", "count = 5", "parameters.k.positions has 4 rows, but count is 5"),
        ("{k[2]}", "{k[4]}", "simulator.command: The command uses {k[4]}"),
        ("{k[2]}", "{k}", "elements run from {k[0]} to {k[3]}"),
        ('"{k[2]}", ', "", "never given 'k[2]'"),
        ("sigma = 0.1", 'sigma = 0.1, set = { "k[0]" = "k[4]" }', "data.set.k[0] is 'k[4]'"),
        ("points.csv", "point.csv", "parameters.k.positions: there is no file"),
        ("parameters.k =", "parameters.b = { count = 197, bounds = [0, 1] }\nparameters.k =", "limit is 200"),
    ],
)
def test_a_mistake_is_reported_with_its_key(field, pck_main, old, new, message):
    edit(field, old, new)
    status, printed = pck_main("calibrate", field, "--dry-run")
    assert status == 2 and message in " ".join(printed.split())


@pytest.mark.example
def test_each_experiment_has_its_own_unknown_and_resumes(starts, pck_main):
    summary, _ = summary_of(starts, pck_main)
    assert_near(summary, {"a": (2, 0.09), "a2": (4, 0.1), "k": (0.696, 0.036)})

    def calls():
        with closing(sqlite3.connect(starts.parent / "results" / "runs.sqlite")) as store:
            return store.execute("SELECT count(*) FROM runs").fetchone()[0]

    before = calls()
    assert json.dumps(summary_of(starts, pck_main)[0]) == json.dumps(summary) and calls() == before


def test_a_program_need_not_be_given_the_parameter_that_set_names(starts, pck_main):
    (starts.parent / "model.sh").write_text("echo $1 $1 $2")
    edit(starts, 'python = "model.py:run"', 'command = ["sh", "model.sh", "{a}", "{k}"]')
    edit(starts, "a = [0, 5]", "a = 1")
    assert "with a = a2" in pck_main("calibrate", starts, "--dry-run")[1]
    simulated = pd.read_csv(starts.parent / "results" / "matches.csv")["simulated"]
    assert simulated.tolist() == [2.5, 2.5, 1.05, 1, 1, 1.05]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('a = "a2"', "a = [0, 5]", 'add a_2 to the parameters, and set a = "a_2"'),
        ('a = "a2"', 'a = "a3"', "set.a is 'a3', which is no free parameter"),
        ('a = "a2"', 'a = "a2", a2 = "k"', "which the same set changes"),
        ('"first"', '"first", set.k = "a2"', "Every experiment's set replaces a free parameter"),
    ],
)
def test_a_set_that_cannot_be_is_refused(starts, pck_main, old, new, message):
    edit(starts, old, new)
    status, printed = pck_main("calibrate", starts, "--dry-run")
    assert status == 2 and message in " ".join(printed.split())
