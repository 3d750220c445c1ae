"""Coordinates in which a hierarchy has no funnel, whether it was written centred or not.

Say that a variable gives t = L + S u, where u has a standard prior, and L and S depend on other variables. If data
alone would put t at y with the precision d, then t is normal given those others, and the new coordinate is its score.
Without data that is the non-centred form, and with sharp data the centred one. This is the partial non-centring of
Papaspiliopoulos, Roberts and Sköld (2007). Any y and d give a valid change of variables, so they are fitted to draws.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors

from pcksurrogate.space import Array
from pymc_ext.calibration.posterior.anatomy import replaced
from pymc_ext.calibration.posterior.prior import Prior
from pymc_ext.samplers import InterpretedFunction

# Distributions whose last two parameters are the location and the scale of the value that samplers see.
FAMILIES = ("normal", "studentt", "laplace", "logistic", "cauchy")
# The data's precision is sought among these multiples of the prior's.
PRECISIONS = np.append(0, 2.0 ** np.arange(-6, 34))
# A scale has collapsed below this share of its usual size.
NECK = 1e-3


class Centring:
    """Maps between z and the coordinates w. The `information` is always the (2, size) d and y of each element.

    An element `is_linked` if its L or S depends on other variables. The rest are their own coordinates.
    """

    def __init__(self, prior: Prior) -> None:
        model, self._size, self._shapes = prior.model, prior.size, prior.shapes
        self._values = {
            model.rvs_to_values[variable].name: model.rvs_to_values[variable] for variable in model.free_RVs
        }
        users = _users([*model.observed_RVs, *model.potentials])
        # For each variable, parents first: its prior's location and scale, and L and S.
        self._parts: dict[str, list[Any] | None] = {}
        earlier: set[Any] = set()
        for variable in _in_order(model.free_RVs, prior.free_shapes):
            end = _linear_end(variable, users, set(model.free_RVs) - earlier)
            found = _parts(variable, model.rvs_to_transforms[variable], end, prior.free_shapes[variable.name])
            is_linked = found is not None and earlier & set(ancestors(found))
            name = model.rvs_to_values[variable].name
            self._parts[name] = model.replace_rvs_by_values(found) if is_linked else None
            earlier.add(variable)
        self.is_linked = np.concatenate(
            [np.full(shape, self._parts[name] is not None).ravel() for name, shape in prior.shapes.items()]
        )
        vector, given = prior.flattened(model)
        columns = [
            [pt.broadcast_to(pt.cast(part, "float64"), shape).ravel() for part in self._parts[name] or _PLAIN]
            for name, shape in prior.shapes.items()
        ]
        stacked = pt.concatenate([part for row in zip(*columns, strict=True) for part in row])
        self._function = InterpretedFunction(vector, replaced(stacked, given) + 0 * vector[0])
        self._information = pytensor.shared(np.zeros((2, self._size)), "information", shape=(2, self._size))

    def use(self, information: Array) -> None:
        """Make it that of the graph."""
        self._information.set_value(information)

    def graph(self, w: Any) -> tuple[dict[Any, Any], Any]:
        """The model's value variables as functions of w, and the logarithm of the Jacobian."""
        edges = np.cumsum([0, *(int(np.prod(shape)) for shape in self._shapes.values())])
        places = {name: slice(*map(int, edges[i : i + 2])) for i, name in enumerate(self._shapes)}
        values, log_volume = dict[Any, Any](), pt.zeros((), "float64")
        for name, parts in self._parts.items():
            shape, value = self._shapes[name], self._values[name]
            own = w[places[name]].reshape(shape)
            if parts is not None:
                location, scale, *link = replaced(parts, values)
                mean, sd = _conditional(
                    *link, *(self._information[i, places[name]].reshape(shape) for i in (0, 1))
                )
                own = location + scale * (mean + sd * own)
                log_volume += pt.log(scale * sd).sum()
            values[value] = value.type.filter_variable(own.astype(value.dtype))
        return values, log_volume

    def from_z(self, z: Array, information: Array) -> Array:
        location, scale, *link = self._at(z)
        mean, sd = _conditional(*link, *information)
        return ((z - location) / scale - mean) / sd

    def to_z(self, w: Array, information: Array) -> Array:
        """Each pass settles the variables whose parents are settled."""
        z, before = w, None
        for _ in range(sum(parts is not None for parts in self._parts.values())):
            with np.errstate(all="ignore"):
                location, scale, *link = self._at(z)
                mean, sd = _conditional(*link, *information)
                before, z = z, location + scale * (mean + sd * w)
            if np.array_equal(z, before):
                break
        return z

    def fit(self, z: Array) -> Array:
        """The information under which these draws are the likeliest, if w is standard normal."""
        location, scale, base, slope = self._at(z)
        u, typical = (z - location) / scale, np.median(slope**2, axis=0)
        best, information = np.full(self._size, -np.inf), np.zeros((2, self._size))
        for multiple in PRECISIONS:
            precision = multiple / np.where(typical > 0, typical, np.inf)
            offset, sd = _conditional(base, slope, precision, 0.0)
            weights, scores = sd * slope * precision, (u - offset) / sd
            estimate = np.sum(weights * scores, axis=0) / (np.sum(weights**2, axis=0) + 1e-300)
            fits = np.sum(-np.log(sd) - (scores - weights * estimate) ** 2 / 2, axis=0)
            information, best = np.where(fits > best, [precision, estimate], information), np.fmax(fits, best)
        return information

    def is_in_neck(self, z: Array, prior: Array) -> bool:
        """Whether some prior's scale has collapsed at any row of z, beside what it is at these draws of the `prior`."""
        return bool(
            self.is_linked.any() and np.any(self._at(z)[1] < NECK * np.median(self._at(prior)[1], axis=0))
        )

    def _at(self, z: Array) -> Array:
        """The (4, n, size) parts."""
        return self._function.rows(z, 4 * self._size).reshape(len(z), 4, -1).transpose(1, 0, 2)


_PLAIN = [pt.constant(value, dtype="float64") for value in (0, 1, 0, 0)]


def _conditional(base: Any, slope: Any, precision: Any, estimate: Any) -> tuple[Any, Any]:
    """The mean and the sd of u."""
    variance = 1 / (1 + precision * slope**2)
    return variance * slope * precision * (estimate - base), variance**0.5


def _in_order(variables: list[Any], shapes: dict[str, tuple[int, ...]]) -> list[Any]:
    """Parents before their children, and otherwise the small ones first, since those are shared."""
    parents = {variable: set(ancestors(variable.owner.inputs)) for variable in variables}
    waiting, ordered = sorted(variables, key=lambda variable: np.prod(shapes[variable.name])), []
    while waiting:
        ordered.append(next(variable for variable in waiting if not parents[variable] & set(waiting)))
        waiting.remove(ordered[-1])
    return ordered


def _users(outputs: list[Any]) -> dict[Any, list[Any]]:
    users = defaultdict(list)
    for node in dict.fromkeys(variable.owner for variable in ancestors(outputs) if variable.owner):
        for variable in node.inputs:
            users[variable].append(node)
    return users


def _parts(variable: Any, transform: Any, end: Any, shape: tuple[int, ...]) -> list[Any] | None:
    """None unless it has a location and a scale. The `end` is t, which is linear in it."""
    op = variable.owner.op
    family, scaling = getattr(op, "name", None), getattr(transform, "name", None)
    if (family, scaling) == ("lognormal", "log"):
        return 2 * list(op.dist_params(variable.owner))
    if family not in (*FAMILIES, "multivariate_normal") or transform is not None:
        return None
    location, scale = op.dist_params(variable.owner)[-2:]
    scale = scale if family in FAMILIES else pt.sqrt(pt.diagonal(scale, axis1=-2, axis2=-1))
    if end is variable:
        return [location, scale, location, scale]
    zero, one = (
        replaced(end, {variable: pt.constant(np.full(shape, value, variable.dtype))}) for value in (0, 1)
    )
    return [location, scale, zero + (one - zero) * location, (one - zero) * scale]


def _linear_end(variable: Any, users: dict[Any, list[Any]], later: set[Any]) -> Any:
    """Follow a variable through sums and products with any but the `later` ones, as in ``mu + spread * offset``."""
    while len(users[variable]) == 1:
        node = users[variable][0]
        operation, others = (
            getattr(node.op, "scalar_op", node.op),
            [v for v in node.inputs if v is not variable],
        )
        is_linear = isinstance(operation, ps.Add | ps.Sub | ps.Mul | ps.Neg | ps.Identity | ViewOp) or (
            isinstance(operation, ps.TrueDiv) and node.inputs[0] is variable
        )
        if (
            not is_linear
            or node.outputs[0].broadcastable != variable.broadcastable
            or later & set(ancestors(others))
        ):
            break
        variable = node.outputs[0]
    return variable
