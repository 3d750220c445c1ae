"""Sample one mode for the record, until PyMC's chains and SMC agree."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
from scipy.stats import kurtosis

from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.limits import (
    LEAST_EFFECTIVE_SIZE,
    MOST_DISAGREEMENT,
    MOST_DIVERGENT_SHARE,
    MOST_R_HAT,
)
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Geometry
from pymc_ext.calibration.sampling import CHAINS, Draws, Sample, Sampled, drive, run_nutpie
from pymc_ext.calibration.specimens.chains import Chain
from pymc_ext.samplers import NoMass, anneal_from_normal, first_step, repeatable_rounding
from pymc_ext.samplers.dram import DRAM


def sample_mode(context: Context, chain: Chain, rng: np.random.Generator, thorough: bool) -> Sampled:
    """If it is to be `thorough`, poor draws are made again with more effort, in the geometry that they show."""
    density, options, question = context.density, context.options, context.question
    geometry, count, chains = (
        _prepare(context, chain, rng),
        max(question.draws, options.fewest_particles),
        None,
    )
    for effort in (1, *options.sampling_efforts):
        particles, evidences = _run_smc(context, CHAINS, effort, rng)
        if chains is None or not _is_mixed(chains.draws):
            starts = density.from_z(particles.draws.z[:, -1])
            chains = _sample(context, _run_chains(context, starts, effort * count, effort, rng))
        kept, rival = _to_compare(
            context, *((particles, chains) if question.sampler == "smc" else (chains, particles))
        )
        draws, rounding = kept.thinned(question.draws, rng)
        found = Sampled(draws, evidences, kept.distance(rival), rival.draws.sampler, rounding)
        log_decision(
            "The samplers are %.2f apart, with an R-hat of %.3f.", found.disagreement, draws.mixing[0]
        )
        is_good = _is_mixed(chains.draws) and found.disagreement < MOST_DISAGREEMENT
        is_far = max(found.excess_of_mixing, found.disagreement / MOST_DISAGREEMENT) > options.within_reach
        if is_good or not thorough or (effort > 1 and is_far):
            break
        z = chains.draws.pooled
        geometry = Chain.of(density, z[:: -(-len(z) // (2 * options.geometry_draws))], geometry).geometry
        density.shape(geometry)
    return found


def log_evidence(context: Context, chain: Chain, rng: np.random.Generator) -> float:
    """Of this chain's mode, by one run of SMC."""
    try:
        _prepare(context, chain, rng)
        return float(_run_smc(context, 1, 1, rng)[1][0])
    except NoMass:
        return -np.inf


def _prepare(context: Context, chain: Chain, rng: np.random.Generator) -> Geometry:
    """Bring a chain within the hard walls of the present surrogate, and give the density its geometry."""
    density, options = context.density, context.options
    chain = chain.within_walls(density, options, rng)
    # The first geometry lets the chain reach the tails that the second must know.
    for _ in range(2):
        chain = chain.advanced(density, options.geometry_draws, rng)
    geometry = chain.geometry
    density.shape(geometry)
    return geometry


def _to_compare(context: Context, *samples: Sample) -> list[Sample]:
    """With each variable as the user sees it, unless it has lighter tails as the samplers do.

    The logarithm of a spread that may be near zero has an sd that a few draws decide, and that nobody quotes.
    """
    variables = (context.target.variables(sample.points).values() for sample in samples)
    values = [np.hstack([part.reshape(len(part), -1) for part in parts]) for parts in variables]
    if values[0].shape != samples[0].points.shape:
        return list(samples)
    is_lighter = kurtosis(values[0]) < kurtosis(samples[0].points)
    return [
        replace(one, points=np.where(is_lighter, own, one.points))
        for one, own in zip(samples, values, strict=True)
    ]


def _is_mixed(draws: Draws) -> bool:
    """With some room, since fewer may be kept."""
    r_hat, size = draws.mixing
    diverges = np.mean(draws.statistics.get("diverging", 0)) > MOST_DIVERGENT_SHARE / 4
    return r_hat < (1 + MOST_R_HAT) / 2 and size > 1.5 * LEAST_EFFECTIVE_SIZE and not diverges


def _run_smc(context: Context, runs: int, effort: int, rng: np.random.Generator) -> tuple[Sample, Array]:
    """Independent runs from the Gaussian of the density's geometry, and their log evidences."""
    density, options, size = context.density, context.options, context.density.size
    particles, (fixed, each) = options.hamiltonian_particles, options.hamiltonian_moves
    moves = effort**2 * int(fixed + each * size)
    moves = (
        max(moves, -(-context.question.draws // particles)) if context.question.sampler == "smc" else moves
    )
    found = [anneal_from_normal(density, size, particles, moves, first_step(size), rng) for _ in range(runs)]
    places, values, evidences = zip(*found, strict=True)
    # A particle's own moves stay side by side, so that ArviZ sees how alike they are.
    v, heights = (np.swapaxes(part, 1, 2).reshape(runs, particles * moves, -1) for part in (places, values))
    return _sample(context, Draws(v, "smc", {"lp": heights[..., 0]})), np.array(evidences)


@repeatable_rounding()
def _run_chains(context: Context, starts: Array, draws: int, effort: int, rng: np.random.Generator) -> Draws:
    density, options, sampler = context.density, context.options, context.question.sampler
    acceptance, tune = 1 - (1 - options.specimens_acceptance) / effort**2, options.step_tuning
    if sampler == "nutpie":
        return run_nutpie(density.model, starts, options.nuts_tuning, draws, acceptance, rng)
    settings = {"model": density.model, "initial_point": density.start}
    if sampler == "dram":
        step = DRAM(initial_covariance=2.4**2 / density.size, **settings)
        return drive(step, "dram", density, starts, options.nuts_tuning, draws, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        identity = pm.step_methods.hmc.quadpotential.QuadPotentialDiag(np.ones(density.size))
        step = pm.NUTS(
            logp_dlogp_func=density.function,
            potential=identity,
            target_accept=acceptance,
            step_scale=1.0,
            max_treedepth=options.deepest_tree,
            **settings,
        )
    found = drive(step, "nuts", density, starts, tune, draws, rng)
    # A trajectory that meets a wall ends there, which biases nothing.
    figures = found.statistics
    return replace(
        found,
        statistics=figures | {"diverging": figures["diverging"] & np.isfinite(figures["max_energy_error"])},
    )


def _sample(context: Context, found: Draws) -> Sample:
    """From the density's coordinates to z."""
    z = context.density.to_z(found.pooled)
    return Sample(replace(found, z=z.reshape(found.z.shape)), z, np.ones(len(z)))
