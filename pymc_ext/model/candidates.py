"""Measurements that could be made next, with the errors that they would have."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators import Request
from pcksurrogate.space import Array, Domain
from pymc_ext.model.entries import CandidateEntry, read_numbers, read_predictions
from pymc_ext.model.observations import Observations

# Each row is judged on its own, so their number bounds the time.
MOST_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Candidate:
    """`sigma` has one sd, or one for each row, on the scale of the `transform`. Or it names an inferred one."""

    request: Request
    sigma: Array | str
    transform: str | None


def read_candidates(
    entries: Any,
    domain: Domain,
    data: Observations | None,
    forecasts: Collection[str],
    key: str = "candidates",
) -> dict[str, Candidate]:
    """The candidates by their names."""
    found = {}
    requests = data.requests if data else ()
    for name, (place, entry, request) in read_predictions(
        CandidateEntry, entries, domain, requests, key
    ).items():
        if request.x is not None and len(request.x) > MOST_ROWS:
            raise InputError(
                f"{place}.at has {len(request.x)} values, and the limit is {MOST_ROWS}. Give fewer."
            )
        if entry.sigma is None:
            found[name] = _like_data(request, entry.transform, data, place)
        else:
            found[name] = Candidate(request, _sigma(entry.sigma, request, f"{place}.sigma"), entry.transform)
    if found and (both := [name for name in forecasts if name in domain.free_names]):
        raise InputError(
            f"{some(both)} is the name of a forecast and of a parameter, so the table of candidates could not tell "
            "them apart. Give the forecast another name."
        )
    return found


def _sigma(given: Any, request: Request, key: str) -> Array:
    column = read_numbers(key, given)
    if column.sides is not None or not np.all((column.values > 0) & np.isfinite(column.values)):
        raise InputError(f"{key} must be positive and finite, but is {some(column.texts())}.")
    if len(column) not in (1, 1 if request.x is None else len(request.x)):
        raise InputError(f"{key} has {len(column)} values. Give one, or one for each value of at.")
    return column.values


def _like_data(request: Request, stated: str | None, data: Observations | None, place: str) -> Candidate:
    """With the errors of the data of the same output, if those are all alike, independent and normal."""
    own = request.output, request.file
    alike = [
        part for part in (data.series if data else ()) if (part.request.output, part.request.file) == own
    ]
    errors = {
        (sigma, part.transform, part.correlated or part.robust)
        for part in alike
        for sigma in ([part.sigma_name] if part.sigma is None else part.sigma[part.present].tolist())
    }
    if len(errors) == 1:
        ((sigma, transform, is_other_kind),) = errors
        if not is_other_kind and stated in (None, transform):
            return Candidate(request, sigma if isinstance(sigma, str) else np.array([sigma]), transform)
    raise InputError(
        f"{place}.sigma is missing. Give the standard deviation that its errors would have. It may be left out only if "
        "the data of the same output have one sigma on the same scale, and errors that are independent and normal."
    )
