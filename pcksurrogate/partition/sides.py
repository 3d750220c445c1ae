"""Say on which side of a kink or a jump each run lies, wherever that break runs.

A first guess parts the runs in two. Each run then goes to the side whose smooth model makes it likelier, until none
changes sides. There are two ways to guess. A smooth region finds a break of any shape between sides that are easy to
learn, and a score test finds a plane or a quadric between sides that are not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcksurrogate.element import Samples, principal_components
from pcksurrogate.partition.course import likely_course
from pcksurrogate.partition.region import seed_size, smooth_regions
from pcksurrogate.partition.separation import fit_surface
from pcksurrogate.partition.smooth import Smooth
from pcksurrogate.partition.surface import Surface
from pcksurrogate.space import Array, farthest_points

# The course is guessed from this many runs, doubled for each input, up to this many. Among closer ones, a course
# that is only roughly right explains nothing.
SCORED, MOST_SCORED = 40, 600
# At first this share of each side, nearest to that course, is in doubt.
DOUBTFUL = 0.15
# The course gives a run these log odds for each unit of its level, up to this many.
SLOPE, MOST_ODDS = 10.0, 4.0
# A run's side is sure if it is this many times as likely as the other.
SURE = 8.0
# Errors below this share of those of one model of all the runs are all alike.
NEGLIGIBLE = 1e-3
# Errors follow Student's t with this many degrees of freedom, since some runs are still on the wrong side.
FREEDOM = 3
# Each round must bring the median squared error down to this share. Even chance lowers the better of two errors.
PROGRESS = 1.0, 0.4, 0.25, 0.25, 0.25, 0.25
# In the end they must leave less than the first share of the squared errors. Below the second, no other guess is tried.
PROMISING, SOLVED = 0.4, 1e-3
COMPONENTS = 8


@dataclass(frozen=True)
class _Sides:
    """Marks of the runs on the `upper` side and of those that are `sure`, and the share of the error left."""

    upper: Array
    sure: Array
    error_share: float


def find_break(samples: Samples, errors: Array, origin: Array, frame: Array, least: int) -> Surface | None:
    """A surface with at least `least` runs on each side, if the runs show a break.

    `errors` are the (n, m) leave-one-out errors of one model of them all. In ``(unit - origin) @ frame`` they
    should lie within about 1 of the origin.
    """
    points, (_, scores, loadings) = (samples.unit - origin) @ frame, principal_components(samples)
    if not len(loadings) or len(points) < 2 * max(least, seed_size(len(origin))):
        return None
    sizes = np.linalg.norm(errors / samples.output_scale, axis=1) / np.linalg.norm(
        loadings[0] / samples.output_scale
    )
    sorter = _Sorter(points, scores[:, :COMPONENTS], sizes, least)
    best = sorter.from_region()
    if best is None or best.error_share > SOLVED:
        best = min(
            filter(None, [best, sorter.from_course()]), key=lambda sides: sides.error_share, default=None
        )
    return (
        None if best is None else fit_surface(samples.unit[best.sure], best.upper[best.sure], origin, frame)
    )


@dataclass(frozen=True)
class _Sorter:
    """Gives each side at `least` so many runs. One model of all the runs has errors of these `sizes`."""

    points: Array
    scores: Array
    sizes: Array
    least: int

    def from_region(self) -> _Sides | None:
        regions = smooth_regions(self.points, self.scores, self.sizes)
        return next(
            filter(None, (self._settle(~region, np.ones_like(region), 0.0) for region in regions)), None
        )

    def from_course(self) -> _Sides | None:
        points = self.points
        scored = np.sort(farthest_points(points, points[:0], min(SCORED * 2 ** points.shape[1], MOST_SCORED)))
        levels = likely_course(Smooth(points, self.scores, scored).solution, points)
        upper, sure = levels >= 0, np.zeros(len(points), bool)
        for side in (np.flatnonzero(upper), np.flatnonzero(~upper)):
            farthest = side[np.argsort(-np.abs(levels[side]), kind="stable")]
            sure[farthest[: max(self.least, int((1 - DOUBTFUL) * len(side)))]] = True
        return self._settle(upper, sure, np.clip(SLOPE * levels, -MOST_ODDS, MOST_ODDS))

    def _settle(self, upper: Array, sure: Array, prior_odds: Array | float) -> _Sides | None:
        """Correct a guess. It gives None if two models do little better than one."""
        floor = NEGLIGIBLE * np.sqrt(np.mean(self.sizes**2)) + 1e-100
        for share in PROGRESS:
            if self._is_lopsided(upper, sure):
                return None
            errors, sds = np.transpose([self._errors(side & sure) for side in (~upper, upper)], (1, 0, 2))
            if self._geometric_share(errors.min(axis=0), upper, np.median) > share:
                return None
            sds = sds + floor
            below, above = -np.log(sds) - (FREEDOM + 1) / 2 * np.log1p((errors / sds) ** 2 / FREEDOM)
            before, odds = np.where(sure, upper, -1), above - below + prior_odds
            upper, sure = odds > 0, np.abs(odds) > np.log(SURE)
            if np.array_equal(before[sure], upper[sure]):
                break
        if self._is_lopsided(upper, sure):
            return None
        own = np.where(upper, errors[1], errors[0])
        if self._geometric_share(own, upper, np.mean) > PROMISING:
            return None
        return _Sides(upper, sure, float(np.sum(own**2) / np.sum(self.sizes**2)))

    def _geometric_share(self, errors: Array, upper: Array, average: Callable[[Array], float]) -> float:
        """The share of the squared errors that is left, as a geometric mean over the sides.

        One smooth side thus counts, even if a further break crosses the other.
        """
        sides = upper, ~upper
        shares = [average(errors[side] ** 2) / (average(self.sizes[side] ** 2) + 1e-200) for side in sides]
        return float(np.prod((np.array(shares) + NEGLIGIBLE**2) ** np.mean(sides, axis=1)))

    def _errors(self, marks: Array) -> tuple[Array, Array]:
        """Each run's error under a model of those marked, and the size that this model expects of it."""
        errors, sds = Smooth(self.points, self.scores, np.flatnonzero(marks)).errors()
        return errors, sds * np.quantile(errors[marks] / sds[marks], 0.7)

    def _is_lopsided(self, upper: Array, sure: Array) -> bool:
        return bool(min(np.sum(upper & sure), np.sum(~upper & sure)) < self.least)
