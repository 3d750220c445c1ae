"""Two ways in which a descent ends too early, and their remedies.

Short finite differences cannot see past a small jump, whereas long ones take the slope over many jumps, as in implicit
filtering (Kelley, 2011). And an input that has no effect here has no slope, although other values of it would help.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Point
from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.search.guide import Guide
from pymc_ext.calibration.search.steps import Converge, Evaluate, TakeSteps
from pymc_ext.calibration.tasks import Step, Task, Wait


@dataclass(eq=False)
class StepOverJumps(Task):
    """Run a cloud of points whose outputs differ by about this `misfit`, in nats, and take steps by its slopes.

    The points lie at most about `longest` away. The slopes are fitted to all such `probes` that lie near enough.
    """

    descent: Descent
    misfit: float
    longest: float
    rng: np.random.Generator
    probes: list[Point]

    def start(self) -> Step:
        landscape, origin = self.descent.landscape, self.descent.point
        log_decision("Trying differences of up to %.2g.", self.longest, rule="wide_differences")
        size = len(origin.unit)
        # Orthogonal directions, turned at random, so that each cloud meets the jumps in another way.
        offsets = np.linalg.qr(self.rng.normal(size=(size, size)))[0] @ self._axes
        unit = 1 - np.abs(1 - np.abs(origin.unit + offsets))
        z = [landscape.locate(row, origin.z) for row in np.clip(unit, 0.001, 0.999)]
        return Wait(Evaluate(landscape, np.array(z)), self._probed)

    @property
    def _axes(self) -> Array:
        stiffness, axes = np.linalg.eigh(self.descent.model.from_data)
        reach = np.sqrt(2 * self.misfit / np.maximum(stiffness, 1e-12))
        return axes.T * np.minimum(reach, self.longest)[:, None]

    def _probed(self, evaluated: Evaluate) -> Step:
        descent, origin = self.descent, self.descent.point
        self.probes += [point for point in evaluated.points if point.value > -np.inf]
        if not self.probes:
            return None
        offsets = np.array([probe.unit - origin.unit for probe in self.probes])
        misses = (
            np.array([probe.outputs - origin.outputs for probe in self.probes]) - offsets @ descent.jacobian.T
        )
        white = offsets @ (inverse := np.linalg.inv(self._axes))
        weighted = white.T / (1 + (np.sum(white**2, axis=1) / 4) ** 2)
        change = inverse @ np.linalg.solve(weighted @ white + 0.2 * np.eye(len(inverse)), weighted @ misses)
        wide = replace(descent, jacobian=descent.jacobian + change.T, radius=self.longest)
        if (best := max(self.probes, key=lambda point: point.value)).value > origin.value:
            wide.move_to(best)
        return Wait(TakeSteps(wide, fresh=False), self._stepped)

    def _stepped(self, steps: TakeSteps) -> Step:
        descent, options = self.descent, self.descent.landscape.options
        if steps.descent.point.value <= descent.point.value:
            return None
        self.probes.append(descent.point)
        descent.move_to(steps.descent.point)
        descent.radius = self.longest
        return Wait(Converge(descent, options.remedy_jacobians))


@dataclass(eq=False)
class Revive(Task):
    """Draw the inputs again in the directions in which they are dead, until that has an effect, and descend from there.

    `alive` has each such run, with the height to which the old slopes would lead from it.
    """

    descent: Descent
    rng: np.random.Generator
    tries: int = 0
    alive: list[tuple[float, Point]] = field(default_factory=list)

    def start(self) -> Step:
        landscape, origin, options = (
            self.descent.landscape,
            self.descent.point,
            self.descent.landscape.options,
        )
        self.tries += 1
        dead = self.descent.model.flat_axes(options.dead)
        drawn = landscape.prior_units[self.rng.integers(len(landscape.prior), size=options.more_candidates)]
        unit = np.clip(origin.unit + (drawn - origin.unit) @ dead @ dead.T, 0.001, 0.999)
        return Wait(
            Evaluate(landscape, np.array([landscape.locate(row, origin.z) for row in unit])), self._evaluated
        )

    def _evaluated(self, evaluated: Evaluate) -> Step:
        descent, landscape, options = self.descent, self.descent.landscape, self.descent.landscape.options
        for point in (point for point in evaluated.points if point.value > -np.inf):
            model = landscape.quadratic(point, descent.jacobian)
            height = point.value + model.gain(descent.step(options.first_radius, model, point))
            has_effect = landscape.separations(descent.point, point.outputs)[0] > options.converged
            if has_effect and abs(height - descent.point.value) > options.shallow:
                self.alive.append((height, point))
        height, best = max(self.alive, key=lambda entry: entry[0], default=(-np.inf, None))
        if height < descent.point.value and self.tries < options.revival_tries:
            return self.start()
        if best is None:
            return None
        log_decision("Reviving dead inputs.", rule="revive_inputs")
        other = Descent.at(landscape, best, goal=descent.goal, workers=descent.workers)
        other.guide = descent.guide and Guide()
        return Wait(Converge(other, options.most_jacobians), self._descended)

    def _descended(self, task: Converge) -> Step:
        if task.descent.point.value > self.descent.point.value:
            self.descent.jacobian, self.descent.radius = task.descent.jacobian, task.descent.radius
            self.descent.guide = task.descent.guide
            self.descent.move_to(task.descent.point)
        return None
