"""Draws that the user has made, with the model that they are of."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pcksurrogate.errors import InputError, some
from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration.check import refusals
from pymc_ext.calibration.posterior import Target, op_nodes
from pymc_ext.calibration.sampling import Draws, Sampled
from pymc_ext.model import model_or_context

# The sampler's own log-density is compared with the model's at this many draws, and may differ with this sd.
COMPARED_DRAWS, MOST_DIFFERENCE = 20, 0.05


class OwnDraws:
    """The pooled draws as `z`, and as `scores` in sds of the model's own variables. Nothing is compiled for them."""

    def __init__(self, idata: Any, model: pm.Model | None) -> None:
        model, groups = model_or_context(model), _groups(idata)
        nodes = op_nodes([*model.basic_RVs, *model.potentials])
        if not nodes:
            raise InputError(
                "The model's likelihood has no SurrogateOp. For one with a SimulatorOp, use sample."
            )
        self._packed = nodes[0].op.packed
        for variable in [*model.basic_RVs, *model.potentials]:
            calls = op_nodes([variable])
            if any(node.op.digest != self._packed.digest or op_nodes([node.inputs[0]]) for node in calls):
                raise InputError(
                    f"{variable.name!r} uses a second surrogate, or feeds one with its own outputs, and one simulator "
                    "cannot check that. Train one surrogate of all the steps."
                )
        self.target = target = Target(model, self._packed.domain, self._packed.outputs, compiled=False)
        values, shape = _values(groups["posterior"], target.free_shapes)
        _require_same_data(groups, model)
        self.z = target.unconstrained(values)
        own = np.hstack([column.reshape(len(self.z), -1) for column in values.values()]).astype(float)
        own = own[:, np.ptp(own, axis=0) > 0] if np.ptp(own, axis=0).any() else own
        self.scores = (own - own.mean(axis=0)) / (own.std(axis=0) + 1e-300)
        figures = groups.get("sample_stats", xr.Dataset())
        kept = {
            name: figures[name].transpose("chain", "draw").to_numpy()
            for name in ("lp", "logp", "diverging")
            if name in figures and figures[name].dims == ("chain", "draw") and figures[name].shape == shape
        }
        self._require_same_density(kept.get("lp", kept.get("logp")))
        self.sampled = Sampled(Draws(own.reshape(*shape, -1), refusals.YOURS, kept), np.empty(0), np.nan, "")

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The surrogate's (..., m) mean and variance at (..., d) inputs."""
        both = self._packed.evaluate(np.ascontiguousarray(x.reshape(-1, x.shape[-1])), variance=True)[0]
        mean, variance = (both[:, i, 0].reshape(*x.shape[:-1], self.target.outputs) for i in (0, 1))
        return mean, variance

    def terms(self, z: Array) -> Array:
        """The (2, n) log prior and log-likelihood, as they were sampled."""
        moments = self.predict(self.target.row_inputs(z))
        return self.target.terms(z, *(moment.reshape(len(z), self.target.width) for moment in moments))

    def _require_same_density(self, sampled: Array | None) -> None:
        """A check of another model's draws would prove nothing. Some samplers record the energy, with its sign."""
        rows = np.linspace(0, len(self.z) - 1, COMPARED_DRAWS).astype(int)
        ours = self.terms(self.z[rows]).sum(axis=0)
        differs = sampled is not None and not any(
            np.std(ours + sign * sampled.ravel()[rows]) < MOST_DIFFERENCE + 1e-6 * np.abs(ours).max()
            for sign in (-1, 1)
        )
        if not np.isfinite(ours).all() or differs:
            raise InputError(
                "These draws are not of this model as it stands: its log-density differs from the sampler's. Check "
                "them with the surrogate, the priors and the data that they were made with."
            )


def _groups(idata: Any) -> dict[str, xr.Dataset]:
    idata = getattr(idata, "idata", idata)
    if not hasattr(idata, "posterior"):
        raise InputError(
            f"idata must be what pm.sample returns, with a posterior, not a {type(idata).__name__}."
        )
    return {name: node.to_dataset() for name, node in compat.to_tree(idata).children.items()}


def _values(
    posterior: xr.Dataset, shapes: dict[str, tuple[int, ...]]
) -> tuple[dict[str, Array], tuple[int, ...]]:
    """Each free variable's pooled draws, and the numbers of chains and draws."""
    if missing := [name for name in shapes if name not in posterior]:
        raise InputError(
            f"The posterior lacks the model's {some(missing)}. Keep every free variable when you sample."
        )
    values = {name: posterior[name].transpose("chain", "draw", ...).to_numpy() for name in shapes}
    for name, own in values.items():
        if own.shape[2:] != shapes[name] or not np.isfinite(own).all():
            raise InputError(
                f"The draws of {name} are shaped {own.shape[2:]} or are not finite, and the model's is shaped "
                f"{shapes[name]}. Pass the model that they were made with."
            )
    shape = next(iter(values.values())).shape[:2]
    return {name: own.reshape(-1, *shapes[name]) for name, own in values.items()}, shape


def _require_same_data(groups: dict[str, xr.Dataset], model: pm.Model) -> None:
    for group, present in (
        ("observed_data", find_observations(model)),
        ("constant_data", find_constants(model)),
    ):
        for name, value in present.items():
            if name in groups.get(group, ()):
                then, now = groups[group][name].to_numpy().ravel(), np.ravel(value)
                if then.shape != now.shape or not np.allclose(then, now, rtol=1e-6, atol=0, equal_nan=True):
                    raise InputError(
                        f"The model's {name!r} has changed since these draws were made. Check them before you call "
                        "pm.set_data again, or set it back."
                    )
