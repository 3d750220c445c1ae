"""Check training data, with errors that name the rows."""

from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some, warn
from pcksurrogate.space import Array, Domain

MAX_INPUTS = 50
# A calibration needs its surrogate only near the posterior, and so may have more.
MAX_PARAMETERS = 200
MAX_OUTPUTS = 20_000


def training_domain(bounds: Any, X: Array, columns: Any) -> Domain:
    """The domain of a fit: `bounds`, or else the range of X, with constant columns held fixed."""
    if bounds is None:
        names = [f"x{i}" for i in range(X.shape[1])] if columns is None else columns
        bounds = dict(zip(names, zip(X.min(axis=0), X.max(axis=0), strict=True), strict=True))
    domain = Domain.from_bounds(bounds)
    if X.shape[1] != len(domain.names):
        raise InputError(
            f"X has {X.shape[1]} columns, but the bounds name {len(domain.names)} inputs: {some(domain.names)}."
        )
    if columns is not None and set(columns) == set(domain.names) and tuple(columns) != domain.names:
        raise InputError(
            f"The columns of X are {some(list(columns))}, but the bounds are in the order "
            f"{some(domain.names)}. Pass X[list(bounds)]."
        )
    outside = domain.outside(X)
    for i in np.flatnonzero(outside.any(axis=0)):
        rows = some(np.flatnonzero(outside[:, i]).tolist())
        message = f"{domain.names[i]!r} lies outside its bounds in rows {rows} of X."
        reach = np.abs(domain.to_unit(X) - 0.5).max()
        if i not in domain.free or reach > 1:
            raise InputError(f"{message} Widen the bounds, or check the order and units of the columns.")
        warn(f"{message} They are used, but check the bounds.")
    constant = np.ptp(X, axis=0) == 0
    limits = [np.where(constant, X[0], bound) for bound in (domain.low, domain.high)]
    domain = Domain.from_bounds(Domain(domain.names, limits[0], limits[1], domain.log).as_dict())
    require_few_inputs(domain)
    return domain


def require_few_inputs(domain: Domain) -> None:
    """Refuse more inputs than Kriging can learn."""
    if domain.dimension > MAX_INPUTS:
        raise InputError(
            f"There are {domain.dimension} inputs, and the limit is {MAX_INPUTS}. Fix the least important ones."
        )


def require_few_parameters(domain: Domain) -> None:
    if domain.dimension > MAX_PARAMETERS:
        raise InputError(
            f"There are {domain.dimension} free parameters, and the limit is {MAX_PARAMETERS}. Fix the least "
            "important ones."
        )


def require_few_outputs(count: int) -> None:
    if count > MAX_OUTPUTS:
        raise InputError(
            f"There are {count} outputs, and the limit is {MAX_OUTPUTS}. Keep only those you compare."
        )


def without_repeats(X: Array, outputs: Array) -> tuple[Array, Array, bool]:
    """Drop exact repeats of a row, and say whether some point still has two different outputs."""
    require_few_outputs(outputs.shape[1])
    if len(np.unique(X, axis=0)) == len(X):
        return X, outputs, False
    rows = np.sort(np.unique(np.hstack([X, outputs]), axis=0, return_index=True)[1])
    return X[rows], outputs[rows], len(np.unique(X, axis=0)) < len(rows)


def output_scale(outputs: Array) -> Array:
    """Each output's spread, so that outputs in different units count equally; 1 for a constant."""
    span = np.ptp(outputs, axis=0)
    safe = np.where(span > 0, span, 1.0)
    spread = np.std((outputs - outputs[0]) / safe, axis=0) * safe
    # What varies only in its last digits is rounding, and must not weigh as much as a signal.
    return np.where(span > 0, np.maximum(spread, 1e-9 * np.abs(outputs[0])), 1.0)
