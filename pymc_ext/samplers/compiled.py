"""A PyTensor graph as a function that compiled loops can call, or that Python calls if it must."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

from pcksurrogate._support import cached_kernel
from pcksurrogate.space import Array

VECTOR = numba.float64[::1]


def flatten(variables: Sequence[Any], shapes: Sequence[tuple[int, ...]]) -> tuple[Any, dict[Any, Any]]:
    """One vector that stands for all `variables`, and the replacement of each by its part of it."""
    sizes = [int(np.prod(shape)) for shape in shapes]
    vector = pt.tensor("vector", dtype="float64", shape=(sum(sizes),))
    replacements, start = {}, 0
    for variable, shape, size in zip(variables, shapes, sizes, strict=True):
        part = vector[start : start + size].reshape(shape) if shape else vector[start]
        replacements[variable] = variable.type.filter_variable(part.astype(variable.dtype))
        start += size
    return vector, replacements


class VectorFunction:
    """``output(vector, *extras)`` for a 1-D `output`, in native code when the whole graph has it.

    Loops are written once, as ``loop(function, arguments, ...)`` with ``function(vector,
    *arguments)[0]`` inside. `run` compiles such a loop against the function's *type*, so that one
    cached loop serves every model; or, when `native` is False, runs its Python source.
    """

    def __init__(self, vector: Any, output: Any, extras: Sequence[Any] = (), native: bool = True) -> None:
        output = pt.cast(output, "float64")
        self._shared = [
            variable for variable in graph_inputs([output]) if isinstance(variable, SharedVariable)
        ]
        self._data = [variable for variable in self._shared if isinstance(variable.type, pt.TensorType)]
        self.native = native and all(isinstance(variable.type, pt.TensorType) for variable in self._shared)
        if self.native:
            stand_ins = {variable: variable.type() for variable in self._shared}
            explicit = graph_replace(output, stand_ins) if stand_ins else output
            self._graph = [vector, *extras, *stand_ins.values()], explicit
            try:
                self._entry  # noqa: B018  Compile now, to fall back if that fails.
            except (UserWarning, NotImplementedError, numba.core.errors.NumbaError):
                self.native = False
                del self._graph
        if not self.native:
            self._shared = []
            self._function = compile_graph(
                [vector, *extras], output, on_unused_input="ignore", mode=_python_mode()
            )
            self._function.trust_input = True

    def arguments(self, *extras: Any) -> tuple[Array, ...]:
        """The function's arguments after the vector: `extras`, then the graph's present data."""
        values = (*extras, *(variable.get_value(borrow=True) for variable in self._shared))
        return tuple(np.require(value, requirements=["C", "A", "W"]) for value in values)

    def data(self) -> list[Array]:
        """The arrays that the graph's shared variables hold now."""
        return [variable.container.storage[0] for variable in self._data]

    def __call__(self, vector: Array, arguments: tuple[Array, ...]) -> Array:
        return self._entry[0](vector, *arguments)[0]

    def run(self, loop: Any, arguments: tuple[Array, ...], *rest: Any) -> Any:
        """Call ``loop(function, arguments, *rest)``, where `loop` is a Numba function."""
        if not self.native:
            return loop.py_func(self._entry[0], arguments, *rest)
        function, function_type, loops = self._entry
        if loop not in loops:
            loops[loop] = loop.compile((function_type, *map(numba.typeof, (arguments, *rest))))
        return loops[loop](function, arguments, *rest)

    def rows(self, vectors: Array, width: int) -> Array:
        """Apply the function to each row of `vectors`, giving (n, width). The graph's data are read once."""
        out = np.empty((len(vectors), width))
        self.run(_each_row, self._first_arguments, np.require(vectors, float, ["C", "A", "W"]), out)
        return out

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_entry"}

    @cached_property
    def _first_arguments(self) -> tuple[Array, ...]:
        return self.arguments()

    @cached_property
    def _entry(self) -> tuple[Callable[..., Any], Any, dict[Any, Any]]:
        """The callable, its Numba type, and the loops compiled for it."""
        if not self.native:
            return lambda *inputs: (self._function(*inputs),), None, {}
        jitted = _compile_native(*self._graph)
        return jitted, numba.types.FunctionType(jitted.nopython_signatures[0]), {}


def repeatable_rounding() -> Any:
    """A decorator under which PyTensor compiles without fast math.

    Fast math rounds differently in code that was just compiled and in the same code out of the cache.
    A seed would then give other points in the next process, which could not resume.
    """
    return pytensor.config.change_flags(numba__fastmath=False)


@repeatable_rounding()
def _compile_native(inputs: list[Any], output: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*object mode")
        inner = compile_graph(inputs, output, mode="NUMBA", on_unused_input="ignore").vm.jit_fn
    # PyTensor's function takes *args, which a function pointer cannot, so the arguments are named.
    names = ", ".join(f"a{i}" for i in range(len(inputs)))
    key = CACHED_SRC_FUNCTIONS.get(inner.py_func)
    source = f"def entry({names}): return inner({names})"
    scope = {"inner": inner, "__name__": __name__}
    # Loading a cached entry imports the module that made it, so another release's must not be found.
    own_key = key and f"{key}_{__name__.replace('.', '_')}"
    entry = compile_numba_function_src(source, "entry", scope, cache_key=own_key)
    jitted = numba.njit(entry, cache=key is not None)
    jitted.compile((VECTOR, *map(_numba_type, inputs[1:])))
    # Numba looks the code up by its signature whenever a loop is handed the function, which takes
    # longer than a hundred rows. There is only one.
    (compiled,) = jitted.overloads.values()
    jitted.get_compile_result = lambda _signature: compiled
    compiled.library.get_pointer_to_function = cache(compiled.library.get_pointer_to_function)
    return jitted


def _numba_type(variable: Any) -> Any:
    return numba.types.Array(numba.from_dtype(np.dtype(variable.dtype)), variable.ndim, "C")


def _python_mode() -> Any:
    """The C back end where there is a compiler; it calls Python Ops without a warning."""
    return pytensor.compile.Mode(linker="cvm" if pytensor.config.cxx else "vm", optimizer="fast_run")


@cached_kernel(numba.njit)
def _each_row(function: Any, arguments: Any, vectors: Array, out: Array) -> None:
    for row in range(len(vectors)):
        values = function(vectors[row], *arguments)[0]
        for i in range(out.shape[1]):
            out[row, i] = values[i]
