"""Where descents begin: good runs that lie far from every earlier start and optimum."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pcksurrogate.space import Array
from pymc_ext.calibration.ledger import Table
from pymc_ext.calibration.search.landscape import Landscape, Point
from pymc_ext.calibration.search.schedule import Task

# The first design has this many runs, and this many more for each input.
FIRST_DESIGN = 4, 2
# Later draws bring this many candidates at a time, since a good start saves far more runs than that.
MORE = 4
# The most such draws for one start, while all candidates are dull.
MOST_DRAWS = 3
# A variation of the best optimum is the remotest of this many. More would only find the corners.
VARIATIONS = 12
# An earlier run stands in for a point of a design if it lies within this share of the bounds.
NEAR_ENOUGH = 0.15


class Candidates:
    """Runs spread over the prior, among which the starts are chosen. `earlier` runs are used where they can be."""

    def __init__(self, landscape: Landscape, earlier: Table, rng: np.random.Generator) -> None:
        self.landscape, self.earlier, self._rng = landscape, earlier, rng
        self.points: list[Point] = []
        self.visited: list[Array] = []
        self._values: list[float] = []
        self.taken = self.impossible = 0
        self.first_design = FIRST_DESIGN[0] + FIRST_DESIGN[1] * landscape.target.domain.dimension
        # Whether the earlier runs came from this very search, which then retraces its steps at no cost.
        self.replaying = False
        self._unused = np.ones(len(earlier.x), bool)

    @property
    def good_value(self) -> float:
        """The log posterior that only one candidate in ten has exceeded."""
        return float(np.quantile(self._values, 0.9, method="lower")) if self._values else -np.inf

    def draw(self, count: int) -> Task[None]:
        """Add this many candidates, less those that fail."""
        landscape, z = self.landscape, self._latin_design(count)
        unit = landscape.target.unit(z)
        for i, wanted in enumerate(unit):
            gaps = np.where(self._unused, np.abs(self.earlier.unit - wanted).max(axis=1), np.inf)
            if gaps.min(initial=np.inf) < NEAR_ENOUGH:
                row = int(np.argmin(gaps))
                self._unused[row], same = False, gaps[row] < 1e-9
                self.replaying |= bool(same)
                if not same:
                    z[i], unit[i] = landscape.locate(self.earlier.unit[row], z[i]), self.earlier.unit[row]
        outputs = yield unit
        found = landscape.settled(z, outputs)
        self.points += [point for point in found if point.value > -np.inf]
        self._values += [point.value for point in found if point.value > -np.inf]
        self.impossible += sum(point.value == -np.inf for point in found if np.isfinite(point.outputs).all())

    def take(self, is_dull: Callable[[Point], bool]) -> Task[Point | None]:
        """The best candidate at first; later, the remotest of the better third; None if all runs fail.

        A mirror image of a known mode is likeliest on the far side of the box. A dull candidate gives the
        outputs of a known optimum, as on a plateau, so a descent from it would prove nothing.
        """
        for draws in range(MOST_DRAWS + 1):
            lively = [point for point in self.points if not is_dull(point)]
            if len(lively) > min(self.taken, 8) * 2 or draws == MOST_DRAWS:
                break
            yield from self.draw(MORE)
        if not self.points:
            return None
        ranked = sorted(lively or self.points, key=lambda point: -point.value)
        start = ranked[0]
        if self.visited:
            better = [point.unit for point in ranked[: len(ranked) // 3 + 1]]
            start = ranked[int(np.argmax(cdist(better, self.visited).min(axis=1)))]
        self.points.remove(start)
        self.visited.append(start.unit)
        self.taken += 1
        return start

    def vary(self, best: Point, kept: Array) -> Task[Point | None]:
        """A start that has the `kept` inputs of `best`, and others that are far from every earlier start."""
        unit = np.where(kept, best.unit, self.landscape.target.unit(self._latin_design(VARIATIONS)))
        # Not the best of several, which would most often lie in a known basin.
        row = np.argmax(cdist(unit[:, ~kept], np.array(self.visited)[:, ~kept]).min(axis=1))
        self.visited.append(unit[row])
        start = yield from self.landscape.visit(unit[row], best.z)
        return start if start.value > -np.inf else None

    def _latin_design(self, count: int) -> Array:
        """A Latin hypercube in the prior's marginals. Plain draws replace rows that the joint prior rules out."""
        prior, target, rng = self.landscape.prior, self.landscape.target, self._rng
        ranks = (qmc.LatinHypercube(target.size, rng=rng).random(count) * len(prior)).astype(int)
        design = np.take_along_axis(np.sort(prior, axis=0), ranks, axis=0)
        likely = target.log_prior(design) >= target.log_prior(prior[:200]).min()
        return np.where(likely[:, None], design, prior[rng.integers(len(prior), size=count)])


def best_run(landscape: Landscape, table: Table, z: Array) -> Point | None:
    """The run whose outputs fit best, by the nuisance variables of z."""
    fits = landscape.target.terms(z, table.outputs[~table.failed])[1]
    if not np.any(fits > -np.inf):
        return None
    row = np.flatnonzero(~table.failed)[np.argmax(fits)]
    point = landscape.settle(landscape.point(landscape.locate(table.unit[row]), table.outputs[row]))
    return point if point.value > -np.inf and np.abs(point.unit - table.unit[row]).max() < 1e-3 else None
