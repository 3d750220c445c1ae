"""Runs of several calls, and outputs that are matched to the data by name and by x."""

import sqlite3
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, strategies as st

from pcksurrogate import Command
from pcksurrogate.errors import InputError
from pcksurrogate.simulators import (
    Expected,
    Request,
    RunLog,
    Runner,
    Unmatched,
    from_user,
    keeping_runs,
    match,
)
from pcksurrogate.simulators.request import Columns
from pcksurrogate.space import Domain
from pcksurrogate.tables import Column

DOMAIN = Domain.from_bounds({"k": (0, 9), "T": (300, 300)})
POINTS = np.array([[1.0, 300], [2.0, 300], [3.0, 300]])


def wanted(output, x, **rest):
    return Request(output, len(x), output=output, x_name="t", x=np.array(x, float), interpolate=True, **rest)


def matched(request, **columns):
    return match(request, Columns((name, Column(np.array(own, float))) for name, own in columns.items()))


COLD, HOT = wanted("A", [2.5, 1, 1]), wanted("B", [4], conditions={"T": 350.0})


class Lines:
    """Straight lines, at as many times as k says."""

    def __init__(self):
        self.calls = []

    def __call__(self, x):
        self.calls.append(tuple(x))
        t = np.linspace(0, 4, 3 + int(x[0]))
        return {"t": t, "A": x[0] * t, "B": x[1] + t, "note": "not a number"}


def run_all(simulator, requests, points=POINTS, **options):
    expected = Expected(sum(request.size for request in requests), requests=requests)
    runner = Runner(simulator, DOMAIN, len(POINTS), expected=expected, **options)
    with keeping_runs(runner):
        return runner.run(points)


def test_each_distinct_set_is_one_call_and_a_point_is_one_run():
    simulator, usual = Lines(), wanted("B", [0], conditions={"T": 300.0})
    runs = run_all(simulator, [COLD, HOT, usual])
    assert simulator.calls == [(k, T) for k in (1, 2, 3) for T in (300, 350)]
    np.testing.assert_allclose([run.output for run in runs], [[2.5 * k, k, k, 354, 300] for k in (1, 2, 3)])
    np.testing.assert_array_equal([run.x for run in runs], POINTS)


def test_a_call_is_stored_when_it_ends_and_serves_other_data_later(tmp_path):
    class Interrupted(Lines):
        version = "1"

        def __call__(self, x):
            if tuple(x) == (2, 350) and self.stops:
                raise KeyboardInterrupt
            return super().__call__(x)

    simulator, store = Interrupted(), tmp_path / "runs.sqlite"
    simulator.stops = True
    with pytest.raises(KeyboardInterrupt):
        run_all(simulator, [COLD, HOT], store=store)
    with closing(sqlite3.connect(store)) as database:
        assert database.execute("SELECT count(*) FROM runs").fetchone() == (3,)
    simulator.stops = False
    run_all(simulator, [COLD, HOT], store=store)
    others = run_all(simulator, [wanted("B", [0.5]), wanted("A", [3], conditions={"T": 350.0})], store=store)
    assert len(simulator.calls) == len(set(simulator.calls)) == 6
    np.testing.assert_allclose([run.output for run in others], [[300.5, 3 * k] for k in (1, 2, 3)])


def test_a_changed_simulator_is_seen_among_named_outputs(tmp_path):
    def simulator(x):
        return {"t": [0, 4], "A": [0, 1], "B": [0, factor[0] * x[0]]}

    factor = [1]
    run_all(simulator, [COLD, HOT], store=tmp_path / "runs.sqlite")
    factor[0] = 2
    with pytest.raises(InputError, match="has changed"):
        run_all(simulator, [COLD, HOT], store=tmp_path / "runs.sqlite")


@pytest.mark.parametrize(
    "wrap",
    [
        pd.DataFrame,
        lambda table: pd.DataFrame(table).set_index("t"),
        lambda table: pd.DataFrame(table).to_records(),
        lambda table: pd.DataFrame(table).rename(columns={"t": "t (s)"})[::-1],
        lambda table: xr.Dataset({"A": ("t", table["A"])}, {"t": table["t"]}),
    ],
)
def test_a_function_may_return_any_kind_of_table(wrap):
    (run,) = run_all(lambda x: wrap(Lines()(x)), [COLD], POINTS[1:2])
    np.testing.assert_allclose(run.output, [5, 2, 2])


def test_a_run_that_stops_short_has_failed_and_says_where():
    runs = run_all(lambda x: {"t": [0, x[0]], "A": [0, 1]}, [COLD], POINTS[::-1])
    assert [run.failed for run in runs] == [False, True, True] and "t from 0 to 2, where 1 to 2.5" in runs[
        1
    ].message


def test_a_misspelt_output_is_refused_at_the_first_run():
    simulator = Lines()
    with pytest.raises(InputError, match=r"no output 'C'.*'A', 'B'"):
        run_all(simulator, [wanted("C", [1])])
    assert len(simulator.calls) == 1


@given(
    st.lists(st.floats(0.01, 5), min_size=1, max_size=9), st.lists(st.floats(0, 1), min_size=1), st.booleans()
)
def test_interpolation_is_numpys(steps, shares, falling):
    t = np.cumsum([0, *steps])
    x, order = t[-1] * np.array(shares), slice(None, None, -1 if falling else 1)
    values = matched(wanted("A", x), t=t[order], A=np.sin(t)[order]).values
    np.testing.assert_allclose(values, np.interp(x, t, np.sin(t)), atol=1e-12)


def test_a_gap_needs_no_row_and_a_loop_is_not_interpolated():
    values = matched(wanted("A", [1, np.nan]), t=[0, 1, 2], A=[0, 5, np.nan]).values
    assert values[0] == 5
    with pytest.raises(Unmatched, match="both rises and falls"):
        matched(wanted("A", [0.7]), t=[0, 1, 2, 1.5, 0.5], A=range(5))


def test_without_an_output_rows_must_be_the_datas():
    def rows(t):
        return matched(request, t=t, **{"": np.zeros(len(t))}).rows.below.tolist()

    request = Request(size=4, x_name="t", x=np.array([1 / 3, 1.0, 1.0, 2.0]))
    assert rows([2, 1.5, 1, 0.333, 0]) == [3, 2, 2, 0] and rows([0.333, 1, 1, 2]) == [0, 1, 2, 3]
    with pytest.raises(Unmatched, match="data row 4 is at t = 2, where its table has no rows"):
        rows([0, 1 / 3, 1, 1.9])


def test_columns_without_an_output_take_their_sets_outputs_in_turn():
    requests = [Request(size=1), Request(size=1, conditions={"T": 1.0}), Request(size=2)]
    (run,) = run_all(lambda x: [x[1], 7, 8][: 3 if x[1] == 300 else 1], requests, POINTS[:1])
    assert run.output.tolist() == [300, 1, 7, 8]


PROGRAM = """
import pathlib, sys
k, T, mesh = float(sys.argv[1]), int(sys.argv[2]), pathlib.Path(sys.argv[3])
size = float(mesh.read_text())
mesh.write_text("spoilt")
if k < 3:
    pathlib.Path("case/a.csv").write_text(f"t,A\\n0,0\\n4,{4 * k * size}\\n")
pathlib.Path("b.txt").write_text(f"t (s);B\\n0;0\\n4;{T}\\n")
"""


def test_a_program_gets_copies_and_may_write_several_files(tmp_path):
    def program():
        arguments = [sys.executable, "model.py", "{k}", "{T}", "case/mesh"]
        return Command(
            arguments, folder=tmp_path, copy=["case"], output_file="case/a.csv", logs=tmp_path / "logs"
        )

    (tmp_path / "case").mkdir()
    (tmp_path / "model.py").write_text(PROGRAM)
    (tmp_path / "mesh").write_text("10")
    (tmp_path / "case" / "mesh").symlink_to(tmp_path / "mesh")
    (tmp_path / "case" / "a.csv").write_text("t,A\n0,0\n4,0\n")
    runs = run_all(program(), [COLD, wanted("B", [4], conditions={"T": 350.0}, file="b.txt")], workers=2)
    np.testing.assert_allclose(runs[1].output, [50, 20, 20, 350])
    assert "did not write case/a.csv" in runs[2].message and (tmp_path / "mesh").read_text() == "10"
    before = program().version
    (tmp_path / "mesh").write_text("11")
    assert program().version != before
    with pytest.raises(InputError, match="holds the output folder"):
        Command([sys.executable], folder=tmp_path, copy=["."], logs=tmp_path / "logs")


@given(st.lists(st.tuples(*[st.sampled_from([0.0, 1.0, 2.5])] * 2), min_size=1, unique=True), st.booleans())
def test_runs_with_an_unknown_for_each_experiment_are_found_again_among_their_calls(values, is_free):
    """The values often coincide, with each other and with the fixed one."""
    domain = Domain.from_bounds({"a": (0, 3) if is_free else (1, 1), "b": (0, 3), "own": (0, 3)})
    expected = Expected(2, requests=[Request(size=1, conditions={"a": "own"}), Request(size=1)])
    points = np.array([[first, 2, own] if is_free else [1, first, own] for first, own in values])
    runner = Runner(lambda x: x[0], domain, 100, expected=expected)
    with keeping_runs(runner):
        assert [run.output.tolist() for run in runner.run(points)] == points[:, [2, 0]].tolist()
    again = RunLog(domain, expected, previous=from_user(runner.log.to_dataset(runner.log.finished()), domain))
    assert sorted(x.tolist() for x in again.points.values()) == sorted(points.tolist())
