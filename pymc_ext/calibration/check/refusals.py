"""Each reason not to trust a posterior, with its message. docs/explanation/verdict.md explains them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration import limits
from pymc_ext.calibration.check.comparison import Comparison
from pymc_ext.calibration.sampling import Sampled
from pymc_ext.calibration.search import SearchSummary
from pymc_ext.samplers import effective_share


class Reason(Enum):
    JOB_UNFINISHED = auto()
    SEARCH_CUT_SHORT = auto()
    NEW_OPTIMA = auto()
    FEW_STARTS = auto()
    FAILED_DRAWS = auto()
    FEW_DRAWS = auto()
    WEAK_CORRECTION = auto()
    INACCURATE = auto()
    HIDDEN_MASS = auto()
    OPEN_RIDGE = auto()
    NOISY_SIMULATOR = auto()
    NOT_CONVERGED = auto()
    SAMPLERS_DISAGREE = auto()
    DIVERGENCES = auto()

    @property
    def is_the_samplers(self) -> bool:
        """Whether it is about the draws as a sample of the surrogate's posterior, which more runs seldom mend."""
        return self in (Reason.NOT_CONVERGED, Reason.SAMPLERS_DISAGREE, Reason.DIVERGENCES)


@dataclass(frozen=True)
class Refusal:
    reason: Reason
    message: str


@dataclass(frozen=True)
class WeightFigures:
    """Of `count` importance weights: the sd of their logarithms, their effective share, and their tail's shape."""

    count: int
    error_sd: float = np.nan
    share: float = np.nan
    pareto_k: float = np.nan
    heavy_tailed: bool = False

    @classmethod
    def of(cls, comparison: Comparison) -> WeightFigures:
        errors, weights = comparison.errors, comparison.importance_weights
        if (count := len(errors)) < 2:
            return cls(count)
        tail = compat.pareto_k(errors)
        # The tail's shape is noise in a few draws, and harmless if no weight stands out.
        counts = count >= limits.FEWEST_FOR_TAIL and weights.sum() < 1 / limits.HEAVY_SHARE
        heavy = bool(counts and tail > limits.most_pareto_k(count))
        return cls(count, float(errors.std(ddof=1)), effective_share(weights), tail, heavy)


UNFINISHED = Refusal(
    Reason.JOB_UNFINISHED, "The job has not ended. This is the answer so far, which no run has checked yet."
)


def of_search(search: SearchSummary) -> Refusal | None:
    """Why the search may have missed a better optimum, or a further mode."""
    if search.finished:
        return None
    if search.unseen_share <= search.limit:
        return Refusal(
            Reason.SEARCH_CUT_SHORT,
            "The runs gave out while the search was still looking for optima beyond those that it had found.",
        )
    if sum(optimum["starts"] == 1 for optimum in search.optima) > 1:
        return Refusal(
            Reason.NEW_OPTIMA,
            f"The starts keep finding new optima, so a better one may have been missed: {search.starts} starts "
            f"found {len(search.optima)}, and {search.optima[0]['starts']} reached the best.",
        )
    return Refusal(
        Reason.FEW_STARTS,
        f"Too few starts agree to rule out a better optimum: {search.optima[0]['starts']} of "
        f"{search.starts} reached the best one.",
    )


def of_failures(comparison: Comparison) -> Refusal | None:
    draws, failed = len(comparison.z), int(np.sum(~comparison.worked))
    if comparison.failure_shift() <= limits.MOST_FAILURE_SHIFT and failed <= draws / 2:
        return None
    return Refusal(
        Reason.FAILED_DRAWS,
        f"The simulator failed at {failed} of {draws} posterior draws. Mend it, or narrow the bounds.",
    )


def of_weights(weights: WeightFigures, corrected: bool) -> Refusal | None:
    """A `corrected` posterior needs good weights, rather than equal ones."""
    count, share, tail = weights.count, weights.share, weights.pareto_k
    if count < limits.FEWEST_DRAWS:
        return Refusal(
            Reason.FEW_DRAWS,
            f"There were too few runs to tell: {count} for the check, which needs {limits.FEWEST_DRAWS}.",
        )
    if corrected:
        enough = share * count >= limits.LEAST_CORRECTED_SIZE and share >= limits.LEAST_CORRECTED_SHARE
        if enough and not weights.heavy_tailed:
            return None
        return Refusal(
            Reason.WEAK_CORRECTION,
            f"The correction rests on few draws: {share * count:.0f} effective ones of {count}, "
            f"with Pareto k {tail:.2f}.",
        )
    if (
        weights.error_sd <= limits.MOST_ERROR_SD
        and share >= limits.LEAST_EFFECTIVE_SHARE
        and not weights.heavy_tailed
    ):
        return None
    return Refusal(
        Reason.INACCURATE,
        f"The surrogate is not accurate enough: on {count} fresh draws its log-likelihood differs from the "
        f"simulator's with sd {weights.error_sd:.2g} (limit {limits.MOST_ERROR_SD}); the importance weights have an "
        f"effective share of {share:.0%} (limit {limits.LEAST_EFFECTIVE_SHARE:.0%}) and Pareto k {tail:.2f} "
        f"(limit {limits.most_pareto_k(count):.2f}).",
    )


def of_unknown_places(hidden_mass: float, open_ridges: int) -> Refusal | None:
    if hidden_mass > limits.MOST_HIDDEN_MASS:
        return Refusal(
            Reason.HIDDEN_MASS,
            f"About {hidden_mass:.0%} of the posterior, or of its spread, may lie where the surrogate is "
            "too unsure to tell.",
        )
    if open_ridges:
        return Refusal(
            Reason.OPEN_RIDGE,
            "A ridge of the posterior leads to where the surrogate is too unsure, or the ridge too thin, "
            "to tell what it holds.",
        )
    return None


def of_noise(noise: Array) -> Refusal:
    """`noise` is the simulator's own in each output, in units of σ."""
    return Refusal(
        Reason.NOISY_SIMULATOR,
        f"The simulator is not deterministic: two runs at one point show noise of {np.sqrt(np.mean(noise**2)):.2g} "
        f"times sigma in each output, where the check allows about {limits.MOST_ERROR_SD / np.sqrt(len(noise)):.2g}. "
        "More runs cannot help. Tighten its tolerances, or average more of its samples.",
    )


def of_mixing(sampled: Sampled) -> Refusal | None:
    r_hat, size = sampled.draws.mixing
    cure = "Raise draws." if sampled.draws.sampler == "smc" else 'Use sampler="smc", or raise draws.'
    if not (r_hat <= limits.MOST_R_HAT and size >= limits.LEAST_EFFECTIVE_SIZE):
        return Refusal(
            Reason.NOT_CONVERGED,
            f"The sampler has not converged: R-hat is {r_hat:.3f} (limit {limits.MOST_R_HAT}) and the effective size "
            f"is {size:.0f} (at least {limits.LEAST_EFFECTIVE_SIZE} needed). {cure}",
        )
    if sampled.disagreement > limits.MOST_DISAGREEMENT:
        return Refusal(
            Reason.SAMPLERS_DISAGREE,
            f"The chains miss a part of the posterior that SMC finds, or misjudge its share. {cure}",
        )
    return None


def of_divergences(sampled: Sampled) -> Refusal | None:
    if (share := np.mean(sampled.draws.statistics.get("diverging", 0))) <= limits.MOST_DIVERGENT_SHARE:
        return None
    return Refusal(Reason.DIVERGENCES, f'NUTS diverged in {share:.0%} of its draws. Use sampler="auto".')
