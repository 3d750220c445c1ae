"""Studies that do not meet their data, files past a limit, and jobs that are killed."""

import json

import numpy as np
import pandas as pd
import pytest

import pymc_ext as px
from benchmarks import faults
from pymc_ext.study import read_study
from tests.cli.test_study import as_function, edit, study  # noqa: F401

TABLE = """
import math, sys
print("time,y")
for t in TIMES:
    print(t, float(sys.argv[1]) * math.exp(-0.7 * t), sep=",")
"""


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 0.5, 1], "data row 3 is at time = 1.5, where its table has no rows"),
        ([2, 1.5, 1, 0.5, 0], "is valid"),
    ],
)
def test_a_programs_rows_are_matched_by_x_or_refused(tmp_path, pck_main, times, message):
    (tmp_path / "model.py").write_text(TABLE.replace("TIMES", str(times)))
    (tmp_path / "data.csv").write_text("time,y\n0.5,1.4\n1,1.0\n1.5,0.7\nTotal,3.1\n")
    (tmp_path / "study.toml").write_text("""
        simulator = { command = ["python", "model.py", "{a}"], output_column = "y" }
        parameters.a = [1, 3]
        data = { file = "data.csv", column = "y", x = "time", sigma = 0.05 }
    """)
    status, printed = pck_main("calibrate", tmp_path / "study.toml", "--dry-run")
    assert message in printed and (status == 0) == (len(times) == 5)
    if not status:
        assert "left out as a summary of the rows above: row 5" in printed
        output = pd.read_csv(tmp_path / "results" / "matches.csv")["simulated"]
        np.testing.assert_allclose(output, 2 * np.exp(-0.7 * np.array([0.5, 1, 1.5])))


def test_each_column_has_its_own_sigma(tmp_path, pck_main):
    t, noise = np.linspace(0, 4, 30), np.random.default_rng(0).standard_normal((2, 30))
    columns = t, 175 * 2 + 2 * noise[0], 0.01 * np.exp(-0.7 * t) + 4e-4 * noise[1], 0 * t + 4e-4
    np.savetxt(
        tmp_path / "data.csv", np.transpose(columns), delimiter=",", header="t,T (K),c,sc", comments=""
    )
    (tmp_path / "model.py").write_text(
        "import numpy as np\nf = lambda x: [175 * x[0]] * 30 + list(0.01 * np.exp(-x[1] * np.linspace(0, 4, 30)))"
    )
    (path := tmp_path / "study.toml").write_text("""
        simulator.python = "model.py:f"
        parameters = { a = [0, 5], k = [0.01, 3] }
        data = { file = "data.csv", column = ["T", "c"] }
        run.sampler = "smc"
    """)
    assert pck_main("calibrate", path)[0] == 0
    found = json.loads((tmp_path / "results" / "summary.json").read_text())["parameters"]
    assert [found[name]["mean"] for name in ("sigma_T", "sigma_c")] == pytest.approx(
        [2, 4e-4] * noise.std(axis=1), rel=0.1
    )
    assert found["a"]["sd"] == pytest.approx(found["sigma_T"]["mean"] / 175 / 30**0.5, rel=0.1)
    slope = 0.01 * t * np.exp(-found["k"]["mean"] * t)
    assert found["k"]["sd"] == pytest.approx(found["sigma_c"]["mean"] / np.linalg.norm(slope), rel=0.1)
    edit(path, '"c"] }', '"c"], sigma = [2, "sc"] }')
    assert read_study(path).data.sigma.tolist() == [2] * 30 + [4e-4] * 30
    edit(path, '[2, "sc"]', "[2]")
    assert "lists 1 for 2 column(s)" in pck_main("calibrate", path)[1]


@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
@pytest.mark.parametrize("what", ["limit is 20000", "limit is 200."])
def test_a_study_past_a_limit_is_refused_before_any_run(study, pck_main, flags, what):  # noqa: F811
    if "200." in what:
        edit(study, "floor = [0, 1]", "\n".join(f"p{i} = [0, 1]" for i in range(199)))
    else:
        (study.parent / "synthetic_data.csv").write_text("concentration\n" + "1.5\n" * 20_001)
    status, printed = pck_main("calibrate", study, *flags)
    assert status == 2 and what in printed and not (study.parent / "results").exists()


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000 + "]" * 5000,
        ".".join("a" * 20_000) + " = 1",
        ".".join(['"a,"'] * 20_000) + " = 1",
        "".join(f"key{i} = 1\n" for i in range(100_000)),
        "".join(f"k{i} = 1\n" for i in range(20_000)),
        "a = " + "1" * 100_000,
        "a = " + "?" * 100_000,
    ],
    ids=["brackets", "dots", "quoted dots", "large", "keys", "digits", "long line"],
)
def test_an_outlandish_toml_file_gets_a_few_lines(tmp_path, pck_main, text):
    (tmp_path / "study.toml").write_text(text)
    status, printed = pck_main("calibrate", tmp_path / "study.toml")
    assert status == 2 and len(printed) < 2000


def test_mended_failures_can_be_cleared_and_the_good_runs_stay(study, pck_main):  # noqa: F811
    as_function(study)
    edit(study, "[run]", '[run]\nsampler = "smc"')
    broken = study.parent / "broken"
    edit(
        study.parent / "model.py",
        "    return [",
        f"    assert rate < 0.6 or not __import__('os').path.exists({str(broken)!r})\n    return [",
    )
    broken.touch()
    assert "--retry-failed" in pck_main("calibrate", study)[1]
    before = px.load_result(study.parent / "results").runs
    broken.unlink()
    edit(study, "runs = 300", "runs = 600")
    assert pck_main("calibrate", study, "--retry-failed")[0] == 0
    after = px.load_result(study.parent / "results")
    assert not after.runs["failed"].any() and after.idata.posterior["rate"].max() > 0.62
    assert set(before["seconds"][~before["failed"]].to_numpy()) <= set(after.runs["seconds"].to_numpy())


@pytest.mark.parametrize(
    ("venue", "targets"), [("workers", ["workers", "job", "workers"]), ("server", ["server"])]
)
@pytest.mark.example
def test_kills_of_workers_the_server_and_the_job_change_nothing(venue, targets):
    figures = faults.trial(venue, targets, 0, seconds=0.02)
    assert (
        figures["status"] == figures["failed"] == figures["stored runs lost"] == 0 and figures["same draws"]
    )
    assert figures["repeated as a test"] <= len(targets)
    assert figures["made again, having been in flight"] <= 2 * len(targets)
