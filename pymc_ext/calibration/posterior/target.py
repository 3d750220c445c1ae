"""A PyMC model taken apart at its surrogate, so that any outputs can stand in the surrogate's place."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pcksurrogate.space import Array, Domain
from pymc_ext.calibration.posterior.anatomy import Builder, build_model, replaced
from pymc_ext.calibration.posterior.prior import Prior, stand_in
from pymc_ext.model import SurrogateOp
from pymc_ext.samplers import flatten

# Rows of outputs are handled in blocks of about this many numbers, which stay in the processor's cache.
BLOCK = 100_000


@dataclass(frozen=True)
class Tempering:
    """The log-likelihood is divided by the `temperature`, which widens the posterior by about its root.

    That would leave a variable such as σ next to unknown. If there is one, only the difference from the
    log-likelihood of these `outputs` is divided. The job has had it `after` so many runs, and its rounds cool
    it to the `lowest` temperature.
    """

    temperature: float
    outputs: Array | None = None
    after: int = 0
    lowest: float = 1.0


class Target(Prior):
    """The prior and the likelihood as functions of z and of the simulator's outputs.

    A run has this many `outputs`. With several rows, those of one after another make up a draw's `width`.
    """

    tempering: Tempering | None = None

    def __init__(
        self, model: pm.Model, domain: Domain, outputs: int, compiled: bool = True, as_rows: bool = False
    ) -> None:
        super().__init__(model, domain, compiled, as_rows)
        self.outputs, self.width, rows = outputs, self.rows.count * outputs, self.rows
        self._columns = np.arange(self.width) % outputs
        shape = rows.nodes[0].outputs[0].type.shape if rows.is_vector else (rows.count, outputs)
        mean, variance = (pt.tensor(dtype="float64", shape=shape) for _ in range(2))
        stand_ins = rows.stand_ins(mean, variance)
        terms = graph_replace(pt.stack([self._prior, self._likelihood]), stand_ins, strict=False)
        self.uses_variance = variance in ancestors([terms])
        moments = [mean, variance][: 1 + self.uses_variance]
        shapes = [*self.shapes.values(), *(moment.type.shape for moment in moments)]
        vector, parts = flatten([*model.value_vars, *moments], shapes)
        self._terms = self.function_type(vector, graph_replace(terms, parts, strict=False))

    @classmethod
    def around_stand_in(
        cls, builder: Builder, domain: Domain, outputs: int, scalar: bool, as_rows: bool = False
    ) -> Target:
        """Build the model before there are runs."""
        op = SurrogateOp(stand_in(domain, () if scalar else (outputs,)))
        return cls(build_model(builder, op), domain, outputs, as_rows=as_rows)

    def graphs(self, values: dict[Any, Any], outputs_at: Callable[[Any], Any]) -> tuple[Any, Any, Any]:
        """For several rows: the inputs, the log prior and the log-likelihood, at these `values` of the variables."""
        outputs = pt.tensor(dtype="float64", shape=(self.rows.count, self.outputs))
        likelihood = replaced(self._likelihood, self.rows.stand_ins(outputs, pt.zeros(outputs.type.shape)))
        x, prior, likelihood = replaced([self.rows.x, self._prior, likelihood], values)
        return x, prior, replaced(likelihood, {outputs: pt.specify_shape(outputs_at(x), outputs.type.shape)})

    def inputs_to_run(self, z: Array) -> Array:
        """The simulator's inputs, which rounding may not take beyond their bounds."""
        return np.clip(self.inputs(z), self.domain.low, self.domain.high)

    def tempered(self, tempering: Tempering | None) -> Target:
        if tempering is self.tempering:
            return self
        (other := copy(self)).tempering = tempering
        return other

    def terms(self, z: Array, outputs: Array, variance: Array | float = 0.0) -> Array:
        """The (2, n) log prior and log-likelihood, with -inf for NaN. The arguments broadcast by rows."""
        terms = self._plain_terms(z, outputs, variance)
        if (tempering := self.tempering) is not None:
            terms[1] /= tempering.temperature
            if tempering.outputs is not None:
                terms[1] += (1 - 1 / tempering.temperature) * self._plain_terms(z, tempering.outputs, 0.0)[1]
        return terms

    def _plain_terms(self, z: Array, outputs: Array, variance: Array | float) -> Array:
        parts = [np.atleast_2d(part) for part in (z, outputs, variance)][: 2 + self.uses_variance]
        edges = np.cumsum([0, self.size, self.width, self.width][: len(parts) + 1])
        count = next((len(part) for part in parts if len(part) != 1), 1)
        terms, block = np.empty((2, count)), np.empty((min(count, max(BLOCK // edges[-1], 1)), edges[-1]))
        for first in range(0, count, len(block) or 1):
            rows = block[: count - first]
            for part, start, end in zip(parts, edges, edges[1:], strict=False):
                rows[:, start:end] = part if len(part) == 1 else part[first : first + len(rows)]
            terms[:, first : first + len(rows)] = self._terms.rows(rows, 2).T
        return np.where(terms < np.inf, terms, -np.inf)

    def noise_scale(
        self, z: Array, outputs: Array, guess: Array, most: Array, pattern: Array | float = 1.0
    ) -> Array:
        """For each output, the change that bends the log-likelihood by one: σ, if it is Gaussian.

        With several rows it changes in all at once, each time by a multiple that the `pattern` gives.
        """
        centre, scale = self.terms(z, outputs)[1, 0], np.minimum(guess, most)
        too_short, too_long = np.zeros(self.outputs), np.full(self.outputs, np.inf)
        pending = np.arange(self.outputs)
        for _ in range(25):
            bend = np.abs(
                np.sum(self.nudged(z, outputs, scale[self._columns] * pattern, pending) - centre, axis=0)
            )
            too_short[pending] = np.where(bend < 1, scale[pending], too_short[pending])
            too_long[pending] = np.where(bend < 1, too_long[pending], scale[pending])
            new = scale[pending] * np.clip(np.maximum(bend, 1e-300) ** -0.5, 0.03, 30)
            low, high = too_short[pending], too_long[pending]
            bracketed = (low > 0) & (high < np.inf) & ~((low <= new) & (new <= high))
            new[bracketed] = np.sqrt(low[bracketed] * high[bracketed])
            new = np.minimum(new, most[pending])
            settled = np.abs(np.log(new / scale[pending])) < 0.3
            scale[pending] = new
            if not len(pending := pending[~settled]):
                break
        return scale

    def nudged(self, z: Array, outputs: Array, sizes: Array, which: Array | None = None) -> Array:
        """The (2, k) log-likelihoods with one output after another raised, and lowered, by its size."""
        which, parts = np.arange(self.outputs) if which is None else which, []
        for block in np.array_split(which, min(1 + len(which) * self.width // BLOCK, len(which))):
            steps = (block[:, None] == self._columns) * sizes
            parts.append([self.terms(z, outputs + sign * steps)[1] for sign in (1, -1)])
        return np.hstack(parts)

    def magnitude(self) -> float:
        """The size of the largest datum, or 1 if that is less. A model may rescale the outputs."""
        values = (
            self.model.rvs_to_values[variable].eval(mode="FAST_COMPILE")
            for variable in self.model.observed_RVs
        )
        return max([1.0, *(float(np.abs(value).max(initial=0)) for value in values)])

    def roles(self, z: Array) -> tuple[Array, Array]:
        """Mark the outputs that the likelihood does not look at, and those that it takes for expected counts."""
        none, ones = np.zeros(self.outputs, bool), np.ones(self.width)
        usual = next(
            (value for value in (1.0, 0.5, 100.0) if self.terms(z, value * ones)[1, 0] > -np.inf), None
        )
        if usual is None:
            return none, none
        here = self.terms(z, usual * ones)[1, 0]

        def at(value: float, which: Array) -> Array:
            return self.one_by_one(z, usual * ones, value, which)

        unused = at(0.7 * usual, at(np.nan, ~none) == here) == here
        if all(variable.dtype.startswith("float") for variable in self.model.observed_RVs):
            return unused, none
        return unused, at(1e-9, at(-1e-9, ~unused) == -np.inf) > -np.inf

    def one_by_one(self, z: Array, outputs: Array, value: Array | float, which: Array) -> Array:
        """The log-likelihoods with one of these outputs after another at `value`, and NaN for the others."""
        found, chosen = np.full(self.outputs, np.nan), np.flatnonzero(which)
        for block in np.array_split(chosen, 1 + len(chosen) * self.width // BLOCK):
            found[block] = self.terms(z, np.where(block[:, None] == self._columns, value, outputs))[1]
        return found

    def uncut(self, z: Array) -> Array:
        """The whole density is compiled anyway. The prior's own is quicker, which constraints need."""
        return (
            super().uncut(z)
            if self.constrained or not self.rows.is_vector
            else self.terms(z, np.ones(self.width))[0]
        )
