"""Delayed-rejection adaptive Metropolis (Haario, Laine, Mira and Saksman, 2006): numerics only.

`advance` runs compiled against a compiled log-density, or as plain Python against any other.
"""

from typing import Any

import numpy as np
from numba import njit

from pcksurrogate._support import cached_kernel
from pcksurrogate.space import Array
from pymc_ext.samplers.dram.adaptation import Proposal, observe

# The columns of `advance`'s statistics. All but the first are counts over a draw's steps.
LOG_DENSITY, FIRST_ACCEPTED, SECOND_ACCEPTED, EVALUATIONS, NAN_PROPOSALS, STATISTICS = range(6)


@cached_kernel(njit)
def second_stage_log_ratio(
    current: float, first: float, second: float, forward: float, backward: float
) -> float:
    """log of π(y2) q1(y1|y2) (1 - α1(y2, y1)) / (π(x) q1(y1|x) (1 - α1(x, y1))).

    The first three arguments are log π at x, y1 and y2. `forward` and `backward` are the squared
    distances of y1 from x and from y2, in the first proposal's metric.
    """
    if second <= first:
        return -np.inf  # From y2 the move to y1 would have been accepted, so the way back is closed.
    rejections = np.log(-np.expm1(first - second)) - np.log(-np.expm1(first - current))
    return second - current + 0.5 * (forward - backward) + rejections


@cached_kernel(njit)
def distances(first_noise: Array, second_noise: Array) -> tuple[float, float]:
    """`forward` and `backward`, from the standard noises of the two proposals."""
    forward, backward = 0.0, 0.0
    for i in range(len(first_noise)):
        forward += first_noise[i] ** 2
        backward += (first_noise[i] - second_noise[i]) ** 2
    return forward, backward


@cached_kernel(njit)
def step_from(x: Array, factor: Array, scale: float, noise: Array, out: Array) -> None:
    for i in range(len(x)):
        total = 0.0
        for j in range(i + 1):
            total += factor[i, j] * noise[j]
        out[i] = x[i] + scale * total


@cached_kernel(njit)
def advance(
    log_density: Any,
    arguments: Any,
    x: Array,
    current: float,
    proposal: Proposal,
    second_scale: float,
    adaptation: int,
    steps: int,
    rng: np.random.Generator,
    draws: Array,
    statistics: Array,
) -> None:
    """Move x, whose log-density is `current`, by `steps` steps for each row of `draws`.

    NaN counts as a density of zero. A proposal outside the support is rejected, never redrawn.
    """
    size = len(x)
    first_noise, second_noise, candidate = np.empty(size), np.empty(size), np.empty(size)
    factor = proposal.factor
    for draw in range(len(draws)):
        counts = statistics[draw]
        for _ in range(steps):
            # Where the density is zero nothing guides the chain, so it tries all scales.
            reach = 1.0 if current > -np.inf else 10.0 ** rng.uniform(-1.0, 3.0)
            first, accepted = -np.inf, 0
            for stage in range(1, 3 if second_scale > 0 else 2):
                noise, scale = (first_noise, reach) if stage == 1 else (second_noise, second_scale)
                for i in range(size):
                    noise[i] = scale * rng.standard_normal()
                step_from(x, factor, 1.0, noise, candidate)
                value = log_density(candidate, *arguments)[0][0]
                counts[EVALUATIONS] += 1
                if not value < np.inf:
                    counts[NAN_PROPOSALS] += 1
                    value = -np.inf
                if value == -np.inf:
                    continue
                if stage == 1 or current == -np.inf:
                    first, log_ratio = value, value - current
                else:
                    forward, backward = distances(first_noise, second_noise)
                    log_ratio = second_stage_log_ratio(current, first, value, forward, backward)
                if log_ratio >= 0 or -rng.standard_exponential() < log_ratio:
                    for i in range(size):
                        x[i] = candidate[i]
                    current, accepted = value, stage
                    counts[FIRST_ACCEPTED if stage == 1 else SECOND_ACCEPTED] += 1
                    break
            if adaptation and current > -np.inf:
                observe(proposal, x, accepted, adaptation)
        for i in range(size):
            draws[draw, i] = x[i]
        counts[LOG_DENSITY] = current
