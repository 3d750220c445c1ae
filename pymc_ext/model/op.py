"""A fitted surrogate as a differentiable PyTensor Op."""

from __future__ import annotations

import copy
import hashlib
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pcksurrogate._support import after_import
from pcksurrogate.errors import InputError, some
from pcksurrogate.prediction import by_symbol, evaluate
from pcksurrogate.surrogate import Surrogate, packed_form
from pymc_ext.compat import ReverseMode


class SurrogateOp(ReverseMode, Op):
    """A surrogate's prediction inside a PyMC model, with an analytic gradient, for Numba and for JAX.

    ``op(x)`` maps (..., d) to (...) for a scalar surrogate and to (..., m) for a curve. Outside
    the bounds it extrapolates for half the box's width and then stays constant, without a warning.

    Parameters
    ----------
    surrogate : MultiElementPCK or SparsePCE
        Fitted. The Op keeps the present fit, even if the surrogate is refitted later.

    Examples
    --------
    >>> with pm.Model():
    ...     theta = pm.Uniform("theta", low, high)
    ...     mean, variance = SurrogateOp(surrogate).mean_and_variance(theta)
    ...     pm.Normal("y", mean, pm.math.sqrt(sigma**2 + variance), observed=y)
    """

    __props__ = ("digest", "scalar", "moments", "with_slopes")

    def __init__(self, surrogate: Surrogate) -> None:
        if not isinstance(surrogate, Surrogate):
            raise TypeError(
                f"SurrogateOp takes a MultiElementPCK or SparsePCE, not {type(surrogate).__name__}."
            )
        if not surrogate.__sklearn_is_fitted__():
            raise InputError("The surrogate is not fitted. Call its fit method, or use pcksurrogate.train.")
        self.packed, self.scalar = packed_form(surrogate), surrogate.y_train_.ndim == 1
        self.digest, self.moments, self.with_slopes = self.packed.digest, 1, False
        # The fitted numbers enter the graph as inputs, so compiled code is shared but values never are.
        self._arrays: dict[str, Any] = {}

    def mean_and_variance(self, x: Any) -> tuple[Any, Any]:
        """The prediction at x and its variance, both shaped like ``op(x)`` and both differentiable."""
        mean, variance = self._variant(2, False)(x)
        return mean, variance

    def make_node(self, x: Any, *arrays: Any) -> Apply:
        x, inputs = as_rows(x, self.packed.domain.names, "surrogate"), self.packed.inputs
        curve = () if self.scalar else (self.packed.outputs,)
        shapes = [curve] * self.moments + [(inputs, *curve)] * (self.moments * self.with_slopes)
        outputs = [pt.tensor(dtype="float64", shape=(*x.type.shape[:-1], *shape)) for shape in shapes]
        if not arrays:
            arrays = tuple(map(self._shared, ["layout", "values", "factors"][: 1 + self.moments]))
        return Apply(self, [x, *arrays], outputs)

    def perform(self, node: Apply, inputs: list[Any], storage: list[Any]) -> None:
        x, layout, values = inputs[:3]
        size = self.packed.inputs
        if x.shape[-1] != size:
            raise InputError(f"The surrogate takes (..., {size}) inputs, not {x.shape}.")
        points = np.array(x, order="C").reshape(-1, size)
        out = np.empty((len(points), self.moments, 1 + size * self.with_slopes, self.packed.outputs))
        evaluate(layout, values, inputs[-1], points, out)
        for i, (cell, variable) in enumerate(zip(storage, node.outputs, strict=True)):
            part = out[:, i, 0] if i < self.moments else out[:, i - self.moments, 1:]
            cell[0] = np.ascontiguousarray(part).reshape((*x.shape[:-1], *variable.type.shape[x.ndim - 1 :]))

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        node, shapes = arguments[-2:]
        batch = tuple(shapes[0][:-1])
        return [(*batch, *output.type.shape[len(batch) :]) for output in node.outputs]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i == 0] * len(node.outputs) for i in range(len(node.inputs))]

    def reverse(self, inputs: list[Any], cotangents: list[Any]) -> list[Any]:
        """The gradient by x, given the gradients by the outputs."""
        if self.with_slopes:
            raise NotImplementedError("SurrogateOp has first derivatives only.")
        slopes = self._variant(self.moments, True)(*inputs)[self.moments :]
        terms = [
            slope * cotangent[..., None] if self.scalar else (slope * cotangent[..., None, :]).sum(axis=-1)
            for slope, cotangent in zip(slopes, cotangents, strict=True)
            if not isinstance(cotangent.type, DisconnectedType)
        ]
        return [sum(terms[1:], terms[0]), *(DisconnectedType()() for _ in inputs[1:])]

    def __str__(self) -> str:
        return f"SurrogateOp{{{self.digest[:8]}}}"

    def _variant(self, moments: int, with_slopes: bool) -> SurrogateOp:
        variant = copy.copy(self)
        variant.moments, variant.with_slopes = moments, with_slopes
        return variant

    def _shared(self, name: str) -> Any:
        if name not in self._arrays:
            # nutpie tells shared variables apart by their names.
            unique = f"surrogate_{name}_{uuid.uuid4().hex}"
            self._arrays[name] = pytensor.shared(getattr(self.packed, name), unique, borrow=True)
        return self._arrays[name]


class SupportOp(SurrogateOp):
    """A surrogate that is positive where the simulator works. It belongs to a model's prior, not to its likelihood."""


class ExchangeableOp(SurrogateOp):
    """Its surrogate can be exchanged for another of the same sizes, within graphs that have been compiled."""

    def exchange(self, surrogate: Surrogate) -> None:
        for name, array in self._arrays.items():
            array.set_value(getattr(packed_form(surrogate), name), borrow=True)


def as_rows(x: Any, names: Sequence[str], taker: str) -> Any:
    """An Op's argument as a (..., d) tensor. A list of d scalars is one row."""
    x = pt.stack(x, axis=-1) if isinstance(x, list | tuple) and not np.ndim(x[0]) else pt.as_tensor(x)
    if x.ndim == 0 or x.type.shape[-1] not in (None, len(names)):
        raise InputError(
            f"The {taker} takes (..., {len(names)}) inputs ({some(names)}), not {x.type.shape}. Stack scalars with "
            "pytensor.tensor.stack, and columns with its axis=-1."
        )
    return pt.cast(x, "float64")


@_vectorize_node.register(SurrogateOp)
def _vectorize(op: SurrogateOp, _node: Apply, *inputs: Any) -> Apply:
    return op.make_node(*inputs)


@register_funcify_and_cache_key(SurrogateOp)
def _to_numba(op: SurrogateOp, node: Apply, **_options: Any) -> tuple[Any, str]:
    size, arrays = op.packed.inputs, ["layout", "values", "factors"][: len(node.inputs) - 1]
    batch = node.inputs[0].ndim - 1
    parts = [f"out[:, {i}, 0]" for i in range(op.moments)] + [f"out[:, {i}, 1:]" for i in range(op.moments)]
    results = [
        f"{part}.copy().reshape(x.shape[:-1] + {tuple(output.type.shape[batch:])})"
        for part, output in zip(parts, node.outputs, strict=False)
    ]
    pointers = [f"np.ascontiguousarray({name}).ctypes" for name in (*arrays[:2], arrays[-1])]
    source = f"""
def surrogate(x, {", ".join(arrays)}):
    if x.shape[-1] != {size}:
        raise ValueError("The surrogate takes (..., {size}) inputs.")
    points = x.copy().reshape((-1, {size}))
    out = np.empty((len(points), {op.moments}, {1 + size * op.with_slopes}, {op.packed.outputs}))
    evaluate({", ".join(pointers)}, points.ctypes, out.ctypes, len(out), out.shape[1], out.shape[2])
    return {", ".join(results)}
"""
    scope = {"np": np, "evaluate": by_symbol(), "__name__": __name__}
    function = compile_numba_function_src(source, "surrogate", scope)
    # PyTensor's cache outlives an upgrade, and loading an entry imports the module that made it.
    return numba_njit(function), hashlib.sha256(f"{__name__}{source}".encode()).hexdigest()


def _register_with_jax(dispatch: Any) -> None:
    @dispatch.jax_funcify.register(SurrogateOp)
    def to_jax(op: SurrogateOp, node: Apply, **_options: Any) -> Any:
        from pymc_ext.model.jax_form import in_jax

        function, batch = in_jax(op.packed, op.moments, op.with_slopes), node.inputs[0].ndim - 1

        def surrogate(x: Any, *_arrays: Any) -> Any:
            parts = zip(function(x.reshape(-1, op.packed.inputs)), node.outputs, strict=True)
            shaped = [part.reshape((*x.shape[:-1], *output.type.shape[batch:])) for part, output in parts]
            return shaped if len(shaped) > 1 else shaped[0]

        return surrogate


after_import("pytensor.link.jax.dispatch.basic", _register_with_jax)
