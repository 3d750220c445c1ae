"""Read the tables that a study names: its measurements, and any runs that were made elsewhere."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators import Previous, from_user
from pcksurrogate.space import Array, Domain
from pcksurrogate.surrogate import MAX_OUTPUTS
from pcksurrogate.tables import Table, lines_with_digits, read_table, without_unit
from pymc_ext.model import Caption, Observations, Series, numbered, require_distinct_names
from pymc_ext.study.schema import DataSettings
from pymc_ext.study.settings import existing_file, unquoted, unquoted_within

PASSED_ON = {"set", "output_x", "output_file", "transform", "correlated", "robust"}


def read_data(tables: list[DataSettings], folder: Path, domain: Domain) -> tuple[Observations, list[str]]:
    """The measurements, and notes on the rows that were left out."""
    require_distinct_names([settings.name for settings in tables])
    series: list[Series] = []
    names, notes = [], []
    for key, settings in numbered(tables, "data"):
        columns = settings.column if isinstance(settings.column, list) else [settings.column]
        table = _table(settings, key, folder, columns, sum(len(part.values) for part in series))
        notes += table.notes
        for column, part in zip(columns, _series(settings, key, table, columns, domain), strict=True):
            own = column if isinstance(column, str) else without_unit(part.caption.quantity).strip()
            names.append("_".join(filter(None, [settings.name, own if len(columns) > 1 else ""])) or own)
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
    with _under("run.previous"):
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


@contextmanager
def _under(key: str) -> Iterator[None]:
    """Name the setting that an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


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
    if (rough := lines_with_digits(path)) > 2 * MAX_OUTPUTS:
        require_few(rough)
    table = read_table(path, columns[0], settings.sheet, settings.decimal)
    require_few(len(table.rows))
    return table


def _series(
    settings: DataSettings, key: str, table: Table, columns: list[Any], domain: Domain
) -> Iterator[Series]:
    sigmas, outputs = (
        _for_each(getattr(settings, name), columns, f"{key}.{name}") for name in ("sigma", "output")
    )
    with _under(f"{key}.column"):
        values = list(map(table.column, columns))
    used = [*columns, *(entry for entry in sigmas if isinstance(entry, str) and table.has(entry))]
    with _under(f"{key}.x"):
        caption = _caption(table, settings.x, used)
    caption = replace(caption, file=settings.file, rows=np.array([row.number for row in table.rows]))
    shared = unquoted_within(settings.model_dump(include=PASSED_ON), "set")
    # A program's table may name the column as the study does, or as the data file does.
    shared["x"] = without_unit(caption.x_name).strip() if isinstance(settings.x, int) else settings.x
    for column, observed, sigma, output in zip(columns, values, sigmas, outputs, strict=True):
        entry = shared | {
            "observed": observed,
            "sigma": _sigma(sigma, observed, table, key),
            "output": output,
        }
        yield Series.read(entry, key, domain, replace(caption, quantity=table.name(table.find(column))))


def _for_each(given: Any, columns: list[Any], key: str) -> list[Any]:
    if isinstance(given, list) and len(given) != len(columns):
        raise InputError(
            f"{key} lists {len(given)} for {len(columns)} column(s). Give one for each, or one for all."
        )
    return given if isinstance(given, list) else [given] * len(columns)


def _sigma(given: float | str | None, values: Array, table: Table, key: str) -> Array | float | None:
    given = given if isinstance(given, str) and table.has(given) else unquoted(given)
    if not isinstance(given, str):
        if given is not None and given <= 0:
            raise InputError(f"{key}.sigma must be positive, not {given}. Leave it out to infer it.")
        return given
    with _under(f"{key}.sigma"):
        sigma = table.column(given)
        if len(bad := np.flatnonzero(~(sigma > 0) & ~np.isnan(values))):
            raise InputError(
                f"{table.place}, row {table.rows[bad[0]].number}, column {given!r} must be positive, but is "
                f"{sigma[bad[0]]}."
            )
    return sigma


def _caption(table: Table, x: str | int | None, used: list[Any]) -> Caption:
    """The column `x`. Without one, it is the first if that is free and rises or falls throughout."""

    def along(column: str | int) -> Caption:
        days = table.days(column)
        values = table.column(column) if days is None else days
        return Caption(x_name=table.name(table.find(column)), x=values, dates=days is not None)

    if x is not None:
        return along(x)
    with suppress(InputError):
        first = along(1) if 0 not in map(table.find, used) else Caption()
        if first.x is not None and abs(np.sign(np.diff(first.x)).sum()) == len(first.x) - 1:
            return first
    return Caption()
