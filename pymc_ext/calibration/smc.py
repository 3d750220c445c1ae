"""Sequential Monte Carlo on whole arrays of particles.

`pm.sample_smc` compiles a model for each call, moves one particle at a time, and proposes from
one Gaussian. The rounds need dozens of quick runs on curved and many-peaked densities.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pcksurrogate.domain import Array
from pymc_ext.calibration.mixture import Mixture

# Maps (n, d) points to their (2, n) log-densities at the start and at the end of the path.
Path = Callable[[Array], Array]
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


def anneal(points: Array, path: Path, rng: np.random.Generator, moves: int, last_moves: int | None = None) -> Cloud:
    """Carry draws of the path's start to its end, through start^(1-β) end^β."""
    logs = path(points)
    beta, log_mass, step = 0.0, 0.0, 0.5
    for stage in range(MOST_STAGES):
        with np.errstate(invalid="ignore"):
            gains = np.where(np.isfinite(logs).all(axis=0), logs[1] - logs[0], -np.inf)
        if not np.isfinite(gains).any():
            raise NoMass
        top = gains.max()
        increase = 1 - beta if stage == MOST_STAGES - 1 else _next_increase(gains - top, 1 - beta)
        weights = np.exp(increase * (gains - top))
        log_mass += increase * top + np.log(weights.mean())
        last = increase == 1 - beta
        beta = 1.0 if last else beta + increase
        parents = resample(weights, len(points), rng)
        points, logs = points[parents], logs[:, parents]
        step = _move(points, logs, parents, path, beta, step, (last_moves or moves) if last else moves, rng)
        if last:
            break
    return Cloud(points, logs[1], float(log_mass))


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
    return anneal(start, lambda z: np.array([mixture.shares(z)[1], log_density(z)]), rng, moves, last_moves)


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Sorted indices, by systematic resampling."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (rng.random() + np.arange(count)) * (edges[-1] / count) * (1 - 1e-15), "right")


def effective_share(weights: Array) -> float:
    """The effective number of weighted draws, as a share of their number."""
    return float(weights.sum() ** 2 / np.sum(weights**2) / len(weights))


def _next_increase(gains: Array, most: float) -> float:
    """The step in β that halves the effective number of the particles that can survive at all."""
    gains = np.maximum(gains[np.isfinite(gains)], -1e100)

    def excess(log_increase: float) -> float:
        return effective_share(np.exp(np.exp(log_increase) * gains)) - 0.5

    if excess(np.log(most)) >= 0:
        return most
    return min(float(np.exp(brentq(excess, np.log(1e-3 / -gains.min()), np.log(most), xtol=0.02))), most)


def _move(
    points: Array,
    logs: Array,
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

    def tempered(pair: Array) -> Array:
        return pair[1] if beta == 1 else (1 - beta) * pair[0] + beta * pair[1]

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
        new = path(proposed)
        accepted = -rng.standard_exponential(size) < log_ratio + tempered(new) - tempered(logs)
        points[accepted], logs[:, accepted] = proposed[accepted], new[:, accepted]
        for half, state, arrival in zip(halves, states, arrivals, strict=True):
            state[:] = (np.where(accepted[half], there, here) for here, there in zip(state, arrival, strict=True))
        step = float(np.clip(step * np.exp(2 * (accepted[steps < 1].mean() - 0.4)), 1e-4, 1.0))
        travelled += accepted * steps**2
        # Easy densities stop early, and hard ones get up to three times the moves.
        if move + 1 >= moves / 2 and travelled.mean() > 0.2 * moves:
            break
    return step
