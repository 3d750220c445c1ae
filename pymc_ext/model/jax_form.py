"""The evaluation of a surrogate, written in JAX. It follows the compiled kernel, and JAX finds the derivatives.

JAX cannot skip work, so every element is evaluated at every point, and most get the weight 0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from pcksurrogate.element import GAUSSIAN, Element, Trend
from pcksurrogate.partition import SLANTED, Box, Surface
from pcksurrogate.prediction import EXTRAPOLATION, FADED, FARTHEST_WARP, SURFACE_WEIGHT, Group, Packed
from pcksurrogate.space import Domain


def in_jax(packed: Packed, moments: int, with_slopes: bool) -> Callable[[Any], list[Any]]:
    """A function of (n, d) points. It gives each moment's (n, m) values, and then any (n, d, m) derivatives."""
    elements = [*packed.elements, *(patch.element for patch in packed.patches)]
    elements += [group.element for group in packed.groups]
    factors = {element: _factor(element, packed.kernel) if moments > 1 else None for element in elements}

    def at(x: Any) -> Any:
        return _moments(packed, factors, _to_unit(packed.domain, x))[:moments]

    def function(points: Any) -> list[Any]:
        parts = list(jnp.moveaxis(jax.vmap(at)(points), 1, 0))
        if with_slopes:
            parts += list(jnp.transpose(jax.vmap(jax.jacfwd(at))(points), (1, 0, 3, 2)))
        return parts

    return function


def _factor(element: Element, kernel: int) -> np.ndarray:
    size = len(element.points) + len(element.exponents)
    matrix = np.zeros((size, size))
    matrix[np.tri(size, dtype=bool)] = element.variance_factor(kernel)
    return matrix


def _to_unit(domain: Domain, x: Any) -> Any:
    (origin, width), log, x = domain.frame(), domain.log[domain.free], x[domain.free]
    unit = (jnp.where(log, jnp.log(jnp.where(log, jnp.maximum(x, 1e-300), 1.0)), x) - origin) / width
    return _clipped(unit, -EXTRAPOLATION, 1 + EXTRAPOLATION)


def _clipped(values: Any, low: float, high: float) -> Any:
    """Unlike `jnp.clip`, it has its whole slope at the limits themselves."""
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def _moments(packed: Packed, factors: dict[Element, Any], unit: Any) -> Any:
    """The (2, m) mean and variance at one point."""
    weights = []
    for patch in packed.patches:
        depth = 1 - jnp.sum(((unit - patch.region.centre) @ patch.region.whitener) ** 2) / FADED**2
        counts = depth > 1e-8
        for surface, upper in patch.sides:
            counts &= (_height(surface, unit) >= 0) == upper
        weights.append(jnp.where(counts, depth, 0.0) ** 4)
    lack = jnp.maximum(1 - sum(weights) / SURFACE_WEIGHT, 0.0)
    whole, total = sum(weights) + SURFACE_WEIGHT * lack**2, jnp.zeros((2, packed.outputs))
    for patch, weight in zip(packed.patches, weights, strict=True):
        place = (unit - patch.region.centre) @ patch.frame
        own = _element(patch.element, packed.kernel, factors[patch.element], place)
        own = own if patch.trend is None else own.at[0].add(_trend(patch.trend, unit))
        for group in patch.groups:
            place = (unit - patch.region.centre) @ group.frame
            warped = _element(group.element, packed.kernel, factors[group.element], place)
            own = own.at[:, group.outputs].add(_unwarped(group, warped))
        total += weight / whole * own.at[1].add(sum(_doubt(surface, unit) for surface, _ in patch.sides))
    leaves = iter(packed.elements)
    for box, weight in _weighted_boxes(packed.tree, SURFACE_WEIGHT * lack**2 / whole, unit, packed.blend):
        if not box.children:
            total += weight * _element(element := next(leaves), packed.kernel, factors[element], unit)
        if box.surface is not None:
            total = total.at[1].add(weight * _doubt(box.surface, unit))
    return total


def _weighted_boxes(box: Box, weight: Any, unit: Any, blend: float) -> Iterator[tuple[Box, Any]]:
    """The boxes in the order of `Box.walk`, each with its weight at this point."""
    yield box, weight
    if not box.children:
        return
    if box.axis == SLANTED:
        assert box.surface is not None
        upper = jnp.where(_height(box.surface, unit) >= 0, 1.0, 0.0)
    elif width := box.blend_width(blend):
        share = _clipped(0.5 + 0.5 * (unit[box.axis] - box.position) / width, 0.0, 1.0)
        upper = share**2 * (3 - 2 * share)
    else:
        upper = jnp.where(unit[box.axis] >= box.position, 1.0, 0.0)
    for child, own in zip(box.children, (1 - upper, upper), strict=True):
        yield from _weighted_boxes(child, weight * own, unit, blend)


def _element(element: Element, kernel: int, factor: Any, place: Any) -> Any:
    local, count = (place - element.centre) * (1 / element.half_width), len(element.points)
    squares = jnp.sum((element.points / element.length_scales - local * (1 / element.length_scales)) ** 2, 1)
    if kernel == GAUSSIAN:
        correlations = jnp.exp(-0.5 * squares)
    else:
        # The root has no slope at 0, where the kernel's own is 0.
        r = jnp.where(squares > 0, jnp.sqrt(5 * jnp.where(squares > 0, squares, 1.0)), 0.0)
        correlations = (1 + r + r**2 / 3) * jnp.exp(-r)
    table, norms = _legendre(local, element.exponents.max()), np.sqrt(np.prod(2 * element.exponents + 1.0, 1))
    features = jnp.concatenate([correlations, norms * _products(table, element.exponents)])
    mean = element.offset + (element.weights @ features) @ element.loadings
    if factor is None:
        return jnp.stack([mean, 0 * mean])
    solved = solve_triangular(factor, features, lower=True)
    spread = 1 - solved[:count] @ solved[:count] + solved[count:] @ solved[count:] + element.noise
    return jnp.stack([mean, jnp.where(spread > 0, spread, 0.0) * element.variance + element.floor])


def _unwarped(group: Group, moments: Any) -> Any:
    ratios = _clipped(
        moments[0] / np.where(group.knees > 0, group.knees, np.inf), -FARTHEST_WARP, FARTHEST_WARP
    )
    mean = jnp.where(group.knees > 0, group.knees * jnp.sinh(ratios), moments[0])
    return jnp.stack([mean, jnp.cosh(ratios) ** 2 * moments[1]])


def _trend(trend: Trend, unit: Any) -> Any:
    local = (unit - trend.centre) / trend.half_width
    inside = _clipped(local, -1.0, 1.0)
    table, beyond = jax.jvp(lambda at: _legendre(at, trend.exponents.max()), [inside], [local - inside])
    return _products(table + beyond, trend.exponents) @ trend.coefficients


def _legendre(x: Any, degree: int) -> Any:
    """The (degree + 1, d) polynomials."""
    rows = [jnp.ones_like(x), x]
    for k in range(2, degree + 1):
        rows.append(((2 * k - 1) * x * rows[-1] - (k - 1) * rows[-2]) / k)
    return jnp.stack(rows)


def _products(table: Any, exponents: np.ndarray) -> Any:
    return jnp.prod(table[exponents, np.arange(exponents.shape[1])], axis=1)


def _height(surface: Surface, unit: Any) -> Any:
    local = (unit - surface.origin) @ surface.frame
    table = jnp.stack([local**power for power in range(surface.exponents.max() + 1)])
    return _products(table, surface.exponents) @ surface.coefficients


def _doubt(surface: Surface, unit: Any) -> Any:
    """The variance that comes from not knowing on which side of a break the point lies."""
    if not len(surface.variance):
        return 0.0
    return (
        0.5 * (1 - _clipped(_height(surface, unit) / surface.width, -1.0, 1.0) ** 2) ** 2 * surface.variance
    )
