"""A PyMC model's variables and its prior, which can be had before the simulator has ever run."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.replace import graph_replace
from pytensor.tensor.exceptions import ShapeError
from scipy.optimize import minimize
from scipy.special import logit

from pcksurrogate.errors import InputError, some
from pcksurrogate.space import Array, Domain, mipt
from pcksurrogate.surrogate import Surrogate, patched_surrogate
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.posterior.anatomy import (
    Builder,
    build_model,
    constraints,
    function_of,
    op_nodes,
    prior_and_likelihood,
    replaced,
)
from pymc_ext.calibration.posterior.rows import Rows
from pymc_ext.model import LOGITS, SurrogateOp
from pymc_ext.samplers import (
    Cloud,
    InterpretedFunction,
    Mixture,
    NoMass,
    VectorFunction,
    anneal_from,
    flatten,
)
from pymc_ext.samplers.dram import probe_covariance


def stand_in(domain: Domain, shape: tuple[int, ...]) -> Surrogate:
    """A surrogate that only has the right shape."""
    X = mipt(domain.as_dict(), 4, random_state=0, candidates=100)
    return patched_surrogate(domain, X, np.ones((4, *shape)), [], elsewhere=1.0)


def model_of_any_length(builder: Builder, domain: Domain) -> pm.Model | None:
    """The model before the number of outputs is known; None if it cannot be built without that."""
    try:
        return build_model(builder, _AnyLength(stand_in(domain, (2,))))
    except InputError:
        raise
    except Exception:  # If it is the user's mistake, it shows again once the number is known.
        return None


class _AnyLength(SurrogateOp):
    def make_node(self, x: Any, *arrays: Any) -> Apply:
        node = super().make_node(x, *arrays)
        shapes = [(*output.type.shape[:-1], None) for output in node.outputs]
        return Apply(self, node.inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def infer_shape(self, *_arguments: Any) -> Any:
        raise ShapeError


class Prior:
    """The prior as a function of z, the model's flat, unconstrained variables.

    It is `constrained` if it has Potentials, which may rule out a part of the bounds. A search on one vector of inputs
    evaluates it millions of times, so it is `compiled` for that unless that is turned off.
    """

    def __init__(self, model: pm.Model, domain: Domain, compiled: bool = True, as_rows: bool = False) -> None:
        self.domain, self.model, self.constrained = domain, model, bool(constraints(model))
        self.start = model.initial_point(0)
        self.shapes = {variable.name: np.shape(self.start[variable.name]) for variable in model.value_vars}
        self.size = sum(int(np.prod(shape)) for shape in self.shapes.values())
        self._prior, self._likelihood = prior_and_likelihood(model)
        vector, parts = self.flattened(model)
        self.rows = Rows(self._likelihood, vector, parts, self.flat(self.start), as_rows)
        self.function_type: Any = VectorFunction if compiled and self.rows.is_vector else InterpretedFunction
        values = model.replace_rvs_by_values(model.free_RVs)
        self.free_shapes = {name: tuple(shape) for name, shape in model.eval_rv_shapes().items()}
        self.free_shapes = {variable.name: self.free_shapes[variable.name] for variable in model.free_RVs}
        stacked = pt.concatenate([self.rows.x.ravel(), *(pt.cast(v, "float64").ravel() for v in values)])
        self._constrain = self.function_type(vector, graph_replace(stacked, parts, strict=False))

    def flattened(self, model: pm.Model) -> tuple[Any, dict[Any, Any]]:
        """The vector z, and its part for each value variable of this model or of another build of it."""
        named = {variable.name: variable for variable in model.value_vars}
        return flatten([named[name] for name in self.shapes], list(self.shapes.values()))

    def inputs(self, z: Array) -> Array:
        """The simulator's (n, d) inputs; with several rows, those of one after another."""
        return self._constrain.rows(z, self.rows.count * len(self.domain.names))

    def row_inputs(self, z: Array) -> Array:
        """The same, shaped (n, rows, d)."""
        return self.inputs(z).reshape(len(z), self.rows.count, len(self.domain.names))

    def unit(self, z: Array) -> Array:
        """The same, in the unit cube of the inputs that vary."""
        return self.domain.to_unit(self.inputs(z))

    def variables(self, z: Array) -> dict[str, Array]:
        """The free variables' values, each with a leading axis along z."""
        sizes = [self.rows.count * len(self.domain.names), *map(math.prod, self.free_shapes.values())]
        x, *parts = np.split(self._constrain.rows(z, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        values = {
            name: part.reshape(-1, *shape)
            for (name, shape), part in zip(self.free_shapes.items(), parts, strict=True)
        }
        if values.pop(LOGITS, None) is None:
            return values
        return {name: x[:, at] for name, at in self.model.inputs.items()} | values

    def unconstrained(self, values: dict[str, Array]) -> Array:
        """The z at which the free variables have these values, each with a leading axis."""
        model, parts = self.model, []
        for variable in model.free_RVs:
            transform = model.rvs_to_transforms[variable]
            parts.append(
                variable if transform is None else transform.forward(variable, *variable.owner.inputs)
            )
        vector, given = flatten(model.free_RVs, list(self.free_shapes.values()))
        z = replaced(pt.concatenate([pt.cast(part, "float64").ravel() for part in parts]), given)
        columns = [values[name].reshape(len(values[name]), -1) for name in self.free_shapes]
        return InterpretedFunction(vector, z).rows(np.hstack(columns), self.size)

    def point(self, z: Array) -> dict[str, Array]:
        """One z in the form that PyMC's steps take."""
        parts = np.split(z, np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])[:-1])
        return {
            name: part.reshape(shape).astype(self.start[name].dtype)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def flat(self, point: dict[str, Array]) -> Array:
        return np.concatenate([np.ravel(point[name]) for name in self.shapes], dtype=float)

    def log_prior(self, z: Array) -> Array:
        """The log prior, cut off at the bounds."""
        return np.where(self.inside(self.inputs(z)), self.uncut(z), -np.inf)

    def inside(self, x: Array) -> Array:
        """Mark the `inputs` that lie within the bounds."""
        x = x.reshape(len(x), self.rows.count, len(self.domain.names))
        return ~np.any(self.domain.outside(x) | np.isnan(x), axis=(1, 2))

    def draw_prior(self, rng: np.random.Generator, options: Options) -> Cloud:
        """Draws of z from the prior within the bounds, in random order. They need its density alone."""

        def wall(z: Array) -> Array:
            # A stiff wall rather than a hard one leads particles into bounds that the prior barely meets.
            beyond = np.maximum(np.abs(self.domain.to_unit(self.inputs(np.atleast_2d(z))) - 0.5) - 0.5, 0)
            return np.nan_to_num(np.sum(np.minimum(beyond, 1e20) ** 2, axis=1), nan=np.inf)

        def log_prior(z: Array) -> Array:
            return self.uncut(z) - 1e8 * wall(z)

        def softly(z: Array) -> float:
            # A constraint's cliff would hide the prior's centre and its widths.
            value = self.uncut(z)[0]
            value = self._densities(z)[0, 1] if self.constrained and value == -np.inf else value
            return max(float(value - 10 * wall(z)[0]), -1e100)

        centre = minimize(
            lambda z: -softly(z), self.flat(self.start), method="Powell", options={"maxiter": 5}
        ).x
        covariance = probe_covariance(softly, centre) * self.size / 2.4**2
        broad = Mixture(
            np.array([0.8, 0.2]), np.array([centre, centre]), np.array([1.5 * covariance, 6 * covariance])
        )
        if self.constrained:
            tried = broad.draw(options.constrained_draws, rng)
            if len(allowed := tried[self.uncut(tried) > -np.inf]) > 2 * self.size:
                broad = Mixture.fit(allowed[: options.prior_draws], rng)
        with suppress(NoMass):
            cloud = anneal_from(broad, log_prior, options.prior_draws, rng, 8)
            kept = rng.permutation(np.flatnonzero(self.inside(self.inputs(cloud.points))))
            if len(kept) > options.prior_draws / 2 and cloud.log_mass > -100:
                return Cloud(cloud.points[kept], cloud.log_density[kept], cloud.log_mass, cloud.mixture)
        message = (
            "The model's prior puts next to no mass within the bounds. Pass the Op its parameters in the order "
            f"{some(self.domain.names)}, and widen the bounds to cover the prior."
        )
        if self.constrained:
            message += (
                " If a Potential allows only a tiny share of them, build its constraint into the variables, as in "
                'pm.Uniform("k2", k1, high).'
            )
        raise InputError(message)

    def draws_with(self, x: Array, rng: np.random.Generator) -> Cloud:
        """For the standard model: draws of z with these inputs, which are draws of their own prior."""
        others = [variable for variable in self.model.free_RVs if variable.name != LOGITS]
        drawn = pm.draw(others, len(x), random_seed=rng, mode="FAST_COMPILE") if others else []
        values = dict(zip((variable.name for variable in others), drawn, strict=True))
        z = self.unconstrained(values | {LOGITS: logit(np.clip(self.domain.to_unit(x), 1e-12, 1 - 1e-12))})
        return Cloud(z, self.uncut(z), 0.0, Mixture.fit(z, rng, 1))

    def log_mass(self, cloud: Cloud, rng: np.random.Generator, options: Options) -> tuple[float, float]:
        """The log mass that the bounds and constraints leave, and its variance. `cloud` is from `draw_prior`."""
        z = cloud.mixture.draw(options.weighing_draws, rng)
        with np.errstate(all="ignore"):
            weights = np.exp(self.log_prior(z) - cloud.mixture.shares(z)[1] - cloud.log_mass)
        log_mass, variance = (
            cloud.log_mass + np.log(weights.mean()),
            weights.var() / weights.mean() ** 2 / len(z),
        )
        # A prior that lies wholly inside has the mass 1 exactly.
        return (0.0, 0.0) if log_mass**2 < 16 * variance + 1e-4 else (float(log_mass), float(variance))

    def log_mass_of(self, z: Array) -> float:
        """The same, from draws of the prior that know neither the bounds nor the constraints."""
        both = self._densities(z)
        with np.errstate(all="ignore"):
            return float(np.log(np.nanmean(np.exp(both[:, 0] - both[:, 1]) * self.inside(self.inputs(z)))))

    def require_order(self, z: Array) -> None:
        """Refuse a variable that has one parameter's name and another's place, at these draws."""
        x, names, named = self.inputs(z), self.domain.names, self._named(z)

        def places(name: str) -> list[int]:
            return [i for i in self.domain.free if np.allclose(named[name], x[:, i], rtol=1e-9, atol=0)]

        given = {i: name for name in named for i in places(name) if names.index(name) not in places(name)}
        if given:
            order = [
                given.get(i, name if name not in given.values() else "?") for i, name in enumerate(names)
            ]
            raise InputError(
                f"The model passes the Op its parameters in the order {', '.join(order)}, but the simulator takes "
                f"them in the order of the bounds, {', '.join(names)}. Make the two agree."
            )

    def _named(self, z: Array) -> dict[str, Array]:
        """The values of the variables, and of the labelled elements of vectors, that are named like a parameter."""
        model, free = self.model, self.variables(z)
        labels = {name: [name.rpartition("::")[2]] for name in model.named_vars}
        for name, dims in model.named_vars_to_dims.items():
            if len(dims) == 1 and model.coords.get(dims[0]) is not None:
                labels[name] = list(model.coords[dims[0]])
        derived = [
            v
            for v in model.deterministics
            if set(labels[v.name]) & set(self.domain.names) and not op_nodes([v])
        ]
        if derived:
            function = function_of([[model[name]] for name in free], derived, seed=0)
            columns = zip(*(function(*row) for row in zip(*free.values(), strict=True)), strict=True)
            free |= {
                variable.name: np.array(column) for variable, column in zip(derived, columns, strict=True)
            }
        return {
            label: column
            for name, values in free.items()
            if values[0].size == len(labels[name])
            for label, column in zip(labels[name], values.reshape(len(z), -1).T, strict=True)
            if label in self.domain.names
        }

    def uncut(self, z: Array) -> Array:
        """The log prior, as if there were no bounds."""
        return self._densities(z)[:, 0]

    def _densities(self, z: Array) -> Array:
        """The (n, 2) log prior with and without its constraints."""
        values = self._compiled_densities.rows(np.atleast_2d(z), 2)
        return np.where(values < np.inf, values, -np.inf)

    @cached_property
    def _compiled_densities(self) -> Any:
        vector, parts = self.flattened(self.model)
        return self.function_type(
            vector, graph_replace(pt.stack([self._prior, self.model.varlogp]), parts, strict=False)
        )
