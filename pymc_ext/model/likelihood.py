"""The one likelihood of `calibrate`, studies and desorption spectra."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from pcksurrogate.space import Array
from pymc_ext.model.censoring import (
    DEGREES_OF_FREEDOM,
    add_censored,
    hidden_errors,
    log_cdf,
    quantile_residuals,
)
from pymc_ext.model.observations import HIDDEN, OBSERVATION, Observations
from pymc_ext.model.priors import as_data, log_uniform
from pymc_ext.model.series import Series

DATA = "y"
# Just below 1, so that errors have a finite size, and two points at one place may still differ.
MOST_CORRELATION = 0.999


class _Conditional(NamedTuple):
    """Each present datum's `mean` and scale given the one before it, and the share of that one's error that it carries.

    `sides` mark the limits that contribute their probability. Those with a hidden error have a `log_weight` instead.
    """

    mean: Any
    sigma: Any
    carried: Any
    sides: Array
    log_weight: Any = None


def add_likelihood(
    outputs: Any, data: Observations, taken: Collection[str] = (), variance: Any = None
) -> None:
    """Add the errors' variables and the observed ones to the model in context.

    `outputs` are on the scale of the errors, and may have a `variance` of their own. `taken` names are avoided.
    """
    noise = {name: variable for part in data.series for name, variable in _noise_variables(part).items()}
    if outputs.ndim and outputs.type.shape[-1] != 1 and len(data.values) > len(data.present):
        outputs, variance = outputs[data.present], None if variance is None else variance[data.present]
    if data.has_hidden_errors:
        noise[HIDDEN] = pm.Normal(HIDDEN, shape=int(_hidden(data).sum()))
    mean, sigma, _, sides, log_weight = _conditional(data, outputs, noise, pt, as_data)
    if log_weight is not None:
        pm.Potential(f"{HIDDEN}_weight", log_weight.sum())
    sigma = sigma if variance is None else pt.sqrt(sigma**2 + variance)
    observed = data.scaled(data.values)[data.present]
    for (name, dimension), rows, first in _variables(data, taken):
        where = data.present[rows] if first.variable is None else first.caption.x
        pm.modelcontext(None).add_coord(dimension, where)
        mu, sd = (
            value[rows] if value.ndim and len(rows) < len(observed) else value for value in (mean, sigma)
        )
        options = {"mu": mu, "sigma": sd, "observed": as_data(observed[rows]), "dims": dimension}
        if sides[rows].any():
            add_censored(name, sides=as_data(sides[rows]), robust=first.robust, **options)
        elif first.robust:
            pm.StudentT(name, nu=as_data(DEGREES_OF_FREEDOM), **options)
        else:
            pm.Normal(name, **options)


def pointwise(
    data: Observations,
    outputs: Array,
    noise: Mapping[str, Array],
    taken: Collection[str],
    rng: np.random.Generator,
) -> dict[str, tuple[Array, Array, Array]]:
    """For each observed variable, on the data's own scale: its (k,) data, (n, k) log-likelihoods and replicates.

    The (n, m) `outputs` are on the scale of the errors, and `noise` has n draws of each of its variables. With
    correlated errors, a log-likelihood is that of a datum given the one before it.
    """
    curves, observed = outputs[:, data.present].T, data.scaled(data.values)[data.present, None]
    noise = {name: own.T for name, own in noise.items()}
    given = _conditional(data, curves, noise, _WithDraws, lambda v: np.asarray(v)[..., None])
    mean, sigma, carried = given[:3]
    errors, logs = np.empty((2, *curves.shape))
    for _, rows, first in (variables := _variables(data, taken)):
        kind, scale = _kind(first), np.broadcast_to(sigma, curves.shape)[rows]
        scores, sides = (observed[rows] - mean[rows]) / scale, given.sides[rows, None]
        logs[rows] = kind.logpdf(scores) - np.log(scale)
        if sides.any():
            logs[rows] = np.where(sides, log_cdf(-sides * scores, first.robust, np), logs[rows])
        errors[rows] = scale * kind.rvs(size=scale.shape, random_state=rng)
    logs += 0 if given.log_weight is None else given.log_weight
    for row in range(1, len(errors) if np.ndim(carried) else 0):
        errors[row] += carried[row] * errors[row - 1]
    replicates = np.array(outputs)
    replicates[:, data.present] += errors.T
    replicates = data.unscaled(replicates)
    parts = data.values[data.present], logs.T + data.log_slopes(), replicates[:, data.present]
    return {name: (parts[0][rows], parts[1][:, rows], parts[2][:, rows]) for (name, _), rows, _ in variables}


def innovations(data: Observations, outputs: Array, noise: Mapping[str, float]) -> list[Array]:
    """For each series, the part of each error that its neighbour does not explain, in sds.

    They are standard normal if the error model is right, even where it has heavy tails. `outputs` are on
    the scale of the errors, and `noise` has a value for each of its variables.
    """
    mean, sigma, *_ = _conditional(data, outputs[data.present], noise, np, np.asarray)
    scores, owners = (data.scaled(data.values)[data.present] - mean) / sigma, _owners(data)
    parts = [
        quantile_residuals(scores[owners == i], series.censored, _kind(series))
        if series.censored.any()
        else scores[owners == i]
        for i, series in enumerate(data.series)
    ]
    return [
        np.sign(part) * stats.norm.isf(stats.t.sf(np.abs(part), DEGREES_OF_FREEDOM) + 1e-300)
        if series.robust
        else part
        for part, series in zip(parts, data.series, strict=True)
    ]


def error_sizes(series: Series, noise: Mapping[str, Any]) -> Any:
    """The scale of a present datum's whole error, as against its innovation's."""
    sigma = noise[series.sigma_name] if series.sigma is None else series.sigma[series.present]  # type: ignore[index]
    if series.memory_name is None or series.along is not None:
        return sigma
    return sigma / np.sqrt(1 - noise[series.memory_name] ** 2)


def _noise_variables(series: Series) -> dict[str, Any]:
    variables = {}
    if name := series.sigma_name:
        variables[name] = log_uniform(name, *series.sigma_bounds())
    if (name := series.memory_name) and series.along is None:
        variables[name] = pm.Uniform(name, as_data(0), as_data(MOST_CORRELATION))
    elif name:
        # Errors that reach beyond a quarter of the curve could not be told from the curve's own features.
        span = np.ptp(series.along)  # type: ignore[arg-type]
        variables[name] = log_uniform(name, 0.1 * span / len(series.values), span / 4)
    return variables


def _conditional(
    data: Observations, outputs: Any, noise: Mapping[str, Any], library: Any, number: Callable[[Any], Any]
) -> _Conditional:
    """The `library` is NumPy or PyTensor's. If `noise` lacks the hidden errors, none is carried to or from a limit."""
    owners, given = _owners(data), np.nan_to_num(data.sigma[data.present], nan=1.0)
    sigmas = [noise[part.sigma_name] if part.sigma_name else 1.0 for part in data.series]
    if not any(part.sigma_name for part in data.series):
        # One number spares the density a logarithm for each observation.
        sigma = number(given if np.ptp(given) else given[0])
    else:
        sigma = sigmas[0] if len(sigmas) == 1 else library.stack(sigmas)[owners]
        sigma = sigma if all(part.sigma_name for part in data.series) else sigma * number(given)
    if not any(part.correlated for part in data.series):
        return _Conditional(outputs, sigma, 0.0, data.censored)
    # Most rows share one of a few kinds of link, so the powers are taken once for each kind.
    links = np.vstack([_links(part) for part in data.series])
    hidden = _hidden(data) & (HIDDEN in noise)
    limits = (data.censored != 0) & ~hidden
    links[limits | np.roll(limits, 1)] = 0
    kinds, kind = np.unique(np.column_stack([owners, links]), axis=0, return_inverse=True)
    decays, shares = (
        library.stack(list(column))[kinds[:, 0].astype(int)]
        for column in zip(*(_memory(part, noise, library) for part in data.series), strict=True)
    )
    carried = number(kinds[:, 1]) * library.exp(-number(kinds[:, 2]) * decays)
    errors, kind = number(data.scaled(data.values)[data.present]) - outputs, kind.ravel()
    mean, log_weight = outputs, None
    if hidden.any():
        normal, sides = noise[HIDDEN][np.maximum(np.cumsum(hidden) - 1, 0)], number(data.censored * hidden)
        whole, log_weight = hidden_errors(errors, sides, sigma / library.sqrt(shares)[kind], normal, library)
        # The limit stays the observed value, so the mean moves by what separates the hidden error from it.
        mean, errors, log_weight = outputs + errors - whole, whole, number(hidden) * log_weight
    earlier = errors[np.maximum(np.arange(len(owners)) - 1, 0)]
    return _Conditional(
        mean + carried[kind] * earlier,
        sigma * library.sqrt((1 - carried**2) / shares)[kind],
        carried[kind],
        data.censored * ~hidden,
        log_weight,
    )


class _WithDraws:
    """NumPy, for values that have a last axis of draws unless they are constant."""

    exp, log, sqrt, logaddexp = np.exp, np.log, np.sqrt, np.logaddexp

    @staticmethod
    def stack(values: list[Any]) -> Array:
        return np.stack(np.broadcast_arrays(*map(np.atleast_1d, values)))


def _links(series: Series) -> Array:
    """For each present datum: the most of the error before it that may carry over, and the distance from there."""
    places = series.present if series.along is None else series.along[series.present]
    links = np.column_stack(
        [
            np.full(len(places), 1.0 if series.along is None else MOST_CORRELATION),
            np.diff(places, prepend=places[0]),
        ]
    )
    links[0] = 0
    return links * series.correlated


def _memory(series: Series, noise: Mapping[str, Any], library: Any) -> tuple[Any, Any]:
    """The rate at which its errors fade with distance, and the share of their variance that σ² stands for."""
    if series.memory_name is None:
        return 0.0, 1.0
    value = noise[series.memory_name]
    return (-library.log(value), 1 - value**2) if series.along is None else (1 / value, 1.0)


def _kind(series: Series) -> Any:
    return stats.t(DEGREES_OF_FREEDOM) if series.robust else stats.norm


def _hidden(data: Observations) -> Array:
    """Mark the present data that are limits among correlated errors."""
    return np.concatenate([(part.censored != 0) & part.correlated for part in data.series])


def _owners(data: Observations) -> Array:
    """The series of each present datum."""
    return np.repeat(np.arange(len(data.series)), [len(part.present) for part in data.series])


def _variables(data: Observations, taken: Collection[str]) -> list[tuple[tuple[str, str], Array, Series]]:
    """Each observed variable's name and dimension, its rows among the present data, and its first series."""
    names, owners = (
        [part.variable or _shared_variable(part, data, taken) for part in data.series],
        _owners(data),
    )
    members = {name: [i for i, own in enumerate(names) if own == name] for name in names}
    return [
        (name, np.flatnonzero(np.isin(owners, own)), data.series[own[0]]) for name, own in members.items()
    ]


def _shared_variable(series: Series, data: Observations, taken: Collection[str]) -> tuple[str, str]:
    name = f"{DATA}_observed" if DATA in taken else DATA
    apart = "_robust" if series.robust and not all(part.robust for part in data.series) else ""
    return name + apart, OBSERVATION + apart
