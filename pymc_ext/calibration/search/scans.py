"""Scan an input over its whole range, where the landscape is rugged along it.

A period, a delay or the place of a peak has many narrow optima, which starts find only by luck. Such an input usually
changes the slopes of only a few others, its *partners*. A few runs at each of its values then tell how well the data
could be fitted there. For a period, this is a periodogram.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Linearization, Point
from pymc_ext.calibration.search.descent import Descent, Goal
from pymc_ext.calibration.search.local_search import FindOptimum
from pymc_ext.calibration.search.optima import BENT, LINEAR, SCANNED, UNSCANNED, Optima, Optimum
from pymc_ext.calibration.search.steps import Evaluate, batch_at
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait


@dataclass(eq=False)
class Station:
    """One value of the scanned input: a run, its Jacobian, and the `step` to the best fit, with its `value`."""

    point: Point
    jacobian: Array
    step: Array
    value: float


@dataclass(eq=False)
class Scan(Task):
    """From the `origin`, which is that `optimum`, along this `axis`. It sets the optimum's entry in `scans`.

    `columns` has the axis and its partners, and `size` is that of the part of the outputs that it moves, in units of σ.
    The next station in each direction lies at one of the `fronts`.
    """

    optima: Optima
    optimum: Optimum
    origin: Linearization
    axis: int
    context: Context
    columns: Array = field(default_factory=lambda: np.empty(0, int))
    size: float = 0.0
    fronts: list[float] = field(default_factory=list)
    stations: list[Station] = field(default_factory=list)
    peaks: list[Station] = field(default_factory=list)

    @classmethod
    def due(cls, optima: Optima, context: Context) -> Scan | None:
        """Along the input in which other optima differ most from the best, once there are a few.

        Then from the second mode, along the inputs that were worth it from the best.
        """
        best, options = optima.best.original, optima.landscape.options
        others = [optimum for optimum in optima.found if not optima.is_like(optimum.top.point, best)]
        failures = list(best.scans.values()).count(UNSCANNED)
        if (
            len({other.original for other in others}) < options.fewest_to_scan
            or failures >= options.most_unscanned
        ):
            return None
        gaps: Array = np.max([optima.gaps(other, best) for other in others], axis=0)
        axes = [
            int(axis)
            for axis in np.argsort(-gaps)
            if gaps[axis] > options.rugged_sds and axis not in best.scans
        ]
        if axes:
            return cls(optima, best, best.top, axes[0], context)
        second = next((mode for mode in optima.modes() if mode.image_of is None and mode is not best), None)
        if second is None or not options.second_scans:
            return None
        axes = [axis for axis, state in best.scans.items() if state == SCANNED and axis not in second.scans]
        if axes:
            log_decision("Scanning from the second mode.", rule="second_scans")
        return cls(optima, second, second.top, axes[0], context) if axes else None

    def start(self) -> Step:
        self.optimum.scans[self.axis] = UNSCANNED
        return Wait(self._far_steps([self.axis]), self._went_far)

    def _far_steps(self, axes: list[int]) -> Evaluate:
        """A long period looks linear over much of its range, so each goes as far as any optimum lies."""
        landscape, origin, steps = self.optima.landscape, self.origin.point, []
        for axis in axes:
            ways = [np.copysign(landscape.options.far_step, 0.5 - origin.unit[axis])]
            ways += [optimum.top.point.unit[axis] - origin.unit[axis] for optimum in self.optima.found]
            steps.append(np.eye(len(origin.unit))[axis] * max(ways, key=abs))
        return Evaluate.near(landscape, origin, *steps)

    def _change_to(self, far: Point) -> Array:
        return (far.outputs - self.origin.point.outputs) / self.optima.landscape.scale

    def _shape_towards(self, far: Point) -> str:
        """By how well the origin's slopes foretell the direction in which the outputs change."""
        landscape, origin = self.optima.landscape, self.origin
        expected = origin.jacobian @ (far.unit - origin.point.unit) / landscape.scale
        change = self._change_to(far)
        cosine = change @ expected / (np.linalg.norm(change) * np.linalg.norm(expected) + 1e-300)
        if cosine > landscape.options.linear:
            return LINEAR
        return BENT if cosine > landscape.options.straight else UNSCANNED

    def _went_far(self, evaluated: Evaluate) -> Step:
        (far,) = evaluated.points
        if far.value == -np.inf:
            return None
        self.optimum.scans[self.axis] = self._shape_towards(far)
        if self.optimum.scans[self.axis] != UNSCANNED:
            return None
        self.columns = np.arange(len(far.unit))
        self.size = float(np.linalg.norm(self._change_to(far))) / np.sqrt(2)
        return Wait(self._batch([far.unit[self.axis]]), self._found_partners)

    def _found_partners(self, batch: Batch) -> Step:
        options, scale = self.optima.landscape.options, self.optima.landscape.scale[:, None]
        if not (stations := self._stations(batch)):
            return None
        here, there = self.origin.jacobian / scale, stations[0].jacobian / scale
        changed = (
            np.linalg.norm(there - here, axis=0) > options.partner_change * np.linalg.norm(here, axis=0) + 1
        )
        partners = np.flatnonzero(changed & (self.columns != self.axis))
        if len(partners) > max(options.most_partners, len(self.columns) // 3):
            return None
        self.columns, place = np.append(self.axis, partners), self.origin.point.unit[self.axis]
        log_decision("Scanning input %d, with %d partners.", self.axis + 1, len(partners), rule="scans")
        self.fronts = [place + sign * self._spacing(self.origin.jacobian) for sign in (-1, 1)]
        return self._advance()

    def _advance(self) -> Step:
        options = self.optima.landscape.options
        if len(self.stations) > options.most_stations:
            return self._choose_peaks()
        if not self.fronts:
            self.optimum.scans[self.axis] = SCANNED
            axes = self._untested_partners
            return Wait(self._far_steps(axes), self._tested_partners) if axes else self._choose_peaks()
        return Wait(
            self._batch(
                list(np.clip(self.fronts, options.profile_margin / 4, 1 - options.profile_margin / 4))
            ),
            self._advanced,
        )

    @property
    def _untested_partners(self) -> list[int]:
        return [axis for axis in self.columns.tolist() if axis not in self.optimum.scans]

    def _tested_partners(self, evaluated: Evaluate) -> Step:
        """None of them gets a scan of its own."""
        for axis, far in zip(self._untested_partners, evaluated.points, strict=True):
            self.optimum.scans[axis] = LINEAR if self._shape_towards(far) == LINEAR else BENT
        return self._choose_peaks()

    def _advanced(self, batch: Batch) -> Step:
        stations, start = self._stations(batch), self.origin.point.unit[self.axis]
        if len(stations) < len(self.fronts):
            return self._choose_peaks()
        self.stations += stations
        pairs = [
            (front, self._spacing(station.jacobian))
            for front, station in zip(self.fronts, stations, strict=True)
        ]
        self.fronts = [
            front + np.copysign(gap, front - start)
            for front, gap in pairs
            if abs(front - 0.5) < 0.5 - gap / 2
        ]
        return self._advance()

    def _choose_peaks(self) -> Step:
        origin = self.origin
        path = [*self.stations, Station(origin.point, origin.jacobian, 0 * origin.point.unit, np.inf)]
        path.sort(key=lambda station: station.point.unit[self.axis])
        values = np.array([-np.inf, *(station.value for station in path), -np.inf])
        # A station beside the origin counts if it promises more, since the origin may be a side lobe.
        values[np.isposinf(values)] = origin.point.value
        is_peak = (values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:])
        peaks = [
            station for station, peak in zip(path, is_peak, strict=True) if peak and station.value < np.inf
        ]
        self.peaks = sorted(peaks, key=lambda station: -station.value)[
            : self.optima.landscape.options.most_peaks
        ]
        return self._follow_up()

    def _follow_up(self, task: FindOptimum | None = None) -> Step:
        optima, landscape = self.optima, self.optima.landscape
        if task is not None and task.optimum is not None and task.optimum is not self.optimum:
            task.optimum.original.met_by_scan = True
            task.optimum.original.scans.setdefault(self.axis, self.optimum.scans[self.axis])
        if not self.peaks or self.peaks[0].value < optima.best.value - landscape.options.peak_depth:
            return None
        return Wait(Evaluate.near(landscape, self.peaks[0].point, self.peaks[0].step), self._descend)

    def _descend(self, evaluated: Evaluate) -> Step:
        peak = self.peaks.pop(0)
        start = max(peak.point, *evaluated.points, key=lambda point: point.value)
        return Wait(FindOptimum(self.optima, start, self.context, is_local=True), self._follow_up)

    def _batch(self, places: list[float]) -> Batch:
        """For each place a run, and then one difference for each of the columns."""
        landscape, origin = self.optima.landscape, self.origin
        lengths = np.minimum(np.diag(origin.model.curvature) ** -0.5, landscape.options.longest_difference)
        lengths[self.axis] /= landscape.options.shorter_difference
        rows = []
        for place in places:
            unit = np.where(np.arange(len(lengths)) == self.axis, place, origin.point.unit)
            rows += [unit, *(unit + np.diag(np.copysign(lengths, 0.5 - unit))[self.columns])]
        return batch_at(landscape, np.array(rows))

    def _stations(self, batch: Batch) -> list[Station]:
        """Those of a batch at which every run worked."""
        landscape, stations = self.optima.landscape, []
        count = len(batch.x) // (len(self.columns) + 1)
        units = np.split(landscape.target.domain.to_unit(batch.x), count)
        for unit, outputs in zip(units, np.split(batch.outputs, count), strict=True):
            point = landscape.point(landscape.locate(unit[0], self.origin.point.z), outputs[0])
            if np.isfinite(outputs).all() and point.value > -np.inf:
                jacobian = self.origin.jacobian.copy()
                jacobian[:, self.columns] = (outputs[1:] - outputs[0]).T / (unit[1:] - unit[0]).sum(axis=1)
                # The noise is held at the origin's, so that the model's gain is exact for Gaussian errors.
                descent = Descent(landscape, point, jacobian, Goal(0.0), 1.0, pinned=None, workers=1)
                radii = np.where(np.arange(len(point.unit)) == self.axis, self._spacing(jacobian) / 2, 1.0)
                step = descent.step(radii)
                stations.append(Station(point, jacobian, step, point.value + descent.model.gain(step)))
        return stations

    def _spacing(self, jacobian: Array) -> float:
        """The step over which the outputs that it moves lose most of their likeness, whatever its partners do."""
        options = self.optima.landscape.options
        own, *partners = (jacobian / self.optima.landscape.scale[:, None]).T[
            [self.axis, *self.columns[self.columns != self.axis]]
        ]
        if partners:
            own = own - np.linalg.lstsq(np.transpose(partners), own)[0] @ partners
        return float(
            min(options.scan_spacing * self.size / (np.linalg.norm(own) + 1e-300), options.longest_scan_step)
        )
