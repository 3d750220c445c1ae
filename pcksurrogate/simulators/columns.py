"""Name the columns of what a function returned, or a program wrote."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators.request import Columns, Request
from pcksurrogate.space import Array
from pcksurrogate.tables import as_days, columns_called, read_numbers, read_table

# A call's other columns are kept too, for data that may be added later, while it has no more numbers than this.
MOST_KEPT = 20_000


@dataclass(frozen=True)
class _Source:
    """The columns' `names`, the index of one that a user asks for or None, and the values at an index."""

    names: Sequence[str]
    find: Callable[[str | int], int | None]
    read: Callable[[int], Array]


def returned_columns(returned: Any, requests: Sequence[Request]) -> Columns | None:
    """The columns of a dict, a table or a 2-D array; None if it is none of those."""
    if (given := _by_name(returned)) is None:
        return None
    names, values = list(map(str, given)), list(given.values())

    def find(column: str | int) -> int | None:
        if isinstance(column, int):
            return column - 1 if 1 <= column <= len(names) else None
        if len(found := columns_called([column], [[name] for name in names])) > 1:
            raise InputError(f"{some([repr(names[i]) for i in found])} could all be meant by {column!r}.")
        return next(iter(found), None)

    return _collected(_Source(names, find, lambda index: _as_column(values[index], names[index])), requests)


def written_columns(path: Path, requests: Sequence[Request], default: str | int | None) -> Columns:
    """The columns of one file that these requests read. Those without an output take the `default` column.

    If there is none, they take all the numbers that stand on lines of their own.
    """
    plain = [request for request in requests if request.output is None and default is None]
    columns = Columns()
    for request in plain:
        columns[request.column_name(None)] = read_numbers(path)
        if request.x_name is not None:
            columns[request.column_name(request.x_name)] = np.empty(0)
    if not (named := [request for request in requests if request not in plain]):
        return columns
    first = default if named[0].output is None else named[0].output
    table = read_table(path, first)

    def read(index: int) -> Array:
        return table.column(index + 1) if (days := table.days(index + 1)) is None else days

    def find(column: str | int) -> int | None:
        # The default column is the simulator's own setting, so the table says what is wrong with it.
        return table.find(column) if table.has(column) or column == default else None

    source = _Source([table.name(index) for index in range(table.width)], find, read)
    return Columns(columns | _collected(source, named, default))


def _collected(source: _Source, requests: Sequence[Request], default: str | int | None = None) -> Columns:
    columns = Columns()
    for request in requests:
        wanted = default if request.output is None else request.output
        output = None if wanted is None else source.find(wanted)
        columns[request.column_name(request.output)] = np.empty(0) if output is None else source.read(output)
        if request.x_name is not None:
            x = source.find(request.x_name)
            values = np.empty(0) if x is None or x == output else source.read(x)
            columns.setdefault(request.column_name(request.x_name), values)
    room = MOST_KEPT - sum(map(len, columns.values()))
    for index, name in enumerate(source.names):
        if room > 0 and (key := requests[0].column_name(name)) not in columns:
            with suppress(InputError):
                columns[key] = source.read(index)
                room -= len(columns[key])
    return columns


def _by_name(returned: Any) -> dict[Any, Any] | None:
    if isinstance(returned, Mapping):
        # An xarray Dataset keeps its x among the coordinates.
        return dict(returned) | dict(getattr(returned, "coords", {}))
    if hasattr(returned, "columns"):
        index = getattr(returned, "index", None)
        named = {} if getattr(index, "name", None) in (None, *returned.columns) else {index.name: index}  # type: ignore[union-attr]
        return {name: returned[name] for name in returned.columns} | named
    if fields := getattr(getattr(returned, "dtype", None), "names", None):
        return {name: returned[name] for name in fields}
    if hasattr(returned, "_asdict"):
        return dict(returned._asdict())
    if isinstance(returned, np.ndarray) and returned.ndim == 2 and min(returned.shape) > 1:
        return {f"#{number}": column for number, column in enumerate(returned.T, 1)}
    return None


def _as_column(given: Iterable[Any], name: str) -> Array:
    with suppress(TypeError, ValueError):
        values = np.ma.asarray(given if np.ma.isMaskedArray(given) else np.asarray(given))
        if values.size == max(values.shape, default=1) and values.dtype.kind not in "cm":
            if values.dtype.kind in "MOU" and (days := as_days(values.ravel())) is not None:
                return days
            return np.array(np.ma.filled(values.astype(float), np.nan)).ravel()
    raise InputError(f"the output {name!r} is not one column of real numbers.")
