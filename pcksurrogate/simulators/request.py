"""What is wanted of a simulator, and how it is found among the columns that a call gave."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.errors import some
from pcksurrogate.simulators.causes import MISMATCH, Cause
from pcksurrogate.space import Array

# Two rows are at the same place if they differ by less than this share of the way to the next row.
SAME_PLACE = 0.01
# A table may end short of the data by this share of its last x, as rounding makes it.
ROUNDING = 1e-5


class Columns(dict[str, Array]):
    """A call's outputs by name. One that was looked for in vain is empty, and those without a name are "".

    The columns of a program's further files are named ``file|column``.
    """


class Unmatched(Exception):
    """The outputs do not answer a request. The message completes "The simulator ..."."""

    def __init__(self, message: str, cause: Cause = Cause.MISMATCH) -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(frozen=True)
class Match:
    """Each value lies between the simulator's rows `below` and `above`, a `share` of the way to the second."""

    below: Array
    above: Array
    share: Array

    def values(self, column: Array) -> Array:
        low, high = column[self.below], column[self.above]
        with np.errstate(all="ignore"):
            return np.where(self.share == 0, low, low + self.share * (high - low))


@dataclass(frozen=True, eq=False)
class Request:
    """`size` values of one `output`, from a call in which the fixed parameters have these `conditions`.

    If the simulator gives the column `x_name`, its rows are matched to `x`: exactly, or by linear
    interpolation if the request may `interpolate`. Otherwise they are taken in order, unless it `needs_x`.
    A NaN in `x` marks a value that is not needed. `key` is what the user calls the request.
    """

    key: str = ""
    size: int | None = None
    conditions: Mapping[str, float] = field(default_factory=dict)
    output: str | int | None = None
    file: str | None = None
    x_name: str | int | None = None
    x: Array | None = None
    interpolate: bool = False
    needs_x: bool = False

    def describe_conditions(self) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.conditions.items())

    def column_name(self, column: str | int | None) -> str:
        """What a column of its file is called among the `Columns`."""
        name = "" if column is None else f"#{column}" if isinstance(column, int) else column
        return name if self.file is None else f"{self.file}|{name}"

    def is_kept_in(self, columns: Columns) -> bool:
        """Whether a stored call can say what the simulator gave for this."""
        wanted = [self.output] if self.x_name is None or set(columns) == {""} else [self.output, self.x_name]
        return all(self.column_name(column) in columns for column in wanted)

    def positions(self, columns: Columns) -> Array | None:
        """The simulator's own x for each row of the output; None if it gives none."""
        rows = len(self._output(columns))
        found = None if self.x_name is None else columns.get(self.column_name(self.x_name))
        if found is not None and len(found) == rows:
            return found
        if self.needs_x:
            raise Unmatched(
                f"gave no column {self.x_name!r} beside that output. {self._choices(columns, 'x')}"
            )
        return None

    def match(self, columns: Columns) -> Match:
        found, rows = self.positions(columns), np.arange(len(self._output(columns)))
        if found is not None and self.x is not None:
            steps = np.diff(found[np.isfinite(found)])
            if self.interpolate and not (np.any(steps > 0) and np.any(steps < 0)):
                return self._between_rows(found, self.x)
            rows = self._same_rows(found, self.x)
        elif self.size not in (None, len(rows)):
            message = f"returned {len(rows)} outputs where {self.size} were expected{self._for}."
            if self.x_name is not None:
                message += f" To match its rows by x, give it a column {self.x_name!r}."
            raise Unmatched(message, Cause.WRONG_LENGTH)
        return Match(rows, rows, np.zeros(len(rows)))

    def values(self, columns: Columns) -> Array:
        return self.match(columns).values(self._output(columns))

    @property
    def _for(self) -> str:
        return f" for {self.key}" if self.key else ""

    def _output(self, columns: Columns) -> Array:
        if not len(values := columns.get(self.column_name(self.output), np.empty(0))):
            wanted = "no outputs without a name" if self.output is None else f"no output {self.output!r}"
            raise Unmatched(f"gave {wanted}. {self._choices(columns, 'output')}")
        return values

    def _choices(self, columns: Columns, setting: str) -> str:
        names = [repr(name) for name, values in columns.items() if name and len(values)]
        offer = f"choose among {some(names)}" if names else "let it return a dict or a table with names"
        return f"{MISMATCH}: correct {setting}{self._for}, and {offer}."

    def _between_rows(self, found: Array, x: Array) -> Match:
        rows = np.flatnonzero(np.isfinite(found))
        if not len(rows):
            raise Unmatched(f"gave no number in its column {self.x_name!r}{self._for}", Cause.BAD_VALUES)
        rows = rows if found[rows[0]] <= found[rows[-1]] else rows[::-1]
        grid, needed = found[rows], x[np.isfinite(x)]
        steps = np.diff(np.unique(grid))[[0, -1]] if grid[-1] > grid[0] else np.inf
        slack = np.minimum(ROUNDING * np.abs(grid).max(), SAME_PLACE * steps) * np.ones(2)
        if needed.min() < grid[0] - slack[0] or needed.max() > grid[-1] + slack[1]:
            raise Unmatched(
                f"stopped short: it gave {self.x_name} from {grid[0]:.8g} to {grid[-1]:.8g}, where "
                f"{needed.min():.8g} to {needed.max():.8g} is needed{self._for}. Nothing is extrapolated",
                Cause.STOPPED_SHORT,
            )
        x = np.clip(x, grid[0], grid[-1])
        below = np.searchsorted(grid, x, "right") - 1
        above = np.minimum(below + 1, len(grid) - 1)
        share = (x - grid[below]) / np.where(above > below, grid[above] - grid[below], 1)
        return Match(rows[below], rows[above], share)

    def _same_rows(self, found: Array, x: Array) -> Array:
        places = np.unique(x[np.isfinite(x)])
        spaces = np.diff(places, prepend=-np.inf, append=np.inf)
        room = np.minimum(spaces[:-1], spaces[1:]) if len(places) > 1 else np.abs(places)
        slack = SAME_PLACE * np.interp(x, places, room)
        if len(found) == len(x) and not np.any(np.abs(found - x) > slack):
            return np.arange(len(found))
        order = np.argsort(found, kind="stable")
        first, last = (
            np.searchsorted(found[order], x - slack),
            np.searchsorted(found[order], x + slack, "right"),
        )
        if len(bad := np.flatnonzero((last - first != 1) & ~np.isnan(x))):
            count, name = last[bad[0]] - first[bad[0]], self.x_name
            cure = (
                f"Its {name} both rises and falls, so it cannot be interpolated. Give each sweep its own table"
                if self.interpolate
                else f"Give x and output to interpolate it, or make it write one row for each of the data, or rename "
                f"its column if {name} means something else there"
            )
            raise Unmatched(
                f"wrote other rows than are needed{self._for}. {MISMATCH}: data row {bad[0] + 1} is at {name} = "
                f"{x[bad[0]]:g}, where its table has {count or 'no'} rows. That table has {len(found)} rows, from "
                f"{np.nanmin(found):g} to {np.nanmax(found):g}. {cure}"
            )
        return order[np.minimum(first, len(order) - 1)]
