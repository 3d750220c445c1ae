"""Follow a ridge away from an optimum: step along one direction, and descend in all others.

This is the profile likelihood of Raue et al. (2009). It finds thin tails and further limbs of the
posterior, and the optima that lie beyond a pass.
"""

from __future__ import annotations

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.search.landscape import Landscape, Site
from pymc_ext.calibration.search.schedule import Task

# Profiles go this many nats down, which is enough to cross a pass to a further limb.
PROFILE_DEPTH = 10.0
# The first stride, in sds. Where the posterior is Gaussian, it falls 12 nats and ends the profile.
FIRST_STRIDE = 5.0
# The longest stride, as a share of the bounds. A longer one could step over a mode.
LONGEST_STRIDE = 0.17
# A profile need only be right to this many nats, plus this share of its fall so far.
ROUGHLY, ROUGH_SHARE = 1.0, 0.1
# The most Jacobians spent on one step of a profile.
MOST_JACOBIANS = 3
# A profile has a peak where it has risen this many nats from a pass.
PROMINENCE = 1.5
# A failed run may be chance, so it halves the stride. A profile ends at this many, or more if runs are free.
MOST_FAILURES, HALVINGS = 2, 6
# A stride may have lost the ridge if it ends this many nats lower than expected.
LOST = 10.0
# The most steps of one profile, which ends a crawl.
MOST_SITES = 30
# Profiles end this near a bound, as a share of the bounds.
MARGIN = 0.02


class Profile:
    """The `sites` met so far on the way from `origin` along the unit vector `direction`, for `length`.

    Where runs are `free`, each site gets a fresh Jacobian, and a stride that loses the ridge is taken again.
    """

    def __init__(
        self, landscape: Landscape, origin: Site, direction: Array, length: float, free: bool = False
    ) -> None:
        self.landscape, self.direction, self.sites = landscape, direction, [origin]
        sd = float(np.sqrt(direction @ np.linalg.solve(origin.model.curvature, direction)))
        self._stride = self._first_stride = min(FIRST_STRIDE * sd, LONGEST_STRIDE)
        self._left, self._failures, self._peaks_given = length, 0, 0
        self._free = free

    @classmethod
    def to_bound(
        cls, landscape: Landscape, origin: Site, axis: int, sign: int, free: bool = False
    ) -> Profile:
        """The profile of one input, upwards or downwards."""
        unit = origin.point.unit
        length = (1 - unit[axis] if sign > 0 else unit[axis]) - MARGIN
        return cls(landscape, origin, sign * np.eye(len(unit))[axis], length, free)

    @property
    def at_end(self) -> bool:
        return self._left < 0.1 * self._stride

    def goes_on(self, floor: float) -> bool:
        """Whether it has neither ended nor fallen below `floor`."""
        return not self.stuck and not self.at_end and self.sites[-1].point.value > floor

    @property
    def stuck(self) -> bool:
        return self._failures >= (HALVINGS if self._free else MOST_FAILURES) or len(self.sites) >= MOST_SITES

    def advance(self) -> Task[None]:
        """Take one stride, as the last site's model predicts it, and descend from there."""
        last, landscape = self.sites[-1], self.landscape
        stride = self._left if self._left < 1.3 * self._stride else self._stride
        trial, expected = yield from Descent(landscape, last.point, last.jacobian, self.direction).stride(
            stride
        )
        if trial.value == -np.inf:
            self._failures += 1
            self._stride /= 2
            return
        fall = max(self.sites[0].point.value - expected, 0)
        slack = ROUGHLY + ROUGH_SHARE * fall
        descent = Descent(landscape, trial, last.jacobian, self.direction, radius=stride)
        yield from descent.steps(lambda _: slack, fresh=False)
        # The old Jacobian will do if it predicts the outputs here, or if the ridge is plainly still high.
        straight = landscape.surprise(last, descent.point) < 3 * slack
        if not straight and descent.point.value < self.sites[0].point.value - 2 * ROUGHLY:
            yield from descent.run(lambda _: slack, most=MOST_JACOBIANS, confirm=False)
        # Where a ridge turns, a short stride in one input is a long one in another.
        leapt = np.abs(descent.point.unit - last.point.unit).max() > 1.4 * LONGEST_STRIDE
        lost = descent.point.value < expected - LOST - fall
        if self._free and (leapt or lost) and stride > self._first_stride / 8:
            self._stride = stride / 2
            return
        if self._free and descent.point.value > self.sites[0].point.value - PROFILE_DEPTH:
            yield from descent.differentiate()
        self.sites.append(descent.site)
        self._left -= stride
        if straight or descent.point.value > last.point.value - ROUGHLY:
            self._stride = min(1.5 * self._stride, LONGEST_STRIDE)

    def new_peak(self, last: bool) -> Site | None:
        """The latest site at which the profile stopped rising, once. If this is its `last` site, that counts."""
        values = [site.point.value for site in self.sites] + [-np.inf] * last
        for i in range(len(values) - 2, self._peaks_given, -1):
            if values[i - 1] <= values[i] > values[i + 1] and values[i] > min(values[:i]) + PROMINENCE:
                self._peaks_given = i
                return self.sites[i]
        return None
