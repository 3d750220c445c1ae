"""Read a study's parameters, and the tables of positions and correlations that they name."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.space import Array
from pcksurrogate.surrogate import require_few_parameters
from pcksurrogate.tables import Table, conversion, read_table
from pymc_ext.model import Parameters
from pymc_ext.study.settings import existing_file, under, unquoted_within

COORDINATES = ("x", "y", "z", "east", "north", "easting", "northing")
MOST_COORDINATES = 3


def read_parameters(given: dict[str, Any], folder: Path) -> Parameters:
    if not given:
        raise InputError("[parameters] is empty. Give each as name = [low, high].")
    entries = {name: _entry(written, f"parameters.{name}", folder) for name, written in given.items()}
    try:
        parameters = Parameters.read(entries, "parameters")
        require_few_parameters(parameters.domain)
        return parameters
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith("parameters.") else f"[parameters]: {error}"
        ) from None


def _entry(written: Any, key: str, folder: Path) -> dict[str, Any]:
    """As `calibrate` takes it."""
    entry = written if isinstance(written, dict) else {"bounds": written}
    entry = unquoted_within(entry, "bounds", "normal", "lognormal", "count", "length")
    bounds = entry.get("bounds", 0)
    values = bounds if isinstance(bounds, list) else [bounds, bounds]
    if (
        not all(type(value) in (int, float) for value in values[:2])
        or values[2:] not in ([], ["log"])
        or len(values) < 2
    ):
        place = f"{key}.bounds" if isinstance(written, dict) else key
        raise InputError(
            f'{place} must be [low, high], [low, high, "log"] or one fixed number, not {bounds!r}.'
        )
    for name, read in (("positions", _positions), ("correlation", _matrix)):
        if isinstance(entry.get(name), str):
            path = existing_file(folder, entry[name], f"{key}.{name}")
            with under(f"{key}.{name}"):
                entry[name] = read(read_table(path))
    return entry | ({"bounds": tuple(values)} if "bounds" in entry else {})


def _positions(table: Table) -> Array:
    """The columns that are named as coordinates, or else all numbers but the rows' own. The first gives the unit."""
    chosen = sorted({table.find(name) for name in COORDINATES if table.has(name)})
    if not chosen and len(chosen := table.numeric_columns()) > 1 and _counts(table.column(chosen[0] + 1)):
        chosen = chosen[1:]
    if not 0 < len(chosen) <= MOST_COORDINATES:
        raise InputError(
            f"{table.place} has {len(chosen)} columns that may be coordinates ({some(list(map(table.name, chosen)))}). "
            "Call those that are x, y and z."
        )
    columns = [table.measured(i + 1) for i in chosen]
    factors = [conversion(column.heading.unit, columns[0].heading.unit).factor for column in columns]
    return _complete(table, np.column_stack([column.values for column in columns]) * factors)


def _matrix(table: Table) -> Array:
    """Without the numbers of its rows and its columns, which pandas and spreadsheets write beside it."""
    matrix = np.column_stack([table.column(i + 1) for i in table.numeric_columns()])
    has_header = len(matrix) > 2 and any(
        _counts(matrix[0, first:]) for first in (0, 1)[: matrix.shape[1] - 1]
    )
    matrix = matrix[int(has_header and matrix[0, -1] > 1) :]
    has_index = matrix.shape[1] == len(matrix) + 1 and _counts(matrix[:, 0])
    return matrix[:, int(has_index) :]


def _counts(values: Array) -> bool:
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _complete(table: Table, values: Array) -> Array:
    if len(bad := np.flatnonzero(np.isnan(values).any(axis=1))):
        raise InputError(f"{table.place}, row {table.rows[bad[0]].number} lacks a coordinate. Give it.")
    return values
