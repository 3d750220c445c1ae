"""Two optima with the same outputs are either the ends of one ridge, or mirror images. A profile tells which."""

from __future__ import annotations

import itertools

from pymc_ext.calibration.search.landscape import Landscape, Site
from pymc_ext.calibration.search.optima import SHALLOW, Optima, Optimum
from pymc_ext.calibration.search.profiles import Profile
from pymc_ext.calibration.search.schedule import Task


def bridge(optima: Optima, mode: Optimum) -> Task[None]:
    """Join the nearest twin to the mode's ridge, or else make it an optimum of its own."""
    known = [mode.site, *mode.joined]
    pairs = itertools.product([site for site, _ in mode.twins], known)
    twin, end = min(pairs, key=lambda pair: Site.distance(*pair))
    joined = yield from _joined(optima.landscape, *sorted([twin, end], key=lambda site: site.point.value))
    starts = next(count for site, count in mode.twins if site is twin)
    mode.twins.remove((twin, starts))
    if joined:
        mode.joined.append(twin)
        return
    # The other twins go with whichever they are nearer to.
    going = [
        (site, count) for site, count in mode.twins if site.distance(twin) < min(map(site.distance, known))
    ]
    optima.append(Optimum(twin, starts + sum(count for _, count in going), twins=going))
    mode.twins = [entry for entry in mode.twins if entry not in going]
    mode.starts -= optima[-1].starts


def _joined(landscape: Landscape, lower: Site, higher: Site) -> Task[bool]:
    way, floor = higher.point.unit - lower.point.unit, lower.point.value - SHALLOW
    if min(way @ site.model.from_data @ way for site in (lower, higher)) < 2 * SHALLOW:
        middle = yield from landscape.visit(lower.point.unit + way / 2, lower.point.z)
        if middle.value > floor:
            return True
    length = lower.distance(higher)
    profile = Profile(landscape, lower, way / length, length)
    while profile.goes_on(floor):
        yield from profile.advance()
        if landscape.surprise(higher, profile.sites[-1].point) < SHALLOW:
            return profile.sites[-1].point.value > floor
    return profile.at_end and profile.sites[-1].point.value > floor
