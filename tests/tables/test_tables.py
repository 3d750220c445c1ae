"""Tables as people really save them."""

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st

from pcksurrogate.tables import read_numbers, read_table
from tests.conftest import measurements

CLEAN = "time,Rate µ\n0,1.5\n1,-0.002\n2,300\n"
RATES = [1.5, -0.002, 300]


def column(tmp_path, content, name="Rate µ", **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, name, **options).column(name).tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac_roman")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        '"time","Rate µ"\n"0","1,5"\n"1","-0,002"\n"2","300"\n',
        'time  "Rate µ"\n 0  0.15D+01\n 1 -2.0d-3\n 2  0.300+003\n',
        "Run 7 of 12\n# measured in May\n\n TIME , rate  µ \ns,mol/s\n0,1.5\n\n1,−0.002 \n,\n2,300\n# end\n",
        "# time,Rate µ\n0,1.5\n1,-0.002\n2,300",
        "time,Rate µ (mol/s),,\n0,1.5,,\n1,-0.002,,\n2,300,,\n",
    ],
)
def test_each_way_of_saving_reads_like_the_clean_file(tmp_path, content):
    assert column(tmp_path, content) == RATES


def test_gaps_keep_their_rows_and_columns_have_numbers(tmp_path):
    assert np.array_equal(
        column(tmp_path, "0,\n1,2.5\n2,n/a\n3,4\n", 2), [np.nan, 2.5, np.nan, 4], equal_nan=True
    )


def test_a_workbook_needs_its_sheet_named_only_when_that_is_ambiguous(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Notes only"])
    for name in ("May", "June"):
        sheet = book.create_sheet(name)
        for row in [["A title"], [], ["time", "rate", name], *([i, rate, i] for i, rate in enumerate(RATES))]:
            sheet.append(row)
    book.save(path)
    assert (
        read_table(path, "June").column("rate").tolist()
        == read_table(path, sheet="may").column("rate").tolist()
        == RATES
    )
    with pytest.raises(ValueError, match="sheets May, June"):
        read_table(path, "rate")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,y\n0,1.5\n1,1.o\n2,3\n", r"row 3, column 2 \(y\): '1.o' is not a number"),
        ("t,y\n0,1.o\n1,1.5\n2,3\n", r"row 2, column 2"),
        ("t,y\n0,1,5\n1,2,5\n", "row 2 has 3 cells.*semicolons"),
        ("t\ty\n0\t1,234\n1\t2,500\n", "row 2.*decimal sign or a thousands separator"),
        ("t;y\n0;1,5\n1;2.5\n2;3,5\n", "row 3"),
        ("t y z\n0 1 2\n1 3\n2 4 5\n", "row 3 has 2 cells"),
        ("t,y,y\n0,1,2\n1,2,3\n", "columns 2, 3"),
        ("t,yy\n0,1\n1,2\n", "Did you mean 'yy'"),
        ("t,y\n0,1e999\n1,2\n", "too large"),
        ("", "no table of numbers"),
        (b"\xd0\xcf\x11\xe0 old", "old or password-protected"),
        (b"PK\x03\x04 cut", "not a readable xlsx"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        column(tmp_path, content, "y")


def test_the_decimal_sign_can_be_declared(tmp_path):
    assert column(tmp_path, "t\ty\n0\t1,234\n1\t2,500\n", "y", decimal=",") == [1.234, 2.5]


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(10**9)
    with pytest.raises(ValueError, match="limit is 20 MB"):
        read_table(tmp_path / "huge.csv")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=8),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (" ", ",")]),
    st.sampled_from(["{!r}", "{:.17e}", "{:.17G}"]),
)
def test_numbers_come_back_exactly_or_not_at_all(tmp_path, values, signs, style):
    rows = (f"{i}{signs[0]}{style.format(value).replace('.', signs[1])}\n" for i, value in enumerate(values))
    try:
        assert column(tmp_path, f"t{signs[0]}y\n{''.join(rows)}", "y") == values
    except ValueError as error:
        assert signs[1] == "," and "thousands separator" in str(error)


@pytest.mark.parametrize(
    "printed", ["1.5\n-2e-3\n300", "step 1 done\n[ 1.5 -0.002\n 300. ]", "[np.float64(1.5), -2D-3, 300]"]
)
def test_a_programs_printed_numbers(tmp_path, printed):
    (tmp_path / "out").write_text(printed)
    assert read_numbers(tmp_path / "out").tolist() == RATES


def test_spectra_as_laboratories_saved_them():
    for path in measurements("spectra_as_saved").glob("*.csv"):
        table, expected = read_table(path), []
        for line in path.read_text(encoding="utf-8-sig").splitlines():
            if line[:1].isdigit():
                expected.append([float(cell or "nan") for cell in line.replace(";", ",").split(",")])
        found = np.transpose([table.column(i + 1) for i in table.numeric_columns()])
        assert np.array_equal(found, np.array(expected)[:, table.numeric_columns()], equal_nan=True), (
            path.name
        )
