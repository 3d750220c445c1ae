"""The search: descents from several starts, and profiles from the optima that they reach."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from pcksurrogate.domain import Array
from pcksurrogate.validation import output_scale
from pymc_ext.calibration.ledger import Table
from pymc_ext.calibration.search.descent import CONVERGED, Descent
from pymc_ext.calibration.search.findings import Evidence, Findings
from pymc_ext.calibration.search.landscape import Point, Site
from pymc_ext.calibration.search.optima import MODE_DEPTH, Optima, Optimum, unseen_share
from pymc_ext.calibration.search.profiles import PROFILE_DEPTH, Profile
from pymc_ext.calibration.search.schedule import Task, run_tasks
from pymc_ext.calibration.search.scouting import lies_apart, promising_places
from pymc_ext.calibration.search.starts import Candidates, best_run

# The search goes on until at most this share of the starts is likely to end in an unseen optimum.
# That takes 4 starts if all agree, 6 if they find two optima, and 9 for three. If the best fit is
# poor, a better one is likelier to exist, and it takes 7, 12 and 16.
MOST_UNSEEN, MOST_UNSEEN_IF_POOR = 0.2, 0.05
# It gives up if the likelihood is zero at this many first designs' worth of runs, and nowhere else.
HOPELESS = 5
# A descent may stop when it gains less than this share of its distance from the best optimum.
STALLED = 0.05
# Where other optima lie low, profiles go this many times as far down as they do.
RIVAL_FACTOR = 1.3
# A rough surrogate suggests this many further places, and descents start from at most this many of them.
SCOUTED, FOLLOWED = 4, 2
# One descent keeps about this many workers busy.
FEW_WORKERS = 4
# Optima agree in an input if they differ by less than this share of its bounds.
AGREEMENT = 0.06
# A lesser optimum is left along at most this many inputs.
ESCAPES = 3
# Two peaks that lie this many of their sds apart along an input may have others beside them.
RUGGED = 7.0
# Two optima are one if the ridge between them dips by less than this many nats.
SHALLOW = 3.0


class Search:
    """`evaluate` runs up to `width` points of the unit cube; only the first, once the search's runs are spent."""

    def __init__(self, candidates: Candidates, evaluate: Callable[[Array], Array], width: int) -> None:
        self.landscape, self._candidates = candidates.landscape, candidates
        self._evaluate, self._width = evaluate, width
        self.optima = Optima(self.landscape)
        self._descents: list[Descent] = []
        self._busy: set[Profile] = set()
        self._starting = self._following = 0
        self._scouted_modes, self._highest = 0, -np.inf
        # The search's own runs that worked. Earlier ones would keep it from retracing its steps.
        self._units: list[Array] = []
        self._outputs: list[Array] = []

    def run(self, table: Callable[[], Table]) -> Findings | None:
        """Search, and return None if no run has a likelihood. `table` gives all runs so far."""
        landscape, candidates = self.landscape, self._candidates
        finished = self._carry_out(candidates.draw(candidates.first_design), alone=True)
        if (best := best_run(landscape, table(), landscape.prior[0])) is not None:
            spread = candidates.points or [best]
            landscape.scale = output_scale(np.array([point.outputs for point in spread]))
            landscape.scale = landscape.noise_scale(max(spread, key=lambda point: point.value))
            if len(candidates.earlier.x) and not candidates.replaying:
                candidates.points.append(best)
        finished = finished and self._carry_out()
        # Any run that beats every optimum, be it a stray probe or an earlier one, must be followed up.
        z = self.optima.best.site.point.z if self.optima else landscape.prior[0]
        best = best_run(landscape, table(), z)
        if best is not None and finished and self.optima and best.value > self.optima.best.value + SHALLOW:
            finished = self._carry_out(self._descend(best, None), alone=True) and self._carry_out()
        if not finished or not self.optima:
            unfinished = [descent.site for descent in self._descents]
            unfinished += [Descent(landscape, best).site] if best is not None and not unfinished else []
            leader = max(unfinished, key=lambda site: site.point.value, default=None)
            if leader is not None and (
                not self.optima or leader.point.value > self.optima.best.value + SHALLOW
            ):
                self.optima.append(Optimum(leader))
        return self._findings(finished) if self.optima else None

    def _carry_out(self, first: Task[object] | None = None, alone: bool = False) -> bool:
        waiting = [first]

        def evaluate(unit: Array) -> Array:
            outputs = self._evaluate(unit)
            worked = np.flatnonzero(np.isfinite(outputs).all(axis=1))
            self._units += list(unit[worked])
            self._outputs += list(outputs[worked])
            return outputs

        return run_tasks(
            lambda: (waiting.pop() if waiting else None) if alone else self._next_task(),
            evaluate,
            self._width,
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
        for optimum in self._others():
            if optimum.tried_towards is not modes[0] and optimum.leads_to is None:
                return self._escape(optimum)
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
                return self._bridge(mode)
        for mode, profile in self._open_profiles():
            if profile not in self._busy:
                return self._explore(mode, profile)
        return self._scout() if unscouted and not self._busy else None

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
            return any(self._alike(point, optimum) for optimum in self.optima)

        self._starting += 1
        agreed = self._agreed()
        if agreed.any() and not agreed.all():
            start = yield from self._candidates.vary(self.optima.best.site.point, agreed)
        else:
            start = yield from self._candidates.take(is_dull)
        if start is not None:
            yield from self._descend(start, None, starts=1)
        self._starting -= 1

    def _agreed(self) -> Array:
        """Mark the inputs in which optima that fit in different ways all agree. Starts need not find those again."""
        if not self.optima or not self._others():
            return np.zeros(1, bool)
        return np.ptp([rival.site.point.unit for rival in self.optima.rivals()], axis=0) < AGREEMENT

    def _others(self) -> list[Optimum]:
        """The rivals that fit in another way than the best, and so are no mirror images of it."""
        modes = self.optima.modes()
        mirrors = [mode for mode in modes if self._alike(mode.site.point, modes[0])]
        return [rival for rival in self.optima.rivals() if rival not in mirrors]

    def _scout(self) -> Task[None]:
        """Descend from places that promise a fit far from all known ones, if they beat most candidates."""
        landscape, self._scouted_modes = self.landscape, len(self.optima.modes())
        self._following += 1
        runs = np.array(self._units), np.array(self._outputs)
        z = promising_places(landscape, self.optima.best.site.point, *runs, SCOUTED)
        outputs = (yield landscape.target.unit(z)) if len(z) else []
        points = [landscape.settle(point) for point in map(landscape.point, z, outputs)]
        good = [point for point in points if point.value > self._candidates.good_value]
        followed = 0
        for point in sorted(good, key=lambda point: -point.value):
            if followed == FOLLOWED or len(self.optima.modes()) > self._scouted_modes:
                break
            if (
                yield from lies_apart(landscape, point, [rival.site.point for rival in self.optima.rivals()])
            ):
                yield from self._descend(point, None, starts=1)
                followed += 1
        self._following -= 1

    def _alike(self, point: Point, optimum: Optimum) -> bool:
        """Whether the data can hardly tell their outputs apart."""
        return bool(
            self.landscape.separations(optimum.site.point, point.outputs) < 2 * SHALLOW + len(point.unit)
        )

    def _descend(self, start: Point, jacobian: Array | None, starts: int = 0) -> Task[Optimum]:
        """Descend, and return the optimum reached, which may be a known one. It is credited with these `starts`."""

        def tolerance(point: Point) -> float:
            self._highest = max(self._highest, point.value)
            return max(CONVERGED, STALLED * (self._highest - point.value))

        descent = Descent(
            self.landscape, start, jacobian, arrived=lambda point: bool(self._basin(point)), width=self._width
        )
        self._descents.append(descent)
        if jacobian is not None:
            yield from descent.steps(tolerance, fresh=False)
        yield from descent.run(tolerance)
        optimum = self._basin(descent.point) or self._register(descent.site, starts)
        optimum.starts += starts
        self._descents.remove(descent)
        return optimum

    def _basin(self, point: Point) -> Optimum | None:
        """A known optimum to which a descent from this run would lead, since its linear model predicts the run.

        If the optimum is too low to matter, it is enough that their outputs are alike.
        """
        slack = SHALLOW + len(point.unit) / 2
        for optimum in sorted(self.optima, key=lambda optimum: -optimum.value):
            if point.value < optimum.value + 1:
                low = optimum.value < self.optima.best.value - PROFILE_DEPTH
                if (low and self._alike(point, optimum)) or self.landscape.surprise(
                    optimum.site, point
                ) < slack:
                    return optimum
        return None

    def _register(self, site: Site, starts: int) -> Optimum:
        """Add an optimum. If a known one gives the same outputs, it is that one's twin until `_bridge` knows better."""
        self._candidates.visited.append(site.point.unit)
        level = [other for other in self.optima if abs(other.value - site.point.value) < MODE_DEPTH]
        alike = [other for other in level if self._alike(site.point, other)]
        if not alike:
            self.optima.append(Optimum(site))
            return self.optima[-1]
        other = min(alike, key=lambda other: float(np.linalg.norm(other.site.point.unit - site.point.unit)))
        if site.point.value > other.value + 1:
            other.twins.append((other.site, other.starts - sum(count for _, count in other.twins)))
            other.move_to(site)
        else:
            other.twins.append((site, starts))
        return other

    def _bridge(self, mode: Optimum) -> Task[None]:
        """Join the nearest twin to the mode's ridge, or else part from it: it is a mirror image."""

        def gap(pair: tuple[Site, Site]) -> float:
            return float(np.linalg.norm(pair[0].point.unit - pair[1].point.unit))

        self._following += 1
        known = [mode.site, *mode.joined]
        twin, end = min(itertools.product([site for site, _ in mode.twins], known), key=gap)
        joined = yield from self._joined(*sorted([twin, end], key=lambda site: site.point.value))
        starts = next(count for site, count in mode.twins if site is twin)
        mode.twins.remove((twin, starts))
        if joined:
            mode.joined.append(twin)
        else:
            # The other twins go with whichever they are nearer to.
            going = [
                entry
                for entry in mode.twins
                if gap((entry[0], twin)) < min(gap((entry[0], site)) for site in known)
            ]
            self.optima.append(Optimum(twin, starts + sum(count for _, count in going), twins=going))
            mode.twins = [entry for entry in mode.twins if entry not in going]
            mode.starts -= self.optima[-1].starts
        self._following -= 1

    def _joined(self, lower: Site, higher: Site) -> Task[bool]:
        way = higher.point.unit - lower.point.unit
        if min(way @ site.model.from_data @ way for site in (lower, higher)) < 2 * SHALLOW:
            middle = yield from self.landscape.visit(lower.point.unit + way / 2, lower.point.z)
            if middle.value > lower.point.value - SHALLOW:
                return True
        length = float(np.linalg.norm(way))
        profile = Profile(self.landscape, lower, way / length, length)
        while profile.goes_on(lower.point.value - SHALLOW):
            yield from profile.advance()
            if self.landscape.surprise(higher, profile.sites[-1].point) < SHALLOW:
                return profile.sites[-1].point.value > lower.point.value - SHALLOW
        return profile.at_end and profile.sites[-1].point.value > lower.point.value - SHALLOW

    def _profile(self, optimum: Optimum, axis: int, sign: int) -> Profile:
        if (axis, sign) not in optimum.profiles:
            optimum.profiles[axis, sign] = Profile.to_bound(self.landscape, optimum.site, axis, sign)
        return optimum.profiles[axis, sign]

    def _floor(self) -> float:
        """Where other optima lie far down, so may the pass to a better one."""
        best = self.optima.best.value
        least = PROFILE_DEPTH * (2 if self.optima.fits_poorly() else 1)
        return best - max(least, RIVAL_FACTOR * (best - min(o.value for o in self.optima.rivals())))

    def _open_profiles(self) -> list[tuple[Optimum, Profile]]:
        if not self.optima:
            return []
        floor, modes = self._floor(), self.optima.modes()
        lesser = self._others()
        # They show along which inputs the landscape is rugged. After a poor fit, plateaus are crossed too.
        poor = self.optima.fits_poorly()
        axes = sorted(
            {
                axis
                for rival in lesser
                for axis in self._differing(rival)
                if poor or self._is_rugged(rival, axis)
            }
        )
        pairs = [
            (mode, self._profile(mode, axis, sign)) for mode in modes for axis in axes for sign in (1, -1)
        ]
        return [(mode, profile) for mode, profile in pairs if profile.goes_on(floor)]

    def _is_rugged(self, rival: Optimum, axis: int) -> bool:
        """Whether the rival and the best are both narrow peaks along this input, rather than a plateau."""
        sites = rival.site, self.optima.best.site
        gap = abs(sites[0].point.unit[axis] - sites[1].point.unit[axis])
        return bool(
            gap > RUGGED * max(np.linalg.inv(site.model.curvature)[axis, axis] for site in sites) ** 0.5
        )

    def _nearest_mode(self, optimum: Optimum) -> Optimum:
        others = [mode for mode in self.optima.modes() if mode is not optimum]
        return min(others, key=lambda mode: np.abs(mode.site.point.unit - optimum.site.point.unit).sum())

    def _differing(self, optimum: Optimum) -> list[int]:
        """The inputs in which this optimum differs most from the nearest mode but itself."""
        way = np.abs(self._nearest_mode(optimum).site.point.unit - optimum.site.point.unit)
        return [int(axis) for axis in np.argsort(-way)[:ESCAPES] if way[axis] > 0.25 * way.max()]

    def _escape(self, optimum: Optimum) -> Task[None]:
        """Try to leave a lesser optimum, by giving one input a mode's value and descending in the others."""
        optimum.tried_towards = self.optima.best
        self._following += 1
        origin, axes, goal = optimum.site, self._differing(optimum), self._nearest_mode(optimum)
        for axis in axes:
            direction = np.eye(len(origin.point.unit))[axis]
            moved = origin.point.unit + direction * (goal.site.point.unit - origin.point.unit)
            trial = yield from self.landscape.visit(moved, origin.point.z)
            if trial.value == -np.inf:
                continue
            descent = Descent(
                self.landscape,
                trial,
                origin.jacobian,
                direction,
                arrived=lambda p: p.value > optimum.value + 1,
            )
            yield from descent.run(lambda p: 1 + 0.2 * (optimum.value - p.value), most=4)
            if descent.point.value > optimum.value + 1:
                optimum.leads_to = yield from self._descend(descent.point, descent.jacobian)
                break
        self._following -= 1

    def _explore(self, mode: Optimum, profile: Profile) -> Task[None]:
        """Extend a profile down to the floor, and descend from each peak on it that could matter."""
        self._busy.add(profile)
        while mode in self.optima.modes() and profile.goes_on(self._floor()):
            yield from profile.advance()
            climbed = profile.sites[-1].point.value > mode.value + SHALLOW
            peak = profile.sites[-1] if climbed else profile.new_peak(last=not profile.goes_on(self._floor()))
            if peak is not None and peak.point.value > mode.value - PROFILE_DEPTH:
                found = yield from self._descend(peak.point, peak.jacobian)
                if found.value > (mode.leads_to or mode).value:
                    mode.leads_to = found
        self._busy.discard(profile)
