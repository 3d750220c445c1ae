"""Runs as an xarray Dataset, and back."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pcksurrogate._support import stamp
from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators.call import Run, run_once
from pcksurrogate.simulators.causes import Cause, cause_in_old_file
from pcksurrogate.simulators.layout import layout_as_json, layout_from_json
from pcksurrogate.space import Array, Domain, require_finite
from pcksurrogate.tables import index_of

# Version 2 added each run's purpose and cause of failure, and its calls where they differ from it.
# Version 3 added each output's heading to the layout of a call.
RUNS_VERSION = 3


@dataclass(frozen=True)
class Previous:
    """Runs that the user brings, from `place`.

    `calls` have their conditions and raw outputs, and so can be matched to any data. `matched` runs have only
    the outputs that go with the data. Those that were `printed` may have lost digits.
    """

    calls: Sequence[Run] = ()
    matched: Sequence[Run] = ()
    place: str = "previous"
    printed: bool = False

    def without_empty_rows(self) -> "Previous":
        """In a table, a row without any output is a run that has not ended, rather than one that has failed."""
        if not self.printed:
            return self
        return replace(
            self,
            matched=[run for run in self.matched if run.output is None or not np.isnan(run.output).all()],
        )


def stack_outputs(runs: Sequence[Run], outputs: int | None) -> Array:
    """The (n, m) outputs, with NaN for a failed run. `outputs` is m, or None while no run has shown it."""
    values = np.full((len(runs), outputs or 1), np.nan)
    for row, run in zip(values, runs, strict=True):
        if not run.failed:
            row[:] = run.output
    return values


def to_dataset(
    runs: Sequence[Run],
    names: Sequence[str],
    outputs: int | None,
    calls: Sequence[Sequence[Run]] | None = None,
) -> xr.Dataset:
    """One entry along ``run`` for each run, with the `calls` of each if given. A failed run's outputs are NaN."""
    variables: dict[str, Any] = {
        "x": (("run", "parameter"), np.reshape([run.x for run in runs], (len(runs), len(names)))),
        "y": (("run", "output"), stack_outputs(runs, outputs)),
        "failed": ("run", np.array([run.failed for run in runs], dtype=bool)),
        "message": ("run", np.array([run.message for run in runs], dtype=object)),
        "cause": ("run", np.array([run.cause.value if run.failed else "" for run in runs], dtype=object)),
        "seconds": ("run", np.array([run.seconds for run in runs], dtype=float)),
        "purpose": ("run", np.array([run.purpose for run in runs], dtype=object)),
    }
    return xr.Dataset(
        variables if calls is None else variables | _call_variables(calls, len(names)),
        coords={"run": np.arange(len(runs)), "parameter": list(names)},
        attrs=stamp("runs", RUNS_VERSION),
    )


def from_user(previous: Any, domain: Domain, labels: Sequence[str] | None = None) -> Previous:
    """Read runs given as such a Dataset, as a result that holds one, or as a pair (X, y)."""
    previous = getattr(previous, "runs", previous)
    if previous is None or isinstance(previous, Previous):
        return previous or Previous()
    if isinstance(previous, xr.Dataset) and {"x", "y", "message", "seconds"} <= set(previous):
        names = previous["parameter"].to_numpy().tolist()
        if set(names) != set(domain.names):
            raise InputError(
                f"The previous runs are for {some(names)}, but the bounds name {some(domain.names)}."
            )
        return _from_dataset(previous.sel(parameter=list(domain.names)))
    try:
        X, y = previous
        if set(getattr(X, "columns", ())) == set(domain.names):
            X = X[list(domain.names)]
        own = index_of(y.iloc[0]) if labels and hasattr(y, "columns") else None
        if labels and own and sorted(texts := own.texts()) == sorted(set(labels)) == sorted(labels):
            y = y.iloc[:, [texts.index(label) for label in labels]]
        X, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            "previous must be an earlier result, its .runs, or a pair of arrays (X, y)."
        ) from None
    if X.ndim != 2 or X.shape[1] != len(domain.names) or y.shape[:1] != X.shape[:1]:
        raise InputError(
            f"The previous runs need X shaped (n, {len(domain.names)}) and n outputs; got {X.shape} and {y.shape}."
        )
    require_finite("The previous X", X)
    runs = [run_once(lambda _, output=output: output, x) for x, output in zip(X, y, strict=True)]  # type: ignore[misc]
    return Previous(matched=runs, printed=True)


def describe_failures(runs: Sequence[Run], names: Sequence[str], except_for: Cause | None = None) -> str:
    """How many runs failed, where, and with what message; empty if none did."""
    failed = [run for run in runs if run.failed and run.cause is not except_for]
    if not failed:
        return ""
    points = np.array([run.x for run in failed])
    where = ", ".join(
        f"{name} from {low:.4g} to {high:.4g}" if high > low else f"{name} = {low:.4g}"
        for name, low, high in zip(names, points.min(0), points.max(0), strict=True)
    )
    message = Counter(run.message for run in failed).most_common(1)[0][0]
    return (
        f"{len(failed)} of {len(runs)} simulator runs failed, with {where}. The commonest message: {message}"
    )


def _call_variables(calls: Sequence[Sequence[Run]], inputs: int) -> dict[str, Any]:
    """A run that came already matched to the data has no calls, and its entries stay empty."""
    shape = len(calls), max(map(len, calls), default=0)
    longest = max(
        (call.output.size for parts in calls for call in parts if call.output is not None), default=0
    )
    x, y = np.full((*shape, inputs), np.nan), np.full((*shape, longest), np.nan)
    details = np.full(shape, "", dtype=object)
    for row, parts in enumerate(calls):
        for column, made in enumerate(parts):
            size = None if made.output is None else made.output.size
            x[row, column], y[row, column, : size or 0] = made.x, made.output
            details[row, column] = json.dumps(
                {"size": size, "layout": layout_as_json(made.layout)}
                | {"message": made.message, "cause": made.cause, "seconds": made.seconds}
            )
    return {
        "call_x": (("run", "call", "parameter"), x),
        "call_y": (("run", "call", "value"), y),
        "call_details": (("run", "call"), details),
    }


def _from_dataset(dataset: xr.Dataset) -> Previous:
    data = {str(name): values.to_numpy() for name, values in dataset.items()}
    calls: list[Run] = []
    matched = []
    for row, message in enumerate(map(str, data["message"])):
        run = Run(
            data["x"][row].copy(),
            None if message else data["y"][row].copy(),
            message,
            float(data["seconds"][row]),
            cause=Cause(data["cause"][row] or Cause.OTHER) if "cause" in data else cause_in_old_file(message),
            purpose=str(data["purpose"][row]) if "purpose" in data else "",
        )
        if "call_details" in data and any(data["call_details"][row]):
            calls += _calls_of(run, *(data[f"call_{name}"][row] for name in ("x", "y", "details")))
        elif "call_details" in data or "purpose" not in data:
            matched.append(run)
        else:
            calls.append(run)
    return Previous(calls, matched)


def _calls_of(run: Run, points: Array, outputs: Array, details: Sequence[str]) -> Iterator[Run]:
    for x, y, entry in zip(points, outputs, map(json.loads, details), strict=True):
        yield Run(
            x.copy(),
            None if entry["size"] is None else y[: entry["size"]].copy(),
            entry["message"],
            entry["seconds"],
            cause=Cause(entry["cause"]),
            layout=layout_from_json(entry["layout"]),
            purpose=run.purpose,
        )
