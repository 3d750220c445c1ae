"""A model that the user has built around a `SimulatorOp`, as a builder that puts another Op in its place."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pymc as pm
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pcksurrogate.errors import InputError
from pymc_ext.calibration.posterior.anatomy import feeding_error, op_nodes
from pymc_ext.model import SimulatorOp, SurrogateOp


class OwnModel:
    """Calling it gives a copy of the model, with the data that it had at first. `op` is its `SimulatorOp`."""

    def __init__(self, model: pm.Model) -> None:
        self._names = list(model.named_vars)
        # PyMC cannot copy an initial value that refers to other variables.
        self._initial = {
            variable.name: value
            for variable, value in model.rvs_to_initial_values.items()
            if value is not None and not isinstance(value, Variable)
        }
        self.op = _the_op(model)
        with _without_initial_values(model):
            self._model = model_from_fgraph(fgraph_from_model(model)[0], mutate_fgraph=True)

    def __call__(self, op: SurrogateOp) -> pm.Model:
        graph = fgraph_from_model(self._model)[0]
        for node in [node for node in graph.toposort() if isinstance(node.op, SimulatorOp)]:
            old, new = node.outputs[0], op(node.inputs[0])
            # One output may or may not have an axis of its own.
            new = new[..., 0] if new.ndim > old.ndim else new[..., None] if new.ndim < old.ndim else new
            graph.replace(old, new, import_missing=True)
        model = model_from_fgraph(graph, mutate_fgraph=True)
        for variables in (model.free_RVs, model.observed_RVs, model.deterministics, model.potentials):
            variables.sort(key=lambda variable: self._names.index(variable.name))
        for name in self._names:
            model.named_vars[name] = model.named_vars.pop(name)
        for name, value in self._initial.items():
            model.set_initval(model[name], value)
        return model

    @staticmethod
    def require_visible(model: pm.Model) -> None:
        """Refuse a copy that would still run the simulator."""
        terms = [*model.basic_RVs, *model.potentials]
        if not _calls([model.logp(), *model.deterministics], inner=True):
            return
        graphs = (*((v, model.logp([v])) for v in terms), *((v, v) for v in model.deterministics))
        name = next(variable.name for variable, graph in graphs if _calls([graph], inner=True))
        raise InputError(
            f"{name!r} calls the SimulatorOp inside a scan or a CustomDist, where no surrogate can take its place. "
            "Apply it outside, to all rows at once, and pass its outputs in."
        )


def _the_op(model: pm.Model) -> SimulatorOp:
    named = [*model.observed_RVs, *model.potentials, *model.free_RVs, *model.deterministics]
    if not (nodes := _calls(named)):
        OwnModel.require_visible(model)
        cure = (
            "Sample it with pm.sample, and then use check_posterior." if op_nodes(named) else "Use pm.sample."
        )
        raise InputError(f"The model has no SimulatorOp. {cure}")
    op = nodes[0].op
    for variable in named:
        own = _calls([variable])
        if fed := [node.inputs[0] for node in own if _calls([node.inputs[0]])]:
            raise feeding_error(model, variable, fed, _calls)
        if not all(op.is_like(node.op) for node in own):
            raise InputError(
                f"{variable.name!r} uses a second simulator, and one surrogate can serve only one. Write one function "
                "that returns the outputs of both, and apply one SimulatorOp of it wherever either is needed."
            )
    if fixed := [variable.name for variable in named if op_nodes([variable])]:
        raise InputError(
            f"{fixed[0]!r} uses a SurrogateOp beside the SimulatorOp. Let the simulator call that surrogate's predict "
            "and return its outputs too."
        )
    return op


def _calls(variables: Iterable[Any], inner: bool = False) -> list[Any]:
    """The calls of any `SimulatorOp` that these variables depend on, and perhaps those within `inner` graphs."""
    found = []
    for node in dict.fromkeys(variable.owner for variable in ancestors(variables) if variable.owner):
        op = getattr(node.op, "core_op", node.op)
        found += [node] if isinstance(node.op, SimulatorOp) else []
        found += _calls(getattr(op, "inner_outputs", ()), inner) if inner else []
    return found


@contextmanager
def _without_initial_values(model: pm.Model) -> Iterator[None]:
    kept = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(kept))
    try:
        yield
    finally:
        model.rvs_to_initial_values.update(kept)
