"""Competing optima show along which inputs the landscape is rugged, and so where a better optimum may lie."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Linearization, Point
from pymc_ext.calibration.search.descent import Descent, Goal
from pymc_ext.calibration.search.optima import FindOptimum, Optima, Optimum
from pymc_ext.calibration.search.profiles import ExtendProfile, Profile
from pymc_ext.calibration.search.steps import Converge, Evaluate
from pymc_ext.calibration.tasks import Step, Task, Wait


@dataclass(eq=False)
class AboveOptimum(Goal):
    """A descent stops once it beats this optimum by a nat. It stalls at this `share` of what it lacks."""

    optimum: Optimum
    share: float

    def tolerance(self, point: Point) -> float:
        return self.least_gain + self.share * (self.optimum.value - point.value)

    def is_reached(self, point: Point) -> bool:
        return point.value > self.optimum.value + 1


@dataclass(eq=False)
class Escape(Task):
    """Try to leave a lesser optimum, by giving one input a mode's value and descending in the others."""

    optima: Optima
    optimum: Optimum
    origin: Linearization
    context: Context
    way: Array = field(default_factory=lambda: np.empty(0))
    inputs: list[int] = field(default_factory=list)

    def start(self) -> Step:
        log_decision("Trying to escape from an optimum at %.1f.", self.optimum.value, rule="escapes")
        self.optimum.tried_towards = self.optima.best
        self.way, self.inputs = _way_to_mode(self.optima, self.optimum), _differing(self.optima, self.optimum)
        return self._move()

    def _move(self) -> Step:
        if not self.inputs:
            return None
        step = np.eye(len(self.way))[self.inputs[0]] * self.way
        return Wait(Evaluate.near(self.optima.landscape, self.origin.point, step), self._moved)

    def _moved(self, evaluated: Evaluate) -> Step:
        landscape, (trial,) = self.optima.landscape, evaluated.points
        direction = np.eye(len(self.way))[self.inputs.pop(0)]
        if trial.value == -np.inf:
            return self._move()
        goal = AboveOptimum(1.0, self.optimum, landscape.options.escape_stalled)
        descent = Descent.at(landscape, trial, self.origin.jacobian, goal, pinned=direction)
        return Wait(Converge(descent, landscape.options.escape_jacobians), self._descended)

    def _descended(self, task: Converge) -> Step:
        descent = task.descent
        if not descent.goal.is_reached(descent.point):
            return self._move()
        return Wait(FindOptimum(self.optima, descent.point, self.context, descent.jacobian), self._escaped)

    def _escaped(self, task: FindOptimum) -> Step:
        self.optimum.leads_to = task.optimum
        return None


@dataclass(eq=False)
class ExploreProfile(Task):
    """Extend a mode's profile down to the floor, and descend from each peak on it that could matter."""

    optima: Optima
    mode: Optimum
    profile: Profile
    context: Context

    def start(self) -> Step:
        if self.mode not in self.optima.modes() or not self.profile.goes_on(_floor(self.optima)):
            return None
        log_decision("Extending a profile of the mode at %.1f.", self.mode.value, rule="search_profiles")
        return Wait(ExtendProfile(self.profile), self._extended)

    def _extended(self, _: ExtendProfile) -> Step:
        profile, options = self.profile, self.optima.landscape.options
        peak: Linearization | None = profile.path[-1]
        if profile.path[-1].point.value <= self.mode.value + options.shallow:
            peak = profile.new_peak(ended=not profile.goes_on(_floor(self.optima)))
        if peak is None or peak.point.value <= self.mode.value - options.profile_depth:
            return self.start()
        return Wait(FindOptimum(self.optima, peak.point, self.context, peak.jacobian), self._descended)

    def _descended(self, task: FindOptimum) -> Step:
        assert task.optimum is not None
        if task.optimum.value > (self.mode.leads_to or self.mode).value:
            self.mode.leads_to = task.optimum
        return self.start()


def open_profiles(optima: Optima) -> list[tuple[Optimum, Profile]]:
    """The modes' unfinished profiles along rugged inputs. After a poor fit, plateaus are crossed too."""
    poor, floor = optima.needs_more_care(), _floor(optima)
    differing = [(other, axis) for other in optima.other_fits() for axis in _differing(optima, other)]
    axes = sorted({axis for other, axis in differing if poor or _is_rugged(optima, other, axis)})
    pairs = []
    for mode in optima.modes():
        for way in ((axis, sign) for axis in axes for sign in (1, -1)):
            if way not in mode.profiles:
                mode.profiles[way] = Profile.to_bound(optima.landscape, mode.top, *way)
            pairs.append((mode, mode.profiles[way]))
    return [(mode, profile) for mode, profile in pairs if profile.goes_on(floor)]


def _floor(optima: Optima) -> float:
    """The height at which profiles end. Where other optima lie far down, so may the pass to a better one."""
    options, best = optima.landscape.options, optima.best.value
    lowest = min(optimum.value for optimum in optima.competitors())
    least = options.profile_depth * (2 if optima.needs_more_care() else 1)
    return best - max(least, options.competitor_factor * (best - lowest))


def _is_rugged(optima: Optima, other: Optimum, axis: int) -> bool:
    """Whether that optimum and the best are both narrow peaks along this input, rather than a plateau."""
    tops = other.top, optima.best.top
    sd = max(np.linalg.inv(top.model.curvature)[axis, axis] for top in tops) ** 0.5
    return bool(
        abs(tops[0].point.unit[axis] - tops[1].point.unit[axis]) > optima.landscape.options.rugged_sds * sd
    )


def _way_to_mode(optima: Optima, optimum: Optimum) -> Array:
    """The step to the nearest mode but itself."""
    ways = [mode.top.point.unit - optimum.top.point.unit for mode in optima.modes() if mode is not optimum]
    return min(ways, key=lambda way: np.abs(way).sum())


def _differing(optima: Optima, optimum: Optimum) -> list[int]:
    """The inputs that change most on that way."""
    options, way = optima.landscape.options, np.abs(_way_to_mode(optima, optimum))
    most = np.argsort(-way)[: options.escape_inputs]
    return [int(axis) for axis in most if way[axis] > options.differing_share * way.max()]
