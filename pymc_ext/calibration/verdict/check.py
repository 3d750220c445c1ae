"""The check: compare the surrogate's likelihood with the simulator's on fresh posterior draws."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration.sampling import Sampled
from pymc_ext.calibration.search import Evidence
from pymc_ext.calibration.verdict.limits import (
    FEWEST_DRAWS,
    FEWEST_FOR_TAIL,
    HEAVY_SHARE,
    LEAST_CORRECTED_SHARE,
    LEAST_CORRECTED_SIZE,
    LEAST_EFFECTIVE_SHARE,
    LEAST_EFFECTIVE_SIZE,
    MOST_DISAGREEMENT,
    MOST_DIVERGENT_SHARE,
    MOST_ERROR_SD,
    MOST_FAILURE_SHIFT,
    MOST_HIDDEN_MASS,
    MOST_R_HAT,
    most_pareto_k,
)
from pymc_ext.samplers import effective_share

MORE_RUNS = "Raise runs; pass this result as previous=, or keep the output folder, and no run is repeated."


@dataclass(frozen=True)
class Check:
    """Whether the posterior is the one that the simulator itself would give, and the figures behind that.

    Attributes
    ----------
    trusted : bool
    reason : str
        The verdict in words and, if it is negative, what to do.
    draws : int
        The fresh posterior draws on which the simulator was run. The surrogate saw none of them.
    failed : int
        How many of those runs failed.
    error_sd : float
        The spread of the simulator's log-likelihood minus the surrogate's, over those draws.
    effective_share, pareto_k : float
        The effective share of the importance weights, and the shape of their tail.
    hidden_mass : float
        The share of the posterior, or of a variable's variance, that lies where the surrogate is too
        unsure to tell.
    sampler : str
    r_hat, effective_size : float
        The sampler's worst R-hat and smallest bulk effective size.
    corrected : bool
        The draws were resampled by their importance weights, as ``exact=`` asks.
    warnings : tuple of str
        Doubts that are about the model and data, and so do not bear on `trusted`.
    surrogate_log_likelihood, simulator_log_likelihood : tuple of float
        One value for each successful check run.
    starts : int
        The descents that the search finished, each from a start of its own.
    optima : tuple of dict
        Each optimum that the search found, the best first: its ``parameters``, how far its log
        posterior lies ``below_best``, how many ``starts`` ended there, and whether it is ``in_posterior``.
    unseen_share : float
        The share of further starts that would be expected to end in a good optimum not yet seen.
    """

    trusted: bool
    reason: str
    draws: int
    failed: int
    error_sd: float
    effective_share: float
    pareto_k: float
    hidden_mass: float
    sampler: str
    r_hat: float
    effective_size: float
    corrected: bool = False
    warnings: tuple[str, ...] = ()
    surrogate_log_likelihood: tuple[float, ...] = field(default=(), repr=False)
    simulator_log_likelihood: tuple[float, ...] = field(default=(), repr=False)
    starts: int = 0
    optima: tuple[dict[str, Any], ...] = field(default=(), repr=False, hash=False)
    unseen_share: float = np.nan

    def __bool__(self) -> bool:
        return self.trusted


@dataclass(frozen=True)
class Trial:
    """Posterior draws (n, size), and their log-likelihoods by surrogate and by simulator; NaN if it failed.

    `outputs` are the simulator's.
    """

    z: Array
    surrogate: Array
    simulator: Array
    outputs: Array

    @property
    def worked(self) -> Array:
        return ~np.isnan(self.simulator)

    @property
    def errors(self) -> Array:
        """The log importance weights of the runs that worked."""
        return np.maximum(self.simulator[self.worked], -1e100) - self.surrogate[self.worked]

    @property
    def weights(self) -> Array:
        return np.exp(self.errors - self.errors.max(initial=-np.inf))

    def failure_shift(self) -> float:
        """How far, in sds, leaving out the failed draws moves a mean. Random crashes move none."""
        if self.worked.all() or not self.worked.any():
            return 0.0
        return float(np.max(np.abs(self.z[self.worked].mean(0) - self.z.mean(0)) / (self.z.std(0) + 1e-300)))


def sampler_doubts(sampled: Sampled) -> list[str]:
    """What is wrong with the draws as a sample of the surrogate's posterior."""
    draws, (r_hat, size) = sampled.draws, sampled.draws.mixing
    cure = "Raise draws." if draws.sampler == "smc" else 'Use sampler="smc", or raise draws.'
    doubts = []
    if not (r_hat <= MOST_R_HAT and size >= LEAST_EFFECTIVE_SIZE):
        doubts.append(
            f"The sampler has not converged: R-hat is {r_hat:.3f} (limit {MOST_R_HAT}) and the effective size "
            f"is {size:.0f} (at least {LEAST_EFFECTIVE_SIZE} needed). {cure}"
        )
    elif sampled.disagreement > MOST_DISAGREEMENT:
        doubts.append(
            f"The chains miss a part of the posterior that SMC finds, or misjudge its share. {cure}"
        )
    if (share := np.mean(draws.statistics.get("diverging", 0))) > MOST_DIVERGENT_SHARE:
        doubts.append(f'NUTS diverged in {share:.0%} of its draws. Use sampler="auto".')
    return doubts


def search_doubts(search: Evidence) -> list[str]:
    """Why the search may have missed a better optimum, or a further mode."""
    if search.finished:
        return []
    if search.unseen_share <= search.limit:
        return [
            "The runs gave out while the search was still looking for optima beyond those that it had found."
        ]
    if sum(optimum["starts"] == 1 for optimum in search.optima) > 1:
        return [
            f"The starts keep finding new optima, so a better one may have been missed: {search.starts} starts "
            f"found {len(search.optima)}, and {search.optima[0]['starts']} reached the best."
        ]
    return [
        f"Too few starts agree to rule out a better optimum: {search.optima[0]['starts']} of "
        f"{search.starts} reached the best one."
    ]


def is_noisy(noise: Array) -> bool:
    """Whether this noise in the outputs, in units of σ, alone would spoil the log-likelihood."""
    return bool(np.linalg.norm(noise) > MOST_ERROR_SD)


def judge(
    trial: Trial,
    sampled: Sampled,
    search: Evidence,
    hidden_mass: float,
    open_ends: int,
    corrected: bool,
    noise: Array | None,
) -> Check:
    """Weigh the evidence. A `corrected` posterior needs good weights, rather than equal ones.

    `noise` is the simulator's own in each output, in units of σ, if it was measured.
    """
    errors, count = trial.errors, len(trial.errors)
    failed = len(trial.z) - count
    spread, share, tail = np.nan, np.nan, np.nan
    if count > 1:
        spread, share, tail = (
            float(errors.std(ddof=1)),
            effective_share(trial.weights),
            compat.pareto_k(errors),
        )
    # The largest weight is 1. The tail's shape is noise in a few draws, and harmless if no weight stands out.
    heavy = tail > most_pareto_k(count) and count >= FEWEST_FOR_TAIL and trial.weights.sum() < 1 / HEAVY_SHARE
    doubts = search_doubts(search)
    if failed and (trial.failure_shift() > MOST_FAILURE_SHIFT or failed > count):
        doubts.append(
            f"The simulator failed at {failed} of {len(trial.z)} posterior draws. Mend it, or narrow the bounds."
        )
    if count < FEWEST_DRAWS:
        doubts.append(f"There were too few runs to tell: {count} for the check, which needs {FEWEST_DRAWS}.")
    elif corrected and (share * count < LEAST_CORRECTED_SIZE or share < LEAST_CORRECTED_SHARE or heavy):
        doubts.append(
            f"The correction rests on few draws: {share * count:.0f} effective ones of {count}, "
            f"with Pareto k {tail:.2f}."
        )
    elif not corrected and (spread > MOST_ERROR_SD or share < LEAST_EFFECTIVE_SHARE or heavy):
        doubts.append(
            f"The surrogate is not accurate enough: on {count} fresh draws its log-likelihood differs from the "
            f"simulator's with sd {spread:.2g} (limit {MOST_ERROR_SD}); the importance weights have an effective "
            f"share of {share:.0%} (limit {LEAST_EFFECTIVE_SHARE:.0%}) and Pareto k {tail:.2f} "
            f"(limit {most_pareto_k(count):.2f})."
        )
    if hidden_mass > MOST_HIDDEN_MASS:
        doubts.append(
            f"About {hidden_mass:.0%} of the posterior, or of its spread, may lie where the surrogate is "
            "too unsure to tell."
        )
    elif open_ends:
        doubts.append(
            "A ridge of the posterior leads to where the surrogate is too unsure, or the ridge too thin, "
            "to tell what it holds."
        )
    if doubts and noise is not None and is_noisy(noise):
        # The noise is the cause of the other doubts, whose cures would mislead.
        doubts = [
            f"The simulator is not deterministic: two runs at one point show noise of {np.sqrt(np.mean(noise**2)):.2g} "
            f"times sigma in each output, where the check allows about {MOST_ERROR_SD / np.sqrt(len(noise)):.2g}. More "
            "runs cannot help. Tighten its tolerances, or average more of its samples."
        ]
    elif doubts:
        doubts.append(MORE_RUNS)
    doubts += sampler_doubts(sampled)
    reason = " ".join(doubts) or (
        f"The draws were weighted by the simulator's own likelihood: {share * count:.0f} effective ones of {count}."
        if corrected
        else f"On {count} fresh posterior draws the surrogate's log-likelihood matches the simulator's, with an "
        f"error sd of {spread:.2g} (limit {MOST_ERROR_SD}), and the sampler has converged."
    )
    if not doubts:
        reason += f" {_agreement(search)}"
    return Check(
        not doubts,
        reason,
        len(trial.z),
        failed,
        spread,
        share,
        tail,
        hidden_mass,
        sampled.draws.sampler,
        *sampled.draws.mixing,
        corrected,
        surrogate_log_likelihood=tuple(trial.surrogate[trial.worked].tolist()),
        simulator_log_likelihood=tuple(trial.simulator[trial.worked].tolist()),
        starts=search.starts,
        optima=search.optima,
        unseen_share=search.unseen_share,
    )


def _agreement(search: Evidence) -> str:
    modes = [optimum for optimum in search.optima if optimum["in_posterior"]]
    reached = sum(mode["starts"] for mode in modes)
    goal = "the best optimum" if len(modes) == 1 else f"the {len(modes)} modes"
    return f"Of {search.starts} starts, {reached} went straight to {goal}."
