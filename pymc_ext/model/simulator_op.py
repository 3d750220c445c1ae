"""The simulator itself as a PyTensor Op."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from pcksurrogate.errors import InputError, some, warn, whole_number
from pcksurrogate.simulators import Cause, Expected, Simulator, bind, require_callable, run_once
from pymc_ext.errors import CalibrationWarning
from pymc_ext.model.op import as_rows
from pymc_ext.model.parameters import Parameters, is_open


class SimulatorOp(Op):
    """A slow simulator inside a PyMC model, which `sample` then samples with few runs.

    ``op(x)`` maps (..., d) to (..., m), with one run for each row. It may be applied several times. Whatever else
    evaluates it, such as a prior predictive check, runs the simulator itself. A run that fails there gives NaN, and a
    warning.

    Parameters
    ----------
    simulator : callable
        Maps a 1-D array of the d inputs to the m outputs.
    inputs : int, list of str, or dict
        Their number, their names, or their bounds as for `calibrate`. The prior is cut off at any bounds, and the
        simulator is never run beyond them. In a dict, ``None`` or an infinite end stands for no bound.
    outputs : int, optional
        Their number. Leave it out for a simulator that returns one number, and ``op(x)`` is shaped (...).

    Examples
    --------
    >>> patient = SimulatorOp(simulator, inputs=3, outputs=10)
    >>> with pm.Model():
    ...     mu, spread = pm.Normal("mu", shape=3), pm.HalfNormal("spread", shape=3)
    ...     z = pm.Normal("z", mu, spread, shape=(12, 3))
    ...     pm.Normal("y", patient(z), 0.7, observed=y)
    ...     result = sample(runs=600)
    """

    def __init__(self, simulator: Simulator, inputs: Any, outputs: int | None = None) -> None:
        require_callable(simulator)
        self.simulator, self.bounds = simulator, _read_inputs(inputs)
        self.shape = () if outputs is None else (whole_number("outputs", outputs, 1),)
        # Any range serves here, since only the names and the fixed values are needed.
        closed = {name: (1, 2) if is_open(entry) else entry for name, entry in self.bounds.items()}
        parameters = Parameters.read(closed, "inputs")
        if parameters.priors:
            raise InputError(f"inputs gives {some(list(parameters.priors))} a prior. State it in the model.")
        if parameters.vectors:
            raise InputError(
                f"inputs gives {some(list(parameters.vectors))} a count. Name each element instead."
            )
        self.domain = parameters.domain

    def is_like(self, other: SimulatorOp) -> bool:
        """Whether one surrogate serves both."""
        same_sizes = (self.shape, repr(self.bounds)) == (other.shape, repr(other.bounds))
        return same_sizes and self.simulator == other.simulator

    def make_node(self, x: Any) -> Apply:
        x = as_rows(x, self.domain.names, "simulator")
        return Apply(self, [x], [pt.tensor(dtype="float64", shape=(*x.type.shape[:-1], *self.shape))])

    def perform(self, node: Apply, inputs: list[Any], storage: list[Any]) -> None:
        x, size = np.asarray(inputs[0]), int(np.prod(self.shape))
        if x.shape[-1] != len(self.bounds):
            raise InputError(f"The simulator takes (..., {len(self.bounds)}) inputs, not {x.shape}.")
        simulator = bind(self.simulator, self.domain, Expected(size))
        rows, places = np.unique(x.reshape(-1, x.shape[-1]), axis=0, return_inverse=True)
        outputs = np.full((len(rows), size), np.nan)
        for row, point in zip(outputs, rows, strict=True):
            run = run_once(simulator, point)
            if run.cause is Cause.MISMATCH:
                raise InputError(f"At {self.domain.describe(point)}, the simulator {run.message}")
            if run.failed or run.output is None:
                warn(f"The simulator failed, so its outputs are NaN: {run.message}", CalibrationWarning)
            elif run.output.size != size:
                raise InputError(
                    f"The simulator returned {run.output.size} outputs where {size} were expected. Give its "
                    f"SimulatorOp outputs={run.output.size}."
                )
            else:
                row[:] = run.output
        storage[0][0] = outputs[places.ravel()].reshape((*x.shape[:-1], *self.shape))

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        return [(*arguments[-1][0][:-1], *self.shape)]

    def do_constant_folding(self, *_arguments: Any) -> bool:
        """Compiling a graph makes no run."""
        return False

    def __str__(self) -> str:
        return "SimulatorOp"


def _read_inputs(inputs: Any) -> dict[str, Any]:
    if isinstance(inputs, Mapping):
        return {str(name): entry for name, entry in inputs.items()}
    if isinstance(inputs, Integral):
        return {f"x{i}": None for i in range(whole_number("inputs", inputs, 1))}
    if isinstance(inputs, str) or not np.iterable(inputs) or not (entries := list(inputs)):
        raise InputError(f"inputs must be a count, a list of names, or bounds, not {inputs!r}.")
    if not all(isinstance(entry, str) for entry in entries):
        return {f"x{i}": entry for i, entry in enumerate(entries)}
    if len(set(entries)) < len(entries):
        raise InputError(f"The inputs {some(entries)} repeat a name. Give each its own.")
    return dict.fromkeys(map(str, entries))


@_vectorize_node.register(SimulatorOp)
def _vectorize(op: SimulatorOp, _node: Apply, x: Any) -> Apply:
    return op.make_node(x)


@numba_funcify.register(SimulatorOp)
def _to_numba(op: SimulatorOp, node: Apply, **_options: Any) -> Any:
    """Calling back into Python costs nothing beside a run, so Numba's warning would only mislead."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*object mode")
        return generate_fallback_impl(op, node)
