"""Ask a rough surrogate of the whole box where else the data might be fitted, and start descents there."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist

from pcksurrogate.element import Samples
from pcksurrogate.space import Array, Ellipsoid, farthest_points
from pcksurrogate.surrogate import fit_patch, patched_surrogate
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Landscape, Point
from pymc_ext.calibration.search.optima import FindOptimum, Optima
from pymc_ext.calibration.search.starts import Candidates
from pymc_ext.calibration.search.steps import Evaluate
from pymc_ext.calibration.tasks import Step, Task, Wait


@dataclass(eq=False)
class Screen(Task):
    """Run the promising places, and descend from those that beat most candidates and lie in another basin.

    It ends early once there are more than `known_modes`. The `good` places are still to be tested for a valley
    between them and the nearest optimum (Ursem, 1999), and those that are `apart` have shown one.
    """

    candidates: Candidates
    optima: Optima
    known_modes: int
    good: list[Point] = field(default_factory=list)
    apart: list[Point] = field(default_factory=list)
    descents: int = 0

    def start(self) -> Step:
        landscape, table = self.optima.landscape, self.candidates.context.table
        runs = table.unit[~table.failed], table.outputs[~table.failed]
        z = promising_places(landscape, self.optima.best.top.point, *runs)
        log_decision("Screening suggests %d places.", len(z), rule="screening")
        return Wait(Evaluate(landscape, z), self._evaluated) if len(z) else None

    def _evaluated(self, evaluated: Evaluate) -> Step:
        landscape, values = self.optima.landscape, self.candidates.values or [-np.inf]
        # With many workers it comes on top of the starts that the stopping rule asks for, so it must beat them all.
        share = 1 if self.candidates.context.has_many_workers else landscape.options.screening_quantile
        least = np.quantile(values, share, method="lower")
        points = map(landscape.with_best_nuisance, evaluated.points)
        self.good = sorted((point for point in points if point.value > least), key=lambda point: -point.value)
        return self._follow_up()

    def _follow_up(self, _: object = None) -> Step:
        context, landscape = self.candidates.context, self.optima.landscape
        options = context.options
        if self.descents >= options.screened_starts or len(self.optima.modes()) > self.known_modes:
            return None
        if self.apart:
            self.descents += 1
            return Wait(FindOptimum(self.optima, self.apart.pop(0), context, starts=1), self._follow_up)
        z = []
        for point in self.good[: max(context.batch_size // len(options.valley_points), 1)]:
            ways = (optimum.top.point.unit - point.unit for optimum in self.optima.competitors())
            way = min(ways, key=np.linalg.norm)
            z += [landscape.locate(point.unit + share * way, point.z) for share in options.valley_points]
        return Wait(Evaluate(landscape, np.array(z)), self._sought_valleys) if z else None

    def _sought_valleys(self, evaluated: Evaluate) -> Step:
        landscape = self.optima.landscape
        values = [landscape.with_best_nuisance(point).value for point in evaluated.points]
        for between in np.reshape(values, (-1, len(landscape.options.valley_points))):
            point = self.good.pop(0)
            if sorted(path := [point.value, *between]) != path:
                self.apart.append(point)
        return self._follow_up()


def promising_places(landscape: Landscape, best: Point, unit: Array, outputs: Array) -> Array:
    """z for some draws of the prior that are predicted to fit better than every run and draw near them.

    This is the rule of multi-level single linkage (Rinnooy Kan and Timmer, 1987), on predictions.
    """
    target, options, dimension = landscape.target, landscape.options, len(best.unit)
    rows = farthest_points(unit, unit[:0], options.screening_rows)
    offsets = outputs[rows] - best.outputs
    distances = np.linalg.norm(offsets / landscape.scale, axis=1) + 1e-300
    shares = np.minimum(options.screening_clip * np.median(distances) / distances, 1)
    clipped = best.outputs + offsets * shares[:, None]
    box = Ellipsoid.around(np.full(dimension, 0.5), np.eye(dimension), 0.51 * np.sqrt(dimension))
    fit = fit_patch(Samples(unit[rows], clipped, landscape.scale), box)
    surrogate = patched_surrogate(target.domain, target.domain.from_unit(unit[rows]), clipped, [fit], 0.0)
    places = landscape.prior_units
    predicted = target.terms(best.z, surrogate.predict(target.domain.from_unit(places)))[1]
    others, heights = np.vstack([unit, places]), np.append(target.terms(best.z, outputs)[1], predicted)
    chosen: list[int] = []
    for row in np.argsort(-predicted)[: len(places) // 5]:
        gap = cdist(places[[row]], others[heights > predicted[row]]).min(initial=np.inf)
        if gap > options.screening_gap * np.sqrt(dimension):
            chosen.append(row)
        if len(chosen) == options.screened_places:
            break
    return landscape.prior[chosen]
