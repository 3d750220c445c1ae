"""The distinct rows of inputs at which a model's likelihood calls the Op."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import equal_computations
from scipy.spatial import KDTree

from pcksurrogate.errors import InputError
from pcksurrogate.space import Array
from pymc_ext.calibration.posterior.anatomy import op_nodes, replaced

# Two rows are the same if they are so at this many random values of the variables, but for this share of rounding.
PROBES, ROUNDING = 16, 1e-10


class Rows:
    """There are `count` of them, and `x` is their graph in the model's value variables.

    It is one vector if the model `is_vector`, and otherwise a matrix. A row that the model repeats, as it does for
    data in long form, is in it once. `vector` and its `parts` stand for the value variables, which may be at `start`.
    One vector may also be taken `as_rows`, of which there is then one.
    """

    def __init__(
        self, likelihood: Any, vector: Any, parts: dict[Any, Any], start: Array, as_rows: bool
    ) -> None:
        if not (nodes := op_nodes([likelihood])):
            raise InputError("The model's likelihood does not use the Op. Observe op(x) in it.")
        self.nodes, calls = nodes, [node.inputs[0] for node in nodes]
        is_one = calls[0].ndim == 1 and all(equal_computations(calls[:1], [x]) for x in calls)
        self.is_vector = is_one and not as_rows
        self._probes = start + np.random.default_rng(0).standard_normal((PROBES, len(start)))
        if self.is_vector:
            self.x, self.count, self._first = calls[0], 1, (calls[:1], vector, parts)
            return
        inputs, self._first = nodes[0].op.packed.inputs, (calls, vector, parts)
        keys = np.vstack([own.reshape(-1, own.shape[-1]) for own in self._keys(*self._first)])
        first = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        every = pt.concatenate([x.reshape((-1, inputs)) for x in calls])
        self.count, self._kept = len(first), first
        self.x = pt.specify_shape(every if len(first) == len(keys) else every[first], (len(first), inputs))
        self._places = self.places(*self._first)

    def places(self, calls: list[Any], vector: Any, parts: dict[Any, Any]) -> list[Array | None]:
        """For each of these (..., d) arguments of the Op, the (...) numbers of its rows; None if any is not here."""
        known = np.vstack([own.reshape(-1, own.shape[-1]) for own in self._keys(*self._first)])
        known = known if self.is_vector else known[self._kept]
        tree, found = KDTree(known), []
        for keys in self._keys(calls, vector, parts):
            distances, numbers = tree.query(keys, p=np.inf)
            found.append(np.asarray(numbers) if np.all(distances < ROUNDING) else None)
        return found

    def stand_ins(self, mean: Any, variance: Any) -> dict[Any, Any]:
        """For each output of the `nodes`, its part of these two, which have the rows of `x`."""
        if self.is_vector:
            return {
                old: new
                for node in self.nodes
                for old, new in zip(node.outputs, (mean, variance), strict=False)
            }
        found = {}
        for node, places in zip(self.nodes, self._places, strict=True):
            assert places is not None
            is_all = np.array_equal(places.ravel(), np.arange(self.count))
            for old, new in zip(node.outputs, (mean, variance), strict=False):
                shape = (*places.shape, *(new.type.shape[1:] if old.ndim > places.ndim else ()))
                found[old] = pt.specify_shape((new if is_all else new[places.ravel()]).reshape(shape), shape)
        return found

    def _keys(self, calls: list[Any], vector: Any, parts: dict[Any, Any]) -> list[Array]:
        """Each row's values at all the probes, on a scale on which rounding is about the same for all sizes."""
        function = compile_graph(
            [vector], replaced(calls, parts), mode="FAST_COMPILE", on_unused_input="ignore"
        )
        with np.errstate(all="ignore"):
            columns = zip(*map(function, self._probes), strict=True)
            values = [np.nan_to_num(np.concatenate(column, axis=-1)) for column in columns]
        return [np.sign(own) * np.log(np.abs(own) + 1e-300) + 2000 * np.sign(own) for own in values]
