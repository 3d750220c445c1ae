"""A local search from one start: Gauss-Newton steps in a box-shaped trust region.

Every run returns all outputs, so d runs give their Jacobian by finite differences. Between two Jacobians, each step
corrects it by Broyden's update, and a step that leaves a curved valley gets a second-order correction (Nocedal and
Wright, 2006, chapters 4, 10 and 15). The runs of a Jacobian lie about a noise sd apart in the outputs, as in DFO-LS
(Cartis et al., 2019), so that printed digits and a solver's noise do not matter.

The misfit descends, and so the log posterior rises. `Descent` has the state and the arithmetic, and `steps.py` has
the tasks that move it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear

from pcksurrogate.space import Array
from pymc_ext.calibration.posterior import Landscape, Linearization, Point, Quadratic
from pymc_ext.calibration.search.guide import Guide
from pymc_ext.calibration.search.path import LocalKriging, Path


@dataclass(eq=False)
class Goal:
    """When a descent may stop: here, when a step would gain less than `least_gain` nats."""

    least_gain: float

    def tolerance(self, point: Point) -> float:
        """The gain below which a step from this point is not worth a run."""
        return self.least_gain

    def is_reached(self, point: Point) -> bool:
        """Whether the descent may stop here, whatever it could still gain."""
        return False

    @property
    def expects_jumps(self) -> bool:
        return False

    def note_jump(self) -> None:
        """A step has met one."""

    def note_slopes(self, model: Quadratic) -> None:
        """A fresh Jacobian has given this model."""

    def gives_way(self, point: Point) -> bool:
        """Whether another kind of descent had better go on from here."""
        return False


@dataclass(eq=False)
class Descent:
    """The present `point`, the (m, d) `jacobian` by the unit cube, and the trust region's `radius`.

    It may not move along the unit vector `pinned`. It can have `workers` runs made at once. Its
    `guide` spares it differences, if there is a coarse model. Its `path` may let its steps curve.
    """

    landscape: Landscape
    point: Point
    jacobian: Array
    goal: Goal
    radius: float
    pinned: Array | None
    workers: int
    guide: Guide | None = None
    path: Path | None = None

    @classmethod
    def at(
        cls,
        landscape: Landscape,
        start: Point,
        jacobian: Array | None = None,
        goal: Goal | None = None,
        radius: float | None = None,
        pinned: Array | None = None,
        workers: int | None = None,
    ) -> Descent:
        options = landscape.options
        return cls(
            landscape,
            landscape.with_best_nuisance(start),
            np.zeros((len(start.outputs), len(start.unit))) if jacobian is None else jacobian,
            goal or Goal(options.converged),
            radius or options.first_radius,
            pinned,
            workers or options.least_batch,
        )

    @cached_property
    def model(self) -> Quadratic:
        """The Gauss-Newton model at the present point."""
        return self.landscape.quadratic(self.point, self.jacobian)

    def linearization(self) -> Linearization:
        return self.landscape.linearize(self.point, self.jacobian, self.model)

    def is_over(self) -> bool:
        return self.radius <= self.landscape.options.least_radius or self.may_stop()

    def may_stop(self) -> bool:
        return self.goal.is_reached(self.point) or self.goal.gives_way(self.point)

    def sizes_of(self, changes: Array) -> Array:
        """Of (n, m) changes of the outputs, in σ over all of those. A row of NaN is infinite."""
        nats = self.landscape.separations(self.point, self.point.outputs + np.nan_to_num(changes))
        return np.where(np.isnan(changes).any(axis=1), np.inf, np.sqrt(2 * nats))

    def miss(self, first: Point, second: Point) -> float:
        """How much of the change between these runs the Jacobian does not foretell, in σ over all outputs."""
        expected = self.jacobian @ (second.unit - first.unit)
        return float(self.sizes_of((second.outputs - first.outputs - expected)[None])[0])

    def move_to(self, point: Point) -> None:
        self.point = self.landscape.with_best_nuisance(point)
        self._forget("model", "_kriging")

    def set_jacobian(self, jacobian: Array) -> None:
        self.jacobian = jacobian
        self._forget("model", "_kriging")

    def _forget(self, *cached: str) -> None:
        for name in cached:
            vars(self).pop(name, None)

    def take_known_jacobian(self) -> bool:
        """Take the simulator's own at the present point, or else the guide's. Return whether there is one."""
        known = self.landscape.known_jacobian(self.point.unit)
        if known is None and self.guide is not None:
            known = self.guide.jacobian(self)
        if known is not None:
            self._correct_jacobian(known - self.jacobian)
        return known is not None

    def step(
        self, radius: float | Array, model: Quadratic | None = None, origin: Point | None = None
    ) -> Array:
        """The step that gains most by the model, within `radius` and the bounds."""
        return self._bounded_step(model or self.model, radius, (origin or self.point).unit, 0.0)

    @property
    def curves(self) -> bool:
        """Whether its path has lately foretold the runs better than the Jacobian has."""
        return self.path is not None and self.path.advantage > self.landscape.options.path_advantage

    def curved_step(self) -> tuple[Array, float]:
        """The step to which Gauss-Newton steps on the path's Kriging lead within the trust region, and its gain."""
        landscape, options, origin = self.landscape, self.landscape.options, self.point
        point, best, model, reach = origin, origin, self.model, self.radius
        low, high = origin.unit + self._limits(self.radius, origin.unit)
        # They go on from a loss too, since the next step mostly leads back into the valley.
        for _ in range(options.path_steps):
            step = box_step(
                model.gradient, model.curvature, *np.clip([low, high] - point.unit, -reach, reach)
            )
            if point is best and model.gain(step) < options.path_gain * (1 + best.value - origin.value):
                break
            z = landscape.locate(point.unit + step, point.z)
            outputs, jacobian = self._kriging.predict(landscape.target.unit(z[None])[0])
            if (point := landscape.point(z, outputs)).value == -np.inf:
                break
            best, reach = (point, reach) if point.value > best.value else (best, np.abs(step).max() / 2)
            model = landscape.quadratic(point, jacobian)
        return best.unit - origin.unit, best.value - origin.value

    def add_to_path(self, trial: Point) -> None:
        if self.path is None or trial.value == -np.inf:
            return
        if self.path.places:
            (own,) = self.sizes_of(trial.outputs - [self._kriging.predict(trial.unit)[0]])
            errors = [self.miss(self.point, trial), own]
            self.path.score(*np.clip(errors, self.landscape.options.same_outputs, 1e300))
        self.path.add_run(trial)
        self._forget("_kriging")

    def take_jacobian_of_path(self) -> None:
        self.set_jacobian(self._kriging.predict(self.point.unit)[1])

    @cached_property
    def _kriging(self) -> LocalKriging:
        assert self.path is not None
        return self.path.around(self.point, np.linalg.norm(self.jacobian.T / self.landscape.scale, axis=1))

    def step_along_pin(self, length: float) -> Array:
        """The best step that goes `length` along the pinned direction."""
        # The damping lets the other inputs follow the ridge, but not set off along another one.
        flat = replace(self.model, gradient=0 * self.model.gradient)
        return self._bounded_step(flat.damped(2 / length**2), 1.0, self.point.unit, length)

    def correction(self, trial: Point, length: float) -> Array | None:
        """A step back into the valley from the end of a step of this `length`; None if the two would still lose."""
        model = self.landscape.quadratic(trial, self.jacobian)
        # The damping leaves alone the weak directions, along which the first step went.
        step = self.step(
            length / 2, model.damped(2 * max(self.point.value - trial.value, 1) / length**2), trial
        )
        return step if trial.value + model.gain(step) > self.point.value else None

    def differences(self, unit: Array) -> Array:
        """(d, d) offsets from `unit` for finite differences, one along each principal axis of the model."""
        model = self.model
        stiffness, axes = np.linalg.eigh(model.from_data)
        if not self.jacobian.any():
            axes = np.eye(len(unit))
        # Far from the optimum the outputs' noise counts for more, since the residuals multiply it.
        promised = model.gain(np.linalg.solve(model.curvature, model.gradient))
        with np.errstate(over="ignore"):
            wanted = np.sqrt((1 + 1e-3 * promised) / np.maximum(stiffness, 1e-300))
        offsets = axes.T * np.minimum(wanted, self.landscape.options.longest_difference)[:, None]
        offsets *= np.where(offsets @ (0.5 - unit) < 0, -1, 1)[:, None]
        # Near a corner they all start a little further in, which keeps them independent.
        inner = np.clip(unit, np.maximum(-offsets.min(axis=0), 0), np.minimum(1 - offsets.max(axis=0), 1))
        return offsets + (inner - unit)

    def fit_differences(self, offsets: Array, changes: Array) -> None:
        """Make the least change to the Jacobian that gives these changes of the outputs. Rows of NaN are left out."""
        good = ~np.isnan(changes).any(axis=1)
        misses = changes[good] - offsets[good] @ self.jacobian.T
        if self.path is not None:
            self.path.add_differences(self.point, offsets, changes)
        self._correct_jacobian((np.linalg.pinv(offsets[good], rtol=1e-12) @ misses).T)

    def broyden_update(self, trial: Point, origin: Point | None = None) -> None:
        """Make the Jacobian agree with `trial`. Large entries take most of the change, so zeros stay."""
        origin = origin or self.point
        step = trial.unit - origin.unit
        if trial.value == -np.inf or not step.any():
            return
        miss = trial.outputs - origin.outputs - self.jacobian @ step
        sizes = np.abs(self.jacobian) / (np.abs(self.jacobian).max(axis=1, keepdims=True) + 1e-300)
        shares = (sizes + 1e-3) * step
        self._correct_jacobian((miss / (shares @ step))[:, None] * shares)

    def _correct_jacobian(self, change: Array) -> None:
        self.set_jacobian(self.jacobian + change)

    def _bounded_step(self, model: Quadratic, radius: float | Array, unit: Array, along_pin: float) -> Array:
        gradient, curvature, forced = model.gradient, model.curvature, 0 * unit
        if self.pinned is not None:
            forced, stiff = along_pin * self.pinned, 1e3 * np.trace(curvature)
            gradient = gradient - curvature @ forced
            curvature = curvature + stiff * np.outer(self.pinned, self.pinned)
        return forced + box_step(gradient, curvature, *self._limits(radius, unit + forced))

    def _limits(self, radius: float | Array, unit: Array) -> Array:
        """The (2, d) least and most step from that point."""
        unit, share = np.clip(unit, 1e-9, 1 - 1e-9), self.landscape.options.to_bound
        return np.array([np.maximum(-radius, -share * unit), np.minimum(radius, share * (1 - unit))])


def box_step(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    """Maximise a concave quadratic between `low` and `high`."""
    sizes, axes = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(sizes, 1e-15 * sizes[-1]) / sizes[-1])
    goal = gradient @ axes / roots / sizes[-1]
    if np.all((low <= (step := axes @ (goal / roots))) & (step <= high)):
        return step
    return lsq_linear(
        roots[:, None] * axes.T, goal, (low, np.maximum(high, low + 1e-15)), "bvls", tol=1e-18
    ).x
