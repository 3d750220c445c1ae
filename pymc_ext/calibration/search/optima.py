"""The optima found so far, and what the starts say about those not found."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.stats import chi2

from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Landscape, Linearization, Point
from pymc_ext.calibration.search.descent import Descent, Goal
from pymc_ext.calibration.search.parallel import ConvergeInParallel, is_worth_it
from pymc_ext.calibration.search.profiles import Profile
from pymc_ext.calibration.search.steps import Converge, TakeSteps
from pymc_ext.calibration.tasks import Step, Task, Wait


@dataclass(eq=False)
class Optimum:
    """A local optimum, the starts that ended there, and a better one that an escape or a profile led to."""

    top: Linearization
    starts: int = 0
    leads_to: Optimum | None = None
    profiles: dict[tuple[int, int], Profile] = field(default_factory=dict)
    # The best optimum at the time of its last attempt to escape.
    tried_towards: Optimum | None = None
    # Where other descents ended with the same outputs: with their starts, while it is not known whether a ridge
    # leads there, and once it is.
    equivalents: list[tuple[Linearization, int]] = field(default_factory=list)
    connected: list[Linearization] = field(default_factory=list)
    residuals: Array | None = None

    @property
    def value(self) -> float:
        return self.top.point.value

    def move_to(self, top: Linearization) -> None:
        """Stand at a better point, with the same outputs."""
        self.equivalents += [(other, 0) for other in self.connected]
        self.top, self.connected, self.profiles, self.residuals = top, [], {}, None

    def ridge(self) -> list[Linearization]:
        """The other points that are known to be connected to it."""
        return [*self.connected, *(entry for profile in self.profiles.values() for entry in profile.path[1:])]


@dataclass(eq=False)
class Optima:
    """The optima `found`, in the order of their discovery, and the `descents` that are under way.

    `visited` has the starts and the ends of all descents, and `highest` is the best log posterior that any has met.
    """

    landscape: Landscape
    found: list[Optimum] = field(default_factory=list)
    descents: list[Descent] = field(default_factory=list)
    visited: list[Array] = field(default_factory=list)
    highest: float = -np.inf

    @property
    def best(self) -> Optimum:
        return max(self.found, key=lambda optimum: optimum.value)

    def fits_poorly(self) -> bool:
        """Whether the best one's residuals are too large for the noise.

        A noise that is inferred grows to match them, but then they show a smooth pattern.
        """
        options, residuals, inputs = self.landscape.options, self._residuals(), self.landscape.varies.sum()
        size, total = np.count_nonzero(residuals), residuals @ residuals
        inferred = self.landscape.target.size > inputs
        smooth = (
            inferred
            and residuals[1:] @ residuals[:-1] > options.smooth_residuals * total
            and total > size / 4
        )
        return bool(size and (smooth or chi2.sf(total, max(size - inputs, size / 2)) < options.implausible))

    def needs_more_care(self) -> bool:
        """After a poor fit, a better optimum is likelier to exist."""
        return bool(self.found) and self.landscape.options.stricter_after_poor_fit and self.fits_poorly()

    def most_unseen(self) -> float:
        """The share of unseen optima at which the search may end."""
        options = self.landscape.options
        return options.most_unseen_if_poor if self.needs_more_care() else options.most_unseen

    def competitors(self) -> list[Optimum]:
        """Those that fit the data about as well as the best does, itself included. The others are failed starts."""
        best, residuals = self.best, self._residuals()
        depth = max(
            len(residuals) / 2, residuals @ residuals / 2, self.landscape.options.least_competitor_depth
        )
        return [optimum for optimum in self.found if optimum.value >= best.value - depth]

    def modes(self) -> list[Optimum]:
        """Those that may hold a share of the posterior, the best first."""
        competitors, best = self.competitors(), self.best
        least = max(optimum.top.log_mass for optimum in competitors) - self.landscape.options.mode_depth
        found = [optimum for optimum in competitors if optimum.top.log_mass > least or optimum is best]
        return sorted(found, key=lambda optimum: -optimum.value)

    def ridges(self) -> list[list[Linearization]]:
        """For each mode, its optimum and then the high points that are known on its ridge."""
        floor = self.best.value - self.landscape.options.profile_depth
        return [[mode.top, *(p for p in mode.ridge() if p.point.value > floor)] for mode in self.modes()]

    def other_fits(self) -> list[Optimum]:
        """The competitors whose outputs differ from the best one's, and so are no mirror images of it."""
        mirrors = [mode for mode in self.modes() if self.is_like(mode.top.point, self.best)]
        return [optimum for optimum in self.competitors() if optimum not in mirrors]

    def is_like(self, point: Point, optimum: Optimum) -> bool:
        """Whether the data can hardly tell their outputs apart."""
        (nats,) = self.landscape.separations(optimum.top.point, point.outputs)
        return bool(nats < 2 * self.landscape.options.shallow + len(point.unit))

    def basin(self, point: Point) -> Optimum | None:
        """A known optimum to which a descent from this run would lead, since its linear model predicts the run.

        If the optimum is too low to matter, it is enough that their outputs are alike.
        """
        landscape, options = self.landscape, self.landscape.options
        for optimum in sorted(self.found, key=lambda optimum: -optimum.value):
            if point.value < optimum.value + 1:
                alike = optimum.value < self.best.value - options.profile_depth and self.is_like(
                    point, optimum
                )
                if (
                    alike
                    or landscape.linearization_error(optimum.top, point)
                    < options.shallow + len(point.unit) / 2
                ):
                    return optimum
        return None

    def register(self, top: Linearization, starts: int) -> Optimum:
        """Add an optimum. If a known one gives the same outputs, it is listed among that one's equivalents."""
        depth = self.landscape.options.mode_depth
        level = [other for other in self.found if abs(other.value - top.point.value) < depth]
        if not (alike := [other for other in level if self.is_like(top.point, other)]):
            self.found.append(Optimum(top))
            return self.found[-1]
        other = min(alike, key=lambda other: other.top.distance(top))
        if top.point.value > other.value + 1:
            other.equivalents.append((other.top, other.starts - sum(count for _, count in other.equivalents)))
            other.move_to(top)
        else:
            other.equivalents.append((top, starts))
        return other

    def unseen_share(self, hoped: int = 0) -> float:
        """The share of further starts that would end in an unseen optimum, if `hoped` more end in the best."""
        first, *others = self._endings() or [0]
        return unseen_share([first + hoped, *others])

    def _endings(self) -> list[int]:
        """The starts that ended in each competitor. One that escaped from a lesser optimum ends where it went."""
        if not self.found:
            return []
        modes, competitors = self.modes(), self.competitors()
        counts = dict.fromkeys(modes, 0)
        for origin in self.found:
            end = origin
            while end not in modes and end.leads_to is not None and end.leads_to.value > end.value:
                end = end.leads_to
            if end in competitors and origin.starts:
                counts[end] = counts.get(end, 0) + origin.starts
        return list(counts.values())

    def _residuals(self) -> Array:
        best = self.best
        if best.residuals is None:
            best.residuals = self.landscape.residuals(best.top.point)
        return best.residuals


@dataclass(eq=False)
class AnyOptimum(Goal):
    """A descent stops in a known basin. The further it lies below the best, the sooner it has stalled."""

    optima: Optima

    def tolerance(self, point: Point) -> float:
        optima = self.optima
        optima.highest = max(optima.highest, point.value)
        return max(self.least_gain, optima.landscape.options.stalled * (optima.highest - point.value))

    def is_reached(self, point: Point) -> bool:
        return self.optima.basin(point) is not None


@dataclass(eq=False)
class FindOptimum(Task):
    """Descend from `origin` to an `optimum`, which may be a known one, and credit it with this many `starts`."""

    optima: Optima
    origin: Point
    context: Context
    jacobian: Array | None = None
    starts: int = 0
    optimum: Optimum | None = None

    def start(self) -> Step:
        landscape = self.optima.landscape
        goal = AnyOptimum(landscape.options.converged, self.optima)
        descent = Descent.at(landscape, self.origin, self.jacobian, goal, workers=self.context.batch_size)
        self.optima.descents.append(descent)
        steps = TakeSteps(descent, fresh=False)
        return self._converge(steps) if self.jacobian is None else Wait(steps, self._converge)

    def _converge(self, steps: TakeSteps) -> Step:
        descent, options = steps.descent, self.optima.landscape.options
        kind = ConvergeInParallel if is_worth_it(self.context, len(self.optima.descents)) else Converge
        return Wait(kind(descent, options.most_jacobians), self._converged)

    def _converged(self, task: Converge | ConvergeInParallel) -> Step:
        optima, descent = self.optima, task.descent
        if (optimum := optima.basin(descent.point)) is None:
            optima.visited.append(descent.point.unit)
            optimum = optima.register(descent.linearization(), self.starts)
        optimum.starts += self.starts
        optima.descents.remove(descent)
        self.optimum = optimum
        log_decision(
            "A descent ends in optimum %d, with a log posterior of %.1f.",
            optima.found.index(optimum) + 1,
            optimum.value,
        )
        if optima.needs_more_care():
            log_decision("The best fit is still poor.", rule="stricter_after_poor_fit")
        return None


def unseen_share(starts: list[int]) -> float:
    """The share of all starts that would end in an optimum not yet seen, given the starts of each one seen.

    This is the Bayesian estimate of Boender and Rinnooy Kan (1987). An optimum that only a profile
    found counts as one start.
    """
    count, total = len(starts), sum(max(number, 1) for number in starts)
    return min(count * (count + 1) / (total * (total - 1)), 1.0) if total > 1 else 1.0
