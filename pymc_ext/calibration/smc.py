"""Sequential Monte Carlo on whole arrays of particles.

`pm.sample_smc` compiles a model for each call, moves one particle at a time, and proposes from
one Gaussian. The rounds need dozens of quick runs on curved and many-peaked densities.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pcksurrogate.domain import Array
from pymc_ext.calibration.mixture import Mixture

JUMP_SHARE = 0.35
MOST_STAGES = 200


class NoMass(RuntimeError):
    """The density is zero at every particle."""


@dataclass(frozen=True)
class Cloud:
    """Equally weighted particles, their final log-densities, and the log ratio of the two ends' masses."""

    points: Array
    log_density: Array
    log_mass: float


def geometric(logs: Array, beta: float) -> Array:
    """start^(1-β) end^β, for the (2, n) log-densities of the start and the end."""
    return logs[0] if beta == 0 else logs[1] if beta == 1 else (1 - beta) * logs[0] + beta * logs[1]


class Path(NamedTuple):
    """Densities for β from 0 to 1. `terms` maps (n, d) points to the costly (k, n) parts that they share."""

    terms: Callable[[Array], Array]
    log_density: Callable[[Array, float], Array] = geometric


def anneal(
    points: Array, path: Path, rng: np.random.Generator, moves: int, last_moves: int | None = None
) -> Cloud:
    """Carry draws of the path's start to its end."""
    terms = path.terms(points)
    beta, log_mass, step = 0.0, 0.0, 0.5
    for stage in range(MOST_STAGES):
        before = path.log_density(terms, beta)
        alive = np.flatnonzero(np.isfinite(before) & np.isfinite(path.log_density(terms, 1.0)))
        if not len(alive):
            raise NoMass
        beta = 1.0 if stage == MOST_STAGES - 1 else _next_beta(path, terms[:, alive], beta)
        gains = path.log_density(terms[:, alive], beta) - before[alive]
        weights = np.exp(gains - gains.max())
        log_mass += gains.max() + np.log(weights.sum() / len(points))
        parents = alive[resample(weights, len(points), rng)]
        points, terms = points[parents], terms[:, parents]
        step = _move(
            points, terms, parents, path, beta, step, (last_moves or moves) if beta == 1 else moves, rng
        )
        if beta == 1:
            break
    return Cloud(points, path.log_density(terms, 1.0), float(log_mass))


def anneal_from(
    mixture: Mixture,
    log_density: Callable[[Array], Array],
    count: int,
    rng: np.random.Generator,
    moves: int,
    last_moves: int | None = None,
) -> Cloud:
    """Sample a density from a mixture that covers it. The cloud's `log_mass` is then the density's own."""
    start = mixture.draw(count, rng)
    return anneal(
        start, Path(lambda z: np.array([mixture.shares(z)[1], log_density(z)])), rng, moves, last_moves
    )


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Sorted indices, by systematic resampling."""
    edges = np.cumsum(weights)
    return np.searchsorted(
        edges, (rng.random() + np.arange(count)) * (edges[-1] / count) * (1 - 1e-15), "right"
    )


def effective_share(weights: Array) -> float:
    """The effective number of weighted draws, as a share of their number."""
    return float(weights.sum() ** 2 / np.sum(weights**2) / len(weights))


def _next_beta(path: Path, terms: Array, beta: float) -> float:
    """The β that halves the effective number of these particles."""
    before = path.log_density(terms, beta)

    def excess(log_beta: float) -> float:
        gains = path.log_density(terms, np.exp(log_beta)) - before
        return effective_share(np.exp(gains - gains.max())) - 0.5

    lowest = np.log(max(beta * 1.001, 1e-40))
    if lowest >= 0 or excess(0.0) >= 0:
        return 1.0
    return float(np.exp(lowest if excess(lowest) <= 0 else brentq(excess, lowest, 0.0, xtol=0.005)))


def _move(
    points: Array,
    terms: Array,
    parents: Array,
    path: Path,
    beta: float,
    step: float,
    moves: int,
    rng: np.random.Generator,
) -> float:
    """Move the particles in place, and return the adapted step size."""
    size, dimension = points.shape
    # A mixture fitted to the particles that it moves would bias the evidence, so each half of the
    # families gets the other half's.
    odd = np.cumsum(np.append(0, np.diff(parents) > 0)) % 2 == 1
    halves = [np.flatnonzero(odd), np.flatnonzero(~odd)]
    if len(np.unique(parents)) < 4 * dimension + 8:
        # Too few survivors to show a shape: borrow a little of the unit scale until they spread.
        halves = [np.arange(size)]
        mixtures = [Mixture.fit(points + 0.1 * step * rng.standard_normal(points.shape), rng, 1)]
    else:
        mixtures = [Mixture.fit(points[half], rng) for half in halves[::-1]]

    states = [list(mixture.shares(points[half])) for mixture, half in zip(mixtures, halves, strict=True)]
    travelled = np.zeros(size)
    for move in range(3 * moves):
        steps = np.minimum(step * np.exp(0.5 * rng.standard_normal(size)), 0.99)
        steps[rng.random(size) < JUMP_SHARE] = 1.0
        proposed, log_ratio, arrivals = np.empty_like(points), np.empty(size), []
        for mixture, half, (shares, log_here) in zip(mixtures, halves, states, strict=True):
            proposed[half] = mixture.propose(points[half], shares, steps[half], rng)
            arrivals.append(mixture.shares(proposed[half]))
            log_ratio[half] = log_here - arrivals[-1][1]
        new = path.terms(proposed)
        log_ratio += path.log_density(new, beta) - path.log_density(terms, beta)
        accepted = -rng.standard_exponential(size) < log_ratio
        points[accepted], terms[:, accepted] = proposed[accepted], new[:, accepted]
        for half, state, arrival in zip(halves, states, arrivals, strict=True):
            state[:] = (
                np.where(accepted[half], there, here) for here, there in zip(state, arrival, strict=True)
            )
        step = float(np.clip(step * np.exp(2 * (accepted[steps < 1].mean() - 0.4)), 1e-4, 1.0))
        travelled += accepted * steps**2
        # Easy densities stop early, and hard ones get up to three times the moves.
        if move + 1 >= moves / 2 and travelled.mean() > 0.2 * moves:
            break
    return step
