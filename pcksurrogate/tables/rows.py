"""Which rows are data? The one answer, for text files and workbooks alike.

The data start at the first row that is as full of numbers as any. Rows next to them are data too if
they look like a measurement with a gap or a slip in it. Titles and headers above are left out
silently. Whatever is left out below them is reported, and what could be either is refused.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.tables.cells import is_gap, is_number, value_of
from pcksurrogate.tables.grid import WORKBOOK, Grid, Row

RULE = re.compile(r"[-=_+*~.:|─═ ]{3,}")
# What people write in place of a measurement, and slips of the hand in one.
ATTEMPT = re.compile(
    r"[<>~≈≤≥]=?\s*(?:[-+.]?\d|lo[dq]).*|[-+.]?\d[\d.,]*(?:[.,]\d*\w{1,2}\d*|[^\w\s/]*)|=.+|#[A-Z].*[!?]|[-+]?inf"
    r"|n\.?d\.?|b\.?[dq]\.?l\.?|blq|l?lo[dq]|err(?:or)?|missing|failed|lost|over(?:flow)?|trace|not \w+",
    re.IGNORECASE,
)
# A lone k or M may be a factor, and so may a per cent sign.
WITH_UNIT = re.compile(r"^([<>≤≥]? ?[-+]?[\d.,]+(?:[eE][-+]?\d+)?) (?![kM]$)((?:[^\W\d]|°)[\w/^°·-]{0,11})$")
SUMMARY = re.compile(
    r"(?:grand |sub-?)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|median|variance"
    r"|s\.?d|st(?:andar)?d\.? ?(?:dev(?:iation)?|err(?:or)?)?|stdev|minimum|maximum|count",
    re.IGNORECASE,
)
# These may as well be a sample's name, so they count only if their value is that statistic.
PERHAPS_SUMMARY = re.compile(
    r"|n|se|sem|min|max|var|cv|rsd|all|overall|σ|∑|.*\b(?:total|sum|mean|average|std?)\b.*", re.IGNORECASE
)
COLUMN_NAME = re.compile(
    r"(?:sample|specimen|name|label|id|site|station|well|date|day|time|year|subject|patient|group|run|case"
    r"|city|country|region|species|compound|material|condition|treatment)s?(?:[ _].*)?|",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Selection:
    """The rows `above` the data, the `data`, and `notes` on what was left out. `header` is one that has numbers.

    `units` are those that were taken off the cells, by the index of their column.
    """

    above: list[Row]
    data: list[Row]
    notes: list[str]
    header: Row | None
    units: dict[int, str]


def numeric_columns(rows: list[Row]) -> list[int]:
    """The columns that hold more numbers than text. A number in a remark beside the table makes none."""
    counts = Counter(index for row in rows for index, cell in enumerate(row.cells) if is_number(cell))
    texts = Counter(
        i for row in rows for i, cell in enumerate(row.cells) if not (is_number(cell) or is_gap(cell))
    )
    return sorted(index for index, count in counts.items() if count >= max(texts[index], len(rows) / 4))


def select_rows(grid: Grid, place: str, wanted: str | None = None) -> Selection:
    """`wanted` is the name of a column that the caller will ask for, which may show where the header is."""
    return _Selector(grid, place, wanted).select()


class _Selector:
    def __init__(self, grid: Grid, place: str, wanted: str | None) -> None:
        self.place, self.wanted, self.in_workbook = place, wanted, grid.separator == WORKBOOK
        self.rows = [row for row in grid.rows if not RULE.fullmatch("".join(row.cells)) or _all_gaps(row)]
        self.notes: list[str] = []
        self.units: dict[int, str] = {}
        self.preamble = self._split_off_preamble()
        self._drop_units_from_cells()
        plain = [row for row in self.rows if row.has_numbers()]
        several = any(len(row.cells) > 1 for row in self.rows)
        if several and 0 not in numeric_columns(plain):
            # Among names, #2 is a name.
            self.rows = [_as_named(row) for row in self.rows]
            plain = [row for row in self.rows if row.has_numbers()]
        self.columns = numeric_columns(plain)
        if not self.columns:
            uncomputed = next((cell for row in grid.rows for cell in row.cells if cell.startswith("=")), None)
            cure = "Check that it is the right file."
            if uncomputed:
                cure = f"Its formulas, such as {uncomputed}, were never computed: open and save it."
            raise InputError(f"{place} holds no table of numbers. {cure}")
        most = max(map(self._numbers, plain))
        self.full = [row for row in plain if self._numbers(row) == most]
        self.width = Counter(len(row.cells) for row in self.full).most_common(1)[0][0]
        self.named = 0 not in self.columns and any(row.cells[0] for row in self.full)
        self.shapes = {_shape(row.cells[0]) for row in self.full[1:] or self.full}

    def select(self) -> Selection:
        rows = self.rows
        first = next(i for i, row in enumerate(rows) if row is self.full[0])
        for i in range(first - 1, -1, -1):
            if self._leads_the_data(rows[i], self._has_header(rows[:i])):
                first = i
            elif not rows[i].comment:
                break
        header = None
        if first + 1 < len(rows) and not self._has_header(rows[:first]) and self._is_header(rows[first:]):
            header, first = rows[first], first + 1
        repeated = {tuple(row.cells) for row in rows[:first]}
        data = [row for row in rows[first:] if not row.comment and tuple(row.cells) not in repeated]
        remarks: list[Row] = []
        while len(data) > 1 and self._is_remark(data[-1]):
            remarks.insert(0, data.pop())
        if not data:
            raise InputError(f"{self.place} has a header but no data below it.")
        data, summaries = self._without_summaries(data)
        self._report(
            [row for row in rows[first:] if row.comment and self._numbers(row, True)], "marked as a comment"
        )
        self._report(summaries, "a summary of the rows above")
        self._report(remarks, "a remark")
        self._require_no_empty_lines(data, {row.number for row in rows})
        return Selection(self.preamble + rows[:first], data, self.notes, header, self.units)

    def _split_off_preamble(self) -> list[Row]:
        """The rows above the header that names the wanted column. A setting there may look like a measurement."""
        wanted = None if self.wanted is None or is_number(self.wanted) else self.wanted.strip().casefold()
        for i, row in enumerate(self.rows[:200] if wanted else []):
            names = {
                name.strip().casefold() for cell in row.cells for name in (cell, re.sub(r"[(\[].*", "", cell))
            }
            if wanted in names and not row.comment:
                if row.has_numbers() or not any(other.has_numbers() for other in self.rows[i:]):
                    break
                preamble, self.rows = self.rows[:i], self.rows[i:]
                return preamble
        return []

    def _drop_units_from_cells(self) -> None:
        """Read "3 mm" as 3, in a column whose cells all have that unit, and whose header has no other."""
        for index in {
            i for row in self.rows[-20:] for i, cell in enumerate(row.cells) if WITH_UNIT.fullmatch(cell)
        }:
            cells = [row.cell(index) for row in self.rows]
            found = [match for cell in cells if (match := WITH_UNIT.fullmatch(cell))]
            units = {match[2] for match in found} | set(re.findall(r"[(\[](.*)[)\]]", "\n".join(cells)))
            if len(units) == 1 and len(found) > 1 and not any(map(is_number, cells)):
                self.rows = [
                    replace(
                        row, cells=[*row.cells[:index], WITH_UNIT.sub(r"\1", cell), *row.cells[index + 1 :]]
                    )
                    if cell
                    else row
                    for row, cell in zip(self.rows, cells, strict=True)
                ]
                self.units[index] = units.pop()
                self.notes.append(
                    f"{self.place}: column {index + 1} is read in {self.units[index]}, as its cells say."
                )

    def _numbers(self, row: Row, even_in_comment: bool = False) -> int:
        return 0 if row.comment and not even_in_comment else sum(is_number(row.cell(i)) for i in self.columns)

    def _is_whole_width(self, row: Row) -> bool:
        return self.in_workbook or len(row.cells) >= self.width

    def _has_header(self, above: list[Row]) -> bool:
        return any(all(row.cell(i) for i in self.columns) and not self._numbers(row) for row in above[-50:])

    def _is_named_like_data(self, row: Row) -> bool:
        """As a date among dates, or B7 among such names. One word among others proves nothing."""
        label = row.cell(0)
        return (
            self.named and _shape(label) in self.shapes and (len(label) == 1 or bool(re.search(r"\d", label)))
        )

    def _attempts(self, row: Row) -> bool:
        return any(ATTEMPT.fullmatch(row.cell(i)) for i in self.columns)

    def _leads_the_data(self, row: Row, under_header: bool) -> bool:
        """A first row with a gap or a slip in it is still data, and must not pass for a title."""
        if row.comment:
            return False
        if all(is_gap(cell) for cell in row.cells):
            return "-" not in row.cells or (under_header and self.width == 1)
        if self._numbers(row):
            # "Run,7" above the header is a setting, not a measurement.
            return len(row.cells) == self.width or all(map(is_number, row.cells)) or under_header
        if self.width == 1:
            return bool(re.match(r"[-+.]?\d\S*$", row.cells[0])) or (under_header and self._attempts(row))
        if self._is_named_like_data(row):
            return under_header or all(is_gap(row.cell(i)) for i in self.columns)
        empty = all(is_gap(row.cell(i)) for i in self.columns)
        units = re.match(r"[(\[]|(?i:units?|yyyy|dd|mm|hh)\b", row.cell(0))
        return (
            self.named and under_header and not units and (self._attempts(row) or (empty and _is_name(row)))
        )

    def _is_header(self, rows: list[Row]) -> bool:
        """Whether the first of these rows, which has numbers, names columns by years or temperatures."""
        top, rest = rows[0], [row for row in rows[1:] if self._numbers(row)]
        label, cells = top.cell(0), [top.cell(i) for i in self.columns if is_number(top.cell(i))]
        if not rest or not cells:
            return False
        if self.wanted is not None and self.wanted.strip() in top.cells:
            return True
        words = [cell for i in self.columns if re.match(r"[^\W\d]", cell := top.cell(i)) and not is_gap(cell)]
        if not (words or self.named) or any(map(ATTEMPT.fullmatch, words)):
            return False
        if COLUMN_NAME.fullmatch(re.sub(r"\s*[(\[].*", "", label)):
            return True
        values = [value_of(cell) for cell in cells]
        counted = all(value % 1 == 0 for value in values)
        if words and (re.search(r"\s\d", " " + words[0]) or not (counted or len(values) > 1)):
            return False  # It is refused for its text.
        fractions = np.mean([value_of(row.cell(i)) % 1 > 0 for row in rest for i in self.columns]) > 0.5
        ordered = len(values) > 1 and len({b > a for a, b in pairwise(values)}) == 1 and counted and fractions
        apart = len(self.shapes) == 1 and len(rest) > 1 and _shape(label) not in self.shapes
        if words or (apart and counted and (ordered or fractions)):
            self.notes.append(
                f"{self.place}: row {top.number} is taken for the header, though it holds numbers."
            )
            return True
        if ordered or (apart and counted):
            raise InputError(
                f"{self.place}, row {top.number} may be a header or a measurement. If it is the header, ask for "
                "the column by its name in quotes. If not, add a header above it."
            )
        return False

    def _is_remark(self, row: Row) -> bool:
        """Whether a last row is a closing remark, rather than a measurement with a gap or a slip."""
        label = row.cell(0)
        if label.endswith(":") and not SUMMARY.fullmatch(label[:-1]):
            return True
        if self._numbers(row) or is_gap(label) or self._is_named_like_data(row) or self._attempts(row):
            return False
        if not self.named:
            return not re.match(r"[-+.]?\d", label)
        like_the_others = _is_name(row) or _shape(label) in self.shapes
        return not (self._is_whole_width(row) and like_the_others) or bool(re.match(r"(?i)end\b", label))

    def _without_summaries(self, data: list[Row]) -> tuple[list[Row], list[Row]]:
        """Split off totals and means at the end. In the midst of the data, they are refused."""

        def title(row: Row) -> str:
            texts = (
                cell for cell in takewhile(lambda cell: not is_number(cell), row.cells) if not is_gap(cell)
            )
            return re.sub(r"\s*[(\[].*|[:.]$", "", next(texts, ""))

        # An empty first cell stands out only where the rows above all have one.
        unlabelled = next((i for i, row in enumerate(data) if not row.cells[0]), len(data))

        def may_be(i: int) -> bool:
            if not (text := title(data[i])):
                return (
                    i >= unlabelled > 1
                    and self.width > 1
                    and not data[i].cells[0]
                    and bool(self._numbers(data[i]))
                )
            return bool(SUMMARY.fullmatch(text) or PERHAPS_SUMMARY.fullmatch(text))

        end = len(data)
        while end > 1 and (may_be(end - 1) or (end < len(data) and _all_gaps(data[end - 1]))):
            end -= 1
        while end < len(data) and not self._is_summary(data[end], title(data[end]), data[:end]):
            end += 1
        for row in data[:end]:
            if re.fullmatch(r"(?i)(grand |sub-?)?total|mean|average", row.cells[0]):
                raise self._perhaps_summary(row)
        return data[:end], data[end:]

    def _is_summary(self, row: Row, title: str, data: list[Row]) -> bool:
        certain = bool(SUMMARY.fullmatch(title))
        if certain and not self.named and row.cells[0]:
            return True
        pairs = [(row.cell(i), [value_of(other.cell(i)) for other in data]) for i in self.columns]
        if any(_is_statistic(cell, np.array(column)) for cell, column in pairs if is_number(cell)):
            return True
        if certain or (not title and self._numbers(row) and self.named):
            raise self._perhaps_summary(row)
        return False

    def _perhaps_summary(self, row: Row) -> InputError:
        return InputError(
            f"{self.place}, row {row.number} ({_quoted(row)}) may be a measurement or a summary of others. "
            "Start it with # if it is a summary, or give it another name if it is not."
        )

    def _require_no_empty_lines(self, data: list[Row], filled: set[int]) -> None:
        """In one column an empty line may be a gap, unless every line is followed by one."""
        if self.width > 1:
            return
        after = [
            a.number + 1 for a, b in pairwise(data) if b.number > a.number + 1 and a.number + 1 not in filled
        ]
        evenly = (
            len(after) == len(data) - 1 > 1 and len({b.number - a.number for a, b in pairwise(data)}) == 1
        )
        if after and not evenly:
            raise InputError(
                f"{self.place}, row {after[0]} is empty. In a file of one column that may be a gap or only a space. "
                "Write NaN there if it is a gap, and delete the row if not."
            )

    def _report(self, rows: list[Row], what: str) -> None:
        if rows:
            listed = some([f"{row.number} ({_quoted(row)})" for row in rows], 4)
            self.notes.append(f"{self.place}: left out as {what}: row {listed}.")


def _as_named(row: Row) -> Row:
    if row.marker == "#" and re.fullmatch(r"\d\S*", row.cells[0]):
        return replace(row, cells=[f"#{row.cells[0]}", *row.cells[1:]], marker="")
    return row


def _all_gaps(row: Row) -> bool:
    return all(map(is_gap, row.cells)) and "--" not in row.cells


def _is_name(row: Row) -> bool:
    """Whether its first cell could name a sample: a word or two, and no sentence."""
    return bool(re.fullmatch(r"#?\w[^\s:]*(?: [^\s:]+)?", row.cell(0)))


def _shape(label: str) -> str:
    """A name with its runs of digits, capitals and small letters each reduced to one."""
    kinds = "".join(
        "9" if c.isdigit() else "A" if c.isupper() else "a" if c.isalpha() else c for c in label[:60]
    )
    return re.sub(r"(.)\1+", r"\1", kinds)


def _is_statistic(cell: str, column: np.ndarray) -> bool:
    """Whether the cell is the sum, the mean or the like of the column, to the digits that it shows."""
    if len(column := column[np.isfinite(column)]) < 2:
        return False
    sd, size, value = column.std(ddof=1), len(column), value_of(cell)
    statistics = [column.sum(), column.mean(), np.median(column), column.min(), column.max(), size]
    statistics += [sd, column.std(), sd**2, sd / np.sqrt(size)]
    decimals = len(f"{value:.10f}".rstrip("0").partition(".")[2])
    return bool(
        np.isclose(statistics, value, rtol=1e-9, atol=min(0.5 * 10.0**-decimals, 0.05 * abs(value))).any()
    )


def _quoted(row: Row) -> str:
    return repr(f"{row.marker}{next(filter(None, row.cells), '')}"[:30])
