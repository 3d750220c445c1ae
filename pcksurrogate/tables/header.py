"""Which rows above the data name the columns, and which of them holds their units?"""

from __future__ import annotations

import re

from pcksurrogate.tables.grid import SPACES, WORKBOOK, Row
from pcksurrogate.tables.names import columns_called
from pcksurrogate.tables.units import is_unit, unit_in_name

# A logger writes names, units, and a row or two on how it sampled.
MOST_ROWS = 4


def rows_that_fit(above: list[Row], numbered: Row | None, separator: str, width: int) -> list[Row]:
    """Those with a cell for each column. `numbered` is known to be a header, though it holds numbers."""
    rows = [row for row in above if not re.fullmatch(r"[-=_+]{2,}", "".join(row.cells))]
    if separator == SPACES:
        return [row for row in rows if len(row.cells) == width]
    return [
        row
        for row in rows
        if (row is numbered or sum(map(bool, row.cells[:width])) >= 1 + (width > 1))
        and (len(row.cells) >= width or separator == WORKBOOK)
    ]


def read_header(
    above: list[Row], fitting: list[Row], numbered: Row | None, width: int, wanted: str | None
) -> tuple[list[list[str]], list[str]]:
    """Each column's labels, with its name first, and its unit."""
    # Comments count only where there is no other header.
    plain = [row for row in fitting if not row.comment and (row is numbered or not row.has_numbers())]
    rows = plain[-MOST_ROWS:] or [row for row in fitting if row.comment][-2:]
    named = [i for i, row in enumerate(rows) if wanted and columns_called([wanted], [[c] for c in row.cells])]
    units = next((i for i in range(1, len(rows)) if i not in named[:1] and _holds_units(rows[i])), None)
    first = named[0] if named else len(rows) - 2 if units is None else units - 1
    labels = [[as_label(row.cell(i)) for row in rows[max(first, 0) :] if row.cell(i)] for i in range(width)]
    # The row above the names may be a title, or may tell two columns of one name apart.
    if named and first == len(rows) - 1 > 0:
        labels = [[*own, *filter(None, [as_label(rows[-2].cell(i))])] for i, own in enumerate(labels)]
    # OpenFOAM numbers its probes on one line, and names the first column on the next.
    if not plain and above and above[-1].comment and [cell.lower() for cell in above[-1].cells] == ["time"]:
        labels[0] = above[-1].cells
    stated = ["" if units is None or units < first else rows[units].cell(i) for i in range(width)]
    return labels, [_unit(own, cell) for own, cell in zip(labels, stated, strict=True)]


def _holds_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return 2 * sum(cell[0] in "([" or is_unit(cell) for cell in cells) >= len(cells)


def _unit(labels: list[str], cell: str) -> str:
    """From the brackets of a label, or else from its `cell` in a row of units."""
    bare = unit_in_name(f"({cell})") if cell and cell[0] not in "([" else ""
    return next(filter(None, map(unit_in_name, labels)), bare)


def as_label(cell: str) -> str:
    """A workbook's numbers come in full, and name a column as they are shown."""
    return f"{float(cell):.12g}" if re.fullmatch(r"-?\d\.\d{17}e[-+]\d+", cell) else cell
