"""Trace a mode's ridges on the surrogate, where profiles cost no runs.

Particles spread along a thin, curved ridge far too slowly to find its ends. The sites of a profile
seed them all along it.
"""

from __future__ import annotations

import numpy as np

from pcksurrogate.domain import Array
from pymc_ext.calibration.sampling.posterior import SurrogatePosterior
from pymc_ext.calibration.search.descent import CONVERGED, Descent
from pymc_ext.calibration.search.landscape import Landscape, Point, Site
from pymc_ext.calibration.search.profiles import Profile
from pymc_ext.calibration.search.schedule import Task, run_tasks

# Profiles go this many nats down, through a pass, and their sites matter down to this many.
DEPTH, SEED_DEPTH = 12.0, 7.0
# A stride that loses the ridge or leaves the region is halved, up to this often in one profile.
HALVINGS = 5


def trace_ridges(landscape: Landscape, posterior: SurrogatePosterior, peak: Point) -> list[Site]:
    """The surrogate's optimum near `peak`, and then the high sites on its profile along each input."""
    sites: list[Site] = []
    tasks: list[Task[None]] = []

    def evaluate(unit: Array) -> Array:
        x = landscape.target.domain.from_unit(unit)
        return np.where(posterior.support.predict(x)[:, None] > 0, posterior.predict(x), np.nan)

    def follow(profile: Profile, top: float) -> Task[None]:
        profile.retries = HALVINGS
        while profile.goes_on(top - DEPTH):
            yield from profile.advance()
        sites.extend(site for site in profile.sites[1:] if site.point.value > top - SEED_DEPTH)

    def climb() -> Task[None]:
        descent = Descent(landscape, peak, radius=0.02)
        yield from descent.run(lambda _: CONVERGED, most=3)
        yield from descent.differentiate()
        sites.append(top := descent.site)
        for axis in np.flatnonzero(landscape.varies):
            tasks.extend(
                follow(Profile.to_bound(landscape, top, axis, sign), top.point.value) for sign in (1, -1)
            )

    tasks.append(climb())
    run_tasks(lambda: tasks.pop() if tasks else None, evaluate, 1000)
    return sites
