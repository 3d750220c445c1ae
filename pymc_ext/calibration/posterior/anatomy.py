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
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pcksurrogate.errors import InputError, some
from pcksurrogate.space import Array
from pymc_ext.model import ReusableModel, SurrogateOp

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
    return model


def op_nodes(variables: Iterable[Any]) -> list[Any]:
    """The calls of the Op that these variables depend on."""
    found = (variable.owner for variable in ancestors(variables))
    return list(dict.fromkeys(node for node in found if node and isinstance(node.op, SurrogateOp)))


def surrogate_input(outputs: list[Any]) -> tuple[Any, list[Any]]:
    """The one vector at which the graph of `outputs` calls the surrogate, and the nodes that do so."""
    if not (nodes := op_nodes(outputs)):
        raise InputError("The model's likelihood does not use the Op that it was given. Observe op(x) in it.")
    x = nodes[0].inputs[0]
    if x.ndim != 1 or not all(equal_computations([x], [node.inputs[0]]) for node in nodes):
        raise InputError(
            "The model must call the Op at one vector of parameters, since a draw is checked with one run. "
            "Let the simulator return the outputs of all experiments together."
        )
    return x, nodes


def constraints(model: pm.Model) -> list[Any]:
    """The Potentials that belong to the prior."""
    return [potential for potential in model.potentials if not op_nodes([potential])]


def prior_and_likelihood(model: pm.Model) -> tuple[Any, Any]:
    """The graphs of the two log-densities."""
    in_prior = constraints(model)
    data = [*model.observed_RVs, *(potential for potential in model.potentials if potential not in in_prior)]
    return model.logp([*model.free_RVs, *in_prior]), model.logp(data) if data else pt.zeros(())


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
            "calibrate cannot check. Give it a prior that does not use the Op, and add the two afterwards: for "
            'pm.Normal("v", op(x), sd), write op(x) + sd * pm.Normal("offset", shape=...).'
        )
    return found


def function_of(inputs: list[list[Any]], outputs: list[Any], seed: int) -> Callable[..., list[Array]]:
    """Compute `outputs` in Python, from one value for each group of `inputs`, which may lie within their graph."""
    stand_ins = [group[0].type() for group in inputs]
    given = {variable: new for group, new in zip(inputs, stand_ins, strict=True) for variable in group}
    # One input may hide another, and PyTensor 2 refuses to replace that.
    needed = {
        variable: given[variable] for variable in ancestors(outputs, blockers=given) if variable in given
    }
    graph = graph_replace(outputs, needed) if needed else outputs
    return compile_graph(stand_ins, graph, mode="FAST_COMPILE", on_unused_input="ignore", random_seed=seed)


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


def _remove(model: pm.Model, variables: list[Any]) -> None:
    """Take these free variables out of the model, with the Deterministics that use them."""
    for derived in [entry for entry in model.deterministics if set(variables) & set(ancestors([entry]))]:
        model.deterministics.remove(derived)
        del model.named_vars[derived.name]
    for variable in variables:
        model.free_RVs.remove(variable)
        del model.named_vars[variable.name], model.values_to_rvs[model.rvs_to_values.pop(variable)]
        del model.rvs_to_transforms[variable], model.rvs_to_initial_values[variable]
