"""Trace a mode's ridges on the surrogate, where profiles cost no runs.

Particles spread along a thin, curved ridge far too slowly to find its ends. The points of a profile seed them all
along it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import MANY_INPUTS, Array
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Landscape, Linearization, Point
from pymc_ext.calibration.sampling import SurrogatePosterior
from pymc_ext.calibration.search import Converge, Descent, Differentiate, ExtendProfile, Profile
from pymc_ext.calibration.tasks import Stage, Step, Task, Wait


def trace_ridges(
    landscape: Landscape, posterior: SurrogatePosterior, peak: Point, jacobian: Array
) -> list[Linearization]:
    """The surrogate's optimum near `peak`, and then the high points on its profile along each input.

    The rough `jacobian` keeps the first differences inside a thin region.
    """

    def predict(x: Array) -> Array:
        return np.where(posterior.support.predict(x)[:, None] > 0, posterior.predict(x), np.nan)

    options, stage = landscape.options, Stage()
    log_decision("Profiling a mode on its surrogate.", rule="surrogate_profiles")
    descent = Descent.at(landscape, peak, jacobian, radius=options.surrogate_radius)
    for task in (Converge(descent, options.profile_jacobians), Differentiate(descent)):
        stage.begin(task)
        stage.finish_on(predict)
    ridge = [descent.linearization()]
    if len(axes := np.flatnonzero(landscape.varies)[::-1]) > MANY_INPUTS:
        informed = np.diag(ridge[0].model.from_data) * landscape.prior_units.var(axis=0)
        axes = np.argsort(-informed, kind="stable")[: options.informed_profiles]
    for axis in axes:
        for sign in (-1, 1):
            profile = Profile.to_bound(landscape, ridge[0], int(axis), sign, on_surrogate=True)
            stage.begin(_FollowRidge(profile, ridge, options.ridge_turns))
    stage.finish_on(predict)
    return ridge


@dataclass(eq=False)
class _FollowRidge(Task):
    """Add a profile's high points to the `ridge`. Where it sticks, go on along the input that moved most."""

    profile: Profile
    ridge: list[Linearization]
    turns: int

    def start(self, _: object = None) -> Step:
        profile, options, top = self.profile, self.profile.landscape.options, self.ridge[0].point.value
        if profile.goes_on(top - options.profile_depth):
            return Wait(ExtendProfile(profile), self.start)
        self.ridge += [entry for entry in profile.path[1:] if entry.point.value > top - options.seed_depth]
        if self.turns and profile.stuck and len(profile.path) > 1 and self.ridge[-1] is profile.path[-1]:
            way = (profile.path[-1].point.unit - profile.path[-2].point.unit) * (profile.direction == 0)
            if way[axis := int(np.argmax(np.abs(way)))]:
                turned = Profile.to_bound(
                    profile.landscape, profile.path[-1], axis, int(np.sign(way[axis])), True
                )
                return Wait(_FollowRidge(turned, self.ridge, self.turns - 1))
        return None
