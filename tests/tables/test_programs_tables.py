"""The files that simulation codes and data loggers write, which nobody can edit after each run."""

import numpy as np
import pytest

from pcksurrogate.simulators import Request, match
from pcksurrogate.simulators.columns import written_columns
from pcksurrogate.tables import read_numbers, read_table

PROBES = "# Probe 0 (0.1 0 0)\n# Probe 1 (0.3 0 0)\n# Probe 0 1\n# Time\n0.5 1.21 0.84\n1 1.34 0.97\n1.5 1.39 1.02\n"
VECTORS = "0.5 (1.21 0.02 0) (0.84 0.05 0)\n1 (1.34 0.03 0) (0.97 0.06 0)\n1.5 (1.39 0.03 0) (1.02 0.07 0)\n"
HEADER, ROWS = "Step Temp Press\n", ["0 1.50 0.82\n", "100 1.12 2.31\n", "200 1.08 2.44\n"]
BEFORE = "LAMMPS (2 Aug 2023)\nunits lj\nthermo_style custom step temp press\nCreated 4000 atoms\n"
AFTER = (
    "Loop time of 0.5 on 1 procs for 200 steps with 4000 atoms\n\n"
    "Section |  min time  |  avg time  |  max time  |%varavg| %total\n-------------\n"
    "Pair    | 0.41 | 0.41 | 0.41 | 0.0 | 82.1\n\nHistogram: 1 0 0 0 0\nTotal # of neighbors = 151788\n"
    "Total wall time: 0:00:01\n"
)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return path

    return save


def matched(path, output, x_name=None, x=None):
    request = Request(output=output, x_name=x_name, x=x and np.array(x, float), interpolate=x is not None)
    return match(request, written_columns(path, [request], None))


def test_probes_are_interpolated_in_their_time(saved):
    found = matched(saved(PROBES), 2, "Time", [0.6, 0.7, 0.8])
    assert found.values == pytest.approx([1.236, 1.262, 1.288]) and not found.cautions
    assert "taken in their order" in matched(saved(PROBES), 2, "t", [0.6, 0.7, 0.8]).cautions[0]


@pytest.mark.parametrize(
    ("text", "output", "right"),
    [
        (f"# Time U0 U1\n{VECTORS}", 2, [1.21, 1.34, 1.39]),
        (f"# Time U0 U1\n{VECTORS}", 3, [0.02, 0.03, 0.03]),
        (f"# Time U0 U1\n{VECTORS}", "U1_x", [0.84, 0.97, 1.02]),
        (f"# Time (total_x total_y total_z) (p_x p_y p_z)\n{VECTORS}", "p_y", [0.05, 0.06, 0.07]),
        ("# Time forces(pressure viscous)\n1 ((1 2 3) (4 5 6))\n2 ((7 8 9) (10 11 12))\n", 6, [5, 11]),
        (
            "# Time forces(pressure viscous)\n1 ((1 2 3) (4 5 6))\n2 ((7 8 9) (1 1 0))\n",
            "forces_viscous_x",
            [4, 1],
        ),
    ],
)
def test_each_number_of_a_vector_is_a_column(saved, text, output, right):
    assert matched(saved(text), output).values.tolist() == right


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, *ROWS, "Finished in 3 s\n"],
        [HEADER, *ROWS[:2], "WARNING: bond stretched on step 150\n", ROWS[2]],
        [HEADER, *ROWS[:2], "Restarting the run\n", HEADER, *ROWS[1:]],
        [BEFORE, HEADER, *ROWS, AFTER],
        [
            BEFORE,
            "Step Energy\n0 5\n100 4\n200 3\n",
            AFTER,
            HEADER,
            *ROWS,
            AFTER,
            "Step Volume\n100 9\n200 8\n",
        ],
    ],
)
def test_a_table_is_found_in_a_log(saved, lines):
    assert matched(saved("".join(lines)), "Press", "Step", [100, 200]).values.tolist() == [2.31, 2.44]


def test_a_name_is_found_in_any_header_row(saved):
    path = saved("time,level,flow\ns,m,m3/s\nlogger,radar,weir\n0,1.2,3.4\n60,1.3,3.9\n")
    level = read_table(path, "level").measured("level")
    assert level.values.tolist() == [1.2, 1.3] and level.heading.unit == "m"
    assert read_table(path, 2).name(1) == "level"


@pytest.mark.parametrize(
    ("cells", "right"),
    [
        (["03/12/2024", "03/13/2024"], ["2024-03-12", "2024-03-13"]),
        (["12.03.2024", "13.03.2024"], ["2024-03-12", "2024-03-13"]),
        (["2024/03/12", "2024/03/13"], ["2024-03-12", "2024-03-13"]),
        (["12-Mar-2024", "13-Mar-2024"], ["2024-03-12", "2024-03-13"]),
        (["01/13/17 01:00:00 AM", "01/13/17 12:30:00 PM"], ["2017-01-13 01:00", "2017-01-13 12:30"]),
    ],
)
def test_dates_are_read_where_the_column_allows_one_reading(saved, cells, right):
    assert (
        read_table(saved("when,y\n" + "".join(f"{cell},1.5\n" for cell in cells))).read("when").texts()
        == right
    )


@pytest.mark.parametrize("date", ["{} Mar 2024 06:00", "{} March 2024"])
def test_spaces_within_dates_do_not_split_a_table_with_commas(saved, date):
    rows = "".join(f"{date.format(day)},north,{day}.25,ok,x\n" for day in (2, 3, 4))
    table = read_table(saved(f"when,site,level,flag,by\n{rows}"), "level")
    assert table.column("level").tolist() == [2.25, 3.25, 4.25] and table.read("when").kind == "date"


def test_a_day_and_a_month_that_could_be_swapped_are_refused(saved):
    table = read_table(saved("when,y\n03/04/2024,1.5\n03/05/2024,1.6\n"))
    with pytest.raises(ValueError, match=r"could be swapped.*2024-04-03 or 2024-03-04"):
        table.read("when")
    assert [table.read("when", day_first).texts()[0] for day_first in (True, False)] == [
        "2024-04-03",
        "2024-03-04",
    ]


def test_a_matrix_in_blocks_is_joined_by_its_rows(saved):
    blocks = "     [,1] [,2]\n[1,]    1    2\n[2,]    4    5\n     [,3]\n[1,]    3\n[2,]    6\n"
    assert read_numbers(saved(blocks)).tolist() == [1, 2, 3, 4, 5, 6]


def test_the_last_line_of_an_array_with_its_type_is_read(saved):
    values = np.linspace(0.1234567, 123.45678, 7, dtype=np.float32)
    assert "\n" in repr(values) and read_numbers(saved(repr(values))) == pytest.approx(values)
