"""Basin hopping (Wales and Doye, 1997): a start from a mode, with one input moved far away.

A second mode often differs from the first in one input, which the others only follow: an angle of the other sign, or a
rate on the other side of its peak. Its basin may be small in the whole box, and yet wide along that input. It shows in
that the fit there is far better than the first mode's slopes foretell.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Linearization, Point
from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.search.local_search import FindOptimum
from pymc_ext.calibration.search.optima import Optima
from pymc_ext.calibration.search.steps import Evaluate
from pymc_ext.calibration.tasks import Step, Task, Wait


@dataclass(eq=False)
class Hop(Task):
    """Run the simulator at several values of each of these `axes`, and descend from the `leader` among those runs."""

    optima: Optima
    origin: Linearization
    context: Context
    axes: list[int] = field(default_factory=list)
    leader: Point | None = None

    @classmethod
    def due(cls, optima: Optima, context: Context) -> Hop | None:
        """From each of the best modes, unless a good surrogate of the whole box has served. Jumps spoil the slopes."""
        modes = list(dict.fromkeys(mode.original for mode in optima.modes()))[: context.options.hopping_modes]
        mode = next((mode for mode in modes if not (mode.has_hopped or mode.screened)), None)
        if mode is None or optima.has_jumps:
            return None
        mode.has_hopped = True
        return cls(optima, mode.top, context)

    def start(self) -> Step:
        landscape, options, origin = self.optima.landscape, self.context.options, self.origin.point
        shares = np.array(options.hop_quantiles)[:, None]
        moves = np.quantile(landscape.prior_units, options.hop_quantiles, axis=0) - origin.unit
        ranks = np.mean(landscape.prior_units < origin.unit, axis=0)
        falls = moves**2 / np.diag(landscape.unit_covariance(self.origin)) / 2
        is_far = (np.abs(shares - ranks) > options.least_hop) & (falls > options.shallow)
        # If there are too many, those of the inputs that the data fix least go first.
        most = min(options.hop_runs[0] * self.context.directions, options.hop_runs[1])
        rows, axes = np.argwhere(is_far)[np.argsort(falls[is_far], kind="stable")[:most]].T
        if not len(axes):
            return None
        log_decision("Moving each input far from a mode, in %d runs.", len(axes), rule="hops")
        self.axes, steps = axes.tolist(), np.eye(len(ranks))[axes] * moves[rows, axes, None]
        return Wait(Evaluate.near(landscape, origin, *steps), self._evaluated)

    def _evaluated(self, evaluated: Evaluate) -> Step:
        landscape, options, origin = self.optima.landscape, self.context.options, self.origin
        least, depth = np.inf, options.profile_depth
        for axis, point in zip(self.axes, evaluated.points, strict=True):
            if point.value == -np.inf:
                continue
            linear = origin.point.outputs + origin.jacobian @ (point.unit - origin.point.unit)
            (fall, step), (foretold, _) = (
                self._fall(p, axis) for p in (point, landscape.point(point.z, linear))
            )
            # Falls below the depth of a ridge are all alike. The score is between the fall and its share of the other.
            is_promising = fall < depth < foretold or fall + depth < options.hop_share * (foretold + depth)
            if is_promising and (score := (fall + depth) / np.sqrt(foretold + depth)) < least:
                least, self.leader, best_step = score, point, step
        if self.leader is None:
            return None
        return Wait(Evaluate.near(landscape, self.leader, best_step), self._descend)

    def _fall(self, point: Point, axis: int) -> tuple[float, Array]:
        """How far below the mode this run would lie if the other inputs followed by its slopes, and their step."""
        if point.value == -np.inf:
            return 0.0, 0 * point.unit
        descent = Descent.at(self.optima.landscape, point, self.origin.jacobian)
        step = descent.step(1.0 * (np.arange(len(point.unit)) != axis))
        return max(self.origin.point.value - descent.point.value - descent.model.gain(step), 0.0), step

    def _descend(self, evaluated: Evaluate) -> Step:
        assert self.leader is not None
        start = max(self.leader, *evaluated.points, key=lambda point: point.value)
        return Wait(FindOptimum(self.optima, start, self.context, starts=1, is_local=True))
