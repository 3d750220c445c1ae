"""Draws as the object that ArviZ takes."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_observations

from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration.posterior import Target, function_of, predicted_variables
from pymc_ext.calibration.question import Question
from pymc_ext.calibration.sampling import Draws
from pymc_ext.model import Observations


def to_inference_data(
    draws: Draws,
    prior: Array,
    target: Target,
    model: pm.Model,
    question: Question,
    rng: np.random.Generator,
) -> Any:
    """The groups that `pm.sample` would give, and the free variables at these draws of the `prior`."""
    shape, data = draws.z.shape[:2], question.data
    values = {
        name: rows.reshape(*shape, *rows.shape[1:]) for name, rows in target.variables(draws.pooled).items()
    }
    posterior = compat.to_dataset(values | _predicted(model, values, shape, rng), model)
    if model.deterministics:
        derived = pm.compute_deterministics(posterior, model=model, progressbar=False)
        posterior = posterior.assign({name: derived[name] for name in derived})
        posterior = posterior[[name for name in model.named_vars if name in posterior]]
    posterior.attrs["sampler"] = draws.sampler
    groups = {"posterior": posterior, "sample_stats": compat.to_dataset(draws.statistics)}
    groups["prior"] = compat.to_dataset(
        {name: rows[None] for name, rows in target.variables(prior).items()}, model
    )
    if observed := find_observations(model):
        groups["observed_data"] = compat.to_dataset(observed, model, sampled=False)
    idata = compat.from_tree(xr.DataTree.from_dict(groups))
    if question.log_likelihood:
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
        if data is not None:
            _add_slopes(idata, data)
    if question.posterior_predictive:
        with warnings.catch_warnings():
            # The draws already obey the Potential that keeps them where the simulator works.
            warnings.filterwarnings("ignore", "The effect of Potentials")
            pm.sample_posterior_predictive(
                idata, model, extend_inferencedata=True, random_seed=rng, progressbar=False
            )
    return idata


def _add_slopes(idata: Any, data: Observations) -> None:
    """Make the log-likelihoods those of the data themselves, so that different transforms can be compared."""
    slopes = np.zeros(len(data.values))
    slopes[data.present] = data.log_slopes()
    for values in compat.group(idata, "log_likelihood").data_vars.values():
        values.data += slopes[values[values.dims[-1]].to_numpy()]


def _predicted(
    model: pm.Model, values: dict[str, Array], shape: tuple[int, ...], rng: np.random.Generator
) -> dict[str, Array]:
    """Draw the free variables that were not sampled, such as imputed gaps, once for each draw of the others."""
    if not (drawn := predicted_variables(model)):
        return {}
    function = function_of([[model[name]] for name in values], drawn, int(rng.integers(2**31)))
    rows = [function(*(value[index] for value in values.values())) for index in np.ndindex(shape)]
    columns = map(np.array, zip(*rows, strict=True))
    return {
        v.name: column.reshape(*shape, *column.shape[1:]) for v, column in zip(drawn, columns, strict=True)
    }
