"""The only place that asks which generation of PyMC, PyTensor or ArviZ is installed."""

from __future__ import annotations

import warnings
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata

from pcksurrogate.space import Array

NEW_PYMC = int(pm.__version__.split(".")[0]) >= 6
# PyMC 6 changed how a step is told of a new chain only after its first releases.
HAS_SETUP_CHAIN = hasattr(pm.step_methods.compound.BlockedStep, "setup_chain")
NEW_ARVIZ = int(az.__version__.split(".")[0]) >= 1


class ReverseMode:
    """Mixin for an Op that defines ``reverse(inputs, cotangents)``, under either generation's name."""

    reverse: Any

    def _pullback(self, inputs: Any, _outputs: Any, cotangents: Any) -> Any:
        return self.reverse(inputs, cotangents)

    if NEW_PYMC:
        pullback = _pullback
    else:
        L_op = _pullback


class ChainSetUp:
    """Mixin for a step that defines ``start_chain(rng)``, which PyMC then calls before each chain."""

    start_chain: Any

    def _set_up(self, rng: Any, *_lengths: int, **_named_lengths: int) -> None:
        self.start_chain(pm.util.get_random_generator(rng, copy=False))

    if HAS_SETUP_CHAIN:
        setup_chain = _set_up
    else:
        set_rng = _set_up


def begin_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Prepare a step for a new chain, as `pm.sample` does."""
    step.setup_chain(rng, tune, draws) if HAS_SETUP_CHAIN else step.set_rng(rng)
    step.tune = True
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()


def to_tree(idata: Any) -> xr.DataTree:
    """A sampler's result as a DataTree with one child for each group."""
    if isinstance(idata, xr.DataTree):
        return idata.copy()
    return xr.DataTree.from_dict({group: idata[group] for group in idata.groups()})


def from_tree(tree: xr.DataTree) -> Any:
    """What the installed ArviZ takes."""
    return (
        tree
        if NEW_ARVIZ
        else az.InferenceData(**{name: node.to_dataset() for name, node in tree.children.items()})
    )


def to_dataset(values: dict[str, Array], model: pm.Model | None = None, sampled: bool = True) -> xr.Dataset:
    """One group, with the model's dims and coords. If the values are `sampled`, they begin with chain and draw."""
    coords, dims = ({}, dict[str, Any]()) if model is None else coords_and_dims_for_inferencedata(model)
    # A multivariate variable's log-density lacks its last dimension.
    dims = {
        name: list(dims[name])[: np.ndim(own) - 2 * sampled] for name, own in values.items() if name in dims
    }
    leading = {"sample_dims" if NEW_ARVIZ else "default_dims": ["chain", "draw"] if sampled else []}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Mm]ore chains|Found chain dimension")
        dataset = az.dict_to_dataset(values, coords=coords, dims=dims, **leading)
    # They hold the time of day, so the same seed would not give the same file.
    return dataset.drop_attrs()


def group(idata: Any, name: str) -> xr.Dataset:
    """One group of a sampler's result, as a Dataset."""
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def summary(idata: Any, names: list[str]) -> Any:
    """ArviZ's summary table, unrounded, with a 90% interval."""
    options = {"ci_prob": 0.9} if NEW_ARVIZ else {"hdi_prob": 0.9}
    return az.summary(idata, var_names=names, round_to="none", **options)


def mixing(draws: Array) -> tuple[float, float, float]:
    """R-hat, and bulk and tail effective size, of (chain, draw) values."""
    dataset = xr.Dataset({"x": (("chain", "draw"), draws)})
    with warnings.catch_warnings():
        # Chains that never moved give NaN, which callers read as a failure.
        warnings.simplefilter("ignore", RuntimeWarning)
        rhat = az.rhat(dataset)["x"] if len(draws) > 1 else np.nan
        bulk, tail = az.ess(dataset, method="bulk"), az.ess(dataset, method="tail", prob=(0.05, 0.95))
    return float(rhat), float(bulk["x"]), float(tail["x"])


def pareto_k(log_weights: Array) -> float:
    """The shape of the importance weights' tail; NaN when too few differ to fit one."""
    tail = np.sort(log_weights)[-int(min(len(log_weights) / 5, 3 * len(log_weights) ** 0.5)) :]
    if len(np.unique(log_weights)) < 25 or np.ptp(tail) < 1e-12:
        return np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if NEW_ARVIZ:
            from arviz_stats.base import array_stats

            # This one takes log-likelihoods, whose negatives are the weights of leave-one-out.
            return float(array_stats.psislw(-log_weights)[1])
        return float(az.psislw(log_weights.copy())[1])


def leave_one_out(idata: Any) -> tuple[Array, Array]:
    """ArviZ's score for each datum, and the shape of its importance weights' tail."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        found = az.loo(idata, pointwise=True)
    return np.ravel(found.elpd_i if NEW_ARVIZ else found.loo_i), np.ravel(found.pareto_k)
