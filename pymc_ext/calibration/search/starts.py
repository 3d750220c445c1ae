"""Where descents begin: good runs that lie far from every earlier start and optimum."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Point
from pymc_ext.calibration.search.earlier import ROUNDING, starts_among
from pymc_ext.calibration.search.local_search import FindOptimum
from pymc_ext.calibration.search.optima import Optima
from pymc_ext.calibration.search.steps import batch_at
from pymc_ext.calibration.table import Table
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait


@dataclass(eq=False)
class Candidates:
    """Runs that are spread over the prior. The `points` have not been `taken` as starts yet.

    `values` has the log posterior of all that worked, and `impossible` counts those at which it is zero. The first
    rows of the table came from elsewhere, and each may stand in for one candidate while it is `unused`. If one is
    the very point that was wanted, they came from the `same_design`. Descents began at the `earlier_starts` among
    them, which are taken first.
    """

    context: Context
    rng: np.random.Generator
    unused: Array
    points: list[Point] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    taken: int = 0
    impossible: int = 0
    same_design: bool = False
    earlier_starts: list[int] = field(default_factory=list)
    # This many were drawn from beyond a narrow prior.
    wide: int = 0

    @property
    def earlier(self) -> Table:
        return self.context.table.first(len(self.unused))

    @property
    def has_earlier_start(self) -> bool:
        return self.taken < len(self.earlier_starts)

    @property
    def has_narrow_prior(self) -> bool:
        landscape, options = self.context.landscape, self.context.options
        sds = landscape.prior_units.std(axis=0)[landscape.varies]
        return options.wide_starts and bool(np.any(sds < options.narrow_prior))

    def find_earlier_starts(self) -> None:
        """Take over the starts of the search that ran this design, if it had the same choice and the same favourite.

        Otherwise they might all avoid ground that other data, or a mended simulator, have made promising.
        """
        earlier, best = self.earlier, max(self.points, key=lambda point: point.value, default=None)
        if best is not None and len(earlier.x) == len(self.context.table.x):
            self.earlier_starts = starts_among(earlier, self.context.options)
            if not self.is_earlier_start(best):
                self.earlier_starts = []

    def is_earlier_start(self, point: Point) -> bool:
        gaps = np.abs(self.context.table.unit[self.earlier_starts] - point.unit)
        return bool(np.any(gaps.max(axis=1) < ROUNDING))

    def wide_design(self, count: int) -> Array:
        """z for a Latin hypercube over all the ground in which the data could overrule the prior."""
        landscape, reach = self.context.landscape, self.context.options.prior_reach
        low, middle, high = np.quantile(landscape.prior_units, [0.16, 0.5, 0.84], axis=0)
        low, high = np.clip([middle + reach * (end - middle) for end in (low, high)], 0.001, 0.999)
        unit = low + (high - low) * qmc.LatinHypercube(len(low), rng=self.rng).random(count)
        design, others = np.array([landscape.locate(row) for row in unit]), self.latin_design(count)
        return np.where((landscape.target.log_prior(design) > -np.inf)[:, None], design, others)

    def latin_design(self, count: int) -> Array:
        """z for a Latin hypercube in the prior's marginals. Plain draws replace rows that the prior rules out."""
        prior, target, rng = self.context.landscape.prior, self.context.landscape.target, self.rng
        ranks = (qmc.LatinHypercube(target.size, rng=rng).random(count) * len(prior)).astype(int)
        design = np.take_along_axis(np.sort(prior, axis=0), ranks, axis=0)
        likely = target.log_prior(design) >= target.log_prior(prior[:200]).min()
        return np.where(likely[:, None], design, prior[rng.integers(len(prior), size=count)])


@dataclass(eq=False)
class DrawCandidates(Task):
    """Add `count` candidates, less those that fail."""

    candidates: Candidates
    count: int
    z: Array = field(default_factory=lambda: np.empty(0))

    def start(self) -> Step:
        candidates, context = self.candidates, self.candidates.context
        landscape, earlier = context.landscape, candidates.earlier
        # Starts from a narrow prior would agree because of it, so only the first design follows it.
        if is_wide := candidates.has_narrow_prior and candidates.taken > 0:
            log_decision("Drawing candidates from beyond the prior.", rule="wide_starts")
        self.z = candidates.wide_design(self.count) if is_wide else candidates.latin_design(self.count)
        candidates.wide += is_wide * self.count
        unit = landscape.target.unit(self.z)
        batch = batch_at(landscape, unit, context.options.quorum)
        for i, wanted in enumerate(unit):
            gaps = np.where(candidates.unused, np.abs(earlier.unit - wanted).max(axis=1), np.inf)
            if gaps.min(initial=np.inf) < context.options.near_enough:
                row = int(np.argmin(gaps))
                candidates.unused[row], batch.x[i] = False, earlier.x[row]
                candidates.same_design |= bool(gaps[row] < ROUNDING)
                self.z[i] = landscape.locate(earlier.unit[row], self.z[i])
        return Wait(batch, self._evaluated)

    def _evaluated(self, batch: Batch) -> Step:
        candidates = self.candidates
        for point in map(candidates.context.landscape.best_point, self.z, batch.outputs):
            if point.value > -np.inf:
                candidates.points.append(point)
                candidates.values.append(point.value)
            elif np.isfinite(point.outputs).all():
                candidates.impossible += 1
        return None


@dataclass(eq=False)
class NewStart(Task):
    """Choose a start, and descend from it. If there are few candidates to choose from, more are drawn first.

    The first is the best candidate. A later one is the remotest of the better ones, since a mirror image of a known
    mode is likeliest on the far side of the box.
    """

    candidates: Candidates
    optima: Optima
    top_ups: int = 0

    def start(self, _: object = None) -> Step:
        candidates, options = self.candidates, self.candidates.context.options
        landscape, earlier = self.optima.landscape, candidates.earlier
        if candidates.has_earlier_start:
            row = candidates.earlier_starts[candidates.taken]
            return self._descend(landscape.point_at(earlier.unit[row], earlier.outputs[row]))
        # A second descent from one point would be no second opinion.
        candidates.points = [point for point in candidates.points if not candidates.is_earlier_start(point)]
        useful = [point for point in candidates.points if self._is_informative(point)]
        too_few = len(useful) <= 2 * min(candidates.taken, options.choice_grows_until)
        too_few |= (
            candidates.has_narrow_prior and candidates.wide < options.more_candidates * candidates.taken
        )
        if too_few and self.top_ups < options.most_top_ups:
            self.top_ups += 1
            return Wait(DrawCandidates(candidates, options.more_candidates), self.start)
        if not candidates.points:
            return None
        ranked = sorted(useful or candidates.points, key=lambda point: -point.value)
        better, choice = [point.unit for point in ranked[: len(ranked) // options.distant_among + 1]], 0
        if self.optima.visited and options.distant_starts:
            choice = int(np.argmax(cdist(better, self.optima.visited).min(axis=1)))
        if choice:
            log_decision(
                "Taking candidate %d in rank, which lies far away.", choice + 1, rule="distant_starts"
            )
        candidates.points.remove(ranked[choice])
        return self._descend(ranked[choice])

    def _descend(self, start: Point) -> Step:
        self.candidates.taken += 1
        if start.value == -np.inf:
            return self.start()
        self.optima.visited.append(start.unit)
        log_decision("Starting a descent, from a log posterior of %.1f.", start.value)
        return Wait(FindOptimum(self.optima, start, self.candidates.context, starts=1))

    def _is_informative(self, point: Point) -> bool:
        """A descent would prove nothing from a run with the outputs of a known optimum, as on a plateau."""
        options = self.candidates.context.options
        if point.value < options.lowest_usable:
            return False
        if options.skip_uninformative_starts and any(
            self.optima.is_like(point, o) for o in self.optima.found
        ):
            log_decision("Passing over a candidate like a known optimum.", rule="skip_uninformative_starts")
            return False
        return True
