"""The search: descents from several starts, until they stop finding new optima.

It begins with a design that is spread over the prior. Then `_next_task` decides what idle workers do: escape from a
lesser optimum, start anew, test a connection, extend a profile or screen the box. Last, any run that beats every
optimum is followed up.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.surrogate import output_scale
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Point
from pymc_ext.calibration.search.competitors import Escape, ExploreProfile, open_profiles
from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.search.earlier import regression_jacobian, stand_ins
from pymc_ext.calibration.search.equivalents import TestConnection
from pymc_ext.calibration.search.findings import Findings
from pymc_ext.calibration.search.optima import FindOptimum, Optima, Optimum
from pymc_ext.calibration.search.screening import Screen
from pymc_ext.calibration.search.starts import Candidates, DrawCandidates, NewStart
from pymc_ext.calibration.tasks import Batch, Stage, Task


@dataclass(eq=False)
class Search(Stage):
    """It has `finished` when it has nothing left to try. The job decides when it has had its share of the budget.

    It has drawn this many `designs`, and last screened the box when it knew this many `screened_modes`. Idle
    workers have spent `overlap_runs` on refining and checking its present modes.
    """

    context: Context
    candidates: Candidates
    optima: Optima
    designs: int = 0
    designed: bool = False
    screened_modes: int = 0
    followed_up: bool = False
    finished: bool = False
    overlap_runs: int = 0

    @classmethod
    def beginning(cls, context: Context, earlier: int, rng: np.random.Generator) -> Search:
        """The first `earlier` rows of the table came from elsewhere."""
        return cls(context, Candidates(context, rng, np.ones(earlier, bool)), Optima(context.landscape))

    def propose(self, count: int) -> list[Batch]:
        while not self.finished and sum(batch.unplanned for batch in self.batches) < count:
            if (task := self._next_task()) is not None:
                self.begin(task)
            elif self.waiting:
                break
            else:
                self._end_phase()
        batches, landscape = super().propose(count), self.context.landscape
        for batch in batches:
            batch.reserve = self._reserve()
            if batch.allowed is None:
                self._replace_by_earlier_runs(batch)
                batch.allowed = landscape.allows(self.context.domain.to_unit(batch.x))
        return batches

    def findings(self) -> Findings | None:
        """What is known now; None if no run has a likelihood. A run or an unfinished descent counts if it leads far."""
        optima, context = self.optima, self.context
        if not self.designed:
            self._learn_from_design()
        if not self.finished or not optima.found:
            leader = max(optima.descents, key=lambda descent: descent.point.value, default=None)
            best = self._best_run()
            if best is not None and (
                leader is None or best.value > leader.point.value + context.options.shallow
            ):
                jacobian = regression_jacobian(context.table, best.unit, best.outputs)
                leader = Descent.at(context.landscape, best, jacobian)
            if leader and (
                not optima.found or leader.point.value > optima.best.value + context.options.shallow
            ):
                optima = replace(optima, found=[*optima.found, Optimum(leader.linearization())])
        return Findings.of(optima, self.finished) if optima.found else None

    def _replace_by_earlier_runs(self, batch: Batch) -> None:
        if batch.origin is None:
            return
        earlier, wanted = self.candidates.earlier, self.context.domain.to_unit(batch.x)
        if (rows := stand_ins(earlier, batch.origin, wanted, self.context.options)) is not None:
            batch.x, batch.replaced = earlier.x[rows], True

    def _reserve(self) -> int:
        """The runs that it leaves to the later stages. They are no use while there is nothing to refine."""
        context = self.context
        if np.sum(~context.table.failed) <= 2:
            return 0
        return max(context.check_runs() + context.runs_to_refine() - self.overlap_runs, 0)

    def _under_way(self, *kinds: type[Task]) -> list:
        return [stack[0].on for _, stack in self.waiting if isinstance(stack[0].on, kinds)]

    def _next_task(self) -> Task | None:
        candidates, optima, context, options = (
            self.candidates,
            self.optima,
            self.context,
            self.context.options,
        )
        if not self.designed or self._under_way(FindOptimum):
            return None
        modes = optima.modes() if optima.found else []
        # With few workers, screening supplies the last start. Many would idle meanwhile.
        unscreened = options.screening and (not modes or self.screened_modes < len(modes))
        by_screening = unscreened and not context.has_many_workers and not candidates.has_earlier_start
        to_come = len(self._under_way(NewStart)) + by_screening
        # Many workers would at once begin all the starts that a poor fit asks for, though the first may mend it.
        is_early = context.has_many_workers and optima.unseen_share() > options.most_unseen
        wants_start = optima.unseen_share(to_come) > (
            options.most_unseen if is_early else optima.most_unseen()
        )
        if not modes:
            hopeless = (
                not candidates.points and candidates.impossible >= options.most_designs * self._design_size
            )
            return NewStart(candidates, optima) if wants_start and not hopeless else None
        for optimum in optima.other_fits() if options.escapes else ():
            if optimum.tried_towards is not modes[0] and optimum.leads_to is None:
                return Escape(optima, optimum, optimum.top, context)
        # These may change what is known of the optima, so nothing else begins beside them.
        if self._under_way(Escape, TestConnection, Screen):
            return None
        if wants_start:
            return NewStart(candidates, optima)
        # The rest waits for the starts, lest a better optimum make it useless. After a good fit, none is likely.
        if self._under_way(NewStart):
            is_settled = context.has_many_workers and not optima.fits_poorly() and not optima.other_fits()
            return self._screen(len(modes)) if unscreened and is_settled else None
        for mode in modes:
            if mode.equivalents:
                return TestConnection.of_nearest(optima, mode)
        busy = [task.profile for task in self._under_way(ExploreProfile)]
        for mode, profile in open_profiles(optima) if options.search_profiles else ():
            if profile not in busy:
                return ExploreProfile(optima, mode, profile, context)
        # Screening goes last, since it learns from all runs before it.
        return self._screen(len(modes)) if unscreened and not busy else None

    def _screen(self, modes: int) -> Task:
        self.screened_modes = modes
        return Screen(self.candidates, self.optima, modes)

    @property
    def _design_size(self) -> int:
        fixed, each = self.context.options.first_design
        return fixed + each * self.context.domain.dimension

    def _end_phase(self) -> None:
        """Nothing is under way, and `_next_task` has nothing to add."""
        points, optima, options = self.candidates.points, self.optima, self.context.options
        if not self.designed:
            useless = points and all(point.value < options.lowest_usable for point in points)
            if not self.designs or (useless and self.designs <= options.most_designs):
                self.designs += 1
                log_decision("Running a design of %d points.", self._design_size)
                self.begin(DrawCandidates(self.candidates, self._design_size))
            else:
                self.designed = True
                self._learn_from_design()
            return
        best = self._best_run() if optima.found and not self.followed_up else None
        if best is not None and best.value > optima.best.value + options.shallow:
            log_decision("Following up a run that beats every optimum.")
            self.followed_up = True
            self.begin(FindOptimum(optima, best, self.context))
        else:
            log_decision("The search has finished, with %d optima.", len(optima.found))
            self.finished = True

    def _learn_from_design(self) -> None:
        """Set the scale of each output. Offer the starts of an earlier search, or else the best earlier run."""
        candidates, landscape = self.candidates, self.context.landscape
        if (best := self._best_run()) is None:
            return
        points = candidates.points or [best]
        points = [point for point in points if point.value >= landscape.options.lowest_usable] or points
        landscape.scale = output_scale(np.array([point.outputs for point in points]))
        landscape.scale = landscape.noise_scale(max(points, key=lambda point: point.value))
        if self.designed and candidates.same_design:
            candidates.find_earlier_starts()
        elif self.designed and len(candidates.unused):
            candidates.points.append(best)

    def _best_run(self) -> Point | None:
        z = self.optima.best.top.point.z if self.optima.found else None
        return self.context.landscape.best_run(self.context.table, z)
