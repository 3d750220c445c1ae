"""Find the header and the data in a grid, and read its columns without ever guessing."""

from __future__ import annotations

import re
from collections import Counter
from copy import copy
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

import numpy as np

from pcksurrogate._support import PathLike
from pcksurrogate.errors import InputError, some
from pcksurrogate.space import Array
from pcksurrogate.tables.cells import is_gap, is_number, readings, split_limit
from pcksurrogate.tables.column import Column, Heading
from pcksurrogate.tables.dates import is_clock, is_date, localized, read_dates, zone_of, zone_within
from pcksurrogate.tables.grid import SPACES, WORKBOOK, Grid, Row, read_grids
from pcksurrogate.tables.header import as_label, read_header, rows_that_fit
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
        fitting = rows_that_fit(above, chosen.header, grid.separator, self.width)
        if grid.separator != SPACES:
            self.width = max([self.width, *(_filled_width(row) for row in fitting[-1:] if not row.comment)])
        self.labels, units = read_header(above, fitting, chosen.header, self.width, wanted)
        self._units, self._above = dict(enumerate(units)) | chosen.units, above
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
        """One number for each data row, with NaN for a gap. Unless they must be `finite`, infinity is a gap too."""
        index = self.find(column)
        return self._numbers(index, self._cells(index), may_be_empty, finite)

    def measured(self, column: str | int) -> Column:
        """A column of numbers with its unit. Some may be limits, such as "<0.5"."""
        index = self.find(column)
        sides, cells = zip(*map(split_limit, self._cells(index)), strict=True)
        texts = [
            cell if is_number(cell) else whole for cell, whole in zip(cells, self._cells(index), strict=True)
        ]
        return Column(
            self._numbers(index, texts), self._heading(index), np.array(sides, float) if any(sides) else None
        )

    def read(self, column: str | int, day_first: bool | None = None) -> Column:
        """A column of numbers, of dates or of labels, by what most of its cells hold."""
        index = self.find(column)
        cells = [cell for cell in self._cells(index) if not is_gap(cell)]
        if 2 * sum(map(is_date, cells)) > len(cells):
            try:
                return self._dates(index, day_first)
            except InputError as error:
                raise InputError(f"{self.place}, {self._title(index)}: {error}") from None
        if 2 * sum(map(is_number, cells)) >= len(cells):
            return Column(self.column(column), self._heading(index))
        return self.as_labels(column)

    def as_labels(self, column: str | int) -> Column:
        index = self.find(column)
        return Column.of_labels(map(as_label, self._cells(index)), self.name(index))

    def as_key(self, column: str | int, day_first: bool | None = None) -> Column:
        """As `read`, but a column that it would refuse is one of labels."""
        try:
            return self.read(column, day_first)
        except InputError:
            return self.as_labels(column)

    def only(self, kept: Array) -> Table:
        """The table with these of its rows. The others still show how its numbers are written."""
        part = copy(self)
        part.rows, part._signs_in_file = [self.rows[i] for i in kept], self._signs_in_file
        return part

    def has(self, column: str | int) -> bool:
        return 1 <= column <= self.width if isinstance(column, int) else bool(self._matches(column))

    def _title(self, index: int) -> str:
        return f"column {index + 1}" + (f" ({self.name(index)})" if self.labels[index] else "")

    def _matches(self, name: str) -> list[int]:
        return columns_called([name, *misreadings(name, self._grid.encoding)], self.labels)

    def _cells(self, index: int) -> list[str]:
        return [row.cell(index) for row in self.rows]

    def _heading(self, index: int) -> Heading:
        return Heading(self.name(index), self._units[index])

    def _numbers(
        self, index: int, cells: list[str], may_be_empty: bool = False, finite: bool = True
    ) -> Array:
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

    def _dates(self, index: int, day_first: bool | None) -> Column:
        cells, beside = self._cells(index), self._cells(index + 1)
        labels = self.labels[index]
        # Dates that repeat may be told apart by the times of day in the next column.
        if len(set(cells)) < len(cells) and all(map(is_clock, beside)) and ":" not in "".join(cells):
            cells, labels = (
                list(map(" ".join, zip(cells, beside, strict=True))),
                labels + self.labels[index + 1],
            )
        if (found := read_dates(cells, day_first)) is None:
            odd = next((cell for cell in cells if not (is_date(cell) or is_gap(cell))), None)
            what = "its dates do not all have one possible form" if odd is None else f"{odd!r} is not a date"
            raise InputError(f"{what}. Write dates like 2024-03-13, or like 2024-03-13 15:30.")
        days, offset = found
        if offset is None and (zones := self._zones(labels)):
            days, offset = localized(days, zones)
        return Column(days, Heading(self.name(index), kind="date", offset=offset))

    def _zones(self, labels: list[str]) -> str | list[str] | None:
        """What a column of zones says, or else the dates' own header, or else a line above it."""
        for index in range(self.width):
            cells, name = self._cells(index), self.name(index)
            if re.search(r"(?i)(?<![a-z])tz|zone|utc.?offset", name) or all(c[:1].isupper() for c in cells):
                # In the files of the US Geological Survey, CST is not China's.
                cells = ["-06:00" if (name, cell) == ("tz_cd", "CST") else cell for cell in cells]
                if any(map(zone_of, set(cells))) and ("tz" in name.lower() or all(map(zone_of, set(cells)))):
                    return cells
        lines = (" ".join(row.cells) for row in self._above)
        stated = [line for line in lines if re.search(r"(?i)time ?_?zone|\b(times|dates) (are )?in\b", line)]
        return next(filter(None, map(zone_within, [*labels, *stated])), None)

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


def _filled_width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row.cells) if cell), default=0)


def _evident_signs(cells: list[str]) -> Counter[int]:
    """Count the cells that are numbers under one decimal sign only."""
    return Counter(
        pair.index(None) ^ 1 for pair in (readings(split_limit(c)[1]) for c in cells) if pair.count(None) == 1
    )


def _complaint(cell: str, decimal: int | None) -> str:
    if split_limit(cell)[0] and is_number(cell):
        return f"{cell!r} is a limit, which only a study's measured column may hold. Write a number."
    if split_limit(cell)[0] or re.fullmatch(r"(?i)n\.?d\.?|b\.?[dq]\.?l\.?|blq|l?lo[dq]", cell):
        return f"{cell!r} is not a number. Write the limit itself, as in <0.5, since a gap there would bias the fit."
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
