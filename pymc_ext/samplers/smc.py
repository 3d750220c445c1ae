"""Sequential Monte Carlo on whole arrays of particles.

`pm.sample_smc` compiles a model for each call, moves one particle at a time, and proposes from
one Gaussian. The rounds need dozens of quick runs on curved and many-peaked densities.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pcksurrogate.space import Array
from pymc_ext.samplers.mixture import Mixture

# The share of moves that are fresh draws from the mixture, which cross between modes.
JUMP_SHARE = 0.35
# A density that is still out of reach after this many stages gets one last, long one.
MOST_STAGES = 200


class NoMass(RuntimeError):
    """The density is zero at every particle."""


@dataclass(frozen=True)
class Cloud:
    """Equally weighted particles, their log-densities, the density's log mass, and a mixture that fits them."""

    points: Array
    log_density: Array
    log_mass: float
    mixture: Mixture


def anneal_from(
    start: Mixture,
    log_density: Callable[[Array], Array],
    count: int,
    rng: np.random.Generator,
    moves: int,
    last_moves: int | None = None,
) -> Cloud:
    """Sample a density from a mixture that covers it, through the densities start^(1-β) density^β."""

    def both(points: Array) -> Array:
        return np.array([start.shares(points)[1], log_density(points)])

    points = start.draw(count, rng)
    logs, mover = both(points), _Mover(both, start, rng)
    beta, log_mass = 0.0, 0.0
    for stage in range(MOST_STAGES):
        if not len(alive := np.flatnonzero(logs[1] > -np.inf)):
            raise NoMass
        gaps = logs[1, alive] - logs[0, alive]
        before, beta = beta, 1.0 if stage == MOST_STAGES - 1 else next_beta(gaps, beta)
        weights = np.exp((beta - before) * (gaps - gaps.max()))
        log_mass += (beta - before) * gaps.max() + np.log(weights.sum() / count)
        parents = alive[resample(weights, count, rng.random())]
        points, logs = points[parents], logs[:, parents]
        mover.move(points, logs, parents, beta, (last_moves or moves) if beta == 1 else moves)
        if beta == 1:
            break
    return Cloud(points, logs[1], float(log_mass), mover.mixtures[0])


def resample(weights: Array, count: int, offset: float) -> Array:
    """Sorted indices, by systematic resampling. The `offset` is a uniform random number."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (offset + np.arange(count)) * (edges[-1] / count) * (1 - 1e-15), "right")


def effective_share(weights: Array) -> float:
    """The effective number of weighted draws, as a share of their number."""
    return float(weights.sum() ** 2 / np.sum(weights**2) / len(weights))


def next_beta(gaps: Array, beta: float) -> float:
    """The β that halves the effective number of particles, whose two log-densities differ by these `gaps`."""

    def excess(log_beta: float) -> float:
        return effective_share(np.exp((np.exp(log_beta) - beta) * (gaps - gaps.max()))) - 0.5

    lowest = np.log(max(beta * 1.001, 1e-40))
    if lowest >= 0 or excess(0.0) >= 0:
        return 1.0
    return float(np.exp(lowest if excess(lowest) <= 0 else brentq(excess, lowest, 0.0, xtol=0.005)))


class _Mover:
    """Metropolis moves, whose mixtures and step size carry over from stage to stage."""

    def __init__(self, both: Callable[[Array], Array], start: Mixture, rng: np.random.Generator) -> None:
        self._both, self._rng, self._step, self.mixtures = both, rng, 0.5, [start, start]

    def move(self, points: Array, logs: Array, parents: Array, beta: float, moves: int) -> None:
        """Move the particles, and update their `logs`, in place."""
        (size, dimension), rng, step = points.shape, self._rng, self._step
        # A mixture fitted to the particles that it moves would bias the evidence, so each half of the
        # families gets the other half's.
        odd = np.cumsum(np.append(0, np.diff(parents) > 0)) % 2 == 1
        halves = [np.flatnonzero(odd), np.flatnonzero(~odd)]
        if len(np.unique(parents)) < 4 * dimension + 8:
            # Too few survivors to show a shape: the last mixture serves until they spread.
            halves, mixtures = [np.arange(size)], self.mixtures[:1]
        else:
            pairs = zip(halves[::-1], self.mixtures, strict=True)
            mixtures = self.mixtures = [Mixture.fit(points[half], rng, start=last) for half, last in pairs]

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
            new = self._both(proposed)
            log_ratio += (1 - beta) * (new[0] - logs[0]) + beta * (new[1] - logs[1])
            accepted = -rng.standard_exponential(size) < log_ratio
            points[accepted], logs[:, accepted] = proposed[accepted], new[:, accepted]
            for half, state, arrival in zip(halves, states, arrivals, strict=True):
                state[:] = (
                    np.where(accepted[half], there, here) for here, there in zip(state, arrival, strict=True)
                )
            step = float(np.clip(step * np.exp(2 * (accepted[steps < 1].mean() - 0.4)), 1e-4, 1.0))
            travelled += accepted * steps**2
            # Easy densities stop early, and hard ones get up to three times the moves.
            if move + 1 >= moves / 2 and travelled.mean() > 0.2 * moves:
                break
        self._step = step
