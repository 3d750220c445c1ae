"""Split a text file or a workbook into rows of cells."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from pcksurrogate.errors import InputError
from pcksurrogate.tables.cells import is_gap, is_number
from pcksurrogate.tables.text import MAX_BYTES, decode, read_bytes, require_small
from pcksurrogate.tables.vectors import without_vectors

SPACES, WORKBOOK = " ", "xlsx"
# Where two read the file equally well, the earlier is likelier to be meant.
SEPARATORS = ("\t", ";", "|", SPACES, ",")
COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/0|VALUE|NUM!|REF!|NAME\?)|%(?=.*\w)|//|!)+ ?", re.IGNORECASE)
BINARY = ZIP, OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAX_ROWS, MAX_CELLS = 200_000, 2_000_000
# About this many characters are looked at to find the separator.
SAMPLE = 100_000


@dataclass(frozen=True)
class Row:
    """The cells of one line, counted from 1. Lines that are wholly blank have no row.

    A comment has the `marker` that it started with, and any space after that.
    """

    number: int
    cells: list[str]
    marker: str = ""

    @property
    def comment(self) -> bool:
        return bool(self.marker)

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def has_numbers(self) -> bool:
        return not self.comment and any(map(is_number, self.cells))


@dataclass(frozen=True)
class Grid:
    """A text file's rows, or one sheet's."""

    rows: list[Row]
    separator: str
    encoding: str = "utf-8"
    sheet: str | None = None


def read_grids(path: Path) -> list[Grid]:
    """One grid for a text file, and one for each visible sheet of a workbook."""
    content = read_bytes(path)
    if content.startswith(OLD_WORKBOOK):
        raise InputError(
            f"{path} is an old or password-protected Excel file. Save it as plain xlsx or as CSV."
        )
    if content.startswith(ZIP):
        return _sheets(content, path)
    lines, encoding = _lines(content, path)
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "), re.IGNORECASE) if lines else None
    # A few long lines show the separator as well as many short ones.
    count = max(min(300, len(lines) * SAMPLE // max(len(content), 1)), 4)
    try:
        separator = declared[1] if declared else _separator(lines[:count] + lines[count:][-count // 3 :])
        text = "\n".join(line for _, line in lines)
        _require_few_cells(len(text.split(None if separator == SPACES else separator, MAX_CELLS)), path)
        return [Grid(split_lines(lines[bool(declared) :], separator), separator, encoding)]
    except csv.Error as error:
        raise InputError(f"{path} cannot be split into cells ({error}). Check its quotation marks.") from None


def read_lines(path: Path) -> tuple[list[tuple[int, str]], str]:
    """The lines that are not blank, with their numbers, and the encoding. A workbook has none."""
    return ([], "") if (content := read_bytes(path)).startswith(BINARY) else _lines(content, path)


def _lines(content: bytes, path: Path) -> tuple[list[tuple[int, str]], str]:
    text, encoding = decode(content, path)
    _require_few_rows(sum(1 for _ in islice(re.finditer(r"\S.*", text), MAX_ROWS + 1)), path)
    lines = [(number, line.rstrip("\n")) for number, line in enumerate(io.StringIO(text), 1) if line.strip()]
    flat = without_vectors(lines) if "(" in text or "[" in text else None
    return (lines if flat is None else [(number, " ".join(line.split())) for number, line in flat]), encoding


def lines_with_digits(path: Path) -> int:
    """About how many data rows a text file has, found without splitting it. A workbook gives 0."""
    if (content := read_bytes(path)).startswith(BINARY):
        return 0
    return sum(1 for _ in re.finditer(r"(?m)^[ \t]*+(?![#%!/])[^\d\n]*+\d", decode(content, path)[0]))


def _separator(lines: list[tuple[int, str]]) -> str:
    """The separator that leaves the least of the data rows as text, and splits the header too."""

    def merit(separator: str) -> tuple[float, bool, bool, bool]:
        try:
            rows = split_lines(lines, separator)
        except csv.Error:
            rows = []
        # "12," is a number with a decimal comma, but far more often a cell and its separator.
        data = [
            row
            for row in rows
            if row.has_numbers() or (row.marker == "#" and any(map(is_number, row.cells[1:])))
        ]
        strays = 0 if separator == "," else sum(map(_has_stray_comma, data))
        if not data or strays > len(data) / 2:
            return 0.0, False, False, False
        width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
        numeric = sum(sum(map(is_number, row.cells)) / len(row.cells) for row in data)
        fits = [len(row.cells) == width for row in rows if row.number < data[0].number]
        # With spaces, "well 3,100.0" has a number too, but then the line above the table does not fit.
        joined = separator == SPACES and sum(map(_has_joined_cells, data)) > len(data) / 2
        if (strays or joined) and not all(fits[-1:]):
            return 0.0, False, False, False
        # A half, so that one odd line cannot decide between "1,5" as one cell and as two.
        return (
            round(2 * numeric / len(lines)) + (len(data) > len(lines) / 3),
            any(fits[-2:]),
            width > 1,
            all(fits[-1:]) and not strays,
        )

    present = [s for s in SEPARATORS[:3] if sum(s in line for _, line in lines) > len(lines) / 2]
    usable = [separator for separator in present if merit(separator)[0]]
    # Tabs pad aligned columns too, and then two in a row do not mean an empty cell.
    if usable and not (usable[0] == "\t" and _tabs_only_pad(lines)):
        return max(usable, key=lambda separator: merit(separator)[0])
    return max((SPACES, ",", *SEPARATORS[:3]), key=merit)


def _has_stray_comma(row: Row) -> bool:
    return any(cell.endswith(",") for cell in row.cells)


def _has_joined_cells(row: Row) -> bool:
    """Whether commas join a number to other cells, as when spaces split "2 Mar 2024,north,1.25"."""
    return any(not is_number(cell) and any(map(is_number, cell.split(","))) for cell in row.cells)


def _tabs_only_pad(lines: list[tuple[int, str]]) -> bool:
    tabbed, spaced = (
        Counter(len(row.cells) for row in split_lines(lines, separator) if row.has_numbers())
        for separator in "\t "
    )
    return len(tabbed) > 1 and len(spaced) == 1


def split_lines(lines: list[tuple[int, str]], separator: str) -> list[Row]:
    rows, pending = [], iter(lines)
    for number, line in pending:
        marker = COMMENT.match(line)
        line = line[marker.end() :] if marker else re.sub(r"(?<=\d)\s+#(?!\d).*", "", line)
        # A quoted cell may run over a few lines, as a header with its unit underneath does.
        while not marker and re.search(rf'(?:^|{re.escape(separator)})"[^"]*$', line) and line.count('"') % 2:
            line += " " + next(pending, (0, '"'))[1]
        if separator == SPACES:
            # A bracketed unit belongs to the name before it.
            cells = re.findall(
                r'"[^"]*"|(?:[<>≤≥] (?=[-+.\d]))?[^\s"]+(?:[ ]*[(\[][^)\]]*[)\]](?=\s|$))?', line
            )
            if re.match(r"\s*[(\[]", line):
                cells = line.split()
            cells = [cell.strip('"') for cell in cells]
        else:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        cells = [cell.strip() for cell in cells]
        # In one column, pandas writes a gap as two quotation marks.
        if any(cells) or line.strip() == '""':
            rows.append(Row(number, cells, marker[0].lstrip() if marker else ""))
    return rows


def _sheets(content: bytes, path: Path) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_small(path, sum(entry.file_size for entry in archive.infolist()), 2 * MAX_BYTES)
            settings = b"".join(
                archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")
            )
        unfinished = re.search(rb'fullCalcOnLoad="(1|true)"', settings) is not None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About styles and extensions, which are not read.
            books = [
                openpyxl.load_workbook(io.BytesIO(content), True, data_only=only) for only in (True, False)
            ]
            grids = [
                Grid(_sheet_rows(sheet, formulas, unfinished, path), WORKBOOK, sheet=sheet.title)
                for sheet, formulas in zip(*(book.worksheets for book in books), strict=True)
                if sheet.sheet_state == "visible"
            ]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error
    return grids


def _sheet_rows(sheet: Any, formulas: Any, unfinished: bool, path: Path) -> list[Row]:
    """In a workbook that its writer left `unfinished`, a result of 0 only stands in for one."""

    def shown(cell: Any, formula: Any) -> object:
        if formula.data_type != "f":
            return cell.value
        # An empty text is a result. A formula that was never computed stays visible, rather than becoming a gap.
        missing = (cell.value is None and cell.data_type != "str") or (unfinished and cell.value == 0)
        return getattr(formula.value, "text", formula.value) or "=" if missing else cell.value

    rows: list[Row] = []
    count = 0
    sheet.reset_dimensions()
    formulas.reset_dimensions()
    for number, pair in enumerate(zip(sheet.iter_rows(), formulas.iter_rows(), strict=True), 1):
        _require_few_cells(count := count + len(pair[0]) + 1, path)
        cells = list(map(_as_text, map(shown, *pair)))
        if marker := cells and not is_gap(cells[0]) and COMMENT.match(cells[0]):
            cells[0] = cells[0][marker.end() :].strip()
        if any(cells):
            rows.append(Row(number, cells, marker[0] if marker else ""))
            _require_few_rows(len(rows), path)
    return rows


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # With an exponent, the point cannot be taken for a thousands separator.
    return "" if value is None else " ".join(str(value).split())


def _require_few_rows(count: int, path: Path) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{path} has more rows than the limit of {MAX_ROWS}. Keep only those that you need.")


def _require_few_cells(count: int, path: Path) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{path} has more cells than the limit of {MAX_CELLS}. Keep only the columns that you need."
        )
