"""Runs as an xarray Dataset, and back."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pcksurrogate._support import stamp
from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators.call import Run, call
from pcksurrogate.space import Array, Domain, require_finite

RUNS_VERSION = 1


@dataclass(frozen=True)
class PrintedRuns:
    """Runs that were made elsewhere, as read from the table at `place`. One is repeated before any is believed."""

    place: str
    x: Array
    y: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.x, self.y))


def stack_outputs(runs: Sequence[Run], outputs: int | None) -> Array:
    """The (n, m) outputs, with NaN for a failed run. `outputs` is m, or None while no run has shown it."""
    values = np.full((len(runs), outputs or 1), np.nan)
    for row, run in zip(values, runs, strict=True):
        if not run.failed:
            row[:] = run.output
    return values


def to_dataset(runs: Sequence[Run], names: Sequence[str], outputs: int | None) -> xr.Dataset:
    """One entry along ``run`` for each call. The outputs of a failed run are NaN."""
    return xr.Dataset(
        {
            "x": (("run", "parameter"), np.reshape([run.x for run in runs], (len(runs), len(names)))),
            "y": (("run", "output"), stack_outputs(runs, outputs)),
            "failed": ("run", np.array([run.failed for run in runs], dtype=bool)),
            "message": ("run", np.array([run.message for run in runs], dtype=object)),
            "seconds": ("run", np.array([run.seconds for run in runs], dtype=float)),
        },
        coords={"run": np.arange(len(runs)), "parameter": list(names)},
        attrs=stamp("runs", RUNS_VERSION),
    )


def from_user(previous: Any, domain: Domain, labels: Sequence[Any] | None = None) -> list[Run]:
    """Read runs given as such a Dataset, as a result that holds one, or as a pair (X, y)."""
    previous = getattr(previous, "runs", previous)
    if previous is None:
        return []
    if isinstance(previous, xr.Dataset) and {"x", "y", "message", "seconds"} <= set(previous):
        names = previous["parameter"].to_numpy().tolist()
        if set(names) != set(domain.names):
            raise InputError(
                f"The previous runs are for {some(names)}, but the bounds name {some(domain.names)}."
            )
        ordered = previous.sel(parameter=list(domain.names))
        columns = (ordered[name].to_numpy() for name in ("x", "y", "message", "seconds"))
        return [
            Run(x.copy(), None if message else y.copy(), str(message), float(seconds))
            for x, y, message, seconds in zip(*columns, strict=True)
        ]
    try:
        X, y = previous
        if set(getattr(X, "columns", ())) == set(domain.names):
            X = X[list(domain.names)]
        if labels is not None and set(getattr(y, "columns", ())) == set(labels):
            y = y[list(labels)]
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
    return [call(lambda _, output=output: output, x) for x, output in zip(X, y, strict=True)]  # type: ignore[misc]


def describe_failures(runs: Sequence[Run], names: Sequence[str]) -> str:
    """How many runs failed, where, and with what message; empty if none did."""
    failed = [run for run in runs if run.failed]
    if not failed:
        return ""
    points = np.array([run.x for run in failed])
    where = ", ".join(
        f"{name} from {low:.4g} to {high:.4g}"
        for name, low, high in zip(names, points.min(0), points.max(0), strict=True)
    )
    message = Counter(run.message for run in failed).most_common(1)[0][0]
    return (
        f"{len(failed)} of {len(runs)} simulator runs failed, with {where}. The commonest message: {message}"
    )
