"""A mode of a simulator with jumps, as one smooth piece with edges.

Where events such as spikes or slips shift from one time step to the next, the posterior lies between several pairs of
jumps. One classifier needs hundreds of runs to learn so thin a shape. But each jump shows in an output of its own, and
in one direction, so the runs beyond it can be told from the others. Each edge is then a nearly flat surface.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.special import log_ndtr

from pcksurrogate.element import Samples
from pcksurrogate.partition import Quadric
from pcksurrogate.space import Array, Ellipsoid
from pcksurrogate.surrogate import TRAINING_RADIUS, PatchFit, fit_elements, predict_with
from pymc_ext.calibration.options import Options, log_decision
from pymc_ext.calibration.posterior import Landscape, Point, bulk, depth
from pymc_ext.calibration.sampling import Inflation

# The step of finite differences on the fit, in the unit cube.
DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class Piece:
    """It lies on the upper side of all its `edges`. Smaller jumps within it leave errors, which the `inflation` has."""

    fits: list[PatchFit]
    edges: list[Quadric]
    inflation: Inflation

    def log_chance(self, unit: Array) -> Array:
        """That of each point's lying within all edges."""
        return np.sum([log_ndtr(edge.scores(unit)) for edge in self.edges], axis=0)

    def bounding(self, support: PatchFit) -> PatchFit:
        """The same support, within the edges alone."""
        sides = tuple((edge.surface(), True) for edge in self.edges)
        return replace(support, patch=replace(support.patch, sides=sides))

    def jacobian(self, unit: Array) -> Array:
        outputs = predict_with(self.fits, np.vstack([unit, unit + DIFFERENCE * np.eye(len(unit))]))
        return (outputs[1:] - outputs[0]).T / DIFFERENCE


def fit_piece(
    landscape: Landscape, samples: Samples, region: Ellipsoid, peak: Point, earlier: list[PatchFit]
) -> Piece | None:
    """None if no run lies beyond a jump that matters. An `earlier` fit to most of these runs saves time."""
    options, scale = landscape.options, samples.output_scale
    falls = landscape.falls(peak, samples.outputs)
    inside = _within(samples, np.where(region.radius(samples.unit) < TRAINING_RADIUS, falls, np.inf), options)
    fits = fit_elements(samples.take(inside), region, falls[inside] < bulk(len(peak.unit)), earlier)
    fits = [replace(fit, rows=np.flatnonzero(inside)[fit.rows]) for fit in fits]
    predicted = predict_with(fits, samples.unit)
    errors = np.vstack([fit.own_errors(samples.unit)[1] for fit in fits])
    inflation = Inflation.by(errors, scale, peak.outputs + landscape.residuals(peak) * scale)
    expected, misses = landscape.falls(peak, inflation(predicted)), (samples.outputs - predicted) / scale
    least = np.maximum(options.edge_jump, np.abs(misses).max(axis=1, keepdims=True) / 2)
    signs = np.sign(misses) * (np.abs(misses) > least)
    beyond = ~inside & signs.any(axis=1) & (expected < options.edge_depth)
    beyond &= falls > expected + options.overrated
    if not beyond.any():
        return None
    within, outside = samples.unit[inside], samples.unit[beyond]
    edges = [
        Quadric.between(np.vstack([within, outside[short]]), outside[crossed], within.mean(axis=0))
        for short, crossed in islice(_by_first_jump(signs[beyond]), options.most_edges)
    ]
    log_decision("A mode is a piece with %d runs and %d edges.", len(within), len(edges), rule="pieces")
    return Piece(fits, edges, inflation)


def _within(samples: Samples, falls: Array, options: Options) -> Array:
    """Mark the runs that fit fairly well, and have no output far from those of the good ones."""
    outputs, size, margin = (
        samples.outputs,
        samples.unit.shape[1],
        options.piece_margin * samples.output_scale,
    )
    good = outputs[falls <= max(bulk(size), falls.min())]
    is_alike = np.all((good.min(axis=0) - margin < outputs) & (outputs < good.max(axis=0) + margin), axis=1)
    marks = is_alike & (falls < depth(size))
    marks[np.argsort(falls, kind="stable")[: size + 3]] = True
    return marks


def _by_first_jump(signs: Array) -> Iterator[tuple[Array, Array]]:
    """For each edge, marks of the runs that stop short of it and of those that cross it, the most often crossed first.

    `signs` has the direction in which each output of each run has jumped, or 0. An event that shifts also shifts the
    later ones, so only the outputs that jump first count: those next to each other, and in one direction.
    """
    first, columns = np.abs(signs).argmax(axis=1), np.arange(signs.shape[1])
    sign, is_later = signs[np.arange(len(signs)), first, None], columns >= first[:, None]
    leading = np.logical_and.accumulate((signs == sign) | ~is_later, axis=1) & is_later
    crossed, left = np.hstack([leading & (sign > 0), leading & (sign < 0)]), np.ones(len(signs), bool)
    while left.any():
        edge = np.argmax(crossed[left].sum(axis=0))
        left &= ~crossed[:, edge]
        yield first > edge % len(columns), crossed[:, edge]
