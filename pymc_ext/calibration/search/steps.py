"""The tasks that move a descent: evaluate points, difference a Jacobian, take steps, and converge."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Landscape, Point
from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait

PURPOSE = "search"


def batch_at(landscape: Landscape, unit: Array, needed: float = 1.0, origin: Array | None = None) -> Batch:
    """A batch of the search, at (n, d) points of the unit cube."""
    return Batch(landscape.target.domain.from_unit(unit), PURPOSE, needed, origin=origin)


@dataclass(eq=False)
class Evaluate(Task):
    """Run the simulator for each row of the model's variables `z`. That gives the `points`.

    A single row may be a step from an `origin`.
    """

    landscape: Landscape
    z: Array
    origin: Array | None = None
    points: list[Point] = field(default_factory=list)

    @classmethod
    def near(cls, landscape: Landscape, origin: Point, *steps: Array) -> Evaluate:
        """At the point that the model allows nearest to the end of each step."""
        z = np.array([landscape.locate(origin.unit + step, origin.z) for step in steps])
        return cls(landscape, z, origin.unit if len(steps) == 1 else None)

    def start(self) -> Step:
        unit = self.landscape.target.unit(self.z)
        return Wait(batch_at(self.landscape, unit, origin=self.origin), self._evaluated)

    def _evaluated(self, batch: Batch) -> Step:
        landscape = self.landscape
        if batch.replaced:
            self.points = [
                landscape.point_at(landscape.target.domain.to_unit(batch.x)[0], batch.outputs[0], self.z[0])
            ]
        else:
            self.points = list(map(landscape.point, self.z, batch.outputs))
        return None


@dataclass(eq=False)
class Differentiate(Task):
    """Renew the Jacobian by forward differences, unless it is known.

    One whose run fails, or seems to lie beyond a jump, is `reversed`. Its offset `ahead` is kept if that is no better.
    """

    descent: Descent
    offsets: Array = field(default_factory=lambda: np.empty(0))
    changes: Array = field(default_factory=lambda: np.empty(0))
    reversed: Array = field(default_factory=lambda: np.empty(0, bool))
    ahead: Array = field(default_factory=lambda: np.empty(0))

    def start(self) -> Step:
        descent, unit = self.descent, self.descent.point.unit
        if descent.take_known_jacobian():
            descent.goal.note_slopes(descent.model)
            return None
        self.offsets = descent.differences(unit)
        return Wait(batch_at(descent.landscape, unit + self.offsets, origin=unit), self._went_forwards)

    def _went_forwards(self, batch: Batch) -> Step:
        descent, unit = self.descent, self.descent.point.unit
        if batch.replaced:
            self.offsets = descent.landscape.target.domain.to_unit(batch.x) - unit
        self.changes = batch.outputs - descent.point.outputs
        self.reversed = (np.isnan(self.changes).any(axis=1) | self._seem_to_jump()) & batch.arrived
        self.ahead = self.offsets.copy()
        if not self.reversed.any():
            return self._fit()
        self.offsets[self.reversed] = np.clip(unit - self.offsets[self.reversed], 0, 1) - unit
        return Wait(batch_at(descent.landscape, unit + self.offsets[self.reversed]), self._went_backwards)

    def _went_backwards(self, batch: Batch) -> Step:
        rows, changes = np.flatnonzero(self.reversed), batch.outputs - self.descent.point.outputs
        is_worse = self.descent.sizes_of(self.changes[rows]) < self.descent.sizes_of(changes)
        self.changes[rows[~is_worse]] = changes[~is_worse]
        if is_worse.any():
            self.offsets[rows[is_worse]] = self.ahead[rows[is_worse]]
        return self._fit()

    def _seem_to_jump(self) -> Array:
        """Mark the differences that are far larger than the last Jacobian foretold."""
        descent, options = self.descent, self.descent.landscape.options
        if not (options.one_sided_differences and descent.goal.expects_jumps and descent.jacobian.any()):
            return np.zeros(len(self.changes), bool)
        expected = np.maximum(self.descent.sizes_of(self.offsets @ descent.jacobian.T), 1)
        if (marks := self.descent.sizes_of(self.changes) > options.jump_size * expected).any():
            log_decision("Differencing away from a jump.", rule="one_sided_differences")
        return marks

    def _fit(self) -> Step:
        (descent := self.descent).fit_differences(self.offsets, self.changes)
        descent.goal.note_slopes(descent.model)
        if descent.guide is not None:
            descent.guide.learn_from_differences(descent)
        return None


@dataclass(eq=False)
class ConfirmJump(Task):
    """Bisect the step to `trial`. It `is_jump` if much of what the slopes `missed` stays between the `ends`."""

    descent: Descent
    trial: Point
    ends: list[Point] = field(default_factory=list)
    missed: float = 0.0
    bisections: int = 0
    is_jump: bool = False

    def start(self) -> Step:
        self.ends = [self.descent.point, self.trial]
        self.missed = self.descent.miss(*self.ends)
        return self._bisect()

    def _bisect(self) -> Step:
        (first, second), self.bisections = self.ends, self.bisections + 1
        landscape = self.descent.landscape
        return Wait(
            Evaluate(landscape, landscape.locate((first.unit + second.unit) / 2, first.z)[None]), self._ran
        )

    def _ran(self, evaluated: Evaluate) -> Step:
        options, miss, (middle,) = self.descent.landscape.options, self.descent.miss, evaluated.points
        self.ends = max([self.ends[0], middle], [middle, self.ends[1]], key=lambda ends: miss(*ends))
        self.is_jump = options.jump_remains * self.missed < miss(*self.ends) < np.inf
        return self._bisect() if self.is_jump and self.bisections < options.jump_bisections else None


@dataclass(eq=False)
class TakeSteps(Task):
    """Take steps with one Jacobian, which is `fresh` until the first of them succeeds.

    It ends after 1 + d // workers poor steps with a stale Jacobian, which take as long as a new Jacobian would.
    """

    descent: Descent
    fresh: bool
    poor_steps: int = 0
    # The radius after the last step whose failure, if it failed, was not the Jacobian's fault.
    fair_radius: float = 0.0
    promised: float = 0.0
    length: float = 0.0
    trial: Point | None = None
    # How far the fresh Jacobian missed the last step's outputs.
    missed: float = np.inf

    def start(self) -> Step:
        self.fair_radius = self.descent.radius
        return self._step()

    def _step(self) -> Step:
        descent, options = self.descent, self.descent.landscape.options
        if self.poor_steps <= len(descent.point.unit) // descent.workers and not descent.is_over():
            step, self.promised = self._best_step()
            self.length = np.abs(step).max()
            if is_worth_a_run(descent, self.promised, self.length, self.fresh):
                return Wait(Evaluate.near(descent.landscape, descent.point, step), self._stepped)
        descent.radius = max(self.fair_radius, 10 * options.least_radius)
        return None

    def _best_step(self) -> tuple[Array, float]:
        """With the gain that it promises."""
        descent = self.descent
        if descent.curves:
            step, gain = descent.curved_step()
            if is_worth_a_run(descent, gain, np.abs(step).max(), fresh=False):
                log_decision("A step follows the curve of the path.", rule="curved_steps")
                return step, gain
        return (step := descent.step(descent.radius)), descent.model.gain(step)

    def _stepped(self, evaluated: Evaluate) -> Step:
        descent, (trial,) = self.descent, evaluated.points
        descent.add_to_path(trial)
        if not (self._is_poor(trial) and self.fresh and self._suggests_jump(trial)):
            return self._correct(trial)
        if descent.goal.expects_jumps:
            return self._stop_at_jump(trial)
        return Wait(ConfirmJump(descent, trial), self._bisected)

    def _is_poor(self, trial: Point) -> bool:
        least = self.descent.point.value + self.descent.landscape.options.poor_step * self.promised
        return bool(-np.inf < trial.value < least)

    def _bisected(self, task: ConfirmJump) -> Step:
        return self._stop_at_jump(task.trial) if task.is_jump else self._correct(task.trial)

    def _stop_at_jump(self, trial: Point) -> Step:
        descent = self.descent
        descent.goal.note_jump()
        if trial.value > descent.point.value:
            return self._correct(trial)
        descent.radius = max(self.length, 10 * descent.landscape.options.least_radius)
        return None

    def _correct(self, trial: Point) -> Step:
        descent, options, is_poor = self.descent, self.descent.landscape.options, self._is_poor(trial)
        step = descent.correction(trial, self.length) if is_poor and options.second_order_correction else None
        if step is None:
            return self._accept_or_reject(trial)
        log_decision("A poor step gets a second-order correction.", rule="second_order_correction")
        self.trial = trial
        return Wait(Evaluate.near(descent.landscape, trial, step), self._corrected)

    def _suggests_jump(self, trial: Point) -> bool:
        before, self.missed = self.missed, self.descent.miss(self.descent.point, trial)
        return suggests_jump(self.descent, trial, self.missed, before)

    def _corrected(self, evaluated: Evaluate) -> Step:
        assert self.trial is not None
        self.descent.add_to_path(evaluated.points[0])
        return self._accept_or_reject(max(self.trial, *evaluated.points, key=lambda point: point.value))

    def _accept_or_reject(self, trial: Point) -> Step:
        descent, options = self.descent, self.descent.landscape.options
        ratio = (trial.value - descent.point.value) / self.promised
        if descent.guide is not None:
            descent.guide.learn_from_step(descent, trial, ratio < options.poor_step)
        if ratio > 0 or not self.fresh:
            descent.broyden_update(trial)
        if ratio > 0:
            descent.move_to(trial)
            self.fresh = False
        if descent.curves:
            descent.take_jacobian_of_path()
        is_known = descent.take_known_jacobian()
        if descent.guide is not None and descent.guide.is_due:
            return None
        if ratio < options.poor_step:
            descent.radius = self.length / options.shrink
        elif ratio > options.good_step:
            descent.radius = min(max(descent.radius, options.expand * self.length), options.most_radius)
        is_stale = ratio < options.poor_step and not self.fresh
        self.poor_steps += is_stale
        if is_known or not is_stale:
            self.fair_radius = descent.radius
        return self._step()


@dataclass(eq=False)
class Converge(Task):
    """Alternate Jacobians and steps, until a fresh Jacobian gains too little or `jacobians` have been spent.

    Unless it must `confirm` the optimum, it also ends when the steps gain about what the Jacobian promised.
    """

    descent: Descent
    jacobians: int
    confirm: bool = True
    stalls: int = 0
    before: Point | None = None
    promised: float = 0.0

    def start(self) -> Step:
        if not self.jacobians or self.descent.may_stop():
            return None
        self.jacobians -= 1
        return Wait(Differentiate(self.descent), self._differentiated)

    def _differentiated(self, _: Differentiate) -> Step:
        descent = self.descent
        self.before, self.promised = descent.point, descent.model.gain(descent.step(1.0))
        return Wait(TakeSteps(descent, fresh=True), self._stepped)

    def _stepped(self, _: TakeSteps) -> Step:
        assert self.before is not None
        point, options = self.descent.point, self.descent.landscape.options
        gain, enough = point.value - self.before.value, enough_gain(self.descent, self.before)
        self.stalls = self.stalls + 1 if gain < enough else 0
        is_final = self.descent.goal.expects_jumps or self.promised < options.small_promise * enough
        stalled = self.stalls > 1 or (self.stalls == 1 and is_final)
        as_promised = not self.confirm and abs(self.promised - gain) < enough
        return None if stalled or as_promised else self.start()


def suggests_jump(descent: Descent, trial: Point, missed: float, before: float) -> bool:
    """What a fresh Jacobian misses of a smooth simulator's outputs falls with the square of the step.

    It `missed` this much in the step to `trial`, and this much in a longer one `before`.
    """
    options, step = descent.landscape.options, trial.unit - descent.point.unit
    (foretold,) = descent.sizes_of((descent.jacobian @ step)[None])
    least = max(options.jump_size, options.jump_share * before, options.jump_excess * foretold)
    return bool(np.abs(step).max() < options.jump_step and missed > least)


def enough_gain(descent: Descent, before: Point) -> float:
    """The gain since that point below which the descent has stalled."""
    options, tolerance = descent.landscape.options, descent.goal.tolerance(descent.point)
    is_long = np.abs(descent.point.unit - before.unit).max() > options.long_move
    return options.converged if is_long else tolerance


def is_worth_a_run(descent: Descent, promised: float, length: float, fresh: bool) -> bool:
    """Whether to try a step of this length, for which the model promises this gain."""
    options = descent.landscape.options
    if fresh:
        return promised >= options.worth_if_fresh * options.converged
    enough = descent.goal.tolerance(descent.point) if length < options.long_move else options.converged
    return promised >= options.worth_if_stale * enough
