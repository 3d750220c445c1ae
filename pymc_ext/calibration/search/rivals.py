"""Rival optima show along which inputs the landscape is rugged, and so where a better optimum may lie."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.search.landscape import Point
from pymc_ext.calibration.search.optima import SHALLOW, Optima, Optimum
from pymc_ext.calibration.search.profiles import PROFILE_DEPTH, Profile
from pymc_ext.calibration.search.schedule import Task

# Where other optima lie low, profiles go this many times as far down as they do.
RIVAL_FACTOR = 1.3
# A lesser optimum is left along at most this many inputs, with at most this many Jacobians for each.
ESCAPES, ESCAPE_JACOBIANS = 3, 4
# Two peaks that lie this many of their sds apart along an input may have others beside them.
RUGGED = 7.0


class Rivals:
    """Tasks that go on from known optima. `descend` takes a start and a Jacobian, and returns where it ends."""

    def __init__(self, optima: Optima, descend: Callable[[Point, Array], Task[Optimum]]) -> None:
        self.optima, self.landscape, self._descend = optima, optima.landscape, descend
        self.busy: set[Profile] = set()

    def escape(self, optimum: Optimum) -> Task[None]:
        """Try to leave a lesser optimum, by giving one input a mode's value and descending in the others."""

        def is_out(point: Point) -> bool:
            return point.value > optimum.value + 1

        optimum.tried_towards = self.optima.best
        origin, way = optimum.site, self._way_to_mode(optimum)
        for axis in self._differing(optimum):
            direction = np.eye(len(way))[axis]
            trial = yield from self.landscape.visit(origin.point.unit + direction * way, origin.point.z)
            if trial.value == -np.inf:
                continue
            descent = Descent(self.landscape, trial, origin.jacobian, direction, arrived=is_out)
            yield from descent.run(lambda point: 1 + 0.2 * (optimum.value - point.value), ESCAPE_JACOBIANS)
            if is_out(descent.point):
                optimum.leads_to = yield from self._descend(descent.point, descent.jacobian)
                return

    def open_profiles(self) -> list[tuple[Optimum, Profile]]:
        """The modes' unfinished profiles along rugged inputs. After a poor fit, plateaus are crossed too."""
        poor, floor = self.optima.fits_poorly(), self._floor()
        differing = [(rival, axis) for rival in self.optima.others() for axis in self._differing(rival)]
        axes = sorted({axis for rival, axis in differing if poor or self._is_rugged(rival, axis)})
        ways = [(axis, sign) for axis in axes for sign in (1, -1)]
        pairs = [(mode, self._profile(mode, *way)) for mode in self.optima.modes() for way in ways]
        return [(mode, profile) for mode, profile in pairs if profile.goes_on(floor)]

    def explore(self, mode: Optimum, profile: Profile) -> Task[None]:
        """Extend a profile down to the floor, and descend from each peak on it that could matter."""
        self.busy.add(profile)
        while mode in self.optima.modes() and profile.goes_on(self._floor()):
            yield from profile.advance()
            climbed = profile.sites[-1].point.value > mode.value + SHALLOW
            peak = profile.sites[-1] if climbed else profile.new_peak(last=not profile.goes_on(self._floor()))
            if peak is not None and peak.point.value > mode.value - PROFILE_DEPTH:
                found = yield from self._descend(peak.point, peak.jacobian)
                if found.value > (mode.leads_to or mode).value:
                    mode.leads_to = found
        self.busy.discard(profile)

    def _profile(self, optimum: Optimum, axis: int, sign: int) -> Profile:
        if (axis, sign) not in optimum.profiles:
            optimum.profiles[axis, sign] = Profile.to_bound(self.landscape, optimum.site, axis, sign)
        return optimum.profiles[axis, sign]

    def _floor(self) -> float:
        """Where other optima lie far down, so may the pass to a better one."""
        best, lowest = self.optima.best.value, min(rival.value for rival in self.optima.rivals())
        least = PROFILE_DEPTH * (2 if self.optima.fits_poorly() else 1)
        return best - max(least, RIVAL_FACTOR * (best - lowest))

    def _is_rugged(self, rival: Optimum, axis: int) -> bool:
        """Whether the rival and the best are both narrow peaks along this input, rather than a plateau."""
        sites = rival.site, self.optima.best.site
        sd = max(np.linalg.inv(site.model.curvature)[axis, axis] for site in sites) ** 0.5
        return bool(abs(sites[0].point.unit[axis] - sites[1].point.unit[axis]) > RUGGED * sd)

    def _way_to_mode(self, optimum: Optimum) -> Array:
        """The step to the nearest mode but itself."""
        others = [mode for mode in self.optima.modes() if mode is not optimum]
        ways = [mode.site.point.unit - optimum.site.point.unit for mode in others]
        return min(ways, key=lambda way: np.abs(way).sum())

    def _differing(self, optimum: Optimum) -> list[int]:
        """The inputs that change most on that way."""
        way = np.abs(self._way_to_mode(optimum))
        return [int(axis) for axis in np.argsort(-way)[:ESCAPES] if way[axis] > 0.25 * way.max()]
