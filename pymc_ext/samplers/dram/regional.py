"""DRAM with a proposal for each region of the target, for curved ridges and for several modes.

One covariance serves only a target that is roughly Gaussian. Here the components of a Gaussian mixture are regions,
and each has its own (Bai, Craiu and Di Narzo, 2011). The region is an auxiliary variable, so the delayed rejection
within it is the usual one. Some steps are jumps to a fresh draw of the mixture (Pompe, Holmes and Łatuszyński, 2020).
With many variables a random walk is too slow, and each other step is one of Crank and Nicolson (Cotter et al., 2013).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pcksurrogate._support import cached_kernel, compiled
from pcksurrogate.space import MANY_INPUTS, Array
from pymc_ext.samplers.bends import bend, straighten
from pymc_ext.samplers.dram.chain import (
    EVALUATIONS,
    FIRST_ACCEPTED,
    LOG_DENSITY,
    NAN_PROPOSALS,
    SECOND_ACCEPTED,
    STATISTICS,
    distances,
    second_stage_log_ratio,
    step_from,
)
from pymc_ext.samplers.dram.step import DRAM
from pymc_ext.samplers.mixture import Mixture

JUMP_SHARE = 0.3
# While tuning, each region's scale moves at this rate towards this acceptance of the first stage.
RATE, ACCEPTANCE = 0.05, 0.25


class Regions(NamedTuple):
    """A mixture of k Gaussians, in coordinates in which the `bounded` variables have their logit undone.

    The chain visits each region more often than its mass warrants, by the factor in `lifts`.
    """

    weights: Array  # (k,)
    means: Array  # (k, d)
    factors: Array  # (k, d, d), lower Cholesky factors
    whiteners: Array  # (k, d, d), their inverses
    log_heights: Array  # (k,)
    axes: Array  # (k, 3, d), and the next, as in `Bends`
    shifts: Array
    lifts: Array  # (k,)
    scales: Array  # (k,), of the first proposal; tuning changes them in place
    bent: Array  # (k,)
    bounded: Array  # (d,)

    @classmethod
    def of(cls, mixture: Mixture, lifts: Array, bounded: Array) -> Regions:
        scales = np.full(len(lifts), 2.4 / np.sqrt(len(bounded)))
        parts = mixture.weights, mixture.means, mixture.factors, mixture.whiteners, mixture.log_heights
        bends = mixture.bends
        arrays = [
            np.array(part, float, order="C") for part in (*parts, bends.axes, bends.shifts, lifts, scales)
        ]
        return cls._make([*arrays, bends.marks, np.array(bounded, bool)])


class RegionalDRAM(DRAM):
    """Its draws follow the model's density times the lift. `regions` may be replaced between two chains."""

    def __init__(self, regions: Regions, **settings: Any) -> None:
        self.regions = regions
        super().__init__(initial_covariance=1.0, **settings)

    def _advance(self, arguments: Any, x: Array, proposal: Any, count: int) -> tuple[Array, Array]:
        draws, counts = np.empty((count, len(x))), np.zeros((count, STATISTICS))
        settings = self.second_stage_scale, RATE * self.tune, self.steps_per_draw, self.rng
        self._function.run(_advance, arguments, x, self._log_density, self.regions, *settings, draws, counts)
        return draws, counts


@compiled()
def _straightened(regions: Regions, k: int, point: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = point[i]
    if regions.bent[k]:
        straighten(out, regions.means[k], regions.axes[k], regions.shifts[k])


@compiled(reorders=True)
def _locate(regions: Regions, point: Array, z: Array, shares: Array, work: Array) -> tuple[float, float]:
    """Fill in the model's `z` and the regions' `shares`.

    Return what to add to the model's log-density, for the coordinates and the lift, and the mixture's log-density.
    """
    extra, top, means, whiteners = 0.0, -np.inf, regions.means, regions.whiteners
    for i in range(len(z)):
        z[i] = point[i]
        if regions.bounded[i]:
            if not 1e-12 < point[i] < 1 - 1e-12:
                return -np.inf, 0.0
            z[i], extra = np.log(point[i] / (1 - point[i])), extra - np.log(point[i] * (1 - point[i]))
    for k in range(len(shares)):
        shares[k] = regions.log_heights[k]
        _straightened(regions, k, point, work)
        for i in range(len(z)):
            white = 0.0
            for j in range(i + 1):
                white += whiteners[k, i, j] * (work[j] - means[k, j])
            shares[k] -= 0.5 * white * white
        top = max(top, shares[k])
    total, lift = 0.0, 0.0
    for k in range(len(shares)):
        shares[k] = np.exp(max(shares[k] - top, -600.0))
        total, lift = total + shares[k], lift + shares[k] * regions.lifts[k]
    for k in range(len(shares)):
        shares[k] /= total
    return extra + np.log(lift / total), top + np.log(total)


@cached_kernel(njit)
def _choose(chances: Array, uniform: float) -> int:
    for k in range(len(chances) - 1):
        uniform -= chances[k]
        if uniform < 0:
            return k
    return len(chances) - 1


@cached_kernel(njit)
def _advance(
    log_density: Any,
    arguments: Any,
    z: Array,
    current: float,
    regions: Regions,
    second_scale: float,
    rate: float,
    steps: int,
    rng: np.random.Generator,
    draws: Array,
    statistics: Array,
) -> None:
    """As `chain.advance`. A jump that is accepted counts for the first stage."""
    size, point, candidate, new_z = len(z), z.copy(), z.copy(), z.copy()
    first_noise, second_noise, work = np.empty(size), np.empty(size), np.empty(size)
    shares, new_shares = regions.weights.copy(), regions.weights.copy()
    for i in range(size):
        if regions.bounded[i]:
            point[i] = min(max(1 / (1 + np.exp(-z[i])), 2e-12), 1 - 2e-12)
    extra, mixture = _locate(regions, point, new_z, shares, work)
    for draw in range(len(draws)):
        counts = statistics[draw]
        for _ in range(steps):
            jumps = rng.random() < JUMP_SHARE
            k = _choose(regions.weights if jumps else shares, rng.random())
            # Any other step is reversible with respect to the mixture.
            walks = not jumps and size <= MANY_INPUTS
            here, first, accepted = current + extra + (np.log(shares[k]) if walks else -mixture), -np.inf, 0
            for stage in range(1, 3 if walks else 2):
                noise, scale = (first_noise, 1.0) if stage == 1 else (second_noise, second_scale)
                for i in range(size):
                    noise[i] = scale * rng.standard_normal()
                _straightened(regions, k, point, work)
                reach = 1.0 if jumps else regions.scales[k]
                for i in range(0 if walks else size):
                    work[i] = regions.means[k, i] + np.sqrt(1 - reach**2) * (work[i] - regions.means[k, i])
                step_from(work, regions.factors[k], reach, noise, candidate)
                bend(candidate, regions.means[k], regions.axes[k], regions.shifts[k])
                new_extra, new_mixture = _locate(regions, candidate, new_z, new_shares, work)
                if new_extra == -np.inf:
                    continue
                value = log_density(new_z, *arguments)[0][0]
                counts[EVALUATIONS] += 1
                counts[NAN_PROPOSALS] += not value < np.inf
                if not -np.inf < value < np.inf:
                    continue
                there = value + new_extra + (np.log(new_shares[k]) if walks else -new_mixture)
                if stage == 1 or here == -np.inf:
                    first, log_ratio = there, there - here
                else:
                    forward, backward = distances(first_noise, second_noise)
                    log_ratio = second_stage_log_ratio(here, first, there, forward, backward)
                if -rng.standard_exponential() < log_ratio:
                    point, candidate, shares, new_shares = candidate, point, new_shares, shares
                    current, extra, mixture, accepted = value, new_extra, new_mixture, stage
                    for i in range(size):
                        z[i] = new_z[i]
                    counts[FIRST_ACCEPTED if stage == 1 else SECOND_ACCEPTED] += 1
                    break
            if rate and not jumps:
                regions.scales[k] *= np.exp(rate * ((accepted == 1) - ACCEPTANCE))
                regions.scales[k] = regions.scales[k] if walks else min(regions.scales[k], 1.0)
        for i in range(size):
            draws[draw, i] = z[i]
        counts[LOG_DENSITY] = current
