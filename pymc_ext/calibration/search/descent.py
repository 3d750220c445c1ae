"""Go downhill from one start: Gauss-Newton steps in a box-shaped trust region.

Every run returns all outputs, so d runs give their Jacobian. Between Jacobians, each trial step
corrects it by Broyden's update, and a step that leaves a curved valley gets a second-order
correction. The runs of a Jacobian lie about a noise sd apart in the outputs, as in DFO-LS (Cartis et
al., 2019), so that printed digits and a solver's noise do not matter.

A descent is a `Task`: it yields the points that it needs, so that several can share a batch of runs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from pcksurrogate.space import Array
from pymc_ext.calibration.search.landscape import Landscape, Point, Quadratic, Site
from pymc_ext.calibration.search.schedule import FEW_WORKERS, Task

# The trust region's half-width, as a share of the bounds: at first, at most, and when a descent gives up.
FIRST_RADIUS, MOST_RADIUS, LEAST_RADIUS = 0.2, 0.4, 1e-6
# A step goes at most this share of the way to a bound, as in interior-point methods.
TO_BOUND = 0.8
# Shares of the predicted gain below which a step is poor, and above which it is good.
POOR, GOOD = 0.2, 0.6
# The longest difference, as a share of the bounds. Curvature would spoil longer ones.
LONGEST_PROBE = 0.01
# A poor step makes the trust region this many times smaller than itself.
SHRINK = 2.5
# A step is tried if it promises this share of the tolerance. A fresh Jacobian has been paid for already.
WORTH_FRESH, WORTH_STALE = 0.1, 0.3
# A move beyond this share of the bounds may be crossing a plateau, so it counts however little it gains.
FAR = 0.05
# A descent has converged when a fresh Jacobian promises fewer nats than this.
CONVERGED = 0.3
# The most Jacobians in one descent, which ends a crawl along a kink or an edge.
MOST_JACOBIANS = 30


# The gain, in nats, below which a step from this point is not worth a run.
Tolerance = Callable[[Point], float]


class Descent:
    """The state of one descent. `pinned` is a direction of the unit cube along which it may not move.

    It stops early once it has `arrived`. A batch holds `width` runs.
    """

    def __init__(
        self,
        landscape: Landscape,
        start: Point,
        jacobian: Array | None = None,
        pinned: Array | None = None,
        radius: float = FIRST_RADIUS,
        arrived: Callable[[Point], bool] = lambda _: False,
        width: int = FEW_WORKERS,
    ) -> None:
        self.landscape, self.point, self.pinned = landscape, landscape.settle(start), pinned
        self.dimension, self.radius, self._arrived = len(start.unit), radius, arrived
        self.jacobian = np.zeros((len(start.outputs), self.dimension)) if jacobian is None else jacobian
        self._width = width
        self._modelled: tuple[Any, ...] = (None,)

    @property
    def model(self) -> Quadratic:
        """The Gauss-Newton model at the present point."""
        if self._modelled[0] is not self.point or self._modelled[1] is not self.jacobian:
            self._modelled = self.point, self.jacobian, self.landscape.quadratic(self.point, self.jacobian)
        return self._modelled[2]

    @property
    def site(self) -> Site:
        return self.landscape.site(self.point, self.jacobian)

    def stride(self, length: float) -> Task[tuple[Point, float]]:
        """Run the model's best point this far along the pinned direction; also return the value expected."""
        # The other inputs follow the ridge, but do not set off along another one.
        damped = Quadratic(
            0 * self.model.gradient,
            self.model.curvature + np.eye(self.dimension) * 2 / length**2,
            self.model.from_data,
        )
        step = self._step(damped, 1.0, shift=length)
        return (yield from self._try(self.point, step)), self.point.value + self.model.gain(step)

    def run(self, tolerance: Tolerance, most: int = MOST_JACOBIANS, confirm: bool = True) -> Task[None]:
        """Descend until a fresh Jacobian gains less than the `tolerance`; or, unless `confirm`, keeps its promise."""
        stalls = 0
        for _ in range(most):
            if self._arrived(self.point):
                return
            yield from self.differentiate()
            before = self.point
            promised = self.model.gain(self._step(self.model, 1.0))
            yield from self.steps(tolerance, fresh=True)
            gain, enough = self.point.value - before.value, tolerance(self.point)
            if np.abs(self.point.unit - before.unit).max() > FAR:
                enough = CONVERGED
            stalls = stalls + 1 if gain < enough else 0
            if (
                stalls > 1
                or (stalls and promised < 3 * enough)
                or (not confirm and abs(promised - gain) < enough)
            ):
                return

    def differentiate(self) -> Task[None]:
        """Renew the Jacobian, from one run along each principal axis of the present model."""
        model, unit = self.model, self.point.unit
        stiffness, axes = np.linalg.eigh(model.from_data)
        if not self.jacobian.any():
            axes = np.eye(self.dimension)
        # Far from the optimum the outputs' noise counts for more, since the residuals multiply it.
        promised = model.gain(np.linalg.solve(model.curvature, model.gradient))
        wanted = np.sqrt((1 + 1e-3 * promised) / np.maximum(stiffness, 1e-300))
        probes = axes.T * np.minimum(wanted, LONGEST_PROBE)[:, None]
        probes *= np.where(probes @ (0.5 - unit) < 0, -1, 1)[:, None]
        # Near a corner the probes start a little further in, which keeps them independent.
        inward = (
            np.clip(unit, np.maximum(-probes.min(axis=0), 0), np.minimum(1 - probes.max(axis=0), 1)) - unit
        )
        probes += inward
        changes = (yield unit + probes) - self.point.outputs
        if (failed := np.isnan(changes).any(axis=1)).any():
            probes[failed] = np.clip(unit - probes[failed], 0, 1) - unit
            changes[failed] = (yield unit + probes[failed]) - self.point.outputs
        good = ~np.isnan(changes).any(axis=1)
        misses = changes[good] - probes[good] @ self.jacobian.T
        self.jacobian = self.jacobian + (np.linalg.pinv(probes[good], rtol=1e-12) @ misses).T

    def steps(self, tolerance: Tolerance, fresh: bool) -> Task[None]:
        """Take steps for as long as the Jacobian serves. As many may be poor as a new one costs batches."""
        patience, trusted_radius = 1 + self.dimension // self._width, self.radius
        while patience > 0 and self.radius > LEAST_RADIUS and not self._arrived(self.point):
            model = self.model
            step = self._step(model, self.radius)
            promised = model.gain(step)
            length = np.abs(step).max()
            enough = tolerance(self.point) if length < FAR and not fresh else CONVERGED
            if promised < enough * (WORTH_FRESH if fresh else WORTH_STALE):
                break
            trial = yield from self._try(self.point, step)
            if -np.inf < trial.value < self.point.value + POOR * promised:
                trial = yield from self._corrected(trial, length)
            ratio = (trial.value - self.point.value) / promised
            if ratio > 0 or not fresh:
                self._broyden(trial)
            if ratio > 0:
                self.point, fresh = self.landscape.settle(trial), False
            if ratio < POOR:
                self.radius = length / SHRINK
                patience -= not fresh
                trusted_radius = self.radius if fresh else trusted_radius
            else:
                self.radius = trusted_radius = min(max(self.radius, 2 * length * (ratio > GOOD)), MOST_RADIUS)
        # The last failures were the old Jacobian's, not the radius's.
        self.radius = max(trusted_radius, 10 * LEAST_RADIUS)

    def _step(self, model: Quadratic, radius: float, unit: Array | None = None, shift: float = 0.0) -> Array:
        unit = self.point.unit if unit is None else unit
        gradient, curvature, forced = model.gradient, model.curvature, 0 * unit
        if self.pinned is not None:
            forced, stiff = shift * self.pinned, 1e3 * np.trace(curvature)
            gradient = gradient - curvature @ forced
            curvature = curvature + stiff * np.outer(self.pinned, self.pinned)
        unit = np.clip(unit + forced, 1e-9, 1 - 1e-9)
        low, high = np.maximum(-radius, -TO_BOUND * unit), np.minimum(radius, TO_BOUND * (1 - unit))
        return forced + box_step(gradient, curvature, low, high)

    def _try(self, origin: Point, step: Array) -> Task[Point]:
        return self.landscape.visit(origin.unit + step, origin.z)

    def _corrected(self, trial: Point, length: float) -> Task[Point]:
        """Step back into the valley from `trial`, if the Jacobian says that this would make it a gain."""
        model = self.landscape.quadratic(trial, self.jacobian)
        # The damping leaves alone the weak directions, along which the step itself went.
        damping = 2 * max(self.point.value - trial.value, 1) / length**2
        damped = Quadratic(
            model.gradient, model.curvature + damping * np.eye(self.dimension), model.from_data
        )
        step = self._step(damped, length / 2, trial.unit)
        if trial.value + model.gain(step) <= self.point.value:
            return trial
        second = yield from self._try(trial, step)
        return second if second.value > trial.value else trial

    def _broyden(self, trial: Point) -> None:
        """Make the Jacobian agree with `trial`. Large entries take most of the change, so zeros stay."""
        step = trial.unit - self.point.unit
        if trial.value == -np.inf or not step.any():
            return
        miss = trial.outputs - self.point.outputs - self.jacobian @ step
        sizes = np.abs(self.jacobian) / (np.abs(self.jacobian).max(axis=1, keepdims=True) + 1e-300)
        shares = (sizes + 1e-3) * step
        self.jacobian = self.jacobian + (miss / (shares @ step))[:, None] * shares


def box_step(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    """Maximise a concave quadratic between `low` and `high`."""
    sizes, axes = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(sizes, 1e-15 * sizes[-1]) / sizes[-1])
    goal = gradient @ axes / roots / sizes[-1]
    return lsq_linear(
        roots[:, None] * axes.T, goal, (low, np.maximum(high, low + 1e-15)), "bvls", tol=1e-18
    ).x
