"""Split a text file or a workbook into rows of cells."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from pcksurrogate.errors import InputError
from pcksurrogate.tables.cells import is_gap, is_number
from pcksurrogate.tables.text import MAX_BYTES, decode, read_bytes, require_small

SPACES, WORKBOOK = " ", "xlsx"
# Where two read the file equally well, the earlier is likelier to be meant.
SEPARATORS = ("\t", ";", "|", SPACES, ",")
COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/0|VALUE|NUM!|REF!|NAME\?)|%(?=.*\w)|//|!)+", re.IGNORECASE)
MAX_ROWS = 200_000


@dataclass(frozen=True)
class Row:
    """The cells of one line, counted from 1. Lines that are wholly blank have no row."""

    number: int
    cells: list[str]
    comment: bool = False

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
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old or password-protected Excel file. Save it as plain xlsx or as CSV."
        )
    if content.startswith(b"PK\x03\x04"):
        return _sheets(content, path)
    text, encoding = decode(content, path)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    _require_few_rows(len(lines), path)
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "), re.IGNORECASE) if lines else None
    if declared:
        return [Grid(_split(lines[1:], declared[1]), declared[1], encoding)]
    separator = _separator(lines[:300] + lines[300:][-100:])
    return [Grid(_split(lines, separator), separator, encoding)]


def _separator(lines: list[tuple[int, str]]) -> str:
    """The separator that leaves the least of the data rows as text, and splits the header too."""

    def merit(separator: str) -> tuple[float, bool, bool]:
        rows = _split(lines, separator)
        data = [row for row in rows if row.has_numbers()]
        if not data:
            return 0.0, False, False
        width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
        numeric = sum(sum(map(is_number, row.cells)) / len(row.cells) for row in data)
        above = [row for row in rows if row.number < data[0].number][-2:]
        # A half, so that one odd line cannot decide between "1,5" as one cell and as two.
        return (
            round(2 * numeric / len(lines)) + (len(data) > len(lines) / 3),
            any(len(row.cells) == width for row in above),
            width > 1,
        )

    present = [s for s in SEPARATORS[:3] if sum(s in line for _, line in lines) > len(lines) / 2]
    usable = [separator for separator in present if merit(separator)[0]]
    # Tabs pad aligned columns too, and then two in a row do not mean an empty cell.
    if usable and not (usable[0] == "\t" and _tabs_only_pad(lines)):
        return max(usable, key=lambda separator: merit(separator)[0])
    return max((SPACES, ",", *SEPARATORS[:3]), key=merit)


def _tabs_only_pad(lines: list[tuple[int, str]]) -> bool:
    tabbed, spaced = (
        Counter(len(row.cells) for row in _split(lines, separator) if row.has_numbers())
        for separator in "\t "
    )
    return len(tabbed) > 1 and len(spaced) == 1


def _split(lines: list[tuple[int, str]], separator: str) -> list[Row]:
    rows, pending = [], iter(lines)
    for number, line in pending:
        marker = COMMENT.match(line)
        line = line[marker.end() :] if marker else re.sub(r"(?<=\d)\s+#.*", "", line)
        # A quoted cell may run over a few lines, as a header with its unit underneath does.
        while not marker and re.search(rf'(?:^|{re.escape(separator)})"[^"]*$', line) and line.count('"') % 2:
            line += " " + next(pending, (0, '"'))[1]
        if separator == SPACES:
            # A bracketed unit belongs to the name before it.
            cells = re.findall(r'"[^"]*"|[^\s"]+(?:[ ]*[(\[][^)\]]*[)\]](?=\s|$))?', line)
            if re.match(r"\s*[(\[]", line):
                cells = line.split()
            cells = [cell.strip('"') for cell in cells]
        else:
            cells = next(
                csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True)
            )
        cells = [cell.strip() for cell in cells]
        if any(cells):
            rows.append(Row(number, cells, marker is not None))
    return rows


def _sheets(content: bytes, path: Path) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_small(path, sum(entry.file_size for entry in archive.infolist()), 2 * MAX_BYTES)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About styles and extensions, which are not read.
            books = [
                openpyxl.load_workbook(io.BytesIO(content), True, data_only=only) for only in (True, False)
            ]
            grids = []
            for sheet, formulas in zip(*(book.worksheets for book in books), strict=True):
                if sheet.sheet_state == "visible":
                    sheet.reset_dimensions()
                    formulas.reset_dimensions()
                    lines = zip(
                        sheet.iter_rows(values_only=True), formulas.iter_rows(values_only=True), strict=True
                    )
                    grids.append(Grid(_sheet_rows(list(lines), path), WORKBOOK, sheet=sheet.title))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error
    return grids


def _sheet_rows(lines: list[tuple[tuple[object, ...], tuple[object, ...]]], path: Path) -> list[Row]:
    rows = []
    for number, (values, formulas) in enumerate(lines, 1):
        # A formula that was never computed stays visible as text, rather than becoming a gap.
        cells = [
            _as_text(formula if value is None else value)
            for value, formula in zip(values, formulas, strict=True)
        ]
        if marker := cells and not is_gap(cells[0]) and COMMENT.match(cells[0]):
            cells[0] = cells[0][marker.end() :].strip()
        if any(cells):
            rows.append(Row(number, cells, bool(marker)))
    _require_few_rows(len(rows), path)
    return rows


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # With an exponent, the point cannot be taken for a thousands separator.
    return "" if value is None else " ".join(str(value).split())


def _require_few_rows(count: int, path: Path) -> None:
    if count > MAX_ROWS:
        raise InputError(
            f"{path} has {count} rows, and the limit is {MAX_ROWS}. Keep only those that you need."
        )
