"""`pck ask`, `pck tell` and `pck status`."""

import json
import runpy
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import pymc_ext as px
from pcksurrogate._support import folder_lock
from tests.cli.test_study import Page, edit
from tests.test_files import STORED

TIMES = 0.5 * np.arange(21)


@pytest.fixture
def study(tmp_path, pck_main):
    assert pck_main("init", tmp_path)[0] == 0
    edit(tmp_path / "study.toml", "workers = 2", "workers = 30")
    return tmp_path / "study.toml"


@pytest.fixture
def bare(study):
    """The same without a simulator."""
    text = study.read_text()
    study.write_text(text[: text.index("[simulator]")] + text[text.index("[parameters]") :])
    return study


def pending(study):
    return (
        pd.read_csv(study.parent / "results" / "pending.csv", index_col="id", dtype=str)
        .astype(float)
        .rename(int)
    )


def outputs_of(calls):
    start, rate, floor = calls.to_numpy().T[..., None]
    return pd.DataFrame(floor + (start - floor) * np.exp(-rate * TIMES), calls.index)


def run_folders(study, ids):
    for number in ids:
        subprocess.run([study.parent / "results" / "calls" / str(number) / "run.sh"])


def assert_finds_the_truth(study):
    summary = json.loads((study.parent / "results" / "summary.json").read_text())
    assert summary["trusted"] and pending(study).empty
    for name, truth in {"start": 2, "rate": 0.6, "floor": 0.3}.items():
        assert abs(summary["parameters"][name]["mean"] - truth) < 3 * summary["parameters"][name]["sd"] < 0.1


@pytest.mark.example
def test_a_command_is_driven_through_its_folders(study, pck_main):
    assert pck_main("ask", study)[0] == 4
    first = pending(study)
    run_folders(study, first.index[2:])
    assert pck_main("ask", study)[0] == 4 and pending(study).equals(first)
    status, printed = pck_main("tell", study)
    assert status == 4 and pending(study).equals(first[:2])
    # The best fit is shown before the batch is whole.
    measured = pd.read_csv(study.parent / "synthetic_data.csv", comment="#")["concentration"].to_numpy()
    best = ((outputs_of(first[2:]) - measured) ** 2).sum(axis=1).idxmin()
    assert f"best fit start={first['start'][best]:.4g}" in printed
    status = 4
    while status == 4:
        assert 0 < len(pending(study)) <= 30
        run_folders(study, pending(study).index)
        status, printed = pck_main("tell", study)
    assert status == 0 and "Trusted" in printed and not list((study.parent / "results" / "calls").iterdir())
    assert_finds_the_truth(study)
    runs = px.load_result(study.parent / "results").runs
    assert pck_main("calibrate", study)[0] == 0 and px.load_result(study.parent / "results").runs.equals(runs)


@pytest.mark.example
def test_a_study_without_a_simulator_is_driven_by_tables_and_shows_its_status(bare, pck_main):
    table, report = bare.parent / "outputs.csv", bare.parent / "results" / "report.html"
    assert "has no [simulator]" in pck_main("calibrate", bare)[1] and "No job" in pck_main("status", bare)[1]
    assert "Begin with pck ask" in pck_main("tell", bare, table)[1]
    status, _ = pck_main("ask", bare)
    assert "Give a table" in pck_main("tell", bare)[1]
    assert "no answer yet" in pck_main("status", bare, "--report")[1]
    told = 0
    while status == 4:
        calls = pending(bare)
        # Every other table repeats the parameters.
        (calls.join(outputs_of(calls)) if told % 2 else outputs_of(calls)).to_csv(table)
        status, told = pck_main("tell", bare, table)[0], told + len(calls)
        if told > 50 and not report.exists():
            with folder_lock(report.parent):
                code, printed = pck_main("status", bare, "--report")
            assert code == 0 and f"Runs: {told} of at most 300" in printed and "RMS misfit" in printed
            assert all(
                words in Page(report).text for words in ("Not trusted", "has not ended", "too early to tell")
            )
    assert status == 0 and "Latest check: passed" in pck_main("status", bare)[1]
    assert_finds_the_truth(bare)
    assert pck_main("tell", bare, table)[0] == 0


def row(number, count=21, value=1.5):
    return ",".join(map(str, [number, *[value] * count]))


HEADER = ",".join(["id", *(f"y{i}" for i in range(21))])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, row(2), row(999)], "row 3: No call has the id 999"),
        ([HEADER, row(2), row(1, value=2.5)], "Call 1 has been told already"),
        ([HEADER, row(2), row(2, value=2.5)], "Call 2 stands further up"),
        ([HEADER, row(2), row(4), row(3, 20)], "20 outputs, where 21"),
        ([HEADER, row(2), row(4), row(3, 22)], "23 cells"),
        ([row(2, 22), row(3, 22)], "22 outputs, where 21"),
        ([HEADER, row(2), row(3, 20) + ","], "Some of its outputs are empty"),
        ([HEADER, row(2), row(3.5)], "'3.5' is no call's id"),
        ([HEADER, row(2), row(3, value="abc")], "'abc' is not a number"),
        ([HEADER.replace("id", "run"), row(2)], "must be called id"),
        ([HEADER.replace("id", "id,start,rate,floor"), row(2, 24, 77.7)], "Call 2 is at start"),
    ],
)
def test_a_bad_table_is_refused_whole(bare, pck_main, lines, message):
    table, store = bare.parent / "outputs.csv", bare.parent / "results" / "runs.sqlite"
    pck_main("ask", bare)
    table.write_text(f"{HEADER}\n{row(1)}\n")
    assert pck_main("tell", bare, table)[0] == 4
    before = store.read_bytes(), pending(bare)
    table.write_text("\n".join(lines))
    status, printed = pck_main("tell", bare, table)
    assert status == 2 and message in printed
    assert store.read_bytes() == before[0] and pending(bare).equals(before[1])


def test_an_empty_row_stays_pending_and_nan_is_a_failure(bare, pck_main):
    pck_main("ask", bare)
    lines = [HEADER, row(1), row(2, value=""), "3", "4,NaN", row(5, value="nan"), row(6, value="inf")]
    (table := bare.parent / "outputs.csv").write_text("\n".join(lines))
    status, printed = pck_main("tell", bare, table)
    assert status == 4 and "rows for 2, 3 are empty" in printed and "4 of 300 runs, 3 failed" in printed
    assert list(pending(bare).index[:3]) == [2, 3, 7]


@pytest.mark.parametrize(
    ("fault", "ids"),
    [("import os; os.kill(os.getpid(), 9)", [1]), ("raise SystemExit('no licence')", range(1, 7))],
)
def test_a_failure_that_may_be_the_machines_counts_only_the_second_time(study, pck_main, fault, ids):
    edit(study.parent / "model.py", "import math", f"import math\n{fault}")
    pck_main("ask", study)
    first = pending(study)
    run_folders(study, ids)
    assert "stay pending" in pck_main("tell", study)[1] and pending(study).equals(first)
    run_folders(study, ids)
    assert f"{len(ids)} failed" in pck_main("tell", study)[1] and pending(study).equals(first[len(ids) :])
    assert (study.parent / "results" / "calls" / "1" / "stderr.txt").exists()
    assert pck_main("ask", study, "--retry-failed")[0] == 4 and pending(study).sort_index().equals(first)
    assert not (study.parent / "results" / "calls" / "1" / "ended.txt").exists()


def test_outputs_that_do_not_suit_the_study_wait_until_it_is_corrected(study, pck_main):
    data = study.parent / "synthetic_data.csv"
    whole = data.read_text()
    data.write_text(whole[: whole.rindex("10,")])
    pck_main("ask", study)
    run_folders(study, [1, 2])
    status, printed = pck_main("tell", study)
    assert status == 2 and "21 outputs where 20" in printed
    data.write_text(whole)
    assert "2 of 300 runs, 0 failed" in pck_main("tell", study)[1]


@pytest.mark.example
def test_a_table_serves_several_experiments_and_a_forecast(tmp_path, pck_main):
    for name in ("study.toml", "model.py", "synthetic_data.csv"):
        shutil.copy(STORED / "v3" / name, tmp_path)
    study, simulate = tmp_path / "study.toml", runpy.run_path(tmp_path / "model.py")["simulate"]
    edit(study, "runs = 70", "runs = 300\nworkers = 40", "draws = 50", "", "[0.01, 10,", "[0.01, 4,")
    edit(study, "set = { gain = 3 }", 'set = { gain = 3 }\nx = "t"\nat = [1, 3]')
    status, _ = pck_main("ask", study)
    while status == 4:
        calls = pending(study)
        rows = np.array([simulate(x)["y"] for x in calls.to_numpy()])
        pd.DataFrame(np.hstack([rows, rows, rows[:, [1, 3]]]), calls.index).to_csv(tmp_path / "outputs.csv")
        status, _ = pck_main("tell", study, tmp_path / "outputs.csv")
    result = px.load_result(tmp_path / "results")
    draws = np.column_stack([np.ravel(result.idata.posterior[name]) for name in ("start", "rate")])
    exact = np.array([simulate([*x, 3])["y"][1::2] for x in draws])
    assert status == 0 and result.forecasts["later"].checked
    np.testing.assert_allclose(
        result.forecasts["later"].mean, exact.mean(axis=0), atol=0.1 * exact.std(0).min()
    )
    assert pck_main("calibrate", study)[0] == 0
    assert px.load_result(tmp_path / "results").runs.equals(result.runs)
