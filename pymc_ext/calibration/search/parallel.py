"""A descent for many workers. It takes about a third of the batches of `Converge`, for half as many runs again.

Each batch tries steps of several lengths, as PEST does with its Marquardt parameter, and the best one is taken. When
a new Jacobian is due, its finite differences go in the same batch, around the step that is expected to win (Byrd,
Schnabel and Shultz, 1988).
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.posterior import Point
from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.search.steps import (
    ConfirmJump,
    Differentiate,
    batch_at,
    enough_gain,
    is_worth_a_run,
    suggests_jump,
)
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait


def is_worth_it(context: Context, descents: int) -> bool:
    """Whether there are workers for such a descent, and runs for it among this many `descents` in all.

    Where run times vary, its batches wait for their slowest runs. Lone steps that are duplicated are then as quick,
    and take fewer runs, so an asynchronous job uses those.
    """
    options, inputs = context.options, context.domain.dimension
    has_workers = context.batch_size >= max(options.parallel_workers, 2 * (inputs + 1))
    full_batch = inputs + 1 + len(options.other_steps)
    has_runs = context.left >= options.parallel_batches * full_batch * descents
    return has_workers and has_runs and not (context.question.asynchronous or context.directions < inputs)


@dataclass(eq=False)
class ConvergeInParallel(Task):
    """Step until the model promises too little, the descent has stalled, or `jacobians` have been spent.

    The Jacobian has had `age` Broyden updates. `path` has the point before each batch, and the last step `was_good`
    or not. The batch under way has steps to the rows of `z`, and perhaps finite differences by `offsets`. Those lie
    around the first step, or around the present point if the last batch `failed` to gain.
    """

    descent: Descent
    jacobians: int
    age: int = 0
    failed: bool = False
    was_good: bool = False
    path: list[Point] = field(default_factory=list)
    z: Array = field(default_factory=lambda: np.empty(0))
    offsets: Array = field(default_factory=lambda: np.empty(0))

    def start(self) -> Step:
        if not self.jacobians or self.descent.is_over():
            return None
        self.jacobians, self.age, self.failed = self.jacobians - 1, 0, False
        return Wait(Differentiate(self.descent), self._step)

    def _step(self, _: object = None) -> Step:
        descent, landscape, options = self.descent, self.descent.landscape, self.descent.landscape.options
        if descent.is_over() or self._has_stalled():
            return None
        origin, step = descent.point, descent.step(descent.radius)
        length = np.abs(step).max()
        # A small trust region is no reason to end, while a fresh Jacobian promises much beyond it.
        hoped = step if self.age else descent.step(max(descent.radius, options.first_radius))
        if not is_worth_a_run(descent, descent.model.gain(hoped), np.abs(hoped).max(), fresh=False):
            return self.start() if self.age else None
        steps = [
            step,
            *(descent.step(min(share * length, options.most_radius)) for share in options.other_steps),
        ]
        self.path.append(origin)
        self.z = np.array([landscape.locate(origin.unit + step, origin.z) for step in steps])
        unit = landscape.target.unit(self.z)
        centre = origin.unit if self.failed else unit[0]
        is_due = (
            self.age > 0 if self.failed else self.age >= len(step) // options.inputs_per_update[self.was_good]
        )
        self.offsets = descent.differences(centre) if is_due and self.jacobians else np.empty((0, len(step)))
        self.jacobians -= bool(len(self.offsets))
        return Wait(batch_at(landscape, np.vstack([unit, centre + self.offsets])), self._stepped)

    def _stepped(self, batch: Batch) -> Step:
        descent, landscape, options = self.descent, self.descent.landscape, self.descent.landscape.options
        trials, origin = list(map(landscape.point, self.z, batch.outputs)), descent.point
        best, centre = max(trials, key=lambda point: point.value), origin if self.failed else trials[0]
        gain, step, was_fresh = best.value - origin.value, best.unit - origin.unit, not self.age
        self.was_good = gain > options.good_step * descent.model.gain(step)
        end = best if gain > 0 else origin
        if len(self.offsets) and centre.value > -np.inf and (gain > 0 or self.failed):
            descent.fit_differences(self.offsets, batch.outputs[len(trials) :] - centre.outputs)
            descent.broyden_update(end, centre)
            self.age = int(end is not centre)
        elif gain > 0 or not was_fresh:
            descent.broyden_update(best)
            self.age += 1
        self.failed = not gain > 0
        shortest = min(np.abs(trial.unit - origin.unit).max() for trial in trials)
        if self.failed:
            radius = shortest / (options.shrink if was_fresh else 1)
        else:
            descent.move_to(best)
            radius = np.abs(step).max() * (options.parallel_expand if self.was_good else 1)
        descent.radius = min(radius, options.most_radius)
        return self._look_for_jump(trials) if self.failed and was_fresh else self._step()

    def _look_for_jump(self, trials: list[Point]) -> Step:
        """No step has gained, although the Jacobian was fresh."""
        descent, origin = self.descent, self.descent.point
        *_, longer, shortest = sorted(trials, key=lambda trial: -np.abs(trial.unit - origin.unit).max())
        misses = (descent.miss(origin, trial) for trial in (shortest, longer))
        if descent.goal.expects_jumps or not suggests_jump(descent, shortest, *misses):
            return self._step()
        return Wait(ConfirmJump(descent, shortest), self._bisected)

    def _bisected(self, task: ConfirmJump) -> Step:
        if task.is_jump:
            self.descent.goal.note_jump()
        return self._step()

    def _has_stalled(self) -> bool:
        descent, options = self.descent, self.descent.landscape.options
        if len(self.path) < options.stalled_batches:
            return False
        before = self.path[-options.stalled_batches]
        return descent.point.value - before.value < enough_gain(descent, before)
