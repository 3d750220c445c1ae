"""The log posterior as a function of the unit cube, and its Gauss-Newton model, for any PyMC model.

Least squares needs the residuals and their weights. A general likelihood gives the same through its
gradient and curvature in the outputs. Differences of the compiled density find those without a run.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from pcksurrogate.space import Array, Symmetry
from pymc_ext.calibration.coarse import CoarseModel
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.posterior.coordinates import Coordinates
from pymc_ext.calibration.posterior.target import Target
from pymc_ext.calibration.table import Table

# The step of finite differences in the model's variables, in prior sds. The density has no noise.
DIFFERENCE = 1e-3
# The cross terms of a curvature are left out if their sum is below this share of its least diagonal term.
NO_CROSS_TERMS = 0.01
# Along a direction in which the prior's draws have this many times the variance of independent ones, it is correlated.
CORRELATED = 1.5
# A Newton step is tried at these multiples of its length, all in one call.
LINE_SEARCH = 2.0 ** np.arange(2, -10, -1)
# Newton's method on a compiled function is cheap, so it may take this many steps.
NEWTON_STEPS = 30
# So many of the best runs are tried, since a test of a symmetry may fit as well, and yet lie outside the prior.
BEST_RUNS = 12
# A symmetry of the model is tested at this many draws of the prior.
SYMMETRY_DRAWS = 50
# Changes of the outputs, in noise sds, among which one is sought that bends the likelihood by a nat.
OUTPUT_STEPS = 8.0 ** np.arange(-3, 9)


def depth(dimension: int) -> float:
    """The nats below its peak beyond which a Gaussian has next to none of its mass."""
    return dimension / 2 + 3 * np.sqrt(dimension / 2) + 9


def bulk(dimension: int) -> float:
    """The nats below its peak within which a Gaussian has over 99% of its mass."""
    return dimension / 2 + 2.5 * np.sqrt(dimension / 2) + 2


@dataclass(frozen=True, eq=False)
class Point:
    """A run: the model's variables z, its place in the unit cube, its outputs and its log posterior."""

    z: Array
    unit: Array
    outputs: Array
    value: float


@dataclass(frozen=True)
class Quadratic:
    """The gain ``gradient @ step - step @ curvature @ step / 2``; `from_data` is the likelihood's curvature."""

    gradient: Array
    curvature: Array
    from_data: Array

    def gain(self, step: Array) -> float:
        return float(self.gradient @ step - 0.5 * step @ self.curvature @ step)

    @property
    def effects(self) -> Array:
        """How far each input would move the outputs over its whole range at these slopes, in σ over all of them."""
        return np.sqrt(np.abs(np.diag(self.from_data)))

    def flat_axes(self, most: float) -> Array:
        """As columns, the directions in which the curvature is below this."""
        curvatures, axes = np.linalg.eigh(self.curvature)
        return axes[:, curvatures < most]

    def damped(self, damping: float) -> Quadratic:
        """With this added to the curvature's diagonal, as in the Levenberg-Marquardt method."""
        return replace(self, curvature=self.curvature + damping * np.eye(len(self.gradient)))


@dataclass(frozen=True, eq=False)
class Linearization:
    """A run with its (m, d) Jacobian, its Gauss-Newton model, and the covariance of z that those imply."""

    point: Point
    jacobian: Array
    model: Quadratic
    covariance: Array

    def distance(self, other: Linearization) -> float:
        return float(np.linalg.norm(self.point.unit - other.point.unit))

    @cached_property
    def log_mass(self) -> float:
        """Laplace's estimate of the posterior's mass around here, up to a constant."""
        return self.point.value + 0.5 * float(np.linalg.slogdet(self.covariance)[1])


class Landscape:
    """Translates between the unit cube, where the simulator is run, and the model's variables.

    Variables that leave the simulator's inputs alone, such as an unknown σ, are *nuisance*
    variables. `with_best_nuisance` optimises them, which costs no run. `scale` is about each output's σ,
    once the search has set it. `known_jacobian` gives the simulator's own at a run, if it has one. There may
    be a `coarse` model.
    """

    def __init__(self, target: Target, prior: Array, options: Options) -> None:
        self.options = options
        self.target, self.prior, self.prior_units = target, prior, target.unit(prior)
        self.coordinates = Coordinates(target, np.median(prior, axis=0))
        self._widths = prior.std(axis=0) + 1e-300
        self._correlation = np.atleast_2d(np.cov((prior / self._widths).T))
        self.varies = np.ptp(self.prior_units, axis=0) > 0
        self.scale = np.ones(target.outputs)
        self.known_jacobian: Callable[[Array], Array | None] = lambda _: None
        self.coarse: CoarseModel | None = None
        self._tangents = lru_cache(128)(self._find_tangents)

    @property
    def has_useful_coarse_model(self) -> bool:
        return self.coarse is not None and self.coarse.is_useful

    def values(self, z: Array, outputs: Array) -> Array:
        """The log posterior that these outputs would give at z; the arguments broadcast by rows."""
        unit = self.target.unit(np.atleast_2d(z))[:, self.varies]
        with np.errstate(invalid="ignore", divide="ignore"):
            barrier = self.options.barrier * np.log(4 * unit * (1 - unit)).sum(axis=1)
        return self.target.terms(z, outputs).sum(axis=0) + np.where(barrier < np.inf, barrier, -np.inf)

    def point(self, z: Array, outputs: Array) -> Point:
        """A failed run has NaN outputs, and so the value -inf."""
        value = self.values(z, outputs)[0] if np.isfinite(outputs).all() else -np.inf
        return Point(z, self.target.unit(z[None])[0], outputs, float(value))

    def point_at(self, unit: Array, outputs: Array, z: Array | None = None) -> Point:
        """A run that was made at `unit`, with variables near z. If the model cannot lead there, its value is -inf."""
        point = self.point(self.locate(unit, z), outputs)
        is_reached = np.abs(point.unit - unit).max() < 1e-6
        return replace(point, unit=unit, value=point.value if is_reached else -np.inf)

    def locate(self, unit: Array, z: Array | None = None) -> Array:
        """The variables that lead nearest to `unit`, by Newton's method from z."""
        if z is None:
            z = self.prior[np.argmin(np.sum((self.prior_units - unit) ** 2, axis=1))]
        miss = unit - self.target.unit(z[None])[0]
        for _ in range(NEWTON_STEPS):
            if np.abs(miss).max() < 1e-10:
                break
            step = self.tangents(z)[0] @ miss
            trials = z + LINE_SEARCH[2:, None] * step
            # Under uniform priors the same step in the sampling coordinates is exact.
            moved = self.coordinates.from_z(z[None]) + self.coordinates.slopes(z) * step
            trials = np.vstack([trials, self.coordinates.to_z(moved[self.coordinates.inside(moved)])])
            misses = np.fmax(np.fmin(unit - self.target.unit(trials), 1e9), -1e9)
            best = np.argmin(np.sum(misses**2, axis=1))
            if not misses[best] @ misses[best] < 0.999 * miss @ miss:
                break
            z, miss = trials[best], misses[best]
        return z

    def allows(self, unit: Array) -> Array:
        """Mark the points that no constraint in the prior rules out."""
        if not self.target.constrained:
            return np.ones(len(unit), bool)
        return self.target.log_prior(np.array([self.locate(row) for row in unit])) > -np.inf

    def has_symmetry(self, symmetry: Symmetry, point: Point) -> bool:
        """Whether the model has this symmetry of the simulator, and it is a plain one of the sampling coordinates."""
        coordinates, z = self.coordinates, self.prior[:SYMMETRY_DRAWS]
        if (affine := coordinates.affine(symmetry)) is None:
            return False
        if not coordinates.inside(points := coordinates.from_z(z) @ affine[0] + affine[1]).all():
            return False
        images = coordinates.to_z(points)
        before, after = (self.target.terms(rows, point.outputs) for rows in (z, images))
        return np.allclose(self.target.unit(images), symmetry(self.target.unit(z))) and np.allclose(
            before, after
        )

    def best_point(self, z: Array, outputs: Array) -> Point:
        """The run with these outputs, with the nuisance variables at their best."""
        return self.with_best_nuisance(self.point(z, outputs))

    def best_run(self, table: Table, z: Array | None = None) -> Point | None:
        """The run whose outputs fit best, by the nuisance variables of z; None if no run has a likelihood."""
        fits = self.target.terms(self.prior[0] if z is None else z, table.outputs[~table.failed])[1]
        best = np.argsort(-fits, kind="stable")[: min(np.sum(fits > -np.inf), BEST_RUNS)]
        for row in np.flatnonzero(~table.failed)[best]:
            point = self.best_point(self.locate(table.unit[row]), table.outputs[row])
            if point.value > -np.inf and np.abs(point.unit - table.unit[row]).max() < 1e-3:
                return point
        return None

    def with_best_nuisance(self, point: Point) -> Point:
        """The same run, with the nuisance variables at their best."""
        for _ in range(NEWTON_STEPS):
            steps = DIFFERENCE * self.tangents(point.z)[1].T
            if not len(steps) or point.value == -np.inf:
                break
            gradient, curvature = self._differences(point, steps)
            newton = np.linalg.solve(curvature, gradient)
            # No further than a prior sd at first, since a logarithm's curvature vanishes far from its peak.
            trials = point.z + LINE_SEARCH[:, None] * (
                newton / max(DIFFERENCE * np.abs(newton).max(), 1) @ steps
            )
            best = trials[np.argmax(self.values(trials, point.outputs))]
            moved = self.point(self.locate(point.unit, best), point.outputs)
            gain = moved.value - point.value
            if gain > 0 and np.allclose(moved.unit, point.unit, rtol=0, atol=1e-9):
                point = replace(moved, unit=point.unit)
            if not gain > 0.01:
                break
        return point

    def quadratic(self, point: Point, jacobian: Array) -> Quadratic:
        """The Gauss-Newton model at `point`, for the (m, d) derivatives of the outputs by the unit cube."""
        gradient, from_data = self._through_outputs(point, jacobian)
        inverse, _, unreachable = self.tangents(point.z)
        lengths = np.linalg.norm(inverse / self._widths[:, None], axis=0) / DIFFERENCE
        slopes, bends = self._differences(point, (inverse / np.maximum(lengths, 1e-300)).T)
        curvature = from_data + bends * np.outer(lengths, lengths)
        # The floor is a flat prior's precision. A model may also tie inputs together, which no step may undo.
        curvature += np.eye(len(lengths)) * (1 + 1e-13 * np.trace(curvature))
        curvature += 1e3 * np.trace(curvature) * unreachable @ unreachable.T
        return Quadratic(gradient + slopes * lengths, curvature, from_data)

    def linearize(self, point: Point, jacobian: Array, model: Quadratic | None = None) -> Linearization:
        """It saves time to pass their `model`, if that is known."""
        model, (inverse, nuisance, _) = model or self.quadratic(point, jacobian), self.tangents(point.z)
        steps = DIFFERENCE * nuisance.T
        covariance = inverse @ np.linalg.solve(model.curvature, inverse.T)
        if len(steps):
            covariance += steps.T @ np.linalg.solve(self._differences(point, steps)[1], steps)
        # Nothing is wider than the prior, however flat it is at this point.
        sizes, axes = np.linalg.eigh(covariance / np.outer(self._widths, self._widths))
        widest = np.sum(axes * (self._correlation @ axes), axis=0)
        widest = np.where(widest > CORRELATED, widest, 1.0)
        root = axes * np.sqrt(np.clip(sizes, 1e-14 * sizes[-1], widest)) * self._widths[:, None]
        return Linearization(point, jacobian, model, root @ root.T)

    def noise_scale(self, point: Point) -> Array:
        """Each output's σ at this point, or what stands for it in any other likelihood."""
        most = 1e3 * np.full(len(self.scale), max(self.scale.max(), np.abs(point.outputs).max()))
        # An output that has been all but zero so far says nothing about its noise.
        guess = np.maximum(self.scale, 1e-6 * self.scale.max())
        return self.target.noise_scale(point.z, point.outputs, guess, most)

    def residuals(self, point: Point) -> Array:
        """The likelihood's slope by each output, times its σ: the scaled residuals, if errors are Gaussian."""
        ahead, behind = self.target.nudged(point.z, point.outputs, 0.01 * self.noise_scale(point))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((ahead - behind) / 0.02, posinf=0, neginf=0)

    def falls(self, point: Point, outputs: Array) -> Array:
        """By how much the log-likelihood of (n, m) outputs lies below the point's own."""
        return self.target.terms(point.z, point.outputs)[1] - self.target.terms(point.z, outputs)[1]

    def unit_covariance(self, top: Linearization) -> Array:
        """Laplace's, in the unit cube. Directions that the data leave free are as wide as a uniform prior."""
        return np.linalg.inv(top.model.damped(self.options.prior_curvature).curvature)

    def separations(self, point: Point, outputs: Array) -> Array:
        """How far (n, m) outputs lie from the point's, in nats: half the summed squares, in units of σ."""
        values = self.target.terms(point.z, np.vstack([point.outputs, outputs, 2 * point.outputs - outputs]))[
            1
        ]
        return np.abs(values[0] - values[1:].reshape(2, -1).mean(axis=0))

    def linearization_error(self, linear: Linearization, point: Point) -> float:
        """How far the point's outputs lie from what that Jacobian predicts, in nats."""
        expected = linear.jacobian @ (point.unit - linear.point.unit)
        return float(self.separations(linear.point, point.outputs - expected)[0])

    def tangents(self, z: Array) -> tuple[Array, Array, Array]:
        """As columns: the change of z for each input, those that move no input, and moves that z cannot make."""
        return self._tangents(z.tobytes())

    def _find_tangents(self, key: bytes) -> tuple[Array, Array, Array]:
        z, steps = np.frombuffer(key), np.diag(1e-5 * self._widths)
        ahead, behind = np.split(self.target.unit(np.vstack([z + steps, z - steps])), 2)
        left, sizes, right = np.linalg.svd(np.nan_to_num((ahead - behind).T / 2e-5, posinf=0, neginf=0))
        rank = int(np.sum(sizes > 1e-9))
        right = right.T * self._widths[:, None]
        return right[:, :rank] / sizes[:rank] @ left[:, :rank].T, right[:, rank:], left[:, rank:]

    def _differences(self, point: Point, steps: Array) -> tuple[Array, Array]:
        """The gradient and the curvature along these steps of z, at fixed outputs, by finite differences.

        Each term of the log posterior is differenced apart, to avoid cancellation.
        """

        def change(moves: Array) -> Array:
            z = point.z + moves
            terms, unit = self.target.terms(z, point.outputs), self.target.unit(z)[:, self.varies]
            barrier = self.options.barrier * np.log(unit * (1 - unit)).sum(axis=1)
            return (terms - terms[:, :1]).sum(axis=0) + barrier - barrier[0]

        return _gradient_and_curvature(change, steps)[:2]

    def _through_outputs(self, point: Point, jacobian: Array) -> tuple[Array, Array]:
        """The likelihood's gradient and curvature within the span of the Jacobian, carried to the inputs.

        Each step is long enough to bend the likelihood downwards. For Gaussian errors any length is
        exact, and for heavy tails this gives the weights of iteratively reweighted least squares.
        """
        directions, sizes, right = np.linalg.svd(jacobian / self.scale[:, None], full_matrices=False)
        directions = directions.T * self.scale

        def change(moves: Array) -> Array:
            values = self.target.terms(point.z, point.outputs + moves)[1]
            return values - values[0]

        # A step of one σ bends a Gaussian likelihood by one nat, and then no other need be tried.
        lengths: Array = np.ones(len(sizes))
        least = 0.5 + 1e-8 * abs(point.value)
        gradient, curvature, bends = _gradient_and_curvature(change, directions)
        if not np.all((least < bends) & (bends < 8)):
            moves = (OUTPUT_STEPS[:, None, None] * directions).reshape(-1, len(self.scale))
            with np.errstate(invalid="ignore"):
                values = change(np.concatenate([0 * moves[:1], moves, -moves]))[1:]
            bends = -values.reshape(2, len(OUTPUT_STEPS), -1).sum(axis=0)
            # The first step that bends enough, or else the last before the likelihood's support ends.
            enough = np.vstack([bends[:-1] > least, np.ones(len(sizes), bool)])
            enough[:-1] |= np.isinf(bends[1:])
            lengths = OUTPUT_STEPS[np.argmax(enough, axis=0)]
            gradient, curvature, _ = _gradient_and_curvature(change, lengths[:, None] * directions)
        chain = (sizes / lengths)[:, None] * right
        return gradient @ chain, chain.T @ curvature @ chain


def _gradient_and_curvature(change: Callable[[Array], Array], steps: Array) -> tuple[Array, Array, Array]:
    """Central differences along the rows of `steps`, in units of those. `change` is from the first row that it gets.

    They give the gradient, the curvature made positive, and its diagonal as it was.
    Independent priors and Gaussian errors have no cross terms. Two moves along all steps at once show that, and
    save differencing each pair.
    """
    count, zero = len(steps), 0 * steps[:1]
    is_ahead = np.arange(count) % [[1], [2]] == 0
    with np.errstate(invalid="ignore", divide="ignore"):
        values = change(np.concatenate([zero, steps, -steps, (2 * is_ahead - 1) @ steps]))
        ahead, behind = values[1:-2].reshape(2, count)
        gradient, bends = (ahead - behind) / 2, -(ahead + behind)
        crossed = values[-2:] - np.where(is_ahead, ahead, behind).sum(axis=1)
        if np.abs(crossed).max() < NO_CROSS_TERMS * np.abs(bends).min():
            return gradient, np.diag(np.abs(bends)), bends
        first, second = np.triu_indices(count, 1)
        upper: Array = np.diag(bends)
        both = change(np.concatenate([zero, steps[first] + steps[second]]))[1:]
        upper[first, second] = ahead[first] + ahead[second] - both
        slopes, upper = (np.where(np.isfinite(part), part, 0.0) for part in (gradient, upper))
    sizes, axes = np.linalg.eigh(upper, UPLO="U")
    return slopes, axes * (np.abs(sizes) + 1e-12 * np.abs(sizes).max() + 1e-300) @ axes.T, bends
