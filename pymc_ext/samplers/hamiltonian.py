"""Hamiltonian Monte Carlo with trajectories of random length, its preconditioner, and SMC that moves by it.

A calibration with hundreds of unknowns needs dozens of short runs, on a density that changes between them and may have
no mass at first. PyMC's NUTS then makes the draws that are returned.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.samplers.smc import MOST_STAGES, NoMass, next_beta, resample

# A point gives its log-density and that one's gradient.
Density = Callable[[Array], tuple[float, Array]]
# A trajectory is up to this long, in sds, and has at most this many steps. It is given up at this error in energy.
LONGEST, MOST_STEPS, DIVERGENT = 3.0, 32, 1000.0
ACCEPTANCE = 0.8
# A direction is rescaled if its variance is off by this factor. The ridge steadies the estimate from few draws.
STRETCH, RIDGE = 2.0, 1e-4


class State(NamedTuple):
    point: Array
    value: float
    gradient: Array


@dataclass(frozen=True)
class Preconditioner:
    """The map ``centre + scales * (v + basis @ (stretches * (v @ basis)))`` from about a standard normal v."""

    centre: Array
    scales: Array
    basis: Array  # (size, k), with orthonormal columns
    stretches: Array  # (k,)

    @classmethod
    def diagonal(cls, centre: Array, scales: Array) -> Preconditioner:
        return cls(centre, scales, np.eye(len(centre), 1), np.zeros(1))

    @classmethod
    def fit(cls, points: Array, gradients: Array) -> Preconditioner:
        """Minimise the Fisher divergence, as nutpie does.

        The covariance is the geometric mean of that of the points and of the inverse of that of the gradients. For a
        Gaussian that is exact within the span of the points, whether or not they are a sample of it.
        """
        centre, spreads = points.mean(axis=0), points.std(axis=0)
        # Where the density is linear, as far out in a tail, the points alone must serve.
        scales = np.sqrt(spreads / np.maximum(gradients.std(axis=0), 0.01 / spreads))
        x, g = (points - centre) / scales, (gradients - gradients.mean(axis=0)) * scales
        span = np.linalg.qr(np.vstack([x, g]).T)[0]
        of_x, of_g = (part.T @ part / len(x) + RIDGE * np.eye(span.shape[1]) for part in (x @ span, g @ span))
        root, inverse_root = _power(of_g, 0.5), _power(of_g, -0.5)
        variances, axes = np.linalg.eigh(inverse_root @ _power(root @ of_x @ root, 0.5) @ inverse_root)
        if not (kept := (variances > 0) & ((variances > STRETCH) | (variances < 1 / STRETCH))).any():
            return cls.diagonal(centre, scales)
        return cls(centre, scales, np.ascontiguousarray(span @ axes[:, kept]), np.sqrt(variances[kept]) - 1)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum() + np.log1p(self.stretches).sum())

    def from_standard(self, v: Array) -> Array:
        return self.centre + self.scales * (v + (self.stretches * (v @ self.basis)) @ self.basis.T)

    def to_standard(self, points: Array) -> Array:
        v = (points - self.centre) / self.scales
        return v - (self.stretches / (1 + self.stretches) * (v @ self.basis)) @ self.basis.T


def _power(matrix: Array, exponent: float) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(sizes, RIDGE**2) ** exponent @ axes.T


def first_step(size: int) -> float:
    """About the step that suits a standard normal density."""
    return size**-0.25


def move(density: Density, state: State, step: float, rng: np.random.Generator) -> tuple[State, float]:
    """One trajectory of the leapfrog method. Return the next state, and the chance that it was accepted with."""
    count = rng.integers(min(int(LONGEST / step), MOST_STEPS - 1) + 1) + 1
    (point, value, gradient), momentum = state, rng.standard_normal(len(state.point))
    energy, step = momentum @ momentum / 2 - value, step * rng.uniform(0.8, 1.2)
    for _ in range(count):
        momentum = momentum + step / 2 * gradient
        point = point + step * momentum
        value, gradient = density(point)
        momentum = momentum + step / 2 * gradient
        if not -np.inf < (error := momentum @ momentum / 2 - value - energy) < DIVERGENT:
            return state, 0.0
    chance = float(np.exp(-np.maximum(error, 0)))
    return (State(point, value, gradient) if rng.random() < chance else state), chance


def run_chain(
    density: Density, start: Array, count: int, step: float, rng: np.random.Generator
) -> tuple[list[State], float]:
    """`count` states, and the step at the end. The step keeps adapting, so they are only about a sample."""
    states = [State(start, *density(start))]
    with np.errstate(all="ignore"):
        for i in range(count):
            state, chance = move(density, states[-1], step, rng)
            step = min(step * np.exp((chance - ACCEPTANCE) * max(2 - i / 10, 0.3)), LONGEST / 2)
            states.append(state)
    return states[1:], float(step)


def anneal_from_normal(
    density: Density, size: int, count: int, moves: int, step: float, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """SMC from a standard normal density, with this many particles.

    Return their (moves, count, size) places in the last moves, their log-densities there, and the log mass.
    """

    def normal(point: Array) -> float:
        return float(-(point @ point + size * np.log(2 * np.pi)) / 2)

    def tempered(point: Array) -> tuple[float, Array]:
        value, gradient = density(point)
        return beta * value + (1 - beta) * normal(point), beta * gradient - (1 - beta) * point

    def moved(states: list[State]) -> list[State]:
        nonlocal step
        pairs = [move(tempered, state, step, rng) for state in states]
        step *= np.exp(np.mean([chance for _, chance in pairs]) - ACCEPTANCE)
        return [state for state, _ in pairs]

    points, beta, log_mass = rng.standard_normal((count, size)), 0.0, 0.0
    with np.errstate(all="ignore"):
        for stage in range(MOST_STAGES):
            gaps = np.array([density(point)[0] - normal(point) for point in points])
            if not len(alive := np.flatnonzero(np.isfinite(gaps))):
                raise NoMass
            gaps = gaps[alive]
            before, beta = beta, 1.0 if stage == MOST_STAGES - 1 else next_beta(gaps, beta)
            weights = np.exp((beta - before) * (gaps - gaps.max()))
            log_mass += (beta - before) * gaps.max() + np.log(weights.sum() / count)
            parents = points[alive[resample(weights, count, rng.random())]]
            states = moved(moved([State(point, *tempered(point)) for point in parents]))
            points = np.array([state.point for state in states])
            if beta == 1:
                break
        # A Gaussian start leaves the particles short of any long tail at first.
        kept = [states := moved(states) for _ in range(moves // 4 + moves)][moves // 4 :]
    places, values = ([[state[i] for state in row] for row in kept] for i in (0, 1))
    return np.array(places), np.array(values), float(log_mass)
