"""Ask a rough surrogate of the whole box where else the data might be fitted."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from pcksurrogate._support import one_blas_thread
from pcksurrogate.element import Samples
from pcksurrogate.space import Array, Ellipsoid, farthest_points
from pcksurrogate.surrogate import fit_patch, patched_surrogate
from pymc_ext.calibration.search.landscape import Landscape, Point
from pymc_ext.calibration.search.schedule import Task

# The rough surrogate is fitted to this many runs, spread as widely as can be.
ROWS = 150
# A place is taken for a new hill if nothing better lies within this share of the box's diagonal.
APART = 0.15
# Outputs are drawn in to this many times the runs' median distance from the best fit, since a few
# poles would otherwise decide the whole surrogate.
FARTHEST = 3.0
# Where the way from a place to a mode is tried.
ON_THE_WAY = 0.2, 0.45, 0.7


def promising_places(landscape: Landscape, best: Point, unit: Array, outputs: Array, count: int) -> Array:
    """Up to `count` prior draws that are predicted to fit better than every run and draw near them.

    This is the rule of multi-level single linkage (Rinnooy Kan and Timmer, 1987), on predictions.
    """
    target, dimension = landscape.target, len(best.unit)
    rows = farthest_points(unit, unit[:0], ROWS)
    offsets = outputs[rows] - best.outputs
    distances = np.linalg.norm(offsets / landscape.scale, axis=1) + 1e-300
    tamed = best.outputs + offsets * np.minimum(FARTHEST * np.median(distances) / distances, 1)[:, None]
    with one_blas_thread():
        box = Ellipsoid.around(np.full(dimension, 0.5), np.eye(dimension), 0.51 * np.sqrt(dimension))
        fit = fit_patch(Samples(unit[rows], tamed, landscape.scale), box)
        surrogate = patched_surrogate(target.domain, target.domain.from_unit(unit[rows]), tamed, [fit], 0.0)
    places = landscape.prior_units
    predicted = target.terms(best.z, surrogate.predict(target.domain.from_unit(places)))[1]
    rivals, heights = np.vstack([unit, places]), np.append(target.terms(best.z, outputs)[1], predicted)
    chosen: list[int] = []
    for row in np.argsort(-predicted)[: len(places) // 5]:
        if len(chosen) < count and cdist(places[[row]], rivals[heights > predicted[row]]).min(
            initial=np.inf
        ) > APART * np.sqrt(dimension):
            chosen.append(row)
    return landscape.prior[chosen]


def on_other_hills(landscape: Landscape, points: list[Point], optima: list[Point]) -> Task[list[Point]]:
    """The points whose straight way to the nearest optimum dips, as it does from another hill (Ursem, 1999)."""
    z = []
    for point in points:
        way = min((optimum.unit - point.unit for optimum in optima), key=np.linalg.norm)
        z += [landscape.locate(point.unit + share * way, point.z) for share in ON_THE_WAY]
    outputs = yield landscape.target.unit(np.array(z))
    values = np.reshape([found.value for found in landscape.settled(np.array(z), outputs)], (len(points), -1))
    paths = [[point.value, *row] for point, row in zip(points, values, strict=True)]
    return [point for point, path in zip(points, paths, strict=True) if sorted(path) != path]
