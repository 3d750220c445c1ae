"""Find each datum among a simulator's rows by its x: in the very row, or between two."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.simulators.causes import MISMATCH, Cause
from pcksurrogate.simulators.keys import snapped
from pcksurrogate.simulators.request import Request, Unmatched
from pcksurrogate.space import Array

# Two rows are at the same place if they differ by less than this share of the way to the next row.
SAME_PLACE = 0.01
# A table may end short of the data by this share of its last x, as rounding makes it.
ROUNDING = 1e-5
# Rows at one x have one value if they differ by less than this share of the output's range, as after a restart.
SAME_VALUE = 0.01


@dataclass(frozen=True)
class Rows:
    """Each value lies between the simulator's rows `below` and `above`, a `share` of the way to the second.

    `bend` estimates what a smooth curve through the rows would add to that straight line.
    """

    below: Array
    above: Array
    share: Array
    bend: Array

    @classmethod
    def at(cls, rows: Array) -> Rows:
        return cls(rows, np.array(rows), np.zeros(len(rows)), np.zeros(len(rows)))

    def values(self, column: Array) -> Array:
        low, high = column[self.below], column[self.above]
        with np.errstate(all="ignore"):
            return np.where(self.share == 0, low, low + self.share * (high - low))


def is_monotonic(found: Array) -> bool:
    steps = np.diff(found[np.isfinite(found)])
    return not (np.any(steps > 0) and np.any(steps < 0))


def are_the_same(request: Request, x: Array, found: Array) -> bool:
    """Whether the simulator has the data's own rows, in their order."""
    return len(found) == len(x) and not np.any(np.abs(found - x) > _room(request, x))


def between_rows(request: Request, x: Array, found: Array, output: Array) -> Rows:
    """Interpolate. The simulator's `found` x only rises, or only falls."""
    text, rows = request.x_heading.text, np.flatnonzero(np.isfinite(found))
    if not len(rows):
        raise Unmatched(f"gave no number in its column {request.x_name!r}{request.for_key}", Cause.BAD_VALUES)
    rows = rows if found[rows[0]] <= found[rows[-1]] else rows[::-1]
    grid, needed = found[rows], x[np.isfinite(x)]
    steps = np.diff(np.unique(grid))[[0, -1]] if grid[-1] > grid[0] else np.inf
    slack = np.minimum(ROUNDING * np.abs(grid).max(), SAME_PLACE * steps) * np.ones(2)
    if len(needed) and (needed.min() < grid[0] - slack[0] or needed.max() > grid[-1] + slack[1]):
        raise Unmatched(
            f"stopped short: it gave {request.x_name} from {text(grid[0])} to {text(grid[-1])}, where "
            f"{text(needed.min())} to {text(needed.max())} is needed{request.for_key}. Nothing is extrapolated",
            Cause.STOPPED_SHORT,
        )
    repeated = np.unique(grid[1:][np.diff(grid) == 0])
    # Converting a unit or a zone rounds, which must not move a datum off its row, or across a jump.
    x = snapped(np.clip(x, grid[0], grid[-1]), grid, 1e-14 * np.abs(grid))
    x = snapped(x, repeated, 1e-12 * np.abs(grid).max())
    below = np.searchsorted(grid, x, "right") - 1
    above = np.minimum(below + 1, len(grid) - 1)
    share = (x - grid[below]) / np.where(above > below, grid[above] - grid[below], 1)
    with np.errstate(all="ignore"):
        bend = _curvatures(grid, output[rows])[below] * (x - grid[below]) * (x - grid[above])
    made = Rows(rows[below], rows[above], share, np.nan_to_num(bend, posinf=0, neginf=0))
    for place in repeated[np.isin(repeated, x)]:
        ours = np.flatnonzero(x == place)
        chosen = _among_repeats(len(ours), np.flatnonzero(found == place), output)
        if chosen is None and request.size is not None:
            raise _ambiguous(request, f"{request.x_name} = {text(place)}", np.sum(found == place), len(ours))
        made.below[ours] = made.below[ours] if chosen is None else chosen
    return made


def same_rows(request: Request, x: Array, found: Array, output: Array) -> tuple[Array, Array]:
    """The simulator's row at each datum's x, or -1 if it has no single one; and how many it has there."""
    if are_the_same(request, x, found):
        return np.arange(len(x)), np.ones(len(x), int)
    order, room = np.argsort(found, kind="stable"), _room(request, x)
    first, last = np.searchsorted(found[order], x - room), np.searchsorted(found[order], x + room, "right")
    counts = np.where(np.isnan(x), 1, last - first)
    rows = np.where(counts == 1, order[np.minimum(first, len(order) - 1)], -1)
    for start in np.unique(first[counts > 1]):
        ours = np.flatnonzero((first == start) & (counts > 1))
        chosen = _among_repeats(len(ours), np.sort(order[start : last[ours[0]]]), output)
        rows[ours] = -1 if chosen is None else chosen
    return rows, counts


def _ambiguous(request: Request, place: str, theirs: int, ours: int) -> Unmatched:
    return Unmatched(
        f"gave {theirs} different values at {place}, where the data have {ours} row(s){request.for_key}. {MISMATCH}: "
        "give the data one row for each, in the same order, with a gap for any that was not measured. Or pick "
        "the simulator's rows with where"
    )


def _among_repeats(count: int, rows: Array, output: Array) -> Array | None:
    """Which of the simulator's `rows` at one x go with the data's `count` there; None if that cannot be told."""
    if count == len(rows):
        return rows
    finite = output[np.isfinite(output)]
    room = SAME_VALUE * np.ptp(finite) if len(finite) else 0.0
    distinct = rows[np.append(np.abs(np.diff(output[rows])) > room, True)]
    return distinct if len(distinct) in (1, count) else None


def _room(request: Request, x: Array) -> Array:
    """How far a row may be from each x. A lone date has a day for its scale, and a lone number its size."""
    most = 1 if request.x_heading.kind == "date" else np.inf
    places = np.unique(x[np.isfinite(x)])
    if not len(places):
        return np.zeros(len(x))
    spaces = np.diff(places, prepend=-np.inf, append=np.inf)
    room = np.minimum(spaces[:-1], spaces[1:]) if len(places) > 1 else np.minimum(np.abs(places), most)
    return SAME_PLACE * np.interp(x, places, room)


def _curvatures(grid: Array, values: Array) -> Array:
    """Half the second derivative after each row. Of the estimates from its two ends it is the smaller, so that a kink
    or a jump in a straight line counts for nothing."""
    if len(grid) < 3:
        return np.zeros(len(grid))
    second = np.diff(np.diff(values) / np.diff(grid)) / (grid[2:] - grid[:-2])
    second = np.where(np.isfinite(second), second, np.nan)
    left, right = np.append(np.nan, second), np.append(second, np.nan)
    return np.append(np.where(np.isnan(left) | (np.abs(right) < np.abs(left)), right, left), 0)
