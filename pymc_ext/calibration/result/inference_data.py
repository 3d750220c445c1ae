"""Draws as the object that ArviZ takes. Every group is on the scale of the data themselves."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.pytensorf import compile as compile_graph

from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration.posterior import Target, function_of, predicted_variables, replaced
from pymc_ext.calibration.question import Question
from pymc_ext.calibration.sampling import Draws
from pymc_ext.model import pointwise
from pymc_ext.samplers import InterpretedFunction, flatten

# A group with a number for each draw and datum is left out unasked if it has more than these, which take 16 MB.
MOST_NUMBERS = 2_000_000
# A constant log prior is blurred by this much, which changes no figure.
TIE_BREAK = 1e-9


def to_inference_data(
    draws: Draws,
    prior: Array | None,
    target: Target,
    model: pm.Model,
    question: Question,
    rng: np.random.Generator,
    outputs: Callable[[], Array] | None = None,
) -> Any:
    """The groups that `pm.sample` and its companions would give, and the free variables at any draws of the `prior`.

    The standard model needs a function that gives the (n, m) `outputs` at the pooled draws.
    """
    shape, data, values = draws.z.shape[:2], question.data, target.variables(draws.pooled)

    def group(pooled: dict[str, Array]) -> xr.Dataset:
        return compat.to_dataset(
            {name: own.reshape(*shape, *own.shape[1:]) for name, own in pooled.items()}, model
        )

    posterior = group(values | _predicted(model, values, rng))
    if model.deterministics:
        derived = pm.compute_deterministics(posterior, model=model, progressbar=False)
        posterior = posterior.assign({name: derived[name] for name in derived})
        posterior = posterior[[name for name in model.named_vars if name in posterior]]
    posterior.attrs["sampler"] = draws.sampler
    groups = {"posterior": posterior, "sample_stats": compat.to_dataset(draws.statistics)}
    if prior is not None:
        drawn = {name: own[None] for name, own in target.variables(prior).items()}
        groups["prior"] = compat.to_dataset(drawn, model)
    groups["log_prior"] = group(
        _without_ties(_log_densities(model, values, [model[name] for name in values]), rng)
    )
    observed = find_observations(model)
    is_small = 0 < sum(map(np.size, observed.values())) * len(draws.pooled) <= MOST_NUMBERS
    with_logs, with_replicates = (
        bool(observed) and (is_small if asked is None else asked)
        for asked in (question.log_likelihood, question.posterior_predictive)
    )
    if data is not None and outputs is not None:
        is_wanted = with_logs or with_replicates
        noise = {name: own if is_wanted else own[:1] for name, own in values.items()}
        curves = outputs() if is_wanted else data.scaled(data.values)[None]
        parts = pointwise(data, curves, noise, question.parameters.names_taken, rng)
        observed, logs, replicates = ({name: own[i] for name, own in parts.items()} for i in range(3))
        groups |= {"log_likelihood": group(logs)} if with_logs else {}
        groups |= {"posterior_predictive": group(replicates)} if with_replicates else {}
    elif with_logs:
        groups["log_likelihood"] = group(_log_densities(model, values, model.observed_RVs))
    if observed:
        groups["observed_data"] = compat.to_dataset(observed, model, sampled=False)
    if constants := find_constants(model):
        # ArviZ 0 gives a number a dimension, and PyMC would then take it for changed.
        found, numbers = (
            compat.to_dataset(constants, model, sampled=False),
            (n for n in constants if not np.ndim(constants[n])),
        )
        groups["constant_data"] = found.isel({f"{name}_dim_0": 0 for name in numbers}, True, "ignore")
    insist = bool(question.posterior_predictive)
    if data is None and with_replicates and (replicated := replicate(groups, model, rng, insist)) is not None:
        groups["posterior_predictive"] = replicated
    return compat.from_tree(xr.DataTree.from_dict(groups))


def replicate(
    groups: dict[str, xr.Dataset], model: pm.Model, rng: np.random.Generator, insist: bool = False
) -> xr.Dataset | None:
    """New data for each draw of the posterior; None if the likelihood cannot generate any, unless we `insist`."""
    idata = compat.from_tree(xr.DataTree.from_dict(groups))
    options = {"random_seed": rng, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with warnings.catch_warnings(), _quiet_pymc():
        # The draws already obey the Potential that keeps them where the simulator works.
        warnings.filterwarnings("ignore", "The effect of Potentials")
        try:
            found = pm.sample_posterior_predictive(
                idata, model=model, var_names=[v.name for v in model.observed_RVs], **options
            )
        except (NotImplementedError, TypeError, ValueError):
            if insist:
                raise
            return None
    return compat.group(found, "posterior_predictive").drop_attrs()


@contextmanager
def _quiet_pymc() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _log_densities(model: pm.Model, values: dict[str, Array], variables: list[Any]) -> dict[str, Array]:
    """The log-density of each element of these free or observed variables, at the pooled draws of the free ones.

    PyMC's own functions take a second or more for each group, since they go through the draws one by one.
    """
    vector, parts = flatten([model[name] for name in values], [own.shape[1:] for own in values.values()])
    known = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs} | parts
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        graphs = [
            pm.logp(
                replaced(variable, {key: own for key, own in known.items() if key is not variable}),
                known[variable],
            )
            for variable in variables
        ]
        rows = np.hstack([own.reshape(len(own), -1) for own in values.values()])
        first = compile_graph([vector], graphs, mode="FAST_COMPILE", on_unused_input="ignore")(rows[0])
    edges = np.cumsum([own.size for own in first])
    logs = InterpretedFunction(vector, pt.concatenate([graph.ravel() for graph in graphs])).rows(
        rows, edges[-1]
    )
    columns = zip(variables, first, np.split(logs, edges[:-1], axis=1), strict=True)
    return {variable.name: own.reshape(len(rows), *one.shape) for variable, one, own in columns}


def _without_ties(logs: dict[str, Array], rng: np.random.Generator) -> dict[str, Array]:
    """ArviZ's `psense` raises an error for a uniform prior, whose weights are all equal, where the answer is 0."""
    return {
        name: own if np.ptp(own, axis=0).any() else own + TIE_BREAK * rng.standard_normal(own.shape)
        for name, own in logs.items()
    }


def _predicted(model: pm.Model, values: dict[str, Array], rng: np.random.Generator) -> dict[str, Array]:
    """Draw the free variables that were not sampled, such as imputed gaps, once for each draw of the others."""
    if not (drawn := predicted_variables(model)):
        return {}
    function = function_of([[model[name]] for name in values], drawn, int(rng.integers(2**31)))
    rows = [function(*row) for row in zip(*values.values(), strict=True)]
    return {
        variable.name: np.array(column)
        for variable, column in zip(drawn, zip(*rows, strict=True), strict=True)
    }
