"""The optima found so far, and what the starts say about those not found."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.stats import chi2

from pcksurrogate.space import Array
from pymc_ext.calibration.search.landscape import Landscape, Point, Site
from pymc_ext.calibration.search.profiles import PROFILE_DEPTH, Profile

# An optimum is a mode of the posterior if its Laplace mass is within this many nats of the largest.
MODE_DEPTH = 8.0
# An optimum is a rival of the best if it falls short by less than what about doubles χ², or by less
# than this. The others are failed starts: evidence neither way.
LEAST_RIVAL_DEPTH = 15.0
# A fit is poor if its χ² has less than this chance, or neighbouring residuals correlate more than this.
IMPLAUSIBLE, SMOOTH = 0.02, 0.8
# Two optima are one if the ridge between them dips by less than this many nats.
SHALLOW = 3.0
# Optima agree in an input if they differ by less than this share of its bounds.
AGREEMENT = 0.06


@dataclass(eq=False)
class Optimum:
    """A local optimum, the starts that ended there, and a better one that one of its profiles led to."""

    site: Site
    starts: int = 0
    leads_to: Optimum | None = None
    profiles: dict[tuple[int, int], Profile] = field(default_factory=dict)
    # The best optimum at the time of its last attempt to escape.
    tried_towards: Optimum | None = None
    # Where other descents ended with the same outputs: with their starts, while it is not known
    # whether a ridge leads there, and once it is.
    twins: list[tuple[Site, int]] = field(default_factory=list)
    joined: list[Site] = field(default_factory=list)
    residuals: Array | None = None

    def move_to(self, site: Site) -> None:
        """Stand at a better site, with the same outputs."""
        self.twins += [(other, 0) for other in self.joined]
        self.site, self.joined, self.profiles, self.residuals = site, [], {}, None

    def ridge(self) -> list[Site]:
        """The other sites known to be connected to it."""
        return [*self.joined, *(site for profile in self.profiles.values() for site in profile.sites[1:])]

    @property
    def value(self) -> float:
        return self.site.point.value


class Optima(list[Optimum]):
    """All optima, in the order of their discovery."""

    def __init__(self, landscape: Landscape) -> None:
        super().__init__()
        self.landscape = landscape

    def fits_poorly(self) -> bool:
        """Whether the best one's residuals are too large for the noise.

        A noise that is inferred grows to match them, but then they show a smooth pattern.
        """
        residuals = self._residuals()
        size, total = np.count_nonzero(residuals), residuals @ residuals
        inferred = self.landscape.target.size > self.landscape.varies.sum()
        smooth = inferred and residuals[1:] @ residuals[:-1] > SMOOTH * total and total > size / 4
        return bool(
            size
            and (smooth or chi2.sf(total, max(size - self.landscape.varies.sum(), size / 2)) < IMPLAUSIBLE)
        )

    def _residuals(self) -> Array:
        best = self.best
        if best.residuals is None:
            best.residuals = self.landscape.residuals(best.site.point)
        return best.residuals

    @property
    def best(self) -> Optimum:
        return max(self, key=lambda optimum: optimum.value)

    def modes(self) -> list[Optimum]:
        """Those that may hold a share of the posterior, the best first."""
        most = max(optimum.site.log_mass for optimum in self.rivals())
        found = [o for o in self.rivals() if o.site.log_mass > most - MODE_DEPTH or o is self.best]
        return sorted(found, key=lambda optimum: -optimum.value)

    def rivals(self) -> list[Optimum]:
        """Those that fit the data about as well as the best does, itself included."""
        best, residuals = self.best, self._residuals()
        depth = max(len(residuals) / 2, residuals @ residuals / 2, LEAST_RIVAL_DEPTH)
        return [optimum for optimum in self if optimum.value >= best.value - depth]

    def others(self) -> list[Optimum]:
        """The rivals that fit in another way than the best, and so are no mirror images of it."""
        mirrors = [mode for mode in self.modes() if self.is_like(mode.site.point, self.best)]
        return [rival for rival in self.rivals() if rival not in mirrors]

    def agreed(self) -> Array:
        """Mark the inputs in which rivals that fit in different ways all agree."""
        if not self or not self.others():
            return np.zeros(1, bool)
        return np.ptp([rival.site.point.unit for rival in self.rivals()], axis=0) < AGREEMENT

    def is_like(self, point: Point, optimum: Optimum) -> bool:
        """Whether the data can hardly tell their outputs apart."""
        (nats,) = self.landscape.separations(optimum.site.point, point.outputs)
        return bool(nats < 2 * SHALLOW + len(point.unit))

    def basin(self, point: Point) -> Optimum | None:
        """A known optimum to which a descent from this run would lead, since its linear model predicts the run.

        If the optimum is too low to matter, it is enough that their outputs are alike.
        """
        slack = SHALLOW + len(point.unit) / 2
        for optimum in sorted(self, key=lambda optimum: -optimum.value):
            if point.value < optimum.value + 1:
                alike = optimum.value < self.best.value - PROFILE_DEPTH and self.is_like(point, optimum)
                if alike or self.landscape.surprise(optimum.site, point) < slack:
                    return optimum
        return None

    def register(self, site: Site, starts: int) -> Optimum:
        """Add an optimum. If a known one gives the same outputs, it is that one's twin until a bridge is tried."""
        level = [other for other in self if abs(other.value - site.point.value) < MODE_DEPTH]
        alike = [other for other in level if self.is_like(site.point, other)]
        if not alike:
            self.append(Optimum(site))
            return self[-1]
        other = min(alike, key=lambda other: other.site.distance(site))
        if site.point.value > other.value + 1:
            other.twins.append((other.site, other.starts - sum(count for _, count in other.twins)))
            other.move_to(site)
        else:
            other.twins.append((site, starts))
        return other

    def endings(self) -> dict[Optimum, int]:
        """The starts that ended in each rival. One that escaped from a lesser optimum ends where it went."""
        if not self:
            return {}
        modes, rivals = self.modes(), self.rivals()
        counts = dict.fromkeys(modes, 0)
        for origin in self:
            end = origin
            while end not in modes and end.leads_to is not None and end.leads_to.value > end.value:
                end = end.leads_to
            if end in rivals and origin.starts:
                counts[end] = counts.get(end, 0) + origin.starts
        return counts


def unseen_share(starts: list[int]) -> float:
    """The share of all starts that would end in an optimum not yet seen, given the starts of each one seen.

    This is the Bayesian estimate of Boender and Rinnooy Kan (1987). An optimum that only a profile
    found counts as one start.
    """
    count, total = len(starts), sum(max(number, 1) for number in starts)
    return min(count * (count + 1) / (total * (total - 1)), 1.0) if total > 1 else 1.0
