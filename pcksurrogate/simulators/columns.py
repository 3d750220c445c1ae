"""Name the columns of what a function returned, or a program wrote."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators.request import INDEX, Columns, Request
from pcksurrogate.tables import (
    Column,
    Table,
    as_column,
    columns_called,
    folded,
    index_of,
    read_named_number,
    read_numbers,
    read_program_table,
    without_unit,
)

# A call's other columns are kept too, for data that may be added later, while it has no more numbers than this.
MOST_KEPT = 20_000


@dataclass(frozen=True)
class _Source:
    """The columns' `names`, the index of one that a user asks for or None, and the column at an index.

    `read` is told whether the column is only a possible key, and so must not be refused.
    """

    names: Sequence[str]
    find: Callable[[str | int], int | None]
    read: Callable[[int, bool], Column]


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

    def read(index: int, _is_optional: bool) -> Column:
        try:
            return as_column(values[index], names[index], _day_first(requests))
        except InputError as error:
            raise InputError(f"the output {names[index]!r} {error}.") from None

    columns = _collected(_Source(names, find, read), requests)
    for request in requests:
        place = None if request.output is None else find(request.output)
        if place is not None and request.has_meaning and (index := index_of(values[place])) is not None:
            columns[request.column_name(request.output) + INDEX] = index
    return columns


def labelled_columns(returned: Any, values: np.ndarray, requests: Sequence[Request]) -> Columns | None:
    """A Series or a quantity as columns, if it has labels or a unit that may matter. `values` are its numbers."""
    if not any(request.has_meaning for request in requests) or isinstance(returned, np.ndarray | list):
        return None
    heading, index = as_column(returned).heading, index_of(returned)
    if index is None and not heading.unit:
        return None
    columns = Columns({"": Column(values.ravel(), heading)} | ({} if index is None else {INDEX: index}))
    for request in requests:
        if request.x_name is not None:
            is_x = index is not None and columns_called([str(request.x_name)], [[index.heading.name]])
            columns[request.column_name(request.x_name)] = index if index is not None and is_x else Column()
    return columns


def written_columns(path: Path, requests: Sequence[Request], default: str | int | None) -> Columns:
    """The columns of one file that these requests read. Those without an output take the `default` column.

    If there is none, they take all the numbers that stand on lines of their own.
    """
    plain = [request for request in requests if request.output is None and default is None]
    columns = Columns()
    for request in plain:
        columns[request.column_name(None)] = Column(read_numbers(path))
        if request.x_name is not None:
            columns[request.column_name(request.x_name)] = Column()
    if not (named := [request for request in requests if request not in plain]):
        return columns
    first = default if named[0].output is None else named[0].output
    assert first is not None
    try:
        table = read_program_table(path, [first, *filter(None, [named[0].x_name])])
        columns |= _collected(_source(table, named, default), named, default)
    except InputError:
        if not isinstance(named[0].output, str) or read_named_number(path, named[0].output) is None:
            raise
    for request in named:
        if isinstance(request.output, str) and not len(columns.get(request.column_name(request.output), ())):
            columns[request.column_name(request.output)] = read_named_number(path, request.output) or Column()
            columns.setdefault(request.column_name(request.x_name or request.output), Column())
    return columns


def _source(table: Table, requests: Sequence[Request], default: str | int | None) -> _Source:
    outputs = [default if request.output is None else request.output for request in requests]
    measured = {table.find(output) for output in outputs if output is not None and table.has(output)}

    def read(index: int, is_optional: bool) -> Column:
        column = (table.as_key if is_optional else table.read)(index + 1, _day_first(requests))
        # The table itself says in which row an output is no number.
        return Column(table.column(index + 1)) if index in measured and column.kind == "label" else column

    def find(column: str | int) -> int | None:
        # The default column is the simulator's own setting, so the table says what is wrong with it.
        return table.find(column) if table.has(column) or column == default else None

    return _Source([table.name(index) for index in range(table.width)], find, read)


def _collected(source: _Source, requests: Sequence[Request], default: str | int | None = None) -> Columns:
    columns = Columns()
    for request in requests:
        wanted = default if request.output is None else request.output
        output = None if wanted is None else source.find(wanted)
        columns[request.column_name(request.output)] = (
            Column() if output is None else source.read(output, False)
        )
        for name in [*filter(None, [request.x_name]), *request.where]:
            if (key := request.column_name(name)) not in columns:
                index, is_optional = source.find(name), name in request.where or not request.interpolate
                columns[key] = Column() if index in (None, output) else source.read(index, is_optional)  # type: ignore[arg-type]
    keys = {folded(without_unit(column.heading.name)) for request in requests for column in request.keys}
    room = MOST_KEPT - sum(map(len, columns.values()))
    for index, name in enumerate(source.names):
        # The first few columns of a long table are those that say which row is which.
        is_key = folded(without_unit(name)) in keys or index < 3
        if (room > 0 or is_key) and (key := requests[0].column_name(name)) not in columns:
            with suppress(InputError):
                column = source.read(index, True)
                if room > 0 or folded(without_unit(name)) in keys or _repeats(column):
                    columns[key] = column
                    room -= len(column)
    return columns


def _repeats(column: Column) -> bool:
    return 2 * len(np.unique(column.values)) <= len(column)


def _day_first(requests: Sequence[Request]) -> bool | None:
    return next((request.day_first for request in requests if request.day_first is not None), None)


def _by_name(returned: Any) -> dict[Any, Any] | None:
    if isinstance(returned, Mapping):
        # An xarray Dataset keeps its x among the coordinates.
        return dict(returned) | dict(getattr(returned, "coords", {}))
    if hasattr(returned, "columns"):
        index = getattr(returned, "index", None)
        levels = [
            name for name in getattr(index, "names", ()) if name is not None and name not in returned.columns
        ]
        return {name: returned[name] for name in returned.columns} | {
            name: index.get_level_values(name)  # type: ignore[union-attr]
            for name in levels
        }
    if fields := getattr(getattr(returned, "dtype", None), "names", None):
        return {name: returned[name] for name in fields}
    if hasattr(returned, "_asdict"):
        return dict(returned._asdict())
    if isinstance(returned, np.ndarray) and returned.ndim == 2 and min(returned.shape) > 1:
        return {f"#{number}": column for number, column in enumerate(returned.T, 1)}
    return None
