"""Follow a ridge away from an optimum: step along one direction, and descend in all others.

This is the profile likelihood of Raue et al. (2009). It finds thin tails and further parts of the posterior, and
the optima that lie beyond a pass.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.posterior import Landscape, Linearization
from pymc_ext.calibration.search.descent import Descent, Goal
from pymc_ext.calibration.search.steps import Converge, Differentiate, Evaluate, TakeSteps
from pymc_ext.calibration.tasks import Step, Task, Wait


@dataclass(eq=False)
class Profile:
    """The `path` so far along the unit vector `direction`, the length that is `left`, and that of the next `step`.

    If it runs `on_surrogate`, runs cost nothing. Each point then gets a fresh Jacobian, and a step that loses the
    ridge is taken again.
    """

    landscape: Landscape
    path: list[Linearization]
    direction: Array
    left: float
    step: float
    first_step: float
    on_surrogate: bool
    failures: int = 0

    @classmethod
    def along(
        cls,
        landscape: Landscape,
        origin: Linearization,
        direction: Array,
        length: float,
        on_surrogate: bool = False,
    ) -> Profile:
        options = landscape.options
        sd = float(np.sqrt(direction @ np.linalg.solve(origin.model.curvature, direction)))
        step = min(options.first_profile_step * sd, options.longest_profile_step)
        return cls(landscape, [origin], direction, length, step, step, on_surrogate)

    @classmethod
    def to_bound(
        cls, landscape: Landscape, origin: Linearization, axis: int, sign: int, on_surrogate: bool = False
    ) -> Profile:
        """The profile of one input, upwards or downwards."""
        unit = origin.point.unit
        length = (1 - unit[axis] if sign > 0 else unit[axis]) - landscape.options.profile_margin
        return cls.along(landscape, origin, sign * np.eye(len(unit))[axis], length, on_surrogate)

    @property
    def at_end(self) -> bool:
        return self.left < 0.1 * self.step

    @property
    def stuck(self) -> bool:
        options = self.landscape.options
        most = options.surrogate_profile_failures if self.on_surrogate else options.profile_failures
        return self.failures >= most or len(self.path) >= options.most_profile_steps

    def goes_on(self, floor: float) -> bool:
        """Whether it has neither ended nor fallen below `floor`."""
        return not self.stuck and not self.at_end and self.path[-1].point.value > floor


@dataclass(eq=False)
class ExtendProfile(Task):
    """Take one step, as the last Gauss-Newton model predicts it, and descend from there."""

    profile: Profile
    length: float = 0.0
    expected: float = 0.0
    is_linear: bool = False

    def start(self) -> Step:
        profile, last = self.profile, self.profile.path[-1]
        # A little more than one step before the end, it goes all the way.
        self.length = profile.left if profile.left < 1.3 * profile.step else profile.step
        origin = Descent.at(profile.landscape, last.point, last.jacobian, pinned=profile.direction)
        if origin.point is last.point:
            origin.model = last.model
        step = origin.step_along_pin(self.length)
        self.expected = origin.point.value + origin.model.gain(step)
        return Wait(Evaluate.near(profile.landscape, origin.point, step), self._stepped)

    @property
    def _fall(self) -> float:
        return max(self.profile.path[0].point.value - self.expected, 0)

    def _stepped(self, evaluated: Evaluate) -> Step:
        profile, options, (trial,) = self.profile, self.profile.landscape.options, evaluated.points
        if trial.value == -np.inf:
            profile.failures += 1
            profile.step /= 2
            return None
        goal = Goal(options.profile_tolerance + options.profile_tolerance_share * self._fall)
        descent = Descent.at(
            profile.landscape, trial, profile.path[-1].jacobian, goal, self.length, profile.direction
        )
        return Wait(TakeSteps(descent, fresh=False), self._descended_roughly)

    def _descended_roughly(self, steps: TakeSteps) -> Step:
        profile, landscape, descent = self.profile, self.profile.landscape, steps.descent
        # The old Jacobian will do if it predicts the outputs here, or if the ridge is plainly still high.
        self.is_linear = (
            landscape.linearization_error(profile.path[-1], descent.point) < 3 * descent.goal.least_gain
        )
        if (
            self.is_linear
            or descent.point.value >= profile.path[0].point.value - 2 * landscape.options.profile_tolerance
        ):
            return self._descended(steps)
        return Wait(Converge(descent, landscape.options.profile_jacobians, confirm=False), self._descended)

    def _descended(self, task: TakeSteps | Converge) -> Step:
        profile, options, point = self.profile, self.profile.landscape.options, task.descent.point
        if not profile.on_surrogate:
            return self._append(task)
        # Where a ridge turns, a short step in one input is a long one in another.
        moved = np.abs(point.unit - profile.path[-1].point.unit).max()
        leapt = moved > options.ridge_leap * options.longest_profile_step
        lost = point.value < self.expected - options.ridge_lost - self._fall
        if (leapt or lost) and self.length > profile.first_step * options.shortest_retry:
            profile.step = self.length / 2
            return None
        if point.value > profile.path[0].point.value - options.profile_depth:
            return Wait(Differentiate(task.descent), self._append)
        return self._append(task)

    def _append(self, task: TakeSteps | Converge | Differentiate) -> Step:
        profile, options, descent = self.profile, self.profile.landscape.options, task.descent
        if self.is_linear or descent.point.value > profile.path[-1].point.value - options.profile_tolerance:
            profile.step = min(options.profile_step_growth * profile.step, options.longest_profile_step)
        profile.path.append(descent.linearization())
        profile.left -= self.length
        return None
