"""From a start to an optimum: a descent, and then remedies for as long as its fit is not as good as can be."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import MANY_INPUTS, Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Linearization, Point, depth
from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.search.ensemble import DescendEnsemble
from pymc_ext.calibration.search.guide import Guide
from pymc_ext.calibration.search.optima import AnyOptimum, Optima, Optimum
from pymc_ext.calibration.search.parallel import ConvergeInParallel, is_worth_it
from pymc_ext.calibration.search.path import Path
from pymc_ext.calibration.search.remedies import Revive
from pymc_ext.calibration.search.steps import Converge, TakeSteps
from pymc_ext.calibration.search.unseen import hits_of
from pymc_ext.calibration.tasks import Step, Task, Wait


@dataclass(eq=False)
class FindOptimum(Task):
    """Descend from `origin` to an `optimum`, which may be a known one, and credit it with this many `starts`.

    One that `is_local` wants the nearest optimum, and tries no remedy. Otherwise it has tried this many `remedies`. It
    has `revived` inputs at these ends, of which the `last` was at this point. The end of a guided descent was last
    `tested` at this point.
    """

    optima: Optima
    origin: Point
    context: Context
    jacobian: Array | None = None
    starts: int = 0
    optimum: Optimum | None = None
    is_local: bool = False
    remedies: int = 0
    last: Point | None = None
    revived: list[Linearization] = field(default_factory=list)
    tested: Point | None = None

    def start(self) -> Step:
        landscape = self.optima.landscape
        goal = AnyOptimum(
            landscape.options.converged, self.optima, landscape.options.ensembles and not self.is_local
        )
        descent = _descent(self.context, self.origin, self.jacobian, goal)
        self.optima.descents.append(descent)
        steps = TakeSteps(descent, fresh=False)
        return self._converge(steps) if self.jacobian is None else Wait(steps, self._converge)

    def _converge(self, steps: TakeSteps) -> Step:
        descent, options = steps.descent, self.optima.landscape.options
        kind = ConvergeInParallel if is_worth_it(self.context, len(self.optima.descents)) else Converge
        return Wait(kind(descent, options.most_jacobians), self._converged)

    def _polish(self, task: DescendEnsemble) -> Step:
        """Among jumps, only an end that may be the best is worth it."""
        descent = task.descent
        if descent.point.value < self.optima.highest - depth(len(descent.point.unit)):
            return self._converged(task)
        return Wait(Converge(descent, descent.landscape.options.polishing_jacobians), self._converged)

    def _converged(self, task: Converge | ConvergeInParallel | Revive | DescendEnsemble) -> Step:
        optima, descent = self.optima, task.descent
        if (optimum := optima.basin(descent.point)) is None:
            if (guide := descent.guide) is not None and not (
                guide.is_confirmed(descent) or self.tested is descent.point
            ):
                log_decision("Testing the coarse model's optimum on the simulator.")
                guide.is_due, self.tested = True, descent.point
                return Wait(
                    Converge(descent, optima.landscape.options.most_jacobians, False), self._converged
                )
            if (remedy := self._remedy(descent)) is not None:
                return remedy
            optima.visited.append(descent.point.unit)
            optimum = optima.register(descent.linearization(), self.starts)
        for end in self.revived:
            if end.point.value < optimum.value - optima.landscape.options.mode_depth:
                (optima.basin(end.point) or optima.register(end, 0)).leads_to = optimum
        optimum.starts += self.starts
        optima.descents.remove(descent)
        optima.add_images()
        self.optimum = optimum
        log_decision(
            "A descent ends in optimum %d, with a log posterior of %.1f.",
            optima.found.index(optimum) + 1,
            optimum.value,
        )
        if optima.needs_more_care():
            log_decision("The best fit is still poor.", rule="stricter_after_poor_fit")
        return None

    def _remedy(self, descent: Descent) -> Step:
        """The next one to try, if the descent has ended below another, or in a poor fit."""
        optima, options, point, goal = self.optima, descent.landscape.options, descent.point, descent.goal
        assert isinstance(goal, AnyOptimum)
        if self.is_local or self.remedies >= options.most_remedies or not optima.could_be_better(point):
            return None
        self.remedies += 1
        # The start was drawn by the job's seed, and so can seed the remedies.
        rng = np.random.default_rng([zlib.crc32(self.origin.unit.round(4).tobytes()), self.remedies])
        if goal.gives_way(point):
            goal.has_ensemble_left = False
            return Wait(DescendEnsemble(descent, optima, rng), self._polish)
        has_gained = self.last is None or point.value > self.last.value + goal.tolerance(point)
        if not (options.revive_inputs and has_gained and descent.model.flat_axes(options.dead).size):
            return None
        self.last = point
        self.revived.append(descent.linearization())
        return Wait(Revive(descent, rng), self._converged)


@dataclass(eq=False)
class LeavePlateau(Task):
    """Revive the dead inputs of a `plateau` once more. A new start would most likely only lead there again."""

    optima: Optima
    plateau: Optimum
    context: Context
    rng: np.random.Generator

    @classmethod
    def due(cls, optima: Optima, context: Context, rng: np.random.Generator) -> LeavePlateau | None:
        """For the highest one that has been revived less often than its starts warrant."""
        options, modes, hits = optima.landscape.options, optima.modes(), hits_of(optima)
        for optimum in sorted(hits, key=lambda optimum: -optimum.value):
            is_low = optimum not in modes or optima.fits_poorly()
            is_due = optimum.revivals + 1 <= options.revivals_per_start * (hits[optimum] - 1)
            if is_low and is_due and optimum.has_dead_inputs and not optimum.stays_dead:
                optimum.revivals += 1
                return cls(optima, optimum, context, rng)
        return None

    def start(self) -> Step:
        log_decision("Reviving the plateau at %.1f again.", self.plateau.value, rule="revive_again")
        ends = [self.plateau.top, *self.plateau.ends()]
        end = ends[self.plateau.revivals % len(ends)]
        goal = AnyOptimum(self.context.options.converged, self.optima)
        return Wait(Revive(_descent(self.context, end.point, end.jacobian, goal), self.rng), self._revived)

    def _revived(self, task: Revive) -> Step:
        descent, self.plateau.stays_dead = task.descent, not task.alive
        if descent.point.value < self.plateau.value + self.optima.landscape.options.shallow:
            return None
        return Wait(FindOptimum(self.optima, descent.point, self.context, descent.jacobian), self._arrived)

    def _arrived(self, task: FindOptimum) -> Step:
        if (
            task.optimum is not None
            and task.optimum.value > self.plateau.value + self.optima.landscape.options.shallow
        ):
            self.plateau.leads_to = task.optimum
        return None


def _descent(context: Context, start: Point, jacobian: Array | None, goal: AnyOptimum) -> Descent:
    """It has a path only if its Jacobians cost runs."""
    options = context.options
    descent = Descent.at(context.landscape, start, jacobian, goal, workers=context.batch_size)
    if context.question.jacobian:
        return descent
    is_small = len(start.unit) <= MANY_INPUTS and descent.jacobian.size <= options.largest_path
    if context.coarse is not None:
        descent.guide = Guide()
    elif options.curved_steps and is_small:
        descent.path = Path()
    return descent
