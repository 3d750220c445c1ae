"""A descent for many workers, which takes fewer batches than `Converge` for somewhat more runs.

Each batch tries steps of several lengths, as PEST does with its Marquardt parameter, and the best one is taken. The
finite differences of the next Jacobian go in the same batch, around the step that is expected to win (Byrd, Schnabel
and Shultz, 1988).
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.search.steps import Differentiate, batch_at, is_worth_a_run
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait


@dataclass(eq=False)
class ConvergeInParallel(Task):
    descent: Descent
    jacobians: int
    age: int = 0
    stalls: int = 0
    z: Array = field(default_factory=lambda: np.empty(0))
    offsets: Array = field(default_factory=lambda: np.empty(0))
    correction: Array | None = None
    was_poor: bool = False
    at: int = 0

    def start(self) -> Step:
        if not self.jacobians or self.descent.is_over():
            return None
        self.jacobians -= 1
        self.age, self.was_poor = 0, False
        return Wait(Differentiate(self.descent, self.descent.landscape.options.quorum), self._step)

    def _step(self, _: object = None) -> Step:
        descent, landscape, options = self.descent, self.descent.landscape, self.descent.landscape.options
        if descent.is_over() or self.stalls >= options.x_stalls:
            return None
        step = descent.step(descent.radius)
        length, promised = np.abs(step).max(), descent.model.gain(step)
        if not is_worth_a_run(descent, promised, length, fresh=False):
            return self.start() if self.age else None
        steps = [step]
        for factor in options.step_lengths:
            is_interior = length < 0.99 * descent.radius
            radius = min(factor * length, options.most_radius)
            steps.append(step * radius / length if factor > 1 and is_interior else descent.step(radius))
        origin = descent.point
        units = [origin.unit + step for step in steps]
        if self.correction is not None and options.x_correct:
            units.append(self.correction)
        share = options.to_bound
        units = np.clip(units, (1 - share) * origin.unit, origin.unit + share * (1 - origin.unit))
        self.z = np.array([landscape.locate(unit, origin.z) for unit in units])
        unit = landscape.target.unit(self.z)
        self.at = 0 if options.x_at == 0 else -1 if options.x_at == 1 else 2
        centre = origin.unit if self.at < 0 else unit[self.at]
        due = self.age >= len(step) // options.x_inputs or (self.was_poor and options.x_poor)
        self.offsets = descent.differences(centre) if due and self.jacobians else np.empty((0, len(step)))
        self.jacobians -= bool(len(self.offsets))
        needed = options.quorum if len(self.offsets) else options.x_needed
        return Wait(batch_at(landscape, np.vstack([unit, centre + self.offsets]), needed), self._stepped)

    def _stepped(self, batch: Batch) -> Step:
        descent, landscape, options = self.descent, self.descent.landscape, self.descent.landscape.options
        trials = list(map(landscape.point, self.z, batch.outputs))
        origin, best = descent.point, max(trials, key=lambda point: point.value)
        tried = [trial for trial, arrived in zip(trials, batch.arrived, strict=False) if arrived]
        lengths = [np.abs(trial.unit - origin.unit).max() for trial in tried]
        gain, length = best.value - origin.value, np.abs(best.unit - origin.unit).max()
        ratio = gain / max(descent.model.gain(best.unit - origin.unit), 1e-300)
        was_fresh = not self.age
        self.correction = None
        main = trials[0]
        if -np.inf < main.value < best.value or -np.inf < main.value < origin.value:
            if (step := descent.correction(main, np.abs(main.unit - origin.unit).max())) is not None:
                self.correction = main.unit + step
        self.age += 1
        old_radius = descent.radius
        if options.x_all and gain > 0:
            for trial in sorted(tried, key=lambda p: p.value):
                if trial.value > origin.value and trial is not best:
                    descent.broyden_update(trial)
        main = origin if self.at < 0 else trials[self.at]
        if len(self.offsets) and self.at < 0:
            descent.fit_differences(self.offsets, batch.outputs[len(trials) :] - origin.outputs)
            if gain > 0:
                descent.broyden_update(best)
                self.age = 1
            else:
                self.age = 0
        elif len(self.offsets) and main.value > -np.inf and (gain > 0 and (best is main or options.x_any)):
            descent.fit_differences(self.offsets, batch.outputs[len(trials) :] - main.outputs)
            if best is main:
                self.age = 0
            elif options.x_any == 1:
                descent.broyden_update(best, main)
        elif gain > 0 or not was_fresh:
            descent.broyden_update(best)
        if gain > 0:
            descent.move_to(best)
            descent.radius = min(
                length * (options.x_grow if ratio > options.good_step else 1), options.most_radius
            )
            if best is main and ratio > options.poor_step:
                descent.radius = max(descent.radius, length)
            descent.radius = max(descent.radius, options.x_floor * old_radius)
        elif was_fresh and lengths:
            descent.radius = min(lengths) / options.shrink
            self.age = 0
        enough = (
            options.converged
            if length > options.long_move and gain > 0
            else descent.goal.tolerance(descent.point)
        )
        if was_fresh:
            self.stalls = self.stalls + 1 if gain < enough else 0
        self.was_poor = ratio < options.poor_step
        if self.age and gain <= 0:
            return self.start()
        return self._step()
