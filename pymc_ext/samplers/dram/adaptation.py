"""DRAM's proposal: its first scales, and its adaptation to s_d (cov + ε), with s_d = 2.4²/d.

The covariance is updated recursively. Two estimates run side by side, and the older is dropped
each time the chain's length doubles, so that the walk in from a poor start is forgotten.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import njit

from pcksurrogate._support import cached_kernel
from pcksurrogate.space import Array

# How a chain adapts: not at all, by its covariance, or by that and a scale that frees a stuck chain.
FROZEN, COVARIANCE, COVARIANCE_AND_SCALE = range(3)
# The entries of `Proposal.counters`.
STEPS, WAIT, NEXT_SWAP, LOG_SCALE, RECENT_FIRST, RECENT_ANY, MOVES, COUNTERS = range(8)
REFRESH_EVERY = 20
# Relative to each variance, so that it is harmless when scales differ by many decades.
EPSILON = 1e-10


class Proposal(NamedTuple):
    """The arrays that adaptation changes in place. Those with a leading 2 hold the two estimates."""

    factor: Array  # (d, d), the lower Cholesky factor of the first stage's covariance
    fallback: Array  # (d, d), the target's covariance as last believed
    means: Array  # (2, d)
    scatters: Array  # (2, d, d), lower triangles
    counts: Array  # (2, 2): steps and accepted moves
    counters: Array


def new_proposal(covariance: Array, wait: int) -> Proposal:
    """Start from this first-stage covariance, and keep it for `wait` steps."""
    size = len(covariance)
    counters = np.zeros(COUNTERS)
    counters[WAIT], counters[NEXT_SWAP] = wait, max(wait, 2 * REFRESH_EVERY * size)
    factor = np.ascontiguousarray(np.linalg.cholesky(covariance))
    fallback = np.ascontiguousarray(covariance * size / 2.4**2)
    return Proposal(
        factor, fallback, np.zeros((2, size)), np.zeros((2, size, size)), np.zeros((2, 2)), counters
    )


def probe_covariance(log_density: Callable[[Array], float], x: Array) -> Array:
    """A diagonal first-stage covariance, from the distance over which each axis bends the log-density."""
    centre, scales = log_density(x), np.ones(len(x))
    for axis in range(len(x) if np.isfinite(centre) else 0):
        step, too_short, too_long = np.zeros(len(x)), 0.0, np.inf
        for _ in range(30):
            step[axis] = scales[axis]
            changes = np.array([log_density(x + step), log_density(x - step)]) - centre
            inside = changes[np.isfinite(changes)]
            drop = abs(inside.mean()) if len(inside) else np.inf
            if 0.2 < drop < 1.5 or too_long < 3 * too_short:
                break
            too_short, too_long = (too_short, step[axis]) if drop > 1 else (step[axis], too_long)
            guess = step[axis] * np.clip(np.sqrt(0.5 / max(drop, 1e-300)), 0.05, 20)
            scales[axis] = guess if too_short < guess < too_long else np.sqrt(too_short * too_long)
    return np.diag(scales**2) * 2.4**2 / len(x)


@cached_kernel(njit)
def observe(proposal: Proposal, x: Array, accepted_stage: int, adaptation: int) -> None:
    """Count the chain's state after one step, and now and then refresh the proposal."""
    means, scatters, counts, counters = proposal.means, proposal.scatters, proposal.counts, proposal.counters
    for k in range(2):
        counts[k, 0] += 1
        counts[k, 1] += accepted_stage > 0
        share = 1 / counts[k, 0]
        for i in range(len(x) - 1, -1, -1):
            deviation = x[i] - means[k, i]
            for j in range(i + 1):
                scatters[k, i, j] += (1 - share) * deviation * (x[j] - means[k, j])
            means[k, i] += share * deviation
    counters[STEPS] += 1
    counters[MOVES] += accepted_stage > 0
    counters[RECENT_FIRST] += accepted_stage == 1
    counters[RECENT_ANY] += accepted_stage > 0
    if counters[STEPS] % REFRESH_EVERY == 0:
        if counters[STEPS] >= counters[WAIT]:
            _refresh(proposal, adaptation)
        counters[RECENT_FIRST] = counters[RECENT_ANY] = 0


@cached_kernel(njit)
def _refresh(proposal: Proposal, adaptation: int) -> None:
    factor, fallback, means, scatters, counts, counters = proposal
    size = len(factor)
    if adaptation == COVARIANCE_AND_SCALE:
        # Only gross misfits change the scale; otherwise it returns to the textbook value.
        if counters[RECENT_ANY] == 0:
            counters[LOG_SCALE] = max(counters[LOG_SCALE] - 0.4, -60.0)
        elif counters[RECENT_FIRST] > 0.75 * REFRESH_EVERY:
            counters[LOG_SCALE] = min(counters[LOG_SCALE] + 0.4, 60.0)
        else:
            counters[LOG_SCALE] *= 0.9
    # A random walk needs about d² moves to see every direction. Until then the earlier belief counts.
    trust = counts[0, 1] / (counts[0, 1] + 5 + 0.5 * size * size)
    swap = counters[STEPS] >= counters[NEXT_SWAP]
    scale = 2.4**2 / size * np.exp(2 * counters[LOG_SCALE])
    for i in range(size):
        for j in range(i + 1):
            covariance = trust * scatters[0, i, j] / counts[0, 0] + (1 - trust) * fallback[i, j]
            if swap:
                fallback[i, j] = covariance
            rest = scale * covariance
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if i == j:
                factor[i, i] = np.sqrt(max(rest, 0.0) + EPSILON * scale * covariance + 1e-300)
            else:
                factor[i, j] = rest / factor[j, j]
    if swap:
        counters[NEXT_SWAP] = 2 * counters[STEPS]
        for estimates in (means.reshape(2, -1), scatters.reshape(2, -1), counts):
            for i in range(estimates.shape[1]):
                estimates[0, i], estimates[1, i] = estimates[1, i], 0.0
