"""The search: descents from several starts, until little of the posterior can be missing.

It begins with a design that is spread over the prior. Then `_next_task` decides what idle workers do: test symmetries,
join optima in one basin, scan a rugged input, start anew, test a connection, screen the box or hop from a mode. Last,
any run that beats every optimum is followed up. On a rugged landscape it goes on while the best fit misses the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.space import MANY_INPUTS
from pcksurrogate.surrogate import output_scale
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.limits import MOST_MISSING_MASS
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Point
from pymc_ext.calibration.search.basins import JoinBasin
from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.search.earlier import regression_jacobian, stand_ins
from pymc_ext.calibration.search.equivalents import TestConnection
from pymc_ext.calibration.search.findings import Findings
from pymc_ext.calibration.search.hopping import Hop
from pymc_ext.calibration.search.local_search import FindOptimum, LeavePlateau
from pymc_ext.calibration.search.optima import Optima, Optimum
from pymc_ext.calibration.search.scans import Scan
from pymc_ext.calibration.search.screening import Screen
from pymc_ext.calibration.search.starts import Candidates, DrawCandidates, NewStart
from pymc_ext.calibration.search.symmetries import TestSymmetries
from pymc_ext.calibration.search.unseen import missing_mass, most_missing
from pymc_ext.calibration.tasks import Batch, Stage, Task


@dataclass(eq=False)
class Search(Stage):
    """It has `finished` when it has nothing left to try. The job decides when it has had its share of the budget.

    It has drawn this many `designs`, and last screened the box when it knew this many `screened_modes` and had
    `screened_runs`. Idle workers have spent `overlap_runs` on refining and checking its present modes. After its first
    turn, those modes need this many runs `kept` for them.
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
    screened_runs: int = 0
    kept: int | None = None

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
        batches, landscape, reserve = super().propose(count), self.context.landscape, self._reserve()
        for batch in batches:
            batch.reserve = reserve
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
        if batch.origin is None or not len(self.candidates.unused):
            return
        earlier, wanted = self.candidates.earlier, self.context.domain.to_unit(batch.x)
        if (rows := stand_ins(earlier, batch.origin, wanted, self.context.options)) is not None:
            batch.x, batch.replaced = earlier.x[rows], True

    def forget_turns(self) -> None:
        """Nothing of the refinement is kept."""
        self.kept = None
        for optimum in self.optima.found:
            optimum.region = None

    @property
    def may_go_on(self) -> bool:
        """Whether it has more to try, and the runs for a step of it."""
        return not self.finished and self.context.left - self._reserve() > self.context.directions

    def _reserve(self) -> int:
        """The runs that it leaves to the later stages. They are no use while there is nothing to refine."""
        context, options, optima = self.context, self.context.options, self.optima
        if np.sum(~context.table.failed) <= 2:
            return 0
        if context.tempering is not None:
            return int(options.noisy_share * (context.question.runs - context.tempering.after))
        modes = {mode.original for mode in optima.modes()} if optima.found else set()
        unlearned = sum(mode.region is None for mode in modes) if modes else 1
        share = options.most_left_share[context.takes_turns]
        to_refine = min(
            unlearned * options.left_to_refine * context.directions, int(share * context.question.runs)
        )
        if self.kept is not None:
            return max(self.kept, context.check_runs() + to_refine if unlearned else 0)
        least = max(context.check_runs() + to_refine - self.overlap_runs, 0)
        if not (context.takes_turns and modes):
            return least
        return max(least, int(context.question.runs * (1 - options.first_turn[optima.fits_poorly()])))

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
        if len(modes) > self.screened_modes:
            # Any screening so far has missed a mode, and so counts for nothing.
            for optimum in optima.found:
                optimum.screened = 0.0
        unscreened = options.screening and (not modes or self.screened_modes < len(modes))
        by_screening = unscreened and not context.has_many_workers and not candidates.has_earlier_start
        to_come = len(self._under_way(NewStart, Hop)) + by_screening
        # Many workers would at once begin all the starts that a poor fit asks for, though the first may mend it.
        is_early = context.has_many_workers and missing_mass(optima) > MOST_MISSING_MASS
        wants_start = missing_mass(optima, to_come) > (
            MOST_MISSING_MASS if is_early else most_missing(optima)
        )
        if not modes:
            hopeless = (
                not candidates.points and candidates.impossible >= options.most_designs * self._design_size
            )
            waits = self._first_descent_goes_alone and self._under_way(NewStart)
            return NewStart(candidates, optima) if wants_start and not (hopeless or waits) else None
        # These may change what is known of the optima, so nothing else begins beside them.
        if self._under_way(TestSymmetries, JoinBasin, Scan, TestConnection, Screen, LeavePlateau):
            return None
        if (task := self._task_on_optima()) is not None:
            return task
        # Where there are several modes, each screening has more runs to learn from than the last.
        is_due = len(modes) > 1 and context.spent > options.screening_growth * self.screened_runs
        if (
            wants_start
            and options.screening
            and is_due
            and candidates.taken >= options.starts_before_screening
        ):
            return self._test_connection(modes) or self._screen(len(modes))
        is_doubtful = (
            options.revive_again and not optima.has_jumps and (wants_start or optima.needs_more_care())
        )
        if is_doubtful and (task := LeavePlateau.due(optima, context, candidates.rng)):
            return task
        # After a screening, which may spare it. Many workers would idle meanwhile.
        may_hop = options.hops and (not unscreened or (context.has_many_workers and not optima.fits_poorly()))
        if may_hop and (task := Hop.due(optima, context)):
            return task
        if wants_start and len(self._under_way(NewStart)) < options.most_starts_at_once:
            return NewStart(candidates, optima)
        # The rest waits for the starts, lest a better optimum make it useless. After a good fit, none is likely.
        if self._under_way(NewStart, Hop):
            is_settled = context.has_many_workers and not optima.fits_poorly() and not optima.other_fits()
            return self._screen(len(modes)) if unscreened and is_settled else None
        # Screening goes last, since it learns from all runs before it.
        return self._test_connection(modes) or (self._screen(len(modes)) if unscreened else None)

    @property
    def _first_descent_goes_alone(self) -> bool:
        """Side by side, each would take differences at the same optimum, where a later one stops at its basin.

        Those are most of the runs of a guided descent, and of one with many inputs.
        """
        context = self.context
        is_costly = context.landscape.has_useful_coarse_model or context.directions > MANY_INPUTS
        return is_costly and not context.has_many_workers

    def _test_connection(self, modes: list[Optimum]) -> Task | None:
        return next(
            (TestConnection.of_nearest(self.optima, mode) for mode in modes if mode.equivalents), None
        )

    def _task_on_optima(self) -> Task | None:
        """What a few runs can tell about the optima that are known, and so save starts."""
        optima, options = self.optima, self.context.options
        return (
            (TestSymmetries.due(optima, self.candidates.points) if options.symmetries else None)
            or (JoinBasin.due(optima, self.context) if options.join_basins else None)
            or (Scan.due(optima, self.context) if options.scans else None)
        )

    def _screen(self, modes: int) -> Task:
        self.screened_modes, self.screened_runs = modes, self.context.spent
        return Screen(self.candidates, self.optima, modes)

    @property
    def _design_size(self) -> int:
        fixed, each = self.context.options.first_design
        return fixed + each * min(self.context.directions, MANY_INPUTS)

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
        elif optima.is_rugged_and_misfits():
            self.begin(NewStart(self.candidates, optima))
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
