"""The one place that matches data to a simulator's outputs.

It takes the rows that `where` picks, and groups them by the `keys` that both sides have. Within a group it finds each
datum by its x. It converts the units and zones that both sides state, and refuses what it cannot tell. Position is for
tables that have nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators.causes import MISMATCH, Cause
from pcksurrogate.simulators.keys import Key, called, shared_keys
from pcksurrogate.simulators.request import INDEX, Columns, Request, Unmatched
from pcksurrogate.simulators.rows import Rows, are_the_same, between_rows, is_monotonic, same_rows
from pcksurrogate.space import Array
from pcksurrogate.tables import Column, Heading


@dataclass
class Match:
    """The `values` that a request wants, with the `errors` that interpolation may have left, and their `rows`.

    They have been multiplied by the `factors`, which convert their units.
    The simulator's own columns that chose those are the `axis` and the `keys`. The keys have only the rows that `where`
    has picked, among which the values lie in `own_rows`. `decisions` say what was converted or
    picked, among which are the `conversions` of units, and `cautions` what had to be assumed.
    """

    values: Array = field(init=False)
    errors: Array = field(init=False)
    rows: Rows = field(init=False)
    factors: Array | float = 1.0
    own_rows: Array = field(init=False)
    axis: Column | None = None
    keys: list[Key] = field(default_factory=list)
    decisions: list[str] = field(default_factory=list)
    conversions: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def positions(self, request: Request) -> Column | None:
        """For a request without an x of its own: the simulator's at each value, in the request's unit or zone."""
        if self.axis is None:
            return None
        own, wanted = self.axis[self.rows.below], request.x_heading
        if own.kind == "label" or own.kind != wanted.kind:
            return own
        return Column(own.in_terms_of(wanted), wanted)


def match(request: Request, columns: Columns) -> Match:
    """It raises `Unmatched` if the columns do not answer the request."""
    found = Match()
    if (told := columns.get(request.told_name)) is not None:
        found.rows, found.values, found.errors = (
            Rows.at(np.arange(len(told))),
            told.values,
            np.zeros(len(told)),
        )
        return found
    output, table = request.output_in(columns), request.beside(columns)
    picked = _picked(request, table, found, len(output))
    found.axis = _axis(request, table, columns, found)
    own = Columns((name, column[picked]) for name, column in table.items())
    rows = _rows(
        request, own, None if found.axis is None else found.axis[picked], output.values[picked], found
    )
    found.own_rows = rows.below
    found.rows = Rows(picked[rows.below], picked[rows.above], rows.share, rows.bend)
    factors, shifts = np.ones(len(rows.share)), np.zeros(len(rows.share))
    start = 0
    for heading, size in request.headings:
        part = slice(start, start := start + (size or len(factors)))
        factors[part], shifts[part] = _converted(request, output.heading, heading, found)
    found.factors = factors
    found.values, found.errors = factors * found.rows.values(output.values) + shifts, factors * rows.bend
    return found


def in_order_of(index: Column | None, column: Column, own_index: Column | None) -> Column:
    """A column in the order of another's `index`, if both have one. It raises `Unmatched` if their labels differ."""
    if index is None or own_index is None:
        return column
    table = Columns({"": Column(np.arange(len(column), dtype=float)), INDEX: own_index})
    return column[match(Request(index=index), table).rows.below]


def _picked(request: Request, table: Columns, found: Match, count: int) -> Array:
    """The rows that have the values in `where`."""
    kept = np.ones(count, bool)
    for name, value in request.where.items():
        if (column := called(table, name)) is None:
            if name in request.needs:
                raise Unmatched(
                    f"gave no column {name!r} beside that output. {request.choices(table, 'where')}"
                )
            continue
        ours, theirs = Key(value, column).codes
        if not (theirs[kept] == ours[0]).any():
            raise Unmatched(
                f"gave no row with {request.describe_rows()}. {MISMATCH}: correct where{request.for_key}. Its {name} "
                f"is one of {some(list(dict.fromkeys(column[kept].texts())))}"
            )
        kept &= theirs == ours[0]
        found.decisions.append(f"The simulator's rows with {name} = {value.texts()[0]} are taken.")
    return np.flatnonzero(kept)


def _axis(request: Request, table: Columns, columns: Columns, found: Match) -> Column | None:
    """The simulator's column for x."""
    name = request.column_name(request.x_name).removeprefix(request.column_name(None))
    axis = None if request.x_name is None else table.get(name)
    if axis is None and request.needs_x:
        raise Unmatched(
            f"gave no column {request.x_name!r} beside that output. {request.choices(columns, 'x')}"
        )
    if axis is None or request.x is None or {axis.kind, request.x_heading.kind} != {"date", "number"}:
        return axis
    if not request.interpolate:
        # A column of day numbers may well be called as one of dates is.
        return axis if np.isin(request.x, axis.values).any() else None
    if not np.any((request.x >= np.nanmin(axis.values)) & (request.x <= np.nanmax(axis.values))):
        raise Unmatched(
            f"gave {axis.kind}s as its {request.x_name!r}, but the data have {request.x_heading.kind}s there"
            f"{request.for_key}. {MISMATCH}: write both as dates, such as 2024-03-01, or both as numbers"
        )
    return axis


def _rows(request: Request, table: Columns, axis: Column | None, output: Array, found: Match) -> Rows:
    ours = request.axis
    if ours is None or axis is None or "label" in (axis.kind, ours.kind):
        found.keys, unmatched = shared_keys(request, table, None)
        if ours is not None and axis is not None:
            found.axis, found.keys = None, [Key(ours, axis), *(k for k in found.keys if k.found.all())]
        elif axis is not None and request.interpolate:
            _require_one_series(request, table, axis.values, output)
        for key in found.keys:
            _converted(request, key.theirs.heading, key.ours.heading, found)
        if found.keys:
            return _by_keys(request, found.keys, output)
        return _in_order(request, len(output), unmatched, found)
    _converted(request, axis.heading, ours.heading, found)
    x = axis.in_terms_of(ours.heading)
    found.keys = shared_keys(request, table, x)[0]
    if not found.keys:
        return _by_x(request, ours.values, table, x, output)
    codes, others = _joined(found.keys)
    rows = Rows.at(np.zeros(len(codes), int))
    for code in np.unique(codes):
        data, group = np.flatnonzero(codes == code), np.flatnonzero(others == code)
        if not len(group):
            if np.isnan(ours.values[data]).all():
                continue
            raise _no_single_row(request, found.keys, data[0], 0)
        own = Columns((name, column[group]) for name, column in table.items())
        part = _by_x(request, ours.values[data], own, x[group], output[group])
        part = Rows(group[part.below], group[part.above], part.share, part.bend)
        for entry in fields(Rows):
            getattr(rows, entry.name)[data] = getattr(part, entry.name)
    return rows


def _by_x(request: Request, x: Array, table: Columns, found: Array, output: Array) -> Rows:
    can_interpolate = request.interpolate and is_monotonic(found)
    if can_interpolate or not are_the_same(request, x, found):
        _require_one_series(request, table, found, output)
    if can_interpolate:
        return between_rows(request, x, found, output)
    rows, counts = same_rows(request, x, found, output)
    if not len(bad := np.flatnonzero(rows < 0)):
        return Rows.at(rows)
    name, text = request.x_name, request.x_heading.text
    cure = (
        f"Its {name} both rises and falls, so it cannot be interpolated. Give each sweep its own table"
        if request.interpolate
        else f"Give x and output to interpolate it, or make it write one row for each of the data, or rename "
        f"its column if {name} means something else there"
    )
    raise Unmatched(
        f"wrote other rows than are needed{request.for_key}. {MISMATCH}: data row {bad[0] + 1} is at {name} = "
        f"{text(x[bad[0]])}, where its table has {counts[bad[0]] or 'no'} rows. That table has {len(found)} rows, from "
        f"{text(np.nanmin(found))} to {text(np.nanmax(found))}. {cure}"
    )


def _by_keys(request: Request, keys: list[Key], output: Array) -> Rows:
    rows, counts = same_rows(request, *_joined(keys), output)
    if len(bad := np.flatnonzero(rows < 0)):
        raise _no_single_row(request, keys, bad[0], counts[bad[0]])
    return Rows.at(rows)


def _in_order(request: Request, count: int, unmatched: list[Key], found: Match) -> Rows:
    if request.size not in (None, count):
        message = f"returned {count} outputs where {request.size} were expected{request.for_key}."
        if request.x_name is not None:
            message += f" To match its rows by x, give it a column {request.x_name!r}."
        raise Unmatched(message, Cause.WRONG_LENGTH)
    if request.interpolate and request.x is not None:
        found.cautions.append(
            f"The simulator gives no column {request.x_name!r}{request.for_key}, so its rows are taken in their order. "
            "If it has another name or number for that column, give it as output_x."
        )
    elif unmatched:
        ours, theirs = (some(column.texts(), 3) for column in (unmatched[0].ours, unmatched[0].theirs))
        found.cautions.append(
            f"The rows{request.for_key} are called {ours} in the data, but {theirs} by the simulator, so they are "
            "taken in their order. Give both the same names, to have them matched."
        )
    return Rows.at(np.arange(count))


def _joined(keys: list[Key]) -> tuple[Array, Array]:
    """One number for each combination of the keys, in the data and in the simulator's table."""
    codes = np.column_stack([np.concatenate(key.codes) for key in keys])
    joined = (
        np.unique(np.where(np.isnan(codes), -np.inf, codes), axis=0, return_inverse=True)[1].ravel() + 1.0
    )
    return joined[: len(keys[0].ours)], joined[len(keys[0].ours) :]


def _no_single_row(request: Request, keys: list[Key], row: int, count: int) -> Unmatched:
    place = " and ".join(f"{key.name} = {key.ours[[row]].texts()[0]!r}" for key in keys)
    known = some(list(dict.fromkeys(keys[0].theirs.texts())))
    cure = "Pick one with where, or name the column that tells them apart as x"
    if not count:
        cure = f"It has {known}. Give both the same, or rename that column if it means something else there"
    return Unmatched(
        f"wrote other rows than are needed{request.for_key}. {MISMATCH}: data row {row + 1} has {place}, for which it "
        f"gave {count or 'no'} rows. {cure}"
    )


def _require_one_series(request: Request, table: Columns, x: Array, output: Array) -> None:
    """Refuse a table in long form, in which most x come once for each value of another column."""
    places, counts = np.unique(x, return_counts=True)
    if np.mean(counts > 1) <= 0.5 or len(np.unique(np.column_stack([x, output]), axis=0)) == len(places):
        return
    for name, column in table.items():
        values = list(dict.fromkeys(column.texts()))
        if len(values) == counts.max() and len(np.unique(np.column_stack([x, column.values]), axis=0)) == len(
            x
        ):
            example = values[-1] if column.kind == "number" else f'"{values[-1]}"'
            raise Unmatched(
                f"gave a table in long form, with a row at each {request.x_name} for each {name} ({some(values)}). "
                f"{MISMATCH}: pick the rows{request.for_key} with where = {{ {name} = {example} }}"
            )


def _converted(request: Request, theirs: Heading, ours: Heading, found: Match) -> tuple[float, float]:
    """The factor and the shift from the simulator's column to the data's. What that assumes is noted."""
    name = repr(theirs.name) if theirs.name else "output"
    try:
        conversion = theirs.conversion_to(ours)
    except InputError:
        raise Unmatched(
            f"gave its {name} in {theirs.unit}, but {ours.name or 'the column'!r} of the data is in {ours.unit}"
            f"{request.for_key}. {MISMATCH}: those cannot be converted. Give the data in the simulator's unit, and "
            "write that in their header"
        ) from None
    if ours.kind == "date" and conversion.doubtful:
        known = ours if theirs.offset is None else theirs
        found.cautions.append(
            f"The dates of {'the simulator' if known is ours else 'the data'} have no time zone{request.for_key}, but "
            f"those of {'the data' if known is ours else 'the simulator'} do. They are taken to be in "
            f'{_zone(known)}. Give their zone, as in zone = "UTC" or zone = "Europe/Berlin".'
        )
    elif conversion.doubtful:
        found.cautions.append(
            f"The simulator's {name} is in {theirs.unit}, and the data are in {ours.unit}{request.for_key}. One of the "
            f"first is taken for {conversion.factor:g} of the second. Write both alike if that is right."
        )
    elif conversion.changes_values:
        old, new = (_zone(own) if own.kind == "date" else own.unit for own in (theirs, ours))
        found.decisions.append(f"The simulator's {name} is converted from {old} to {new}.")
        found.conversions += (
            found.decisions[-1:] if ours.kind == "number" and theirs.name and ours.name else []
        )
    return conversion.factor, conversion.shift


def _zone(heading: Heading) -> str:
    return f"UTC{heading.offset:+g}" if heading.offset else "UTC"
