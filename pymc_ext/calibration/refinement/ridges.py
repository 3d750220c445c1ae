"""Trace a mode's ridges on the surrogate, where profiles cost no runs.

Particles spread along a thin, curved ridge far too slowly to find its ends. The sites of a profile
seed them all along it.
"""

from __future__ import annotations

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.sampling import SurrogatePosterior
from pymc_ext.calibration.search import (
    CONVERGED,
    PROFILE_DEPTH,
    Descent,
    Landscape,
    Point,
    Profile,
    Site,
    Task,
    run_tasks,
)

# Sites seed particles down to this many nats.
SEED_DEPTH = 7.0
# A profile that sticks where its ridge turns goes on along another input, up to this many times.
TURNS = 2


def trace_ridges(
    landscape: Landscape, posterior: SurrogatePosterior, peak: Point, jacobian: Array
) -> list[Site]:
    """The surrogate's optimum near `peak`, and then the high sites on its profile along each input.

    The rough `jacobian` keeps the first differences inside a thin region.
    """
    sites: list[Site] = []
    tasks: list[Task[None]] = []

    def evaluate(unit: Array) -> Array:
        x = landscape.target.domain.from_unit(unit)
        return np.where(posterior.support.predict(x)[:, None] > 0, posterior.predict(x), np.nan)

    def follow(origin: Site, axis: int, sign: int, turns: int) -> Task[None]:
        profile, top = Profile.to_bound(landscape, origin, axis, sign, free=True), sites[0].point.value
        while profile.goes_on(top - PROFILE_DEPTH):
            yield from profile.advance()
        sites.extend(site for site in profile.sites[1:] if site.point.value > top - SEED_DEPTH)
        if turns and profile.stuck and len(profile.sites) > 1 and sites[-1] is profile.sites[-1]:
            way = (profile.sites[-1].point.unit - profile.sites[-2].point.unit) * (profile.direction == 0)
            if way[axis := int(np.argmax(np.abs(way)))]:
                yield from follow(profile.sites[-1], axis, int(np.sign(way[axis])), turns - 1)

    def climb() -> Task[None]:
        descent = Descent(landscape, peak, jacobian, radius=0.02)
        yield from descent.run(lambda _: CONVERGED, most=3)
        yield from descent.differentiate()
        sites.append(top := descent.site)
        axes = np.flatnonzero(landscape.varies)
        tasks.extend(follow(top, int(axis), sign, TURNS) for axis in axes for sign in (1, -1))

    tasks.append(climb())
    run_tasks(lambda: tasks.pop() if tasks else None, evaluate, 1000)
    return sites
