"""The search: descents from several starts, until they stop finding new optima."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcksurrogate.space import Array
from pcksurrogate.surrogate import output_scale
from pymc_ext.calibration.ledger import Table
from pymc_ext.calibration.search.descent import CONVERGED, Descent
from pymc_ext.calibration.search.findings import Evidence, Findings
from pymc_ext.calibration.search.landscape import Point
from pymc_ext.calibration.search.optima import SHALLOW, Optima, Optimum, unseen_share
from pymc_ext.calibration.search.profiles import PROFILE_DEPTH
from pymc_ext.calibration.search.rivals import Rivals
from pymc_ext.calibration.search.schedule import FEW_WORKERS, Task, run_tasks
from pymc_ext.calibration.search.scouting import ON_THE_WAY, on_other_hills, promising_places
from pymc_ext.calibration.search.starts import Candidates, best_run
from pymc_ext.calibration.search.twins import bridge

# The search goes on until at most this share of the starts is likely to end in an unseen optimum.
# That takes 4 starts if all agree, 6 if they find two optima, and 9 for three. If the best fit is
# poor, a better one is likelier to exist, and it takes 7, 12 and 16.
MOST_UNSEEN, MOST_UNSEEN_IF_POOR = 0.2, 0.05
# It gives up if the likelihood is zero at this many first designs' worth of runs, and nowhere else.
HOPELESS = 5
# Below this log posterior, a change of the outputs by σ is lost in rounding. Such runs are the last resort as starts.
ABSURD = -1e20
# A descent may stop when it gains less than this share of its distance from the best optimum.
STALLED = 0.05
# A rough surrogate suggests this many further places, and descents start from at most this many of them.
SCOUTED, FOLLOWED = 4, 2
# This many starts are free in every input. Later ones keep the inputs in which all good optima agree.
WHOLE_STARTS = 4


class Search:
    """`evaluate` runs up to `width` points of the unit cube; only the first, once the search's runs are spent."""

    def __init__(self, candidates: Candidates, evaluate: Callable[[Array], Array], width: int) -> None:
        self.landscape, self._candidates = candidates.landscape, candidates
        self._evaluate, self._width = evaluate, width
        self.optima = Optima(self.landscape)
        self._descents: list[Descent] = []
        self._rivals = Rivals(self.optima, self._descend)
        self._starting = self._following = 0
        self._scouted_modes, self._highest = 0, -np.inf
        # The search's own runs that worked. Earlier ones would keep it from retracing its steps.
        self._units: list[Array] = []
        self._outputs: list[Array] = []

    def run(self, table: Callable[[], Table]) -> Findings | None:
        """Search, and return None if no run has a likelihood. `table` gives all runs so far."""
        landscape, candidates = self.landscape, self._candidates
        finished = self._carry_out(candidates.draw(candidates.first_design))
        for _ in range(HOPELESS):
            if finished and 0 < len(candidates.points) == sum(
                point.value < ABSURD for point in candidates.points
            ):
                finished = self._carry_out(candidates.draw(candidates.first_design))
        if (best := best_run(landscape, table(), landscape.prior[0])) is not None:
            spread = candidates.points or [best]
            spread = [point for point in spread if point.value >= ABSURD] or spread
            landscape.scale = output_scale(np.array([point.outputs for point in spread]))
            landscape.scale = landscape.noise_scale(max(spread, key=lambda point: point.value))
            if len(candidates.earlier.x) and not candidates.replaying:
                candidates.points.append(best)
        finished = finished and self._carry_out()
        # Any run that beats every optimum, be it a stray probe or an earlier one, must be followed up.
        z = self.optima.best.site.point.z if self.optima else landscape.prior[0]
        best = best_run(landscape, table(), z)
        if best is not None and finished and self.optima and best.value > self.optima.best.value + SHALLOW:
            finished = self._carry_out(self._descend(best, None)) and self._carry_out()
        if not finished or not self.optima:
            unfinished = [descent.site for descent in self._descents]
            unfinished += [Descent(landscape, best).site] if best is not None and not unfinished else []
            leader = max(unfinished, key=lambda site: site.point.value, default=None)
            if leader is not None and (
                not self.optima or leader.point.value > self.optima.best.value + SHALLOW
            ):
                self.optima.append(Optimum(leader))
        return self._findings(finished) if self.optima else None

    def _carry_out(self, only: Task[object] | None = None) -> bool:
        """Run `only` that task, or else all that the search has to do. Return False if the runs gave out."""
        waiting = iter([only])

        def evaluate(unit: Array) -> Array:
            outputs = self._evaluate(unit)
            worked = np.flatnonzero(np.isfinite(outputs).all(axis=1))
            self._units += list(unit[worked])
            self._outputs += list(outputs[worked])
            return outputs

        return run_tasks(
            lambda: self._next_task() if only is None else next(waiting, None), evaluate, self._width
        )

    def _findings(self, finished: bool) -> Findings:
        best, modes, domain = self.optima.best, self.optima.modes(), self.landscape.target.domain
        sites = [
            [mode.site, *(site for site in mode.ridge() if site.point.value > best.value - PROFILE_DEPTH)]
            for mode in modes
        ]
        optima = tuple(
            {
                "parameters": dict(
                    zip(domain.names, domain.from_unit(optimum.site.point.unit).tolist(), strict=True)
                ),
                "below_best": best.value - optimum.value,
                "starts": optimum.starts,
                "in_posterior": optimum in modes,
            }
            for optimum in sorted(self.optima, key=lambda optimum: -optimum.value)
        )
        unseen, limit = self._unseen(), self._limit()
        starts = sum(optimum.starts for optimum in self.optima)
        return Findings(sites, Evidence(starts, optima, unseen, limit, finished and unseen <= limit))

    def _next_task(self) -> Task[None] | None:
        candidates, optima = self._candidates, self.optima
        if not optima:
            hopeless = not candidates.points and candidates.impossible >= HOPELESS * candidates.first_design
            return self._start() if not hopeless and self._wants_starts(self._width <= FEW_WORKERS) else None
        modes = optima.modes()
        for optimum in optima.others():
            if optimum.tried_towards is not modes[0] and optimum.leads_to is None:
                return self._alone(self._rivals.escape(optimum))
        if self._following:
            return None
        # The scout goes last, since it learns from all runs before it. It supplies the last start,
        # unless many workers would idle meanwhile.
        unscouted = self._scouted_modes < len(modes)
        if self._wants_starts(unscouted and self._width <= FEW_WORKERS):
            return self._start()
        # The rest waits for the starts, lest a better optimum make it useless.
        if self._starting:
            return None
        for mode in modes:
            if mode.twins:
                return self._alone(bridge(optima, mode))
        for mode, profile in self._rivals.open_profiles():
            if profile not in self._rivals.busy:
                return self._rivals.explore(mode, profile)
        return self._alone(self._scout()) if unscouted and not self._rivals.busy else None

    def _alone(self, task: Task[None]) -> Task[None]:
        """Hold back new starts and profiles while a task runs that may change what is known of the optima."""
        self._following += 1
        yield from task
        self._following -= 1

    def _wants_starts(self, to_come: int) -> bool:
        return self._unseen(hoped=self._starting + to_come) > self._limit()

    def _limit(self) -> float:
        return MOST_UNSEEN_IF_POOR if self.optima and self.optima.fits_poorly() else MOST_UNSEEN

    def _unseen(self, hoped: int = 0) -> float:
        """The share of unseen optima, if `hoped` more starts end in the best."""
        starts = list(self.optima.endings().values()) or [0]
        return unseen_share([starts[0] + hoped, *starts[1:]])

    def _start(self) -> Task[None]:
        def is_dull(point: Point) -> bool:
            return point.value < ABSURD or any(self.optima.is_like(point, optimum) for optimum in self.optima)

        self._starting += 1
        agreed = self.optima.agreed()
        if self._candidates.taken >= WHOLE_STARTS and agreed.any() and not agreed.all():
            start = yield from self._candidates.vary(self.optima.best.site.point, agreed)
        else:
            start = yield from self._candidates.take(is_dull)
        if start is not None:
            yield from self._descend(start, None, starts=1)
        self._starting -= 1

    def _scout(self) -> Task[None]:
        """Descend from places that promise a fit far from all known ones, if they beat most candidates."""
        landscape, self._scouted_modes = self.landscape, len(self.optima.modes())
        runs = np.array(self._units), np.array(self._outputs)
        z = promising_places(landscape, self.optima.best.site.point, *runs, SCOUTED)
        outputs = (yield landscape.target.unit(z)) if len(z) else z
        points = landscape.settled(z, outputs)
        good = [point for point in points if point.value > self._candidates.good_value]
        good.sort(key=lambda point: -point.value)
        apart: list[Point] = []
        followed, at_once = 0, max(self._width // len(ON_THE_WAY), 1)
        while (good or apart) and followed < FOLLOWED and len(self.optima.modes()) <= self._scouted_modes:
            if apart:
                yield from self._descend(apart.pop(0), None, starts=1)
                followed += 1
            else:
                known = [rival.site.point for rival in self.optima.rivals()]
                apart, good = (yield from on_other_hills(landscape, good[:at_once], known)), good[at_once:]

    def _descend(self, start: Point, jacobian: Array | None, starts: int = 0) -> Task[Optimum]:
        """Descend, and return the optimum reached, which may be a known one. It is credited with these `starts`."""

        def tolerance(point: Point) -> float:
            self._highest = max(self._highest, point.value)
            return max(CONVERGED, STALLED * (self._highest - point.value))

        descent = Descent(
            self.landscape,
            start,
            jacobian,
            arrived=lambda point: bool(self.optima.basin(point)),
            width=self._width,
        )
        self._descents.append(descent)
        if jacobian is not None:
            yield from descent.steps(tolerance, fresh=False)
        yield from descent.run(tolerance)
        if (optimum := self.optima.basin(descent.point)) is None:
            self._candidates.visited.append(descent.point.unit)
            optimum = self.optima.register(descent.site, starts)
        optimum.starts += starts
        self._descents.remove(descent)
        return optimum
