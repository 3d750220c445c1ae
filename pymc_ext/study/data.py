"""Read the tables that a study names: its measurements, and any runs that were made elsewhere."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators import Key, Previous, from_user
from pcksurrogate.space import Array, Domain
from pcksurrogate.surrogate import MAX_OUTPUTS
from pcksurrogate.tables import Column, Table, folded, lines_with_digits, read_table, without_unit
from pymc_ext.model import Caption, Observations, Series, Source, numbered, read_where, require_distinct_names
from pymc_ext.study.schema import DataSettings
from pymc_ext.study.settings import existing_file, under, unquoted, unquoted_within

PASSED_ON = {
    "set",
    "output_x",
    "output_file",
    "transform",
    "correlated",
    "robust",
    "where",
    "zone",
    "day_first",
}
# So many of a table's other columns may say which row is which.
MOST_KEYS = 12


def read_data(tables: list[DataSettings], folder: Path, domain: Domain) -> tuple[Observations, list[str]]:
    """The measurements, and notes on the rows that were left out."""
    require_distinct_names([settings.name for settings in tables])
    series: list[Series] = []
    names, notes = [], []
    for key, settings in numbered(tables, "data"):
        columns = settings.column if isinstance(settings.column, list) else [settings.column]
        table = _table(settings, key, folder, columns, sum(len(part.values) for part in series))
        notes += table.notes
        picked = "_".join(map(str, settings.where.values()))
        for column, part in zip(columns, _series(settings, key, table, columns, domain), strict=True):
            own = column if isinstance(column, str) else without_unit(part.caption.quantity).strip()
            names.append(
                "_".join(filter(None, [settings.name, own if len(columns) > 1 else ""]))
                or "_".join(filter(None, [own, picked]))
            )
            series.append(part)
            if len(gaps := np.flatnonzero(np.isnan(part.values))):
                notes.append(f"{part.caption.quantity} has gaps, in {part.where(gaps)}. They are left out.")
    data = Observations.named(series, names)
    titled = [
        replace(part, caption=replace(part.caption, title=part.suffix[1:] or tables[0].name or ""))
        for part in data.series
    ]
    return Observations(titled), list(dict.fromkeys(notes))


def read_previous(folder: Path, name: str, domain: Domain, outputs: int) -> tuple[Previous, list[str]]:
    """The runs in a table, and notes on its rows. A fixed parameter needs no column, and an empty row is no run."""
    path = existing_file(folder, name, "run.previous")
    with under("run.previous"):
        table = read_table(path, domain.free_names[0])
        found = {name: table.find(name) for name in domain.free_names}
        found |= {
            name: table.find(name)
            for name in domain.names
            if table.has(name) and table.find(name) not in found.values()
        }
        if len(set(found.values())) < len(found):
            raise InputError(f"{table.place} has one column for two parameters. Give each its exact name.")
        others = [index for index in range(table.width) if index not in found.values()]
        if len(others) != outputs:
            listed = some(list(map(table.name, others)))
            raise InputError(
                f"{table.place} has {len(others)} columns beside the parameters' ({listed}), "
                f"but the data have {outputs} values. It needs one column for each, in their order, and no other."
            )
        x, y = np.tile(domain.low, (len(table.rows), 1)), np.full((len(table.rows), outputs), np.nan)
        for parameter, index in found.items():
            x[:, domain.names.index(parameter)] = table.column(index + 1)
        if len(bad := np.flatnonzero(np.isnan(x).any(axis=1))):
            raise InputError(
                f"{table.place}, row {table.rows[bad[0]].number} lacks a parameter. Give it, or remove the row."
            )
        for place, index in enumerate(others):
            y[:, place] = table.column(index + 1, may_be_empty=True)
    outside = domain.outside(x).any(axis=1)
    if outside.all():
        raise InputError(
            f"run.previous: every run in {table.place} lies outside the bounds. Check its units."
        )
    notes = []
    if outside.any():
        notes.append(f"{outside.sum()} runs in {name} lie outside the bounds. They count, but are not used.")
    if empty := np.isnan(y).all(axis=1).sum():
        notes.append(
            f"{empty} rows of {name} have no outputs. They are left out, and do not count as failures."
        )
    previous = replace(from_user((x, y), domain), place=table.place).without_empty_rows()
    return previous, [*table.notes, *notes]


def _table(settings: DataSettings, key: str, folder: Path, columns: list[Any], before: int) -> Table:
    def require_few(rows: int) -> None:
        if (count := before + rows * len(columns)) > MAX_OUTPUTS:
            raise InputError(
                f"{path} {'brings the data to' if before else 'gives'} {count} observations, and the limit is "
                f"{MAX_OUTPUTS}. Average neighbouring rows, or keep fewer."
            )

    if not columns:
        raise InputError(f"{key}.column is an empty list. Name the measured column.")
    path = existing_file(folder, settings.file, f"{key}.file")
    # A file that is far too long is refused before the seconds that reading it would take.
    if (rough := lines_with_digits(path)) > 2 * MAX_OUTPUTS and not settings.where:
        require_few(rough)
    table = _picked(read_table(path, columns[0], settings.sheet, settings.decimal), settings, f"{key}.where")
    require_few(len(table.rows))
    return table


def _picked(table: Table, settings: DataSettings, key: str) -> Table:
    """Only the rows that have the values in `where`. A column that the table lacks is the simulator's."""
    for name, value in read_where(settings.where, key, settings.day_first).items():
        if table.has(name):
            column = table.as_key(name, settings.day_first)
            ours, theirs = Key(value, column).codes
            if not len(rows := np.flatnonzero(theirs == ours[0])):
                known = some(list(dict.fromkeys(filter(None, column.texts()))))
                raise InputError(
                    f"{key}: {table.place} has no row with {name} = {value.texts()[0]}. It has {known}."
                )
            table = table.only(rows)
            if alike := _spelt_alike(column[theirs != ours[0]], value.texts()[0]):
                table.notes = [
                    *table.notes,
                    f"{key} takes the rows with {name} = {value.texts()[0]}, and leaves out others with a similar "
                    f"name ({some(alike)}). If they mean the same, spell them alike.",
                ]
    return table


def _spelt_alike(column: Column, label: str) -> list[str]:
    """The column's labels that differ from this one only in letter case, spaces or a last punctuation mark."""
    wanted = folded(label).rstrip(".,;:")
    return [text for text in dict.fromkeys(column.texts()) if folded(text).rstrip(".,;:") == wanted]


def _series(
    settings: DataSettings, key: str, table: Table, columns: list[Any], domain: Domain
) -> Iterator[Series]:
    sigmas, outputs = (
        _for_each(getattr(settings, name), columns, f"{key}.{name}") for name in ("sigma", "output")
    )
    with under(f"{key}.column"):
        values = list(map(table.measured, columns))
    used = [*columns, *(entry for entry in sigmas if isinstance(entry, str) and table.has(entry))]
    with under(f"{key}.x"):
        caption = _caption(table, settings, used)
    caption = replace(caption, file=settings.file, rows=np.array([row.number for row in table.rows]))
    taken = {table.find(column) for column in [*used, *filter(table.has, settings.where)]}
    others = [i for i in range(table.width) if i not in taken and table.name(i) != caption.x_name]
    keys = tuple(table.as_key(i + 1, settings.day_first).in_zone(settings.zone) for i in others[:MOST_KEYS])
    lacks = tuple(name for name in settings.where if not table.has(name))
    shared = unquoted_within(settings.model_dump(include=PASSED_ON), "set")
    # A program's table may name the column as the study does, or as the data file does.
    shared["x"] = without_unit(caption.x_name).strip() if isinstance(settings.x, int) else settings.x
    for observed, sigma, output in zip(values, sigmas, outputs, strict=True):
        entry = shared | {
            "observed": observed,
            "sigma": _sigma(sigma, observed.values, table, key),
            "output": output,
        }
        own = replace(caption, quantity=observed.heading.name)
        part = Series.read(entry, key, domain, Source(own, keys, lacks))
        if picked := [f"{name} = {value}" for name, value in settings.where.items() if name not in lacks]:
            note = f"The {len(table.rows)} row(s) of {settings.file} with {' and '.join(picked)} are taken."
            part = replace(part, notes=(note, *part.notes))
        yield part


def _for_each(given: Any, columns: list[Any], key: str) -> list[Any]:
    if isinstance(given, list) and len(given) != len(columns):
        raise InputError(
            f"{key} lists {len(given)} for {len(columns)} column(s). Give one for each, or one for all."
        )
    return given if isinstance(given, list) else [given] * len(columns)


def _sigma(given: float | str | None, values: Array, table: Table, key: str) -> Column | float | None:
    given = given if isinstance(given, str) and table.has(given) else unquoted(given)
    if not isinstance(given, str):
        if given is not None and given <= 0:
            raise InputError(f"{key}.sigma must be positive, not {given}. Leave it out to infer it.")
        return given
    with under(f"{key}.sigma"):
        sigma = table.measured(given)
        if len(bad := np.flatnonzero(~(sigma.values > 0) & ~np.isnan(values))):
            raise InputError(
                f"{table.place}, row {table.rows[bad[0]].number}, column {given!r} must be positive, but is "
                f"{sigma.values[bad[0]]}."
            )
    return sigma


def _caption(table: Table, settings: DataSettings, used: list[Any]) -> Caption:
    """The column `x`. Without one, it is the first that `where` leaves, if that is free and only rises or falls."""

    def along(place: str | int) -> Caption:
        column = table.read(place, settings.day_first).in_zone(settings.zone)
        return Caption(x_name=column.heading.name, x=column.values, x_heading=column.heading)

    if settings.x is not None:
        return along(settings.x)
    with suppress(InputError):
        index = min(set(range(table.width + 1)) - set(map(table.find, filter(table.has, settings.where))))
        first = along(index + 1) if index not in map(table.find, used) else Caption()
        is_ordered = first.x is not None and abs(np.sign(np.diff(first.x)).sum()) == len(first.x) - 1
        if is_ordered and first.x_heading.kind != "label":
            return first
    return Caption()
