"""Whole studies from their files: several experiments, priors, error models, forecasts and earlier runs."""

import csv
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import pymc_ext as px
from benchmarks import study_problems as known
from benchmarks.problems import ROOT
from pymc_ext.study import read_study
from tests.browser import on_screens
from tests.cli.test_study import edit


@pytest.fixture
def reactor(tmp_path):
    return known.reactor(tmp_path)


def stored_calls(study):
    with closing(sqlite3.connect(study.parent / "results" / "runs.sqlite")) as store:
        return store.execute("SELECT count(*) FROM runs").fetchone()[0]


@pytest.mark.example
def test_two_experiments_are_exact_and_resume_and_forecast(reactor, pck_main):
    out, hostile = reactor.parent / "results", "=<script>alert(1)<i>"
    edit(reactor, "order =", f'"{hostile}" =', '"plant"', f'"{hostile}"', '"kJ/mol"', f'"{hostile}$"')
    assert pck_main("calibrate", reactor)[0] == 0
    summary, calls, (exact, forecast) = (
        known.read_summary(out),
        stored_calls(reactor),
        known.reactor_reference(3000),
    )
    exact[hostile] = exact.pop("order")
    assert (
        np.all(np.array(known.errors(summary["parameters"], exact)) < [0.2, 0.15]) and summary["runs"] <= 300
    )
    made, (means, sds) = summary["forecasts"][hostile], np.transpose(forecast)
    assert (
        made["checked"] and made["x"] == [0.5, 100, 400] and np.all(np.abs(made["mean"] - means) < 0.2 * sds)
    )
    assert made["sd"] == pytest.approx(sds, rel=0.15) and [mode["share"] for mode in summary["modes"]] == [1]
    assert 2 * summary["runs"] < calls < 3 * summary["runs"]

    result, draws = px.load_result(out), pd.read_csv(out / "draws.csv")
    best = [summary["parameters"][name]["best"] for name in result.settings["bounds"]]
    assert (
        best in result.runs["x"].to_numpy().tolist() and result.forecasts[hostile].sd.tolist() == made["sd"]
    )
    assert len(draws) == 4000 and draws[f"'{hostile}"].mean() == pytest.approx(
        summary["parameters"][hostile]["mean"]
    )

    assert pck_main("calibrate", reactor)[0] == 0
    assert stored_calls(reactor) == calls and known.read_summary(out) == summary
    for text in on_screens(out / "report.html", out).values():
        assert all(words in text for words in (hostile, "Trusted", "Does the model fit? Yes", "What next?"))


@pytest.mark.example
def test_all_the_error_models_at_once_match_a_grid(tmp_path, pck_main):
    settings = known.ERROR_MODELS["sqrt, correlated and robust"]
    assert pck_main("calibrate", known.decay(tmp_path, settings))[0] == 0
    summary, (exact, evidence) = known.read_summary(tmp_path / "results"), known.decay_reference(settings, 40)
    assert np.all(np.array(known.errors(summary["parameters"], exact)) < [0.2, 0.15])
    assert summary["log_evidence"] == pytest.approx(evidence, abs=0.2)


@pytest.mark.example
def test_ngspice_finds_a_diode(tmp_path, pck_main):
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    assert pck_main("calibrate", ROOT / "examples" / "diode" / "study.toml", "--out", tmp_path)[0] == 0
    found = known.read_summary(tmp_path)["parameters"]
    for name, truth in {"saturation": 2.5e-9, "ideality": 1.75, "resistance": 0.6, "gap": 1.11}.items():
        assert abs(found[name]["mean"] - truth) < 3 * found[name]["sd"] < 0.1 * truth


@pytest.mark.example
def test_modflow_finds_an_aquifer_and_the_head_at_its_spring(tmp_path, pck_main):
    if not shutil.which("mf6"):
        pytest.skip("MODFLOW 6 is not installed")
    assert pck_main("calibrate", ROOT / "examples" / "aquifer" / "study.toml", "--out", tmp_path)[0] == 0
    spring = known.read_summary(tmp_path)["forecasts"]["spring"]
    assert spring["checked"] and abs(spring["mean"][0] - 25.15) < 3 * spring["sd"][0] < 1


def test_a_dry_run_shows_where_each_datum_came_from(reactor, pck_main):
    status, printed = pck_main("calibrate", reactor, "--dry-run")
    assert status == 0 and "B in hot.csv is compared with the output B, with temperature = 350" in printed
    rows = list(csv.DictReader((reactor.parent / "results" / "matches.csv").read_text().splitlines()))
    assert [row["data"] for row in rows] == ["cold"] * 20 + ["hot"] * 30
    for row in rows:
        below, above = map(float, row["taken from"].removeprefix("between time = ").split(" and "))
        assert below <= float(row["x"]) <= above
    simulated = [float(row["simulated"]) for row in rows[20:]]
    assert simulated == pytest.approx(known.reactor_curve((0.1, 55, 1.25), 350, "B", known.HOT_TIMES))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[55, 8]", "[55, -8]", "parameters.energy.normal must be [mean, sd]"),
        ("[55, 8]", "[55e3, 8e3]", "parameters.energy: its prior puts next to no mass"),
        ("[0.1, 3]", "[0.1, 0.5]", "parameters.rate.lognormal must be [median, factor]"),
        ("bounds = [20, 90], normal = [55, 8], ", "", "parameters.energy.bounds is missing"),
        ('unit = "1/s"', 'units = "1/s"', "parameters.rate.units is not a known setting. Did you mean unit?"),
        ("temperature = 350", "temprature = 350", "data number 2.set.temprature is not among the fixed"),
        ("temperature = 350", "order = 1", "data number 2.set.order is being inferred"),
        (
            "temperature = 450",
            'temperature = "hot"',
            "forecast.set.temperature is 'hot', which is no free parameter",
        ),
        ('"log"\nc', '"log10"\nc', 'data number 2.transform must be "log" or "sqrt"'),
        ('name = "hot"', 'name = "cold"', "two tables are called 'cold'"),
        ('output = "B"', 'output = ["B", "A"]', "data number 2.output lists 2 for 1 column"),
        ('output = "B"', 'output_file = "b.csv"', "data number 2.output_file goes with command"),
        ("order =", "rho_hot =", "'rho_hot' is the name of the inferred noise"),
        ("python =", 'copy = ["mesh"]\npython =', "simulator.copy goes with command"),
        ("runs = 300", 'previous = "cold.csv"', "run.previous: "),
    ],
)
def test_a_mistake_is_reported_with_its_key_before_any_run(reactor, pck_main, old, new, message):
    edit(reactor, old, new)
    status, printed = pck_main("calibrate", reactor)
    assert status == 2 and message in printed and not (reactor.parent / "results" / "runs.sqlite").exists()


def test_a_datum_that_the_scale_cannot_take_is_refused_with_its_row(reactor, pck_main):
    (reactor.parent / "hot.csv").write_text("# B\ntime,B\n1,5\n2,0\n3,4\n")
    status, printed = pck_main("calibrate", reactor)
    assert status == 2 and "row 4 (0) of hot.csv" in printed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('output = "B"', 'output = "C"', "correct output for data number 2"),
        ('output = "B"', 'output = "B"\noutput_x = "t"', "gave no column 't'"),
        ('400]\noutput = "A"', '400]\noutput = "C"', "correct output for the forecast plant"),
        ("400]", "401]", "stopped short"),
    ],
)
def test_what_only_a_run_can_show_costs_one(reactor, pck_main, old, new, message):
    edit(reactor, old, new)
    status, printed = pck_main("calibrate", reactor, "--dry-run")
    assert status == 2 and message in printed and stored_calls(reactor) <= 3


def test_the_noise_is_named_after_its_table_and_column(tmp_path):
    def names(*tables):
        text = "".join(f'[[data]]\nfile = "d.csv"\n{table}\n' for table in tables)
        study = f'simulator.command = ["python"]\nparameters.k = [0, 1]\n{text}'
        return read_study(
            known.write(tmp_path, d_csv="A (g/l),B\n1,2\n3,1\n2,5\n", study_toml=study)
        ).data.noise_names

    assert names('name = "one"\ncolumn = "A"\ncorrelated = true') == ["sigma", "rho"]
    assert names("column = [1, 2]") == ["sigma_A", "sigma_B"]
    assert names('name = "hot"\ncolumn = ["A", "B"]', 'column = "B"') == [
        "sigma_hot_A",
        "sigma_hot_B",
        "sigma_B",
    ]
    assert names('column = "A (g/l)"', 'column = "A"') == ["sigma_A_1", "sigma_A_2"]


def test_runs_made_elsewhere_count_and_one_is_repeated(tmp_path, pck_main):
    def save(factor):
        table = np.column_stack([k, factor * a[:, None] * np.exp(-k[:, None] * known.TIMES), a])
        header = ",".join(["k", *(f"y{i}" for i in range(len(known.TIMES))), "a"])
        np.savetxt(tmp_path / "old.csv", table, "%.5g", ",", header=header, comments="")

    study = known.decay(tmp_path, known.ERROR_MODELS["sqrt, correlated and robust"])
    study.write_text(f'{study.read_text()}previous = "old.csv"\n')
    a, k = np.random.default_rng(0).uniform([1, 0.4], [3, 2], (20, 2)).T
    save(1.02)
    status, printed = pck_main("calibrate", study)
    assert status == 2 and "are not this simulator's" in printed and stored_calls(study) == 0
    save(1)
    assert pck_main("calibrate", study)[0] == 0
    assert known.read_summary(tmp_path / "results")["runs"] == 20 + stored_calls(study)
