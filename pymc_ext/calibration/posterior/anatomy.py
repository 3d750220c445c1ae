"""What in a user's model depends on the Op? Each such part is checked, drawn afterwards, or refused.

- An observed variable or a Potential that depends on it is in the likelihood, which the check tests.
  A Potential that does not is in the prior.
- A Deterministic that depends on it is a prediction, and so is a free variable that no datum depends
  on in turn, such as an imputed gap. Those are computed from the draws, and tested one by one.
- Any other free variable that depends on it is refused.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.traversal import ancestors, toposort

from pcksurrogate.errors import InputError, some
from pcksurrogate.space import Array
from pymc_ext.model import ReusableModel, SupportOp, SurrogateOp

Builder = Callable[[SurrogateOp], Any]
# Too small to be an expected count on any scale, and large enough to have a logarithm.
LEAST_COUNT = 1e-100


def build_model(builder: Builder, op: SurrogateOp, kind: type[pm.Model] = ReusableModel) -> pm.Model:
    """Call `builder` inside a new model. It may instead make and return a model of its own.

    A `ReusableModel` is for sampling, so the variables that are only predictions are taken out of it.
    """
    with kind(model=None) as model:
        returned = builder(op)
    model = returned if isinstance(returned, pm.Model) else model
    if kind is ReusableModel:
        _remove(model, predicted_variables(model))
        _require_servable(model)
    return model


def op_nodes(variables: Iterable[Any]) -> list[Any]:
    """The calls of the Op that these variables depend on."""
    found = dict.fromkeys(variable.owner for variable in ancestors(variables) if variable.owner)
    return [node for node in found if isinstance(node.op, SurrogateOp) and not isinstance(node.op, SupportOp)]


def constraints(model: pm.Model) -> list[Any]:
    """The Potentials that belong to the prior."""
    return [potential for potential in model.potentials if not op_nodes([potential])]


def prior_and_likelihood(model: pm.Model) -> tuple[Any, Any]:
    """The graphs of the two log-densities."""
    in_prior = [variable for variable in [*model.free_RVs, *model.potentials] if not op_nodes([variable])]
    data = [v for v in [*model.observed_RVs, *model.potentials, *model.free_RVs] if v not in in_prior]
    return model.logp(in_prior), model.logp(data) if data else pt.zeros(())


def predicted_variables(model: pm.Model) -> list[Any]:
    """The free variables that depend on the Op. They are refused if the data depend on them."""
    found = [variable for variable in model.free_RVs if op_nodes([variable])]
    explaining = set(ancestors([*model.observed_RVs, *model.potentials]))
    # The observed part of a multivariate variable is a sibling of its imputed part, not a child.
    nodes = {variable.owner for variable in model.observed_RVs}
    if joint := [variable.name for variable in found if variable.owner in nodes]:
        raise InputError(
            f"PyMC would impute {some(joint)}, on which the other observations depend. Leave the gaps out yourself: "
            "index the data, the Op's outputs and the covariance by the observations that are present."
        )
    if latent := [variable.name for variable in found if variable in explaining]:
        raise InputError(
            f"The free variable {some(list(map(repr, latent)))} depends on the Op, and the data depend on it, which "
            "cannot be checked. Give it a prior that does not use the Op, and add the two afterwards: for "
            'pm.Normal("v", op(x), sd), write op(x) + sd * pm.Normal("offset", shape=...).'
        )
    return found


def function_of(inputs: list[list[Any]], outputs: list[Any], seed: int) -> Callable[..., list[Array]]:
    """Compute `outputs` in Python, from one value for each group of `inputs`, which may lie within their graph."""
    stand_ins = [group[0].type() for group in inputs]
    given = {variable: new for group, new in zip(inputs, stand_ins, strict=True) for variable in group}
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore", "random_seed": seed}
    return compile_graph(stand_ins, replaced(outputs, given), **options)


def replaced(outputs: Any, given: dict[Any, Any]) -> Any:
    """One graph or a list of them, with the `given` variables replaced where they occur."""
    # PyTensor 2's graph_replace fails where one of them descends from another, as in any hierarchy.
    graphs = outputs if isinstance(outputs, list) else [outputs]
    new = {old: old.type.filter_variable(own, allow_convert=True) for old, own in given.items()}
    for node in toposort(graphs, blockers=given):
        if any(variable in new for variable in node.inputs):
            clone = node.clone_with_new_inputs([new.get(variable, variable) for variable in node.inputs])
            for old, own in zip(node.outputs, clone.outputs, strict=True):
                new.setdefault(old, own)
    results = [new.get(graph, graph) for graph in graphs]
    return results if isinstance(outputs, list) else results[0]


def never_negative(builder: Builder, counts: Array) -> Builder:
    """The same model, in which the outputs marked as `counts` are kept above zero.

    Where such an output is exactly zero, a surrogate swings to either side of that. It is no evidence
    against those parameters.
    """
    floor = np.where(counts, LEAST_COUNT, -np.inf).squeeze()
    return lambda op: builder(_Floored(op, floor))  # type: ignore[arg-type]


class _Floored:
    def __init__(self, op: SurrogateOp, floor: Array) -> None:
        self._op, self._floor = op, floor

    def __call__(self, x: Any) -> Any:
        return pt.maximum(self._op(x), self._floor)

    def mean_and_variance(self, x: Any) -> tuple[Any, Any]:
        mean, variance = self._op.mean_and_variance(x)
        return pt.maximum(mean, self._floor), variance


def _require_servable(model: pm.Model) -> None:
    if discrete := [v.name for v in model.free_RVs if model.rvs_to_values[v] in model.discrete_value_vars]:
        raise InputError(
            f"A calibration needs continuous free variables, but the model has: {some(discrete)}. Sum them out, as "
            "pm.Mixture does, or calibrate once for each value and compare the log_evidence."
        )
    if not model.free_RVs:
        raise InputError("A calibration needs continuous free variables, but the model has: none at all.")
    for variable in [*model.observed_RVs, *model.potentials]:
        if fed := [node.inputs[0] for node in op_nodes([variable]) if op_nodes([node.inputs[0]])]:
            raise feeding_error(model, variable, fed, op_nodes)


def feeding_error(
    model: pm.Model, variable: Any, fed: list[Any], calls: Callable[[list[Any]], Any]
) -> InputError:
    """For a `variable` that depends on inputs which are `fed` by other `calls` of a simulator."""
    links = [entry.name for entry in model.deterministics if entry in set(ancestors(fed)) and calls([entry])]
    return InputError(
        f"{variable.name!r} depends on a run whose inputs are the outputs of another run"
        f"{f', by way of {links[-1]!r}' if links else ''}. Write one simulator that does both steps."
    )


def _remove(model: pm.Model, variables: list[Any]) -> None:
    """Take these free variables out of the model, with the Deterministics that use them."""
    for derived in [entry for entry in model.deterministics if set(variables) & set(ancestors([entry]))]:
        model.deterministics.remove(derived)
        del model.named_vars[derived.name]
    for variable in variables:
        model.free_RVs.remove(variable)
        del model.named_vars[variable.name], model.values_to_rvs[model.rvs_to_values.pop(variable)]
        del model.rvs_to_transforms[variable], model.rvs_to_initial_values[variable]
