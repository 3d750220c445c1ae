"""Read the table that `pck tell` is given: a call's id, and then its outputs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators import Request, Run, RunLog, are_same, call_with_id, columns_giving, read_told
from pcksurrogate.space import Array
from pcksurrogate.tables import Table, read_table

ID = "id"
# A parameter that is repeated beside the outputs may have been rounded by this share of its range.
ROUNDING = 1e-3


def read_outcomes(path: Path, log: RunLog) -> tuple[dict[int, Run], list[str]]:
    """The outcome of each call in the table that has ended, and notes on its rows. It changes nothing."""
    table = read_table(path, ID)
    if table.labels[0] and ID not in map(str.casefold, table.labels[0]):
        raise InputError(
            f"The first column of {table.place} must be called {ID}, and hold the calls' ids. It is called "
            f"{table.name(0)!r}."
        )
    first = 1 + _count_parameters(table, log.domain.names)
    values = np.column_stack(
        [table.column(index + 1, may_be_empty=True, finite=False) for index in range(table.width)]
    )
    outcomes: dict[int, Run] = {}
    empty = []
    for row, own in zip(table.rows, values, strict=True):
        try:
            if not re.fullmatch(r"\d{1,15}\.0", str(own[0])):
                raise InputError(f"{row.cell(0)!r} is no call's id. Start each row with the id of its call.")
            x = call_with_id(log, number := int(own[0])).x
            _require_same_point(log, number, x, own[1:first])
            if not any(row.cells[first:]):
                if number in log.unfinished:
                    empty.append(number)
                continue
            outcome = read_told(log, number, _outputs(log, x, own[first : len(row.cells)]))
            if outcome.failed:
                _require_stated_failure(row.cells[first:], own[first:])
            if not are_same(outcomes.setdefault(number, outcome), outcome):
                raise InputError(f"Call {number} stands further up with other outputs. Keep one of the rows.")
        except InputError as error:
            raise InputError(f"{table.place}, row {row.number}: {error}") from None
    notes = list(table.notes)
    if empty := [number for number in empty if number not in outcomes]:
        notes.append(
            f"The rows for {some(empty)} are empty, so those calls stay pending. Write NaN for a failure."
        )
    return outcomes, notes


def _count_parameters(table: Table, names: Sequence[str]) -> int:
    """The outputs may have been added to a copy of the pending calls, which has the parameters after the id."""
    headings = [table.name(index) for index in range(1, table.width)]
    return len(names) if headings[: len(names)] == list(names) else 0


def _require_same_point(log: RunLog, number: int, x: Array, repeated: Array) -> None:
    slack = ROUNDING * np.maximum(np.abs(x), log.domain.high - log.domain.low)
    if len(repeated) and np.any(np.abs(repeated - x) > slack):
        raise InputError(
            f"Call {number} is at {log.domain.describe(x)}, but this row has {log.domain.describe(repeated)}. "
            "Check that the table belongs to this output folder, and that its rows were not mixed up."
        )


def _require_stated_failure(cells: Sequence[str], values: Array) -> None:
    """A cell that is only empty may have been forgotten, or cut off."""
    if not all(cells) and all(np.isfinite(value) for cell, value in zip(cells, values, strict=False) if cell):
        raise InputError("Some of its outputs are empty. Fill them in, or write NaN there if the run failed.")


def _outputs(log: RunLog, x: Array, values: Array) -> object:
    """What the simulator gave, from a value for each data row and forecast, or for those that this call serves."""
    if np.isnan(values).all():
        return None
    every = [*log.expected.requests, *log.expected.forecasts]
    own = log.conditions.requests_at(x)
    if open_ended := [request.key for request in log.expected.forecasts if request.x is None]:
        raise InputError(f"A table cannot say where {open_ended[0]} lies. Give it at, in the study file.")
    for requests in (every, own):
        sizes = [_size(request) for request in requests]
        if len(values) == sum(sizes):
            pieces = zip(requests, np.split(values, np.cumsum(sizes)), strict=False)
            return columns_giving([(request, piece) for request, piece in pieces if request in own])
    wanted = "each data row"
    if log.expected.forecasts:
        wanted += ", and then for each at of the forecasts and candidates"
    raise InputError(
        f"It has {len(values)} outputs, where {sum(map(_size, every))} are needed: one for {wanted}. If the run "
        "failed, write only NaN after its id."
    )


def _size(request: Request) -> int:
    return request.size or np.size(request.x)  # type: ignore[arg-type]
