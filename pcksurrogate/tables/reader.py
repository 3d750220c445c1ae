"""Find the header and the data in a grid, and read columns of numbers without ever guessing."""

from __future__ import annotations

import re
from collections import Counter
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

import numpy as np

from pcksurrogate._support import PathLike
from pcksurrogate.errors import InputError, some
from pcksurrogate.space import Array
from pcksurrogate.tables.cells import is_gap, is_number, readings
from pcksurrogate.tables.dates import as_days
from pcksurrogate.tables.grid import SPACES, WORKBOOK, Grid, Row, read_grids
from pcksurrogate.tables.names import columns_called, folded
from pcksurrogate.tables.rows import numeric_columns, select_rows
from pcksurrogate.tables.text import misreadings

POINT, COMMA = range(2)


class Table:
    """Data rows, and for each column its `labels`: the cells above it, such as a name and a unit.

    Its `notes` say which rows were left out. `wanted` is the name of a column that will be asked for.
    """

    def __init__(self, grid: Grid, path: Path, decimal: str | None = None, wanted: str | None = None) -> None:
        self.sheet, self._grid = grid.sheet, grid
        self.place = f"{path}" if grid.sheet is None else f"{path}, sheet {grid.sheet!r}"
        self._decimal = None if decimal is None else ".,".index(decimal)
        chosen = select_rows(grid, self.place, wanted)
        above, self.rows, self.notes = chosen.above, chosen.data, chosen.notes
        self.width = max(_filled_width(row) for row in self.rows)
        self.labels = self._find_labels(above, chosen.header)
        self._require_regular_rows(above)

    def name(self, index: int) -> str:
        """What messages and plots call a column."""
        return self.labels[index][0] if self.labels[index] else f"column {index + 1}"

    def numeric_columns(self) -> list[int]:
        """Indices of the columns that mostly hold numbers."""
        return numeric_columns(self.rows)

    def find(self, column: str | int) -> int:
        """The index of a column given by its name, or by its number counting from 1."""
        if isinstance(column, int):
            if not 1 <= column <= self.width:
                raise InputError(f"{self.place} has columns 1 to {self.width}, and no column {column}.")
            return column - 1
        matches = self._matches(column)
        if len(matches) > 1:
            numbers = some([index + 1 for index in matches])
            raise InputError(
                f"{self.place}: columns {numbers} are all called {column!r}. Give the column's number."
            )
        if matches:
            return matches[0]
        if not any(self.labels):
            raise InputError(
                f"{self.place} has no header with a name for each of its {self.width} columns, so {column!r} "
                "cannot be found. Add one, or give the column's number, counting from 1."
            )
        names = [self.name(index) for index in range(self.width)]
        guess = "".join(f" Did you mean {close!r}?" for close in get_close_matches(column, names, 1))
        raise InputError(
            f"{self.place} has no column {column!r}. It has {some(list(map(repr, names)))}.{guess}"
        )

    def column(self, column: str | int, may_be_empty: bool = False, finite: bool = True) -> Array:
        """One value for each data row, with NaN for a gap. Unless they must be `finite`, infinity is a gap too."""
        index = self.find(column)
        cells = [row.cell(index) for row in self.rows]
        decimal = self._decimal_of(cells)
        values = np.full(len(cells), np.nan)
        for i, (row, cell) in enumerate(zip(self.rows, cells, strict=True)):
            if is_gap(cell) or (not finite and re.fullmatch(r"(?i)[-+]?inf(inity)?", cell)):
                continue
            options = readings(cell)
            value = (
                options[decimal] if decimal is not None else options[0] if options[0] == options[1] else None
            )
            if value is None or not np.isfinite(value):
                raise InputError(
                    f"{self.place}, row {row.number}, {self._title(index)}: {_complaint(cell, decimal)}"
                )
            values[i] = value
        if np.isnan(values).all() and not may_be_empty:
            raise InputError(f"{self.place}: {self._title(index)} holds no numbers.")
        return values

    def days(self, column: str | int) -> Array | None:
        """A column of dates as days since 1970; None if it holds anything else."""
        index = self.find(column)
        return as_days(row.cell(index) for row in self.rows)

    def has(self, column: str | int) -> bool:
        return 1 <= column <= self.width if isinstance(column, int) else bool(self._matches(column))

    def _title(self, index: int) -> str:
        return f"column {index + 1}" + (f" ({self.name(index)})" if self.labels[index] else "")

    def _matches(self, name: str) -> list[int]:
        return columns_called([name, *misreadings(name, self._grid.encoding)], self.labels)

    def _find_labels(self, above: list[Row], numbered: Row | None) -> list[list[str]]:
        rows = [row for row in above if not re.fullmatch(r"[-=_+]{2,}", "".join(row.cells))]
        if self._grid.separator == SPACES:
            fitting = [row for row in rows if len(row.cells) == self.width]
        else:
            least = 1 + (self.width > 1)
            fitting = [
                row for row in rows if row is numbered or sum(map(bool, row.cells[: self.width])) >= least
            ]
            fitting = [
                row for row in fitting if len(row.cells) >= self.width or self._grid.separator == WORKBOOK
            ]
            self.width = max([self.width, *(_filled_width(row) for row in fitting[-1:] if not row.comment)])
        # The nearest two are a name and perhaps a unit. Comments count only where there is no other header.
        plain = [row for row in fitting if not row.comment and (row is numbered or not row.has_numbers())]
        header = (plain or [row for row in fitting if row.comment])[-2:]
        return [[_as_label(row.cell(i)) for row in header if row.cell(i)] for i in range(self.width)]

    def _require_regular_rows(self, above: list[Row]) -> None:
        separator, first_numeric = self._grid.separator, self.numeric_columns()[:1] == [0]
        usual = Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]
        named = max((len(row.cells) for row in above[-2:] if not row.comment), default=0)
        if separator == "," and 1 < named < self.width:
            usual = named
        for row in self.rows:
            size = len(row.cells)
            if separator != WORKBOOK and (
                _filled_width(row) > usual or (separator == SPACES and size != usual)
            ):
                hint = "If commas are both decimal signs and separators, save it with semicolons."
                raise InputError(
                    f"{self.place}, row {row.number} has {size} cells where the others or the header have {usual}. "
                    + (hint if separator == "," else "Write NaN for a gap, and start a remark with #.")
                )
            if first_numeric and not (is_number(row.cells[0]) or is_gap(row.cells[0])):
                raise InputError(
                    f"{self.place}, row {row.number}, {self._title(0)}: {row.cells[0]!r} is not a number. "
                    "Correct it, or start the row with # if it is a total or a remark."
                )
        whole = all(
            len(row.cells) <= 2 and re.fullmatch(r"-?\d+(,\d+([eE].*)?)?", ",".join(row.cells))
            for row in self.rows
        )
        if separator == "," and whole and self.width == 2 and not any(self.labels):
            raise InputError(
                f"{self.place}, row {self.rows[0].number}: the commas may be decimal signs or may separate two "
                "columns. Add a header row, which will show it."
            )

    @cached_property
    def _signs_in_file(self) -> Counter[int]:
        return _evident_signs([cell for row in self.rows for cell in row.cells])

    def _decimal_of(self, cells: list[str]) -> int | None:
        """The decimal sign of a column; None if it has none, or if "1,234" could be read either way."""
        if self._decimal is not None:
            return self._decimal
        own, others, separator = _evident_signs(cells), self._signs_in_file, self._grid.separator
        used = {sign for sign, mark in enumerate(".,") if any(mark in cell for cell in cells)}
        if own:
            sign = own.most_common(1)[0][0]
            # "1.234" among decimal commas is a grouped thousand only if other cells group theirs too.
            grouped = any("." in cell and "," in cell for cell in cells)
            return (
                sign
                if used == {sign} or grouped or len(own) > 1 or separator == ","
                else self._mixed(cells, sign)
            )
        if used == {POINT}:
            # Those who write 12.000 for twelve write 980.000 too, and those who write semicolons, decimal commas.
            uneven = any(cell.isdigit() and int(cell) for cell in cells) and any(
                re.search(r"\.\d\d0$", c) for c in cells
            )
            doubtful = COMMA in others or separator == ";" or (uneven and separator != ",")
            return POINT if POINT in others or not doubtful else None
        if used == {COMMA} and POINT not in others and (COMMA in others or separator == ";"):
            return COMMA
        return POINT if separator == "," and set(others) == {POINT} else None

    def _mixed(self, cells: list[str], sign: int) -> int:
        for row, cell in zip(self.rows, cells, strict=True):
            if ".,"[1 - sign] in cell and is_number(cell):
                raise InputError(f"{self.place}, row {row.number}: {_complaint(cell, None)}")
        return sign


def read_tables(
    path: PathLike, sheet: str | None = None, decimal: str | None = None, wanted: str | None = None
) -> list[Table]:
    """The table of a text file, or of the named sheet, or of each sheet that holds numbers."""
    path = Path(path)
    grids = read_grids(path)
    if sheet is not None:
        names = [grid.sheet for grid in grids if grid.sheet]
        grids = [grid for grid in grids if folded(grid.sheet or "") == folded(sheet)]
        if not grids:
            raise InputError(f"{path} has no sheet {sheet!r}." + (f" It has {some(names)}." if names else ""))
    if not grids:
        raise InputError(f"{path} has no visible sheet.")
    tables, errors = [], []
    for grid in [grid for grid in grids if sum(row.has_numbers() for row in grid.rows) > 1] or grids[:1]:
        try:
            tables.append(Table(grid, path, decimal, wanted))
        except InputError as error:
            errors.append(error)
    # A sheet that cannot be read might be the one that was meant.
    if errors:
        raise InputError(f"{errors[0]}" + (" Or name another sheet." if tables else ""))
    return tables


def read_table(
    path: PathLike, column: str | int | None = None, sheet: str | None = None, decimal: str | None = None
) -> Table:
    """The one table in a file that has `column`."""
    tables = read_tables(path, sheet, decimal, column if isinstance(column, str) else None)
    having = [table for table in tables if column is None or table.has(column)] or tables[:1]
    if len(having) > 1:
        raise InputError(
            f"{path} has such data in the sheets {some([t.sheet for t in having])}. Name one: sheet = ..."
        )
    return having[0]


def _as_label(cell: str) -> str:
    """A workbook's numbers come in full, and name a column as they are shown."""
    return f"{float(cell):.12g}" if re.fullmatch(r"-?\d\.\d{17}e[-+]\d+", cell) else cell


def _filled_width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row.cells) if cell), default=0)


def _evident_signs(cells: list[str]) -> Counter[int]:
    """Count the cells that are numbers under one decimal sign only."""
    return Counter(pair.index(None) ^ 1 for pair in map(readings, cells) if pair.count(None) == 1)


def _complaint(cell: str, decimal: int | None) -> str:
    if cell.startswith("=") and not is_number(cell):
        return f"the formula {cell!r} was never computed. Open the file in a spreadsheet and save it, or write values."
    if cell.startswith("(") and is_number(cell.strip("()")):
        return f"{cell!r} may be a negative value, a doubtful one or an error bar. Write it without brackets."
    if not is_number(cell):
        return f"{cell!r} is not a number. Correct it, or leave the cell empty for a gap."
    if decimal is None and len(set(readings(cell))) > 1:
        return f'{cell!r} has a decimal sign or a thousands separator. Say which: decimal = "," or decimal = ".".'
    if decimal is not None and readings(cell)[decimal] is None:
        return f"{cell!r} does not have the decimal sign {'.,'[decimal]!r} of the other cells. Use one sign."
    return f"{cell!r} is too large for a floating-point number."
