"""Which rows are data: none is lost or gained in silence, in a text file or a workbook."""

import csv
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, example, given, settings, strategies as st

from pcksurrogate.tables import read_numbers, read_table

GAP = np.nan
NAMED = "sample,y\nA,1.5\nB,2.5\nC,3.5\n"


def typed(cell):
    try:
        return float(cell) if "." in cell else int(cell)
    except ValueError:
        return cell or None


@pytest.fixture(params=["text", "workbook"])
def saved(request, tmp_path):
    def save(text):
        if request.param == "text":
            (tmp_path / "data.csv").write_text(text, "utf-8")
            return tmp_path / "data.csv"
        book = openpyxl.Workbook()
        for cells in csv.reader(text.splitlines()):
            book.active.append([typed(cell) for cell in cells])
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return save


@pytest.mark.parametrize(
    ("text", "column", "values", "note"),
    [
        (NAMED + "-----\n", "y", [1.5, 2.5, 3.5], None),
        (NAMED + "© Lab\n", "y", [1.5, 2.5, 3.5], r"a remark: row 5 \('© Lab'\)"),
        (NAMED + "Measured in May by the night shift,\n", "y", [1.5, 2.5, 3.5], "a remark: row 5"),
        (NAMED + "Operator:,night shift\n", "y", [1.5, 2.5, 3.5], "a remark: row 5"),
        ("sample,y\nA,1.5\n#2,2.5\nC,3.5\n", "y", [1.5, 2.5, 3.5], None),
        ("sample,y\n#1,1.5\n#2,2.5\n#3,3.5\n", "y", [1.5, 2.5, 3.5], None),
        ("sample,y\nA,1.5\n# B,2.5\nC,3.5\n", "y", [1.5, 3.5], "a comment: row 3"),
        ("t,y\n1,1.5\n#2,2.5\n3,3.5\n", "y", [1.5, 3.5], "a comment: row 3"),
        (
            "date,y\n2020-01-01,\n2020-01-02,2.5\n2020-01-03,3.5\n2020-01-04,\n",
            "y",
            [GAP, 2.5, 3.5, GAP],
            None,
        ),
        ("site,y\nOslo,\nBergen,n/a\nRome,2.5\nLyon,3.5\nLe Mans,\n", "y", [GAP, GAP, 2.5, 3.5, GAP], None),
        ("date,y\nyyyy-mm-dd,\n2020-01-02,2.5\n2020-01-03,3.5\n", "y", [2.5, 3.5], None),
        ("site,y\nname,mg/L\nrome,2.5\nlyon,3.5\n", "y", [2.5, 3.5], None),
        (NAMED + "Mean,2.5\nSD,1.0\n", "y", [1.5, 2.5, 3.5], "a summary.*row 5.*6"),
        (NAMED + ",7.5\n", "y", [1.5, 2.5, 3.5], "a summary.*row 5"),
        (NAMED + "Total:,7.5\nn,3\n", "y", [1.5, 2.5, 3.5], "a summary.*row 5.*6"),
        ("t,y\n1,1.5\n2,2.5\nTotal,4\n", "y", [1.5, 2.5], "a summary.*row 4"),
        ("name,y\nIda,1.5\nEva,2.5\nMax,9.1\n", "y", [1.5, 2.5, 9.1], None),
        ("state,y\nND,1.5\nSD,2.5\nTX,3.5\n", "y", [1.5, 2.5, 3.5], None),
        ("t,y\n1,\n2,\n3,1.5\n4,\n5,\n6,\n7,\n8,2.5\n9,\n", "y", [GAP, GAP, 1.5, *[GAP] * 4, 2.5, GAP], None),
        ("time,25,37,50\n0.5,12.5,1.1,2.2\n1.5,13.5,1.2,2.3\n", "37", [1.1, 1.2], None),
        ("time,25,37.5\n0.5,12.5,1.1\n1.5,13.5,1.2\n", "37.5", [1.1, 1.2], None),
        ("time,25,37,50\n0.5,12.5,1.1,2.2\n1.5,13.5,1.2,2.3\n", 3, [1.1, 1.2], None),
        ("site,2019,2020\nA,12,11\nB,13,12\n", 2, [12, 13], None),
        ("probe,25,37\nA1,1.5,1.1\nB2,2.5,1.2\n", 2, [1.5, 2.5], "row 1 is taken for the header"),
        ("A,1.5,1.1\nB,2.5,1.2\nC,3.5,1.3\n", 2, [1.5, 2.5, 3.5], None),
        ("t,y (mm)\n1,1.5 mm\n2,\n3,2.5 mm\n", "y", [1.5, GAP, 2.5], "column 2 is read in mm"),
        ("t,y（mm）\n1,１.５\n2,2.5-\n", "y", [1.5, -2.5], None),
        ("t,T (K)\n1,1.5\n2,2.5\n", "T", [1.5, 2.5], None),
        ("Temperature,25\nOperator,night shift\nsample,y\nA,1.5\nB,2.5\n", "y", [1.5, 2.5], None),
        ("t,y,note\n1,1.5,\n2,2.5,mean\n3,3.5,max\n", "y", [1.5, 2.5, 3.5], None),
        (NAMED + "Average of 3,2.5\n", "y", [1.5, 2.5, 3.5], "a summary"),
        (NAMED + "Total phosphorus,0.2\n", "y", [1.5, 2.5, 3.5, 0.2], None),
        ("y\n1.5\n\n2.5\n\n3.5\n", "y", [1.5, 2.5, 3.5], None),
    ],
)
def test_the_data_rows_are_found_and_what_is_left_out_is_named(saved, text, column, values, note):
    table = read_table(saved(text), column)
    np.testing.assert_array_equal(table.column(column), values)
    assert re.search(note, " ".join(table.notes)) if note else table.notes == []


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (NAMED + "D,<0.05\n", "y", r"row 5, column 2 \(y\): '<0.05'"),
        ("site,y\nOslo,<0.05\nRome,2.5\nLyon,3.5\n", "y", r"row 2, column 2"),
        ("site,y\nRome,2.5\nLyon,3.5\nOslo,n.d.\n", "y", r"row 4, column 2"),
        ("y\n1.5\n2.5\nn.d.\n", "y", r"row 4"),
        ("y\n1.5\n\n2.5\n3.5\n", "y", "row 3 is empty.*NaN"),
        (NAMED + "Mean,2.9\n", "y", "row 5.*a measurement or a summary"),
        (NAMED + ",2.9\n", "y", "row 5.*a measurement or a summary"),
        ("sample,y\nA,1.5\nB,2.5\nTotal,4\nC,3.5\nD,1\n", "y", "row 4.*a measurement or a summary"),
        ("about 0,1.5\n1,2.5\n2,3.5\n", 2, "row 1, column 1"),
        ("t,y\n1,1.5 mm\n2,2.5 cm\n3,3.5 mm\n", "y", "row 2, column 2"),
        ("t,y\n1,1.5\n2,(2.5)\n3,3.5\n", "y", "row 3.*a negative value"),
        ("A,10,20\nB,1.5,2.5\nC,2.5,3.5\n", 2, "row 1 may be a header or a measurement"),
    ],
)
def test_a_row_that_could_be_either_is_refused(saved, text, column, message):
    with pytest.raises(ValueError, match=message):
        read_table(saved(text), column).column(column)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(
    st.lists(st.none() | st.floats(-1e3, 1e3).map(lambda v: round(v, 2)), min_size=3, max_size=8).filter(any),
    st.sampled_from(["{}", "2020-01-0{}", "S{}", "#{}", "well {}"]),
    st.sampled_from(["", "-----\n", "© Lab\n"]),
)
@example(values=[0.0, None, 100.0], label="well {}", footer="")
def test_gaps_anywhere_keep_their_rows(saved, values, label, footer):
    rows = (f"{label.format(i)},{'' if v is None else v}\n" for i, v in enumerate(values, 1))
    found = read_table(saved(f"A title\nid,y\n{''.join(rows)}{footer}"), "y").column("y")
    np.testing.assert_array_equal(found, np.array(values, dtype=float))


def read(tmp_path, text, column="y", **options):
    (tmp_path / "data.csv").write_text(text)
    return read_table(tmp_path / "data.csv", column, **options).column(column).tolist()


@pytest.mark.parametrize("separator", ";\t")
def test_points_that_may_group_thousands_need_the_decimal_sign(tmp_path, separator):
    text = "t;y\n1;1.250\n2;980\n3;12.000\n".replace(";", separator)
    with pytest.raises(ValueError, match=r"row 2.*decimal = "):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",") == [1250, 980, 12000]
    assert read(tmp_path, text.replace("980", "0.98")) == [1.25, 0.98, 12]


def test_a_comma_and_a_space_separate_cells(tmp_path):
    assert read(tmp_path, "site, y, n\nA1, 12, 3\nB2, 14, 4\nC3, 15, 5\n") == [12, 14, 15]


@pytest.mark.parametrize("every", [2, 6, 30])
def test_a_column_that_is_mostly_gaps(tmp_path, every):
    values = [1.5 if i % every == 0 else GAP for i in range(1, 61)]
    text = "t,y\n" + "".join(f"{i},{value}\n" for i, value in enumerate(values, 1)).replace("nan", "")
    np.testing.assert_array_equal(read(tmp_path, text), values)


def test_a_gap_as_pandas_writes_it_in_one_column(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, 'y\n""\n1.5\n""\n2.5\n'), [GAP, 1.5, GAP, 2.5])


def test_very_long_lines_are_read_whole(tmp_path):
    header = ",".join([*(f"output{i}" for i in range(19_999)), "y"])
    assert read(tmp_path, header + "".join(f"\n{'0.123456,' * 19_999}{y}" for y in (1.5, 2.5))) == [1.5, 2.5]


def with_formulas(tmp_path, cells, recalculate):
    """A workbook whose column y has these cells, in the XML that their writers leave."""
    book = openpyxl.Workbook()
    for row in [["t", "y"], *([i, 77] for i in range(len(cells)))]:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = recalculate
    book.save(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as old, zipfile.ZipFile(tmp_path / "data.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for cell in cells:
                text = re.sub(r'( t="n")?><v>77</v>', cell, text, count=1)
            new.writestr(name, text)
    return read_table(tmp_path / "data.xlsx", "y").column("y")


def test_formulas_give_their_results_only_if_they_were_computed(tmp_path):
    zero, three, empty = "><f>A2*2</f><v>0</v>", "><f>A3*3</f><v>3</v>", ' t="str"><f>IF(1,"")</f><v></v>'
    np.testing.assert_array_equal(with_formulas(tmp_path, [zero, three, empty], False), [0, 3, GAP])
    for cells, recalculate in (([zero, zero], True), (["><f>A2*2</f><v/>", three], False)):
        with pytest.raises(ValueError, match=r"row 2, column 2.*never computed"):
            with_formulas(tmp_path, cells, recalculate)


@pytest.mark.parametrize(
    ("printed", "values"),
    [
        ("y =\n\n   1.0e+03 *\n\n    1.2500    0.5000\n\n7\n", [1250, 500, 7]),
        (
            "y =\n\n 1.0e+02 *\n\n Columns 1 through 2\n\n 1.5 2.5\n\n Column 3\n\n 3.5\n\nz =\n 4\n",
            [150, 250, 350, 4],
        ),
        (" 0.1250E+01-0.2500E+01 0.3000E+01\n-1.500-2.500\n", [1.25, -2.5, 3, -1.5, -2.5]),
        ("2020-01-02\n01.02.2020-03.02.2020\n10-12\n1.5\n", [1.5]),
        ("[1] 1.5 2.5 3.5\n[4] 4.5\n", [1.5, 2.5, 3.5, 4.5]),
        ("     [,1]\n[1,]  1.5\n[2,]  2.5\n", [1.5, 2.5]),
        ("[1]\n[2] [3]\n", [1, 2, 3]),
    ],
)
def test_numbers_as_matlab_fortran_and_r_print_them(tmp_path, printed, values):
    (tmp_path / "out").write_text(printed)
    assert read_numbers(tmp_path / "out").tolist() == values
