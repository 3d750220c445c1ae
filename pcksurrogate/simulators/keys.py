"""Which columns do the data and the simulator's table share, that say which row is which?"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.simulators.request import INDEX, Columns, Request
from pcksurrogate.space import Array
from pcksurrogate.tables import Column, columns_called, folded, without_unit

# Two numbers are the same key if they differ by less than this share of their size. For dates it is a second.
SAME_NUMBER, SAME_DATE = 1e-6, 1 / 86400


@dataclass(frozen=True)
class Key:
    """A column of the data, and the simulator's that goes with it."""

    ours: Column
    theirs: Column

    @property
    def name(self) -> str:
        return self.ours.heading.name or self.theirs.heading.name or "label"

    @cached_property
    def codes(self) -> tuple[Array, Array]:
        """For each row of each, a number that is equal where their values are. It is NaN for a gap."""
        if "label" not in (self.ours.kind, self.theirs.kind):
            places = np.unique(self.ours.values[np.isfinite(self.ours.values)])
            room = SAME_DATE if self.ours.kind == "date" else SAME_NUMBER * np.abs(places)
            room = np.minimum(room, np.diff(places).min(initial=np.inf) / 100)
            return self.ours.values, snapped(self.theirs.in_terms_of(self.ours.heading), places, room)
        sides = [column.texts() for column in (self.ours, self.theirs)]
        plain = [list(map(_as_typed, texts)) for texts in sides]
        # Letter case counts only where one side has two labels that differ in nothing else.
        if all(len(set(own)) == len(set(texts)) for own, texts in zip(plain, sides, strict=True)):
            sides = plain
        numbers = {text: float(i) for i, text in enumerate(dict.fromkeys(sides[0] + sides[1]))} | {"": np.nan}
        ours, theirs = (np.array([numbers[text] for text in texts]) for texts in sides)
        return ours, theirs

    @property
    def found(self) -> Array:
        """Mark the data's rows, other than gaps, whose value the simulator has."""
        ours, theirs = self.codes
        return np.isin(ours[~np.isnan(ours)], theirs)

    @property
    def changes_order(self) -> bool:
        """Whether a value that both have stands in another row on each side."""
        ours, theirs = self.codes
        if len(ours) != len(theirs):
            return bool(self.found.any())
        return bool(np.any(np.isin(ours, theirs) & (ours != theirs)))

    @property
    def names_rows(self) -> bool:
        """Whether each side has another label or date in every row."""
        return all(len(np.unique(own.values)) == len(own) > 1 for own in (self.ours, self.theirs))


def snapped(values: Array, places: Array, room: Array | float) -> Array:
    """The values, with those that lie within `room` of one of the rising `places` moved onto it."""
    if not len(places):
        return values
    nearest = np.searchsorted((places[1:] + places[:-1]) / 2, values)
    is_near = np.abs(values - places[nearest]) <= np.broadcast_to(room, places.shape)[nearest]
    return np.where(is_near, places[nearest], values)


def called(table: Columns, name: str) -> Column | None:
    names = list(table)
    found = columns_called([name], [[own] for own in names])
    return table[names[found[0]]] if found else None


def shared_keys(request: Request, table: Columns, x: Array | None) -> tuple[list[Key], list[Key]]:
    """The keys that pick a datum's rows of the `table`; and those that seem to name rows, but agree in none.

    If rows are matched by the simulator's `x`, only a key that tells its repeats or its sweeps apart counts.
    """
    by_name, by_content = _candidates(request, table)
    if x is not None:
        return [key for key in by_name + by_content if _separates(key, x)], []
    keys = [key for key in by_name if key.found.all() or _must_agree(key)]
    keys = keys or [key for key in by_content if key.changes_order or key.found.all()][:1]
    unmatched = [key for key in by_name + by_content if key.ours.kind != "number" and key.names_rows]
    return keys, [] if keys else unmatched


def _candidates(request: Request, table: Columns) -> tuple[list[Key], list[Key]]:
    """Pairs of columns with one name, and pairs of labels or dates with two."""
    if not request.keys and request.index is None:
        return [], []
    theirs = {folded(without_unit(name)): column for name, column in table.items() if _varies(column)}
    by_name, by_content, ours = [], [], list(request.keys)
    if request.index is not None:
        index = next((column for name, column in table.items() if name.endswith(INDEX)), None)
        if index is None:
            ours.append(request.index)
        elif request.index.kind == index.kind == "date":
            by_name.append(Key(request.index, index))
        # A filtered DataFrame keeps the numbers of its rows, which say nothing about a longer table.
        elif request.index.kind != "number" or len(request.index) == len(index):
            by_content.append(Key(request.index, index))
    for column in ours:
        name = folded(without_unit(column.heading.name))
        if name and name in theirs and _are_comparable(column, theirs[name]):
            by_name.append(Key(column, theirs[name]))
        elif column.kind != "number":
            by_content += [Key(column, other) for other in theirs.values() if other.kind == column.kind]
    return by_name, by_content


def _varies(column: Column) -> bool:
    return bool(np.any(column.values != column.values[0]))


def _are_comparable(ours: Column, theirs: Column) -> bool:
    try:
        theirs.heading.conversion_to(ours.heading)
    except InputError:
        return False
    return ours.kind == theirs.kind or {ours.kind, theirs.kind} == {"label", "number"}


def _must_agree(key: Key) -> bool:
    """Numbers that differ may be another measured quantity, and labels that repeat may be remarks."""
    if key.ours.kind == key.theirs.kind == "number":
        return False
    return key.ours.kind == "date" or key.names_rows or bool(key.found.any())


def _separates(key: Key, x: Array) -> bool:
    is_label = "label" in (key.ours.kind, key.theirs.kind)
    if not (key.found.any() if is_label else key.found.all()):
        return False
    steps, pairs = np.diff(x), np.column_stack([x, key.codes[1]])
    return len(np.unique(pairs, axis=0)) > len(np.unique(x)) or (is_label and steps.min() < 0 < steps.max())


def _as_typed(label: str) -> str:
    """The label "007" in one table may be the number 7 in the other."""
    return str(int(label)) if label.isdecimal() and len(label) < 19 else folded(label)
