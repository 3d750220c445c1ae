"""Choose the runs that will lower a fitted surrogate's error the most."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pcksurrogate.element import Element
from pcksurrogate.partition import SLANTED, Box
from pcksurrogate.space import Array, farthest_points
from pcksurrogate.surrogate import Surrogate, output_scale, packed_form

# The squared error is taken to grow with this power of the distance to the nearest run.
ORDER = 4
# No place counts as better than this share of the median error, for the sake of features that no run has seen.
FLOOR = 0.02
# However little an input seems to matter, it still counts for this share of the one that matters most.
LEAST_RELEVANCE = 0.15
# Slanted and curved breaks get their share of the error as their share of the new runs, within these limits.
SURFACE_SHARES = 0.1, 0.75


def where_error_is(surrogate: Surrogate, known: Array, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` new points. `known` holds all runs so far, the failed ones too."""
    packed, errors = packed_form(surrogate), _squared_errors(surrogate)
    domain = packed.domain
    errors += FLOOR * np.median(errors) + 1e-300
    on_faces = [*_across_breaks(surrogate, count // 8, rng), *_along_surfaces(surrogate, count, rng)]
    fitted, design = domain.to_unit(surrogate.X_train_), np.vstack([domain.to_unit(known), *on_faces])
    count -= len(on_faces)
    offers = [
        _offers(leaf, element, fitted, errors, design, count, rng)
        for leaf, element in zip(packed.tree.leaves(), packed.elements, strict=True)
    ]
    points, gains = (np.concatenate(parts) for parts in zip(*offers, strict=True))
    return domain.from_unit(np.vstack([*on_faces, points[np.argsort(-gains, kind="stable")[:count]]]))


def integrated_error(surrogate: Surrogate) -> float:
    """The mean squared leave-one-out error over the box. Runs that crowd count for less."""
    unit = packed_form(surrogate).domain.to_unit(surrogate.X_train_)
    volumes = KDTree(unit).query(unit, k=[min(unit.shape[1] + 2, len(unit))])[0][:, 0] ** unit.shape[1]
    return float(np.average(_squared_errors(surrogate), weights=volumes + 1e-300))


def _squared_errors(surrogate: Surrogate) -> Array:
    outputs = surrogate.y_train_.reshape(len(surrogate.y_train_), -1)
    errors = outputs - surrogate.loo_predictions_.reshape(outputs.shape)
    return np.mean((errors / _curve_scale(outputs)) ** 2, axis=1)


def _curve_scale(outputs: Array) -> Array:
    """Each output's spread, but not far below that of its curve's peak, lest the faint tails draw all runs.

    Neighbouring outputs are taken for one curve when they move together and are of like size.
    """
    scale = output_scale(outputs)
    standard = (outputs - outputs.mean(axis=0)) / scale
    joined = (np.mean(standard[:, 1:] * standard[:, :-1], axis=0) > 0.7) & (
        np.abs(np.diff(np.log(scale))) < 1
    )
    curves = np.split(scale, np.flatnonzero(~joined) + 1)
    return np.concatenate([np.maximum(curve, 0.5 * curve.max()) for curve in curves])


def _offers(
    box: Box,
    element: Element,
    fitted: Array,
    errors: Array,
    design: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The best new points in one element, and the integrated squared error that each would remove.

    Distances are in the element's length scales, so that runs crowd only along the inputs that matter there.
    """
    dimension = len(box.low)
    relevance = 1 / (element.length_scales * element.half_width)
    relevance = np.maximum(relevance / relevance.max(), LEAST_RELEVANCE)
    pool = box.low + box.width * rng.random((2000 + 30 * int(box.owns(fitted).sum()), dimension))
    pool = pool[box.owns(pool)] if box.sides else pool
    if not len(pool):
        return pool, np.empty(0)
    near = list(range(1, min(2 * dimension + 2, len(fitted)) + 1))
    distances, neighbours = KDTree(fitted * relevance).query(pool * relevance, k=near)
    spacing = distances.mean(axis=1)
    volume = np.prod(np.minimum(spacing[:, None] / relevance, 1.0), axis=1)
    weights = (errors[neighbours].mean(axis=1) * volume) ** (1 / (dimension + ORDER)) / spacing
    chosen = farthest_points(pool * relevance, design * relevance, count, weights=weights)
    scaled = pool[chosen] * relevance
    to_earlier = np.where(np.tri(len(chosen), k=-1, dtype=bool), cdist(scaled, scaled), np.inf).min(
        1, initial=np.inf
    )
    return pool[chosen], weights[chosen] * np.minimum(KDTree(design * relevance).query(scaled)[0], to_earlier)


def _across_breaks(surrogate: Surrogate, most: int, rng: np.random.Generator) -> list[Array]:
    """Points inside the gap between runs that each kink or jump lies in, which narrow it down."""
    packed = packed_form(surrogate)
    unit = packed.domain.to_unit(surrogate.X_train_)
    breaks = [box for box in packed.tree.walk() if box.children and box.sharp and box.axis != SLANTED]
    points = []
    for box in breaks:
        lower, upper = (unit[child.owns(unit), box.axis] for child in box.children)
        if len(lower) and len(upper) and upper.min() - lower.max() > 1e-7:
            for position in np.linspace(lower.max(), upper.min(), min(most // len(breaks), 5) + 2)[1:-1]:
                points.append(box.low + rng.random(len(box.low)) * box.width)
                points[-1][box.axis] = position
    return points


def _along_surfaces(surrogate: Surrogate, count: int, rng: np.random.Generator) -> list[Array]:
    """Points on both sides of each slanted or curved break, spread along it, which pin it down."""
    packed, found, losses = packed_form(surrogate), [], []
    unit = packed.domain.to_unit(surrogate.X_train_)
    scale = _curve_scale(surrogate.y_train_.reshape(len(unit), -1))
    for box in packed.tree.walk():
        if (
            box.axis == SLANTED
            and box.surface is not None
            and len(pool := box.on(box.surface, 2000 + 20 * count, rng))
        ):
            # About the volume on its wrong side, if it spans its box.
            off = box.surface.width / 4 / np.linalg.norm(box.surface.slopes(pool) * box.width, axis=1)
            losses.append(np.prod(box.width) * off.mean() * np.mean(box.surface.variance / scale**2) + 1e-300)
            found.append((box.surface, pool))
    share = np.clip(sum(losses) / (sum(losses) + integrated_error(surrogate) + 1e-300), *SURFACE_SHARES)
    points: list[Array] = []
    for (surface, pool), loss in zip(found, losses, strict=True):
        near = unit[np.abs(surface.values(unit)) < surface.width]
        chosen = pool[farthest_points(pool, near, int(share * count * np.sqrt(loss) / np.sqrt(losses).sum()))]
        points += list(surface.astride(chosen, rng))
    return points
