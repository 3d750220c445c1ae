"""Outputs that the user hands in for a call. They are checked before anything is changed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators.call import Call, Run, RunFailed, as_run, read_outputs
from pcksurrogate.simulators.causes import Cause
from pcksurrogate.simulators.conditions import Part, add_part
from pcksurrogate.simulators.log import RunLog
from pcksurrogate.simulators.matching import match
from pcksurrogate.simulators.request import Columns, Request, Unmatched
from pcksurrogate.space import Array
from pcksurrogate.tables import Column

TOLD_AS_FAILED = "was told as failed"


def read_told(log: RunLog, number: Any, outputs: Any) -> Run:
    """The outcome of the call with this id. None, or nothing but NaN, is a failure.

    It refuses an unknown id, outputs that cannot go with the data, and outputs that differ from those told before.
    """
    known = call_with_id(log, number)
    outcome = _outcome(log, number, known.x, outputs)
    if isinstance(known, Run) and not are_same(known, outcome):
        before = "as failed" if known.failed else "with other outputs"
        cure = "set retry_failed, or --retry-failed, to forget failures" if known.failed else "leave it out"
        raise InputError(f"Call {number} has been told already, {before}. Check its id, or {cure}.")
    return outcome


def call_with_id(log: RunLog, number: Any) -> Call | Run:
    """The call if it is unfinished, and otherwise its outcome."""
    known = None
    if hasattr(number, "__index__") and not isinstance(number, bool):
        known = log.unfinished.get(number) or log.outcomes.get(number)
    if known is None:
        pending = some([call.id for call in log.pending]) or "none"
        raise InputError(
            f"No call has the id {number!r}. Give the id that came with it. Pending are: {pending}."
        )
    return known


def columns_giving(answers: Sequence[tuple[Request, Array]]) -> Array | Columns:
    """The outputs of a call in which each of these requests finds these values."""
    parts: list[Part] = []
    start, values = 0, np.concatenate([own for _, own in answers])
    for request, own in answers:
        add_part(parts, Part(request, np.arange(start, start := start + len(own))))
    columns, shared = Columns(), [part for part in parts if _can_share_a_table(part.request)]
    for part in parts:
        request, own = part.request, values[part.places]
        name = request.column_name(request.output)
        if not _can_share_a_table(request):
            columns[request.told_name] = Column(own)
        elif request.x_name is None or request.x is None:
            columns[name] = Column(own)
        else:
            # Requests at different places share one table, with a row for each place.
            x_name, known = request.column_name(request.x_name), np.isfinite(request.x)
            places = [p.request.x for p in shared if p.request.column_name(p.request.x_name) == x_name]
            if all(np.array_equal(x, request.x, equal_nan=True) for x in places if x is not None):
                columns |= {name: Column(own), x_name: Column(request.x)}
                continue
            every = np.concatenate([x for x in places if x is not None])
            columns[x_name] = Column(grid := np.unique(every[np.isfinite(every)]))
            column = columns.setdefault(name, Column(np.full(len(grid), np.nan)))
            column.values[np.searchsorted(grid, request.x[known])] = own[known]
    for part in shared:
        request, own = part.request, values[part.places]
        needed = slice(None) if request.x is None else np.isfinite(request.x)
        try:
            found = match(request, columns).values[needed]
        except Unmatched:
            found = np.array(np.inf)
        if not np.allclose(found, own[needed], rtol=1e-5, atol=0, equal_nan=True):
            raise InputError(
                f"It has two values for one output at one place, for {part.request.key}. Make them equal, or give "
                "each table an output or a set of its own."
            )
    return columns[""].values if list(columns) == [""] else columns


def _can_share_a_table(request: Request) -> bool:
    """Whether a bare x says which of the simulator's rows each of its values is."""
    x = None if request.x is None else request.x[np.isfinite(request.x)]
    has_keys = x is not None and bool(request.keys) and len(np.unique(x)) < len(x)
    return not (request.where or has_keys or request.x_heading.kind == "label")


def _outcome(log: RunLog, number: int, x: Array, outputs: Any) -> Run:
    expected = log.expected
    if outputs is None:
        return Run(x, None, TOLD_AS_FAILED)
    # A table of outputs that is told by hand has no place for derivatives.
    inputs = len(x) if expected.jacobian and isinstance(outputs, tuple) else 0
    try:
        run = as_run(x, read_outputs(outputs, [*expected.requests, *expected.forecasts], inputs))
    except RunFailed as error:
        raise InputError(f"For call {number}, the simulator {error}. Tell None if it failed.") from None
    except ValueError as error:
        raise InputError(f"The outputs of call {number} must be numbers ({error}).") from None
    if run.output is None or np.isnan(run.output).all():
        return Run(x, None, TOLD_AS_FAILED)
    matched = log.conditions.matched(run)
    if log.conditions.is_plain([run]) and log.conditions.point_of(x) is not None:
        # NaN among them must not hide that there are too few or too many.
        matched = expected.sized(Run(x, np.ones(run.output.size)))
    if matched.failed and matched.cause in (Cause.MISMATCH, Cause.WRONG_LENGTH):
        raise InputError(
            f"For call {number}, the simulator {matched.message.rstrip('.')}. Correct the outputs, "
            "or tell that it failed."
        )
    return log.conditions.judged(run)


def are_same(first: Run, second: Run) -> bool:
    if first.output is None or second.output is None:
        return first.failed and second.failed
    return np.array_equal(first.output.ravel(), second.output.ravel(), equal_nan=True)
