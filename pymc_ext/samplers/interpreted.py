"""A PyTensor graph as a function of many vectors at once, which NumPy evaluates with nothing compiled."""

from __future__ import annotations

import warnings
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph

from pcksurrogate.space import Array

# So many vectors are evaluated together. A graph may hold a large matrix for each.
BLOCK = 64


class InterpretedFunction:
    """``output(vector)`` for a 1-D `output`. It suits a few thousand vectors, for which compiling would not pay."""

    def __init__(self, vector: Any, output: Any) -> None:
        # A parameter out of its range then gives one vector no density, rather than all of them an error.
        lenient = in2out(local_check_parameter_to_ninf_switch)
        self._vector = vector
        self._output = rewrite_graph(clone_replace(pt.cast(output, "float64")), (), custom_rewrite=lenient)

    def rows(self, vectors: Array, width: int) -> Array:
        """Apply the function to each row of `vectors`, giving (n, width)."""
        out = np.empty((len(vectors), width))
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for first in range(0, len(vectors), BLOCK):
                out[first : first + BLOCK] = self._block(np.asarray(vectors[first : first + BLOCK], float))[
                    :, :width
                ]
        return out

    def _block(self, vectors: Array) -> Array:
        if self._of_many is not None:
            with suppress(Exception):  # Not every Op can be vectorised, and some say so only when they run.
                return np.atleast_2d(self._of_many(vectors))
            self._of_many = None
        return np.array(list(map(self._of_one, vectors)))

    @cached_property
    def _of_many(self) -> Any:
        matrix = pt.tensor(dtype="float64", shape=(None, *self._vector.type.shape))
        with suppress(Exception):
            return _function(matrix, vectorize_graph(self._output, {self._vector: matrix}))
        return None

    @cached_property
    def _of_one(self) -> Any:
        return _function(self._vector, self._output)


def _function(argument: Any, output: Any) -> Any:
    return compile_graph([argument], output, mode="FAST_COMPILE", on_unused_input="ignore")
