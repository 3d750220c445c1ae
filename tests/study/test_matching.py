"""Studies whose data meet the simulator only by what their columns mean: units, names, dates, zones and limits.

The right values come from grids and closed forms.
"""

import json
from textwrap import dedent

import numpy as np
import pandas as pd
import pytest

DECAY = "1.62 1.37 0.88 0.62 0.39 0.28"
FLOWS = "111 132 162 179 164 132 113 104"
HOURS = [f"{moment:%Y-%m-%d %H:%M}" for moment in pd.date_range("2024-07-01 12:00", periods=8, freq="2h")]
RIVER = """
    h = np.arange(49.0)
    dates = pd.Timestamp("2024-07-01", tz="UTC") + pd.to_timedelta(h, unit="h")
    return {"datetime": dates, "flow": 100 + p * np.exp(-(((h - 12 - lag) / 3) ** 2) / 2)}
"""
DOSES = """
    t = np.array([0, 4, 8, 12, 12, 16, 20, 24.0])
    return {"t": t, "c": d * np.exp(-k * t) + (np.arange(8) > 3) * d * np.exp(-k * (t - 12))}
"""
STATIONS = """
    t = np.repeat(np.arange(5.0), 2)
    return pd.DataFrame({"time": t, "station": ["A", "B"] * 5, "y": a * t * np.tile([1, 10], 5)})
"""


def table(header, *columns):
    cells = (column.split() if isinstance(column, str) else column for column in columns)
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*cells, strict=True))]) + "\n"


def write_study(folder, data, keys, parameters, body, more=""):
    """`body` is that of the simulator, which has the parameters under their names."""
    names = "".join(f"{name}, " for name in parameters)
    lines = "".join(f"    {line}\n" for line in [f"{names}= x", *dedent(body).strip().split("\n")])
    (folder / "model.py").write_text(f"import numpy as np\nimport pandas as pd\n\ndef run(x):\n{lines}")
    (folder / "data.csv").write_text(data, encoding="utf-8")
    bounds = ", ".join(f"{name} = {json.dumps(given)}" for name, given in parameters.items())
    (path := folder / "study.toml").write_text(
        f'simulator.python = "model.py:run"\nparameters = {{ {bounds} }}\n'
        f'data = {{ file = "data.csv", {keys} }}\n{more}'
    )
    return path


def decay(times, x="t", output="c"):
    return f"t = {times}\nreturn {{{x!r}: t, {output!r}: a * np.exp(-k * t)}}"


def river(header, *between):
    keys = f'column = "flow", output = "flow", x = "{header.split(",")[0]}", output_x = "datetime", sigma = 2'
    return table(header, HOURS, *between, FLOWS), keys, {"p": [10, 200], "lag": [0, 14]}, RIVER


MATCHED = 'column = "c", output = "c", x = "t", '
# Each has what `write_study` takes, the right means and sds, and words that its dry run must show.
CASES = {
    "minutes against seconds": (
        table("t (min),c", "1 2 4 6 8 10", DECAY),
        MATCHED + "sigma = 0.02",
        {"a": [0, 5], "k": [1e-4, 1, "log"]},
        decay("np.arange(0, 600.1, 0.25)", "t (s)"),
        {"k": (0.003316, 0.00007)},
        "'t (s)' is converted from s to min",
    ),
    "milligrams against grams": (
        table("t,c (mg/L)", "1 2 4 6 8 10", DECAY),
        MATCHED + "sigma = 0.02",
        {"a": [1e-4, 10, "log"], "k": [0.01, 1, "log"]},
        decay("np.arange(0, 10.1, 0.125)", output="c (g/L)"),
        {"a": (0.001995, 0.000026)},
        "'c (g/L)' is converted from g/L to mg/L",
    ),
    "named rows": (
        "name,value\nflow_out,3.0\nflow_in,7.0\n",
        'column = "value", output = "value", sigma = 0.1',
        {"inflow": [0, 10], "outflow": [0, 10]},
        'return {"name": ["flow_in", "flow_out"], "value": x}',
        {"inflow": (7, 0.1), "outflow": (3, 0.1)},
        "name = flow_out",
    ),
    "a row before and after a dose": (
        table("t,c", "0 4 8 12 12 16 20 24", "10.1 6.9 4.6 2.8 13.2 8.8 5.7 4.0"),
        MATCHED + "sigma = 0.2",
        {"d": [1, 30], "k": [0.01, 1]},
        DOSES,
        {"d": (10.18, 0.14)},
        "is valid",
    ),
    "a zone in a column": (
        *river("datetime,tz_cd,flow", ["EDT"] * 8),
        {"lag": (10.05, 0.07)},
        "from UTC to UTC-4",
    ),
    "a zone in the header": (
        *river("Date Time - GMT -04:00,flow"),
        {"lag": (10.05, 0.07)},
        "from UTC to UTC-4",
    ),
    "sds in the data's unit, with logarithms": (
        table(
            "t,c (mg/L),sd (mg/L)",
            range(8),
            "40.38 26.12 17.61 10.66 8.84 5.73 3.57 2.53",
            "2.02 1.31 0.88 0.53 0.44 0.29 0.18 0.13",
        ),
        'column = "c", sigma = "sd", transform = "log"',
        {"a": [5, 200], "k": [0.05, 1]},
        "return a * np.exp(-k * np.arange(8))",
        {"a": (39.0, 1.3)},
        "put on the scale of logarithms",
    ),
    "limits of detection": (
        table("t,c", "0 1 2 8 10 12", "9.6 8.8 6.4 <0.5 <0.5 <0.5"),
        MATCHED + 'sigma = 0.2, transform = "log"',
        {"a": [1, 30], "k": [0.01, 1]},
        decay("np.arange(13.0)"),
        {"k": (0.458, 0.066)},
        "<0.5",
    ),
    "dates that start five days apart": (
        table("date,y", [f"2024-03-{day:02}" for day in range(6, 12)], "10.1 11.9 14.1 15.9 18.1 19.9"),
        'column = "y", output = "y", sigma = 0.1',
        {"a": [0, 5]},
        'return {"date": pd.date_range("2024-03-01", periods=12), "y": a * np.arange(12)}',
        {"a": (2 - 0.3 / 355, 0.1 / 355**0.5)},
        "date = 2024-03-06",
    ),
    "two tables in long form": (
        table("time,station,y", "1 1 2.5 2.5", "A B A B", "0 20.1 0 49.9"),
        'column = "y", output = "y", x = "time", sigma = 0.1, where = { station = "B" }',
        {"a": [0, 5]},
        STATIONS,
        {"a": (2 - 1.5 / 725, 0.1 / 725**0.5)},
        "rows with station = B are taken",
    ),
}


def summary_of(study, pck_main):
    status, printed = pck_main("calibrate", study)
    assert status == 0, printed
    return json.loads((study.parent / "results" / "summary.json").read_text()), printed


def assert_near(summary, right):
    for name, (mean, sd) in right.items():
        found = summary["parameters"][name]
        assert abs(found["mean"] - mean) < 0.25 * sd and found["sd"] == pytest.approx(sd, rel=0.15)


def dry_run(pck_main, *study):
    return pck_main("calibrate", write_study(*study), "--dry-run")


def simulated(folder):
    return pd.read_csv(folder / "results" / "matches.csv")["simulated"].tolist()


@pytest.mark.parametrize("case", CASES)
def test_the_dry_run_shows_what_was_decided(tmp_path, pck_main, case):
    *study, _, words = CASES[case]
    status, printed = dry_run(pck_main, tmp_path, *study)
    assert status == 0 and words in printed, printed


@pytest.mark.example
@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_right(tmp_path, pck_main, case):
    *study, right, _ = CASES[case]
    summary, printed = summary_of(write_study(tmp_path, *study), pck_main)
    assert_near(summary, right)
    assert "Warning" not in printed


def test_units_that_cannot_be_converted_are_refused_and_two_spellings_pass(tmp_path, pck_main):
    _, keys, parameters, *_ = CASES["minutes against seconds"]
    for number, (ours, theirs, words) in enumerate(
        [("mg/L", "mol/L", "in mol/L, but 'c (mg/L)' of the data is in mg/L"), ("mg/L", "mg l-1", "is valid")]
    ):
        (folder := tmp_path / str(number)).mkdir()
        data, body = table(f"t,c ({ours})", "1 2", "3 4"), decay("np.arange(3.0)", output=f"c ({theirs})")
        status, printed = dry_run(pck_main, folder, data, keys, parameters, body)
        assert status == (0 if number else 2) and words in printed and "converted from" not in printed


@pytest.mark.parametrize("x", ["", ', x = "name"'])
def test_a_programs_named_rows_are_matched_or_the_first_difference_is_named(tmp_path, pck_main, x):
    (tmp_path / "model.sh").write_text('printf "name,value\\nflow_in,$1\\nflow_out,$2\\n"')
    (path := tmp_path / "study.toml").write_text(f"""
        simulator = {{ command = ["sh", "model.sh", "{{a}}", "{{b}}"], output_column = "value" }}
        parameters = {{ a = [0, 14], b = [0, 6] }}
        data = {{ file = "data.csv", column = "value", sigma = 0.1{x} }}
    """)
    (tmp_path / "data.csv").write_text("name,value\nflow_out,3.0\nflow_in,7.0\n")
    assert pck_main("calibrate", path, "--dry-run")[0] == 0 and simulated(tmp_path) == [3, 7]
    (tmp_path / "data.csv").write_text("name,value\nflow_out,3.0\nrain,7.0\n")
    status, printed = pck_main("calibrate", path, "--dry-run")
    assert status and "data row 2 has name = 'rain'" in printed


def test_one_datum_at_a_jump_is_refused_and_replicates_work(tmp_path, pck_main):
    _, keys, parameters, body, *_ = CASES["a row before and after a dose"]
    status, printed = dry_run(pck_main, tmp_path, table("t,c", "4 12", "7 3"), keys, parameters, body)
    assert status == 2 and "2 different values at t = 12" in printed
    assert dry_run(pck_main, tmp_path, table("t,c", "4 4 4", "7 6 7"), keys, parameters, body)[0] == 0
    assert simulated(tmp_path) == pytest.approx([15.5 * np.exp(-4 * 0.505)] * 3)


@pytest.mark.parametrize("step", [30, 2])
def test_rows_that_are_too_far_apart_are_reported(tmp_path, pck_main, step):
    data = table("t,c", "10 15 20 40 45 50 75 105", "1.56 1.38 1.21 0.75 0.63 0.57 0.30 0.16")
    study = (
        data,
        MATCHED + "sigma = 0.02",
        {"a": [0, 5], "k": [0.001, 0.1]},
        decay(f"np.arange(0, 181.0, {step})"),
    )
    summary, printed = summary_of(write_study(tmp_path, *study), pck_main)
    assert ("Let it write more rows" in printed) == (step == 30)
    if step == 2:
        assert_near(summary, {"a": (2.006, 0.026)})


def test_dates_without_a_zone_are_not_matched_to_others_in_silence(tmp_path, pck_main):
    data, keys, parameters, body = river("datetime,flow")
    assert (
        "dates of the data have no time zone" in dry_run(pck_main, tmp_path, data, keys, parameters, body)[1]
    )
    status, printed = dry_run(
        pck_main, tmp_path, data, f'{keys}, zone = "America/New_York"', parameters, body
    )
    assert status == 0 and "Warning" not in printed
    assert simulated(tmp_path) == pytest.approx(
        100 + 105 * np.exp(-(((np.arange(16, 31, 2) - 19) / 3) ** 2) / 2)
    )


def test_a_table_in_long_form_needs_where(tmp_path, pck_main):
    keys = 'column = "y", output = "y", x = "time", sigma = 0.1'
    status, printed = dry_run(
        pck_main, tmp_path, table("time,y", "1 2.5", "20 50"), keys, {"a": [0, 5]}, STATIONS
    )
    assert status == 2 and 'where = { station = "B" }' in printed
    data = table("time,station,y", "1 1 2.5", "B A B", "20 2 50")
    assert dry_run(pck_main, tmp_path, data, keys, {"a": [0, 5]}, STATIONS)[0] == 0
    assert simulated(tmp_path) == [25, 2.5, 62.5]
    status, printed = dry_run(
        pck_main, tmp_path, data, keys + ', where.station = "C"', {"a": [0, 5]}, STATIONS
    )
    assert status == 2 and "no row with station = C. It has B, A" in printed


def test_rows_that_where_leaves_out_for_their_spelling_are_reported(tmp_path, pck_main):
    data = table("time,site,y", "1 2 3 4", "Weir WEIR Weir. Mill", "2 4 6 8")
    keys = 'column = "y", output = "y", x = "time", sigma = 0.1, where.site = "Weir"'
    body = 'return {"time": np.arange(5.0), "y": a * np.arange(5)}'
    status, printed = dry_run(pck_main, tmp_path, data, keys, {"a": [0, 5]}, body)
    assert status == 0 and "a similar name (WEIR, Weir.)" in printed and simulated(tmp_path) == [2.5]
    assert "The 1 row(s) of data.csv with site = Weir are taken." in printed


def test_a_spreadsheets_day_numbers_are_not_taken_for_dates(tmp_path, pck_main):
    _, keys, parameters, body, *_ = CASES["dates that start five days apart"]
    data = table("date,y", "45357 45358", "10.1 11.9")
    status, printed = dry_run(pck_main, tmp_path, data, keys + ', x = "date"', parameters, body)
    assert status == 2 and "gave dates as its 'date', but the data have numbers" in printed


def test_dates_that_do_not_meet_are_refused_and_shown_as_dates(tmp_path, pck_main):
    data, keys, parameters, body, *_ = CASES["dates that start five days apart"]
    short = body.replace("12", "6")
    status, printed = dry_run(pck_main, tmp_path, data, keys, parameters, short)
    assert status == 2 and "date = 2024-03-07" in printed
    status, printed = dry_run(pck_main, tmp_path, data, keys + ', x = "date"', parameters, short)
    assert (
        status == 2 and "from 2024-03-01 to 2024-03-06, where 2024-03-06 to 2024-03-11 is needed" in printed
    )


def test_residuals_far_below_sigma_are_reported(tmp_path, pck_main):
    data, keys, parameters, body, *_ = CASES["sds in the data's unit, with logarithms"]
    study = write_study(tmp_path, data.replace("sd (mg/L)", "sd"), keys, parameters, body)
    assert "far too closely" in summary_of(study, pck_main)[1]


def test_a_full_disk_names_the_file_and_says_that_the_runs_are_safe(tmp_path, pck_main, monkeypatch):
    from pathlib import Path

    def write_bytes(path, content, write=Path.write_bytes):
        if "report.html" in path.name:
            raise OSError(28, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    status, printed = pck_main("calibrate", write_study(tmp_path, *CASES["named rows"][:4]))
    assert status == 1 and f"Cannot write {tmp_path / 'results' / 'report.html'} (No space left" in printed
    assert "The runs are safe" in printed
