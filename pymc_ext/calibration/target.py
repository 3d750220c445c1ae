"""A PyMC model taken apart at its surrogate, so that any outputs can stand in the surrogate's place."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.optimize import minimize

from pcksurrogate.errors import InputError, some
from pcksurrogate.space import Array, Domain, mipt
from pcksurrogate.surrogate import SparsePCE
from pymc_ext.model import ReusableModel, SurrogateOp
from pymc_ext.samplers import Cloud, Mixture, NoMass, VectorFunction, anneal_from, flatten
from pymc_ext.samplers.dram import probe_covariance

Builder = Callable[[SurrogateOp], Any]
PRIOR_DRAWS = 4000
# Rows of outputs are handled in blocks of about this many numbers, which stay in the processor's cache.
BLOCK = 100_000


def build_model(builder: Builder, op: SurrogateOp, kind: type[pm.Model] = ReusableModel) -> pm.Model:
    """Call `builder` inside a new model. It may instead make and return a model of its own."""
    with kind(model=None) as model:
        returned = builder(op)
    return returned if isinstance(returned, pm.Model) else model


def surrogate_input(outputs: list[Any]) -> tuple[Any, list[Any]]:
    """The one vector at which the graph of `outputs` calls the surrogate, and the nodes that do so."""
    found = (variable.owner for variable in ancestors(outputs))
    nodes = list(dict.fromkeys(node for node in found if node and isinstance(node.op, SurrogateOp)))
    if not nodes:
        raise InputError("The model's likelihood does not use the Op that it was given. Observe op(x) in it.")
    x = nodes[0].inputs[0]
    if x.ndim != 1 or not all(equal_computations([x], [node.inputs[0]]) for node in nodes):
        raise InputError(
            "The model must call the Op at one vector of parameters, since a draw is checked with one run. "
            "Let the simulator return the outputs of all experiments together."
        )
    return x, nodes


class Target:
    """The prior and the likelihood as functions of z, the model's flat, unconstrained variables."""

    def __init__(self, model: pm.Model, domain: Domain, outputs: int) -> None:
        self.domain, self.outputs = domain, outputs
        if model.discrete_value_vars or not model.value_vars:
            names = some([variable.name for variable in model.discrete_value_vars]) or "none at all"
            raise InputError(f"calibrate needs continuous free variables, but the model has: {names}.")
        self.start = model.initial_point(0)
        self.shapes = {variable.name: np.shape(self.start[variable.name]) for variable in model.value_vars}
        self.size = sum(int(np.prod(shape)) for shape in self.shapes.values())
        prior, likelihood = model.varlogp, model.datalogp
        x, nodes = surrogate_input([likelihood])

        vector, parts = flatten(model.value_vars, list(self.shapes.values()))
        values = model.replace_rvs_by_values(model.free_RVs)
        self.free_shapes = {name: tuple(shape) for name, shape in model.eval_rv_shapes().items()}
        self.free_shapes = {variable.name: self.free_shapes[variable.name] for variable in model.free_RVs}
        stacked = pt.concatenate([x, *(pt.cast(value, "float64").ravel() for value in values)])
        self._constrain = VectorFunction(vector, graph_replace(stacked, parts, strict=False))

        mean, variance = (pt.tensor(dtype="float64", shape=nodes[0].outputs[0].type.shape) for _ in range(2))
        stand_ins = {
            old: new for node in nodes for old, new in zip(node.outputs, (mean, variance), strict=False)
        }
        terms = graph_replace(pt.stack([prior, likelihood]), stand_ins, strict=False)
        self.uses_variance = variance in ancestors([terms])
        moments = [mean, variance][: 1 + self.uses_variance]
        shapes = [*self.shapes.values(), *(moment.type.shape for moment in moments)]
        vector, parts = flatten([*model.value_vars, *moments], shapes)
        self._terms = VectorFunction(vector, graph_replace(terms, parts, strict=False))

    @classmethod
    def around_stand_in(cls, builder: Builder, domain: Domain, outputs: int, scalar: bool) -> Target:
        """Build the model before there are runs, around a surrogate that only has the right shape."""
        X = mipt(domain.as_dict(), 4, random_state=0, candidates=100)
        stand_in = SparsePCE(domain.as_dict(), degrees=(0, 0)).fit(X, np.ones(4 if scalar else (4, outputs)))
        return cls(build_model(builder, SurrogateOp(stand_in)), domain, outputs)

    def inputs(self, z: Array) -> Array:
        """The simulator's (n, d) inputs."""
        return self._constrain.rows(z, len(self.domain.names))

    def unit(self, z: Array) -> Array:
        """The same, in the unit cube of the inputs that vary."""
        return self.domain.to_unit(self.inputs(z))

    def variables(self, z: Array) -> dict[str, Array]:
        """The free variables' values, each with a leading axis along z."""
        sizes = [len(self.domain.names), *(int(np.prod(shape)) for shape in self.free_shapes.values())]
        parts = np.split(self._constrain.rows(z, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)[1:]
        return {
            name: part.reshape(-1, *shape)
            for (name, shape), part in zip(self.free_shapes.items(), parts, strict=True)
        }

    def point(self, z: Array) -> dict[str, Array]:
        """One z in the form that PyMC's steps take."""
        parts = np.split(z, np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])[:-1])
        return {
            name: part.reshape(shape).astype(self.start[name].dtype)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def flat(self, point: dict[str, Array]) -> Array:
        return np.concatenate([np.ravel(point[name]) for name in self.shapes], dtype=float)

    def terms(self, z: Array, outputs: Array, variance: Array | float = 0.0) -> Array:
        """The (2, n) log prior and log-likelihood, with -inf for NaN. The arguments broadcast by rows."""
        parts = [np.atleast_2d(part) for part in (z, outputs, variance)][: 2 + self.uses_variance]
        edges = np.cumsum([0, self.size, self.outputs, self.outputs][: len(parts) + 1])
        count = next((len(part) for part in parts if len(part) != 1), 1)
        terms, block = np.empty((2, count)), np.empty((min(count, max(BLOCK // edges[-1], 1)), edges[-1]))
        for first in range(0, count, len(block) or 1):
            rows = block[: count - first]
            for part, start, end in zip(parts, edges, edges[1:], strict=False):
                rows[:, start:end] = part if len(part) == 1 else part[first : first + len(rows)]
            terms[:, first : first + len(rows)] = self._terms.rows(rows, 2).T
        return np.where(terms < np.inf, terms, -np.inf)

    def log_prior(self, z: Array) -> Array:
        """The log prior, cut off at the bounds."""
        return np.where(self.inside(self.inputs(z)), self.terms(z, np.ones(self.outputs))[0], -np.inf)

    def inside(self, x: Array) -> Array:
        """Mark the rows of x that lie within the bounds."""
        return ~(self.domain.outside(x) | np.isnan(x)).any(axis=1)

    def draw_prior(self, rng: np.random.Generator) -> Cloud:
        """Draws of z from the prior within the bounds, in random order. They need its density alone."""

        def log_prior(z: Array, stiffness: float) -> Array:
            # A stiff wall rather than a hard one leads particles into bounds that the prior barely meets.
            beyond = np.maximum(np.abs(self.domain.to_unit(self.inputs(np.atleast_2d(z))) - 0.5) - 0.5, 0)
            wall = np.nan_to_num(np.sum(np.minimum(beyond, 1e20) ** 2, axis=1), nan=np.inf)
            return self.terms(z, np.ones(self.outputs))[0] - stiffness * wall

        def softly(z: Array) -> float:
            return max(float(log_prior(z, 10)[0]), -1e100)

        centre = minimize(
            lambda z: -softly(z), self.flat(self.start), method="Powell", options={"maxiter": 5}
        ).x
        covariance = probe_covariance(softly, centre) * self.size / 2.4**2
        broad = Mixture(
            np.array([0.8, 0.2]), np.array([centre, centre]), np.array([1.5 * covariance, 6 * covariance])
        )
        with suppress(NoMass):
            cloud = anneal_from(broad, lambda z: log_prior(z, 1e8), PRIOR_DRAWS, rng, 8)
            kept = rng.permutation(np.flatnonzero(self.inside(self.inputs(cloud.points))))
            if len(kept) > PRIOR_DRAWS / 2 and cloud.log_mass > -100:
                return Cloud(cloud.points[kept], cloud.log_density[kept], cloud.log_mass, cloud.mixture)
        raise InputError(
            "The model's prior puts next to no mass within the bounds. Pass the Op its parameters in the order "
            f"{some(self.domain.names)}, and widen the bounds to cover the prior."
        )

    def noise_scale(self, z: Array, outputs: Array, guess: Array, most: Array) -> Array:
        """For each output, the change that bends the log-likelihood by one: σ, if it is Gaussian."""
        centre, scale = self.terms(z, outputs)[1, 0], np.minimum(guess, most)
        too_short, too_long = np.zeros(self.outputs), np.full(self.outputs, np.inf)
        pending = np.arange(self.outputs)
        for _ in range(25):
            bend = np.abs(np.sum(self.nudged(z, outputs, scale, pending) - centre, axis=0))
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
        everyone = np.arange(self.outputs)
        which, parts = everyone if which is None else which, []
        for block in np.array_split(which, min(1 + len(which) * self.outputs // BLOCK, len(which))):
            steps = (block[:, None] == everyone) * sizes
            parts.append([self.terms(z, outputs + sign * steps)[1] for sign in (1, -1)])
        return np.hstack(parts)
