"""The one likelihood of `calibrate`, studies and desorption spectra."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from pcksurrogate.space import Array
from pymc_ext.model.observations import OBSERVATION, Observations
from pymc_ext.model.priors import as_data, log_uniform
from pymc_ext.model.series import Series

DATA = "y"
DEGREES_OF_FREEDOM = 4
# Just below 1, so that errors have a finite size, and two points at one place may still differ.
MOST_CORRELATION = 0.999


def add_likelihood(
    outputs: Any, data: Observations, taken: Collection[str] = (), variance: Any = None
) -> None:
    """Add the errors' variables and the observed ones to the model in context.

    `outputs` are on the scale of the errors, and may have a `variance` of their own. `taken` names are avoided.
    """
    noise = {name: variable for part in data.series for name, variable in _noise_variables(part).items()}
    if outputs.ndim and outputs.type.shape[-1] != 1 and len(data.values) > len(data.present):
        outputs, variance = outputs[data.present], None if variance is None else variance[data.present]
    mean, sigma = _conditional(data, outputs, noise, pt, as_data)
    sigma = sigma if variance is None else pt.sqrt(sigma**2 + variance)
    observed, owners = data.scaled(data.values)[data.present], _owners(data)
    names = [part.variable or _shared_variable(part, data, taken) for part in data.series]
    for name, dimension in dict.fromkeys(names):
        members = [i for i, own in enumerate(names) if own == (name, dimension)]
        rows, first = np.flatnonzero(np.isin(owners, members)), data.series[members[0]]
        where = data.present[rows] if first.variable is None else first.caption.x
        pm.modelcontext(None).add_coord(dimension, where)
        mu, sd = (value[rows] if value.ndim and len(rows) < len(owners) else value for value in (mean, sigma))
        options = {"mu": mu, "sigma": sd, "observed": as_data(observed[rows]), "dims": dimension}
        pm.StudentT(name, nu=as_data(DEGREES_OF_FREEDOM), **options) if first.robust else pm.Normal(
            name, **options
        )


def innovations(data: Observations, outputs: Array, noise: Mapping[str, float]) -> list[Array]:
    """For each series, the part of each error that its neighbour does not explain, in sds.

    They are standard normal if the error model is right, even where it has heavy tails. `outputs` are on
    the scale of the errors, and `noise` has a value for each of its variables.
    """
    mean, sigma = _conditional(data, outputs[data.present], noise, np, np.asarray)
    scores, owners = (data.scaled(data.values)[data.present] - mean) / sigma, _owners(data)
    parts = [scores[owners == i] for i in range(len(data.series))]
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
) -> tuple[Any, Any]:
    """Each present datum's mean and scale, given the one before it. The `library` is NumPy or PyTensor's."""
    owners, given = _owners(data), np.nan_to_num(data.sigma[data.present], nan=1.0)
    sigmas = [noise[part.sigma_name] if part.sigma_name else 1.0 for part in data.series]
    if not any(part.sigma_name for part in data.series):
        # One number spares the density a logarithm for each observation.
        sigma = number(given if np.ptp(given) else given[0])
    else:
        sigma = sigmas[0] if len(sigmas) == 1 else library.stack(sigmas)[owners]
        sigma = sigma if all(part.sigma_name for part in data.series) else sigma * number(given)
    if not any(part.correlated for part in data.series):
        return outputs, sigma
    # Most rows share one of a few kinds of link, so the powers are taken once for each kind.
    links = np.vstack([_links(part) for part in data.series])
    kinds, kind = np.unique(np.column_stack([owners, links]), axis=0, return_inverse=True)
    decays, shares = (
        library.stack(list(column))[kinds[:, 0].astype(int)]
        for column in zip(*(_memory(part, noise, library) for part in data.series), strict=True)
    )
    carried = number(kinds[:, 1]) * library.exp(-number(kinds[:, 2]) * decays)
    errors = number(data.scaled(data.values)[data.present]) - outputs
    earlier = errors[np.maximum(np.arange(len(owners)) - 1, 0)]
    return outputs + carried[kind.ravel()] * earlier, sigma * library.sqrt((1 - carried**2) / shares)[
        kind.ravel()
    ]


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


def _owners(data: Observations) -> Array:
    """The series of each present datum."""
    return np.repeat(np.arange(len(data.series)), [len(part.present) for part in data.series])


def _shared_variable(series: Series, data: Observations, taken: Collection[str]) -> tuple[str, str]:
    name = f"{DATA}_observed" if DATA in taken else DATA
    apart = "_robust" if series.robust and not all(part.robust for part in data.series) else ""
    return name + apart, OBSERVATION + apart
