"""Sample the surrogate's posterior for the record, by DRAM, NUTS or SMC."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration.options import Options, log_decision
from pymc_ext.calibration.posterior import Builder
from pymc_ext.calibration.sampling.posterior import SurrogatePosterior
from pymc_ext.diagnostics import marginal_distance
from pymc_ext.errors import CalibrationWarning
from pymc_ext.model import ReusableModel
from pymc_ext.samplers import Mixture, anneal_from, repeatable_rounding
from pymc_ext.samplers.dram import DRAM

CHAINS = 4
# ArviZ's names for the statistics of NUTS.
RENAMED = {
    "model_logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "tree_size": "n_steps",
}


@dataclass(frozen=True)
class Draws:
    """(chain, draw, size) values of z, the sampler's name, and its (chain, draw) statistics."""

    z: Array
    sampler: str
    statistics: dict[str, Array] = field(default_factory=dict)

    @property
    def pooled(self) -> Array:
        return self.z.reshape(-1, self.z.shape[-1])

    @cached_property
    def mixing(self) -> tuple[float, float]:
        """The largest R-hat and the smallest bulk effective size of any variable."""
        figures = np.array([compat.mixing(self.z[..., i]) for i in range(self.z.shape[-1])])
        return float(figures[:, 0].max()), float(figures[:, 1].min())


@dataclass(frozen=True)
class Sampled:
    """The draws to return, the log evidence of independent SMC runs, and how far the draws lie from theirs."""

    draws: Draws
    log_evidences: Array
    disagreement: float


def sample_posterior(
    posterior: SurrogatePosterior,
    builder: Builder,
    known: Mixture,
    sampler: str,
    draws: int,
    rng: np.random.Generator,
    options: Options,
) -> Sampled:
    """SMC always runs: it gives the evidence, the chains' starts, and a second opinion on the modes."""
    particles, evidences = _run_smc(posterior, known, draws, rng, options)
    walkable = posterior.target.size <= options.most_to_walk and _connected(
        posterior, particles.pooled, rng, options
    )
    if sampler == "smc" or (sampler == "auto" and not walkable):
        return Sampled(particles, evidences, 0.0)
    model = posterior.model(builder, ReusableModel)
    chains = _run_chains(
        posterior, model, particles.pooled, "nuts" if sampler == "nuts" else "dram", draws, rng, options
    )
    disagreement = _disagreement(chains.pooled, particles.pooled)
    r_hat, effective = chains.mixing
    mixed = r_hat < options.well_mixed and effective > options.walk_effective_share * CHAINS * draws
    if sampler == "auto" and not (mixed and disagreement < options.walk_disagreement):
        log_decision("DRAM has not mixed, so SMC's draws are kept.")
        return Sampled(particles, evidences, 0.0)
    return Sampled(chains, evidences, disagreement)


def _run_smc(
    posterior: SurrogatePosterior, known: Mixture, draws: int, rng: np.random.Generator, options: Options
) -> tuple[Draws, Array]:
    """Independent runs, and their log evidences. Runs that disagree start again, larger, from all they found."""
    for effort in options.sampling_efforts:
        size = effort * max(draws, options.fewest_particles)
        clouds = [
            anneal_from(known, posterior.log_density, size, rng, *options.sampling_moves)
            for _ in range(CHAINS)
        ]
        if Draws(np.array([cloud.points for cloud in clouds]), "smc").mixing[0] < options.well_mixed:
            break
        known = Mixture.joined([known, *(cloud.mixture for cloud in clouds)], [2, *[1] * CHAINS])
    coordinates, kept = posterior.coordinates, np.linspace(0, size - 1, draws).astype(int)
    z = np.array([coordinates.to_z(cloud.points[kept]) for cloud in clouds])
    log_density = np.array(
        [cloud.log_density[kept] - coordinates.log_volume(cloud.points[kept]) for cloud in clouds]
    )
    return Draws(z, "smc", {"lp": log_density}), np.array([cloud.log_mass for cloud in clouds])


def _connected(
    posterior: SurrogatePosterior, particles: Array, rng: np.random.Generator, options: Options
) -> bool:
    """Whether a random walk can get around: the points halfway between particles are about as likely as they."""
    first, second = particles[rng.integers(len(particles), size=(2, options.walk_pairs))]
    ends, other_ends, middles = (
        posterior.terms(z).sum(axis=0) for z in (first, second, (first + second) / 2)
    )
    return bool(np.mean(middles < np.minimum(ends, other_ends) - options.walk_dip) < options.walk_dip_share)


@repeatable_rounding()
def _run_chains(
    posterior: SurrogatePosterior,
    model: pm.Model,
    particles: Array,
    sampler: str,
    draws: int,
    rng: np.random.Generator,
    options: Options,
) -> Draws:
    """Drive the step directly, since `pm.sample` would compile a function for each chain's start."""
    target, size = posterior.target, particles.shape[1]
    covariance = np.atleast_2d(np.cov(particles.T)) + np.diag(1e-10 * particles.var(axis=0) + 1e-300)
    if sampler == "nuts":
        potential = pm.step_methods.hmc.quadpotential.QuadPotentialFull(covariance)
        acceptance, tune = options.nuts_acceptance, options.nuts_tuning
        step = pm.NUTS(model=model, potential=potential, target_accept=acceptance, initial_point=target.start)
    else:
        first, steps, tune = covariance * 2.4**2 / size, options.dram_steps * size, options.dram_tuning
        step = DRAM(model=model, initial_covariance=first, steps_per_draw=steps, initial_point=target.start)
    z, statistics = np.empty((CHAINS, draws, size)), []
    for chain, start in enumerate(particles[rng.choice(len(particles), CHAINS)]):
        point = target.point(start)
        compat.begin_chain(step, rng.spawn(1)[0], tune, draws)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)  # The check reports on the draws.
            for i in range(-tune, draws):
                if i == 0:
                    step.stop_tuning()
                point, (figures,) = step.step(point)
                if i >= 0:
                    z[chain, i] = target.flat(point)
                    statistics.append(figures)
    return Draws(z, sampler, _as_arrays(statistics))


def _as_arrays(statistics: list[dict[str, Any]]) -> dict[str, Array]:
    names = [
        name
        for name in statistics[0]
        if name not in ("warning", "tune") and "time" not in name and "perf" not in name
    ]
    return {
        RENAMED.get(name, name): np.reshape([entry[name] for entry in statistics], (CHAINS, -1))
        for name in names
    }


def _disagreement(first: Array, second: Array) -> float:
    """The largest Kolmogorov–Smirnov distance between the marginals of two sets of draws.

    That distance is blind to a thin tail, so half the logarithm of the ratio of two sds counts as one too.
    """
    spreads = np.abs(np.log((first.std(axis=0) + 1e-300) / (second.std(axis=0) + 1e-300))).max() / 2
    return max(spreads, *(marginal_distance(a, b) for a, b in zip(first.T, second.T, strict=True)))
