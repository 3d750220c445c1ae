"""Find a table, or one named number, among the messages and other tables that a program writes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.tables.cells import is_gap, is_number, value_of
from pcksurrogate.tables.column import Column, Heading
from pcksurrogate.tables.dates import is_date
from pcksurrogate.tables.grid import SEPARATORS, SPACES, Grid, Row, read_lines, split_lines
from pcksurrogate.tables.names import columns_called, folded, without_unit
from pcksurrogate.tables.reader import Table, read_table
from pcksurrogate.tables.units import is_unit, unit_in_name

# At most this many lines that have a wanted name are tried as the header.
MOST_HEADERS = 20


@dataclass
class _Found:
    """A header's `rows`, and whether other lines stand `among` them or after them."""

    header: list[Row]
    separator: str
    rows: list[Row] = field(default_factory=list)
    among: bool = False


def read_program_table(path: Path, wanted: Sequence[str | int]) -> Table:
    """The table that has the first of the `wanted` columns. In a log, it is the rows that fit their header."""
    names = [name for name in wanted if isinstance(name, str) and not is_number(name)]
    lines, encoding = read_lines(path) if names else ([], "")
    found = _find(lines, names, path)
    if found is None or not found.among:
        try:
            return read_table(path, wanted[0])
        except InputError:
            if found is None:
                raise
    return Table(Grid([*found.header, *found.rows], found.separator, encoding), path, wanted=names[0])


def read_named_number(path: Path, name: str) -> Column | None:
    """The number on the last line that reads like "capacity = 3.2 Ah" or "capacity (Ah): 3.2"."""
    for _, line in reversed(read_lines(path)[0]):
        found = re.fullmatch(
            r"[#\s]*([^=:,;]{1,80}?)\s*[=:,;\s]\s*([-+.\d]\S*|nan)(?: +(\S+))?\s*", line[:200]
        )
        if found and columns_called([name], [[found[1]]]) and (is_number(found[2]) or is_gap(found[2])):
            unit = found[3] if found[3] and is_unit(found[3]) else unit_in_name(found[1])
            return Column(np.array([value_of(found[2])]), Heading(found[1], unit))
    return None


def _find(lines: list[tuple[int, str]], names: list[str], path: Path) -> _Found | None:
    first = folded(without_unit(names[0])).split(" ")[0] if names else ""
    word = re.compile(rf"(?<![^\W_]){re.escape(first)}(?![^\W_])", re.IGNORECASE)
    starts = {line: i for i, (_, line) in reversed(list(enumerate(lines))) if word.search(line)}
    tables = []
    for start in sorted(starts.values())[-MOST_HEADERS:]:
        for separator in (own for own in (*SEPARATORS[:3], ",", SPACES) if own in lines[start][1] + SPACES):
            header = _row(lines[start], separator)
            if header is not None and (places := columns_called(names[:1], [[c] for c in header.cells])):
                if (found := _below(header, places[0], lines[start + 1 :], separator)).rows:
                    tables.append(found)
                break

    def merit(found: _Found) -> tuple[int, int]:
        labels = [[cell] for cell in found.header[0].cells]
        return sum(bool(columns_called([name], labels)) for name in names), sum([n] in labels for n in names)

    best = {
        tuple(own.header[0].cells): own for own in reversed(tables) if merit(own) == max(map(merit, tables))
    }
    if len(best) > 1 and len({found.rows[0].number for found in best.values()}) > 1:
        numbers = " and ".join(str(found.header[0].number) for found in reversed(best.values()))
        raise InputError(
            f"{path} has different tables with a column {names[0]!r}, under the lines {numbers}. Let x name a column "
            "that only one of them has, or let the command be a script that keeps one."
        )
    return next(iter(best.values()), None)


def _below(header: Row, place: int, lines: list[tuple[int, str]], separator: str) -> _Found:
    """The rows under each repeat of the header, which has the wanted column at this `place`."""
    found, width = _Found([header], separator), len(header.cells)
    # The line before, if it was no row of the table, and whether the rows that follow belong to another.
    message: Row | None = None
    elsewhere = False
    for row in filter(None, (_row(line, separator) for line in lines)):
        if row.cells == header.cells:
            message, elsewhere = None, False
        elif row.comment or not re.search(r"\w", "".join(row.cells)):
            if not found.rows and len(row.cells) == width and header.comment:
                found.header.append(row)
        elif not found.rows and message is None and len(row.cells) == width and not row.has_numbers():
            found.header.append(row)
        elif not _is_like(row, found.rows[0] if found.rows else None, place, width):
            if not found.rows and not re.match(r"\S+:", row.cells[0]):
                break
            found.among, message = True, row
        else:
            if message is not None:
                elsewhere = elsewhere or _begins_another(message, row, found)
                message = None
            if not elsewhere:
                found.rows.append(row)
    return found


def _is_like(row: Row, first: Row | None, place: int, width: int) -> bool:
    """Whether it has numbers where the table's `first` row has. A cell such as "****" is left to be refused."""
    words = [_is_word(cell) for cell in row.cells]
    if first is None:
        return (
            len(words) == width
            and row.has_numbers()
            and not (words[place] and place)
            and ":" not in row.cells[0][-1:]
        )
    if not any(words):
        return True
    return len(words) == width and not any(
        word and not _is_word(cell) and cell for word, cell in zip(words, first.cells, strict=True)
    )


def _begins_another(message: Row, row: Row, found: _Found) -> bool:
    """Whether the row after a message belongs to another table, or to none."""
    header = found.header[0]
    if len(row.cells) != len(header.cells):
        return True
    firsts = np.array([value_of(own.cells[0]) for own in (*found.rows[:1], *found.rows[-1:], row)])
    is_heading = (
        len(message.cells) == len(row.cells) and not message.has_numbers() and ":" not in message.cells[0]
    )
    if len(firsts) < 3 or np.isnan(firsts).any():
        return is_heading
    goes_on = (firsts[2] - firsts[1]) * (np.sign(firsts[1] - firsts[0]) or 1)
    return bool(goes_on < 0 or (is_heading and (goes_on == 0 or set(message.cells) & set(header.cells))))


def _row(line: tuple[int, str], separator: str) -> Row | None:
    # A stray quotation mark in a message must not swallow the lines after it, so each is split alone.
    return next(iter(split_lines([(line[0], line[1][:100_000])], separator)), None)


def _is_word(cell: str) -> bool:
    if is_number(cell) or is_gap(cell) or is_date(cell):
        return False
    return re.search(r"[^\W\d_]", cell) is not None and not re.fullmatch(
        r"(?i)[-+]?inf(inity)?|[-+.\ded]+", cell
    )
