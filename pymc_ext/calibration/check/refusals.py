"""Each reason not to trust a posterior, with its message. docs/explanation/verdict.md explains them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pcksurrogate.errors import some
from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration import limits
from pymc_ext.calibration.check.comparison import Comparison
from pymc_ext.calibration.check.shift import Shift
from pymc_ext.calibration.sampling import Sampled
from pymc_ext.calibration.search import SearchSummary
from pymc_ext.samplers import effective_share

# The name of a sampler that the user ran.
YOURS = "your sampler"


class Reason(Enum):
    JOB_UNFINISHED = auto()
    SEARCH_CUT_SHORT = auto()
    MISSING_MODES = auto()
    FEW_STARTS = auto()
    UNEXPLAINED_DATA = auto()
    CUT_OFF = auto()
    COARSE_SURVEY = auto()
    RIVAL_MODES = auto()
    FAILED_DRAWS = auto()
    FEW_DRAWS = auto()
    WEAK_CORRECTION = auto()
    INACCURATE = auto()
    HIDDEN_MASS = auto()
    OPEN_RIDGE = auto()
    NOISY_SIMULATOR = auto()
    LACK_OF_FIT = auto()
    NOT_CONVERGED = auto()
    SAMPLERS_DISAGREE = auto()
    DIVERGENCES = auto()
    RARE_DRAWS = auto()

    @property
    def is_the_searchs(self) -> bool:
        """Whether it is about optima that may have been missed, which no refinement mends."""
        return self in (
            *(Reason.SEARCH_CUT_SHORT, Reason.MISSING_MODES, Reason.FEW_STARTS, Reason.UNEXPLAINED_DATA),
            *(Reason.CUT_OFF, Reason.COARSE_SURVEY, Reason.RIVAL_MODES),
        )

    @property
    def is_the_samplers(self) -> bool:
        """Whether it is about the draws as a sample of the surrogate's posterior, which more runs seldom mend."""
        return self in (Reason.NOT_CONVERGED, Reason.SAMPLERS_DISAGREE, Reason.DIVERGENCES, Reason.RARE_DRAWS)


@dataclass(frozen=True)
class Refusal:
    reason: Reason
    message: str


@dataclass(frozen=True)
class WeightFigures:
    """Of `count` runs that worked: the sd of the log-likelihood's errors, the weights' effective share, and their tail.

    `shift` is that of draws that are `corrected` by the weights, which the user may have `asked` for, or that are not.
    The figures are `of_rows` if each run was for one row of a draw. If the simulator's `noise` was averaged out, that
    is its size in each output, in units of σ, and a calibration has about so many `runs_needed`. The runs
    of several rounds may have been `pooled`.
    """

    count: int
    shift: Shift
    corrected: bool
    asked: bool
    error_sd: float = np.nan
    share: float = np.nan
    pareto_k: float = np.nan
    heavy_tailed: bool = False
    of_rows: bool = False
    noise: float | None = None
    runs_needed: int = 0
    pooled: bool = False

    @classmethod
    def of(cls, comparison: Comparison, shift: Shift, corrected: bool, asked: bool = False) -> WeightFigures:
        errors, ratios, design = (
            comparison.errors,
            comparison.ratios[comparison.worked],
            comparison.design[comparison.worked],
        )
        if (count := len(errors)) < 2:
            return cls(count, shift, corrected, asked)
        share = np.average(ratios, weights=design) ** 2 / np.average(ratios**2, weights=design)
        error_sd = float(np.sqrt(np.cov(errors, aweights=design)))
        return cls(count, shift, corrected, asked, error_sd, float(share), *_tail(errors))

    @classmethod
    def of_pool(cls, comparison: Comparison, shift: Shift) -> WeightFigures:
        """Its runs were drawn far from evenly, so their whole weights count."""
        logs, design = comparison.log_weights[comparison.worked], comparison.design[comparison.worked]
        mean = np.average(errors := comparison.errors, weights=design + 1e-300)
        error_sd = float(np.sqrt(np.average((errors - mean) ** 2, weights=design + 1e-300)))
        share = effective_share(np.exp(logs - logs.max()))
        return cls(len(logs), shift, True, False, error_sd, share, *_tail(logs), pooled=True)


def _tail(logs: Array) -> tuple[float, bool]:
    """The Pareto k of weights with these logarithms, and whether their tail is too heavy."""
    tail = compat.pareto_k(np.maximum(logs, logs.max() - 100))
    # The tail's shape is noise in a few draws, and harmless if no weight stands out.
    counts = len(logs) >= limits.FEWEST_FOR_TAIL and limits.HEAVY_SHARE * np.exp(logs - logs.max()).sum() < 1
    return tail, bool(counts and tail > limits.most_pareto_k(len(logs)))


UNFINISHED = Refusal(
    Reason.JOB_UNFINISHED, "The job has not ended. This is the answer so far, which no run has checked yet."
)


def of_search(search: SearchSummary) -> Refusal | None:
    """Why the search may have missed a better optimum, or a further mode."""
    if search.finished:
        return None
    if search.is_rugged_and_misfits:
        return Refusal(
            Reason.UNEXPLAINED_DATA,
            f"A better fit cannot be ruled out: the simulator has jumps or plateaus, and the best of {search.starts} "
            f"starts misses the data by {search.misfit:.3g} times sigma. If the model cannot do better, raise sigma or "
            "let it be inferred.",
        )
    if search.missing_mass <= search.limit:
        return Refusal(
            Reason.SEARCH_CUT_SHORT,
            "The runs gave out while the search was still looking for optima beyond those that it had found.",
        )
    if sum(optimum["starts"] > 0 for optimum in search.optima) > 1:
        return Refusal(
            Reason.MISSING_MODES,
            f"The runs were not enough to rule out further modes. {search.starts} starts found {len(search.optima)} "
            f"optima, and so few reached some of them that {search.missing_mass:.1%} of the posterior may lie in modes "
            f"that have not been found (limit {search.limit:.1%}).",
        )
    return Refusal(
        Reason.FEW_STARTS,
        f"Too few starts agree to rule out a better optimum: {max(optimum['starts'] for optimum in search.optima)} of "
        f"{search.starts} reached the best one.",
    )


def of_misfit(search: SearchSummary) -> Refusal | None:
    """A simulator may reach a few extreme data only very near a pole or a resonance, to which no descent leads."""
    if search.misfit <= limits.MOST_MISFIT or search.in_worst_tenth <= limits.MOST_IN_WORST_TENTH:
        return None
    return Refusal(
        Reason.UNEXPLAINED_DATA,
        f"A far better fit cannot be ruled out: the best one misses the data by {search.misfit:.3g} times sigma "
        f"(limit {limits.MOST_MISFIT:.0f}), and a tenth of them make {search.in_worst_tenth:.0%} of that. Check those "
        "data and their sigma. If they are right, calibrate without them first, and then narrow the bounds to that "
        "posterior.",
    )


def of_box(names: list[str]) -> Refusal | None:
    """These inputs have no bounds, and their draws reach the side of the box that was searched."""
    if not names:
        return None
    return Refusal(
        Reason.CUT_OFF,
        f"The posterior of {some(names)} reaches beyond the range that the runs were enough for. Raise runs, or give a "
        "prior or bounds that hold it.",
    )


def of_survey(resolution: float) -> Refusal | None:
    if resolution <= limits.MOST_SURVEY_ERROR:
        return None
    return Refusal(
        Reason.COARSE_SURVEY,
        f"Further modes cannot be ruled out: across the prior, the surrogate is still off by {resolution:.0%} of the "
        f"outputs' spread (limit {limits.MOST_SURVEY_ERROR:.0%}). Narrow the priors, or raise runs.",
    )


def of_rivals(deficits: list[float]) -> Refusal | None:
    """`deficits` say how far other modes lie below the one that was sampled."""
    if not deficits:
        return None
    if min(deficits) > limits.RIVAL_DEPTH:
        finding = f"the runs were too few to rule out {len(deficits)} more. Raise runs."
    else:
        finding = (
            f"another seems to have {np.exp(min(-min(deficits), 10)):.2g} times its mass. A model with several rows is "
            "sampled in one mode only, so give priors or bounds that tell them apart."
        )
    return Refusal(Reason.RIVAL_MODES, f"The draws are of one mode, and {finding}")


def of_failures(comparison: Comparison) -> Refusal | None:
    draws, failed = len(comparison.z), int(np.sum(~comparison.worked))
    if comparison.failure_shift() <= limits.MOST_FAILURE_SHIFT and failed <= draws / 2:
        return None
    return Refusal(
        Reason.FAILED_DRAWS,
        f"The simulator failed at {failed} of {draws} posterior draws. Mend it, or narrow the bounds.",
    )


def of_weights(weights: WeightFigures) -> Refusal | None:
    """Why the means and sds may not be the simulator's."""
    count, share, tail, shift = weights.count, weights.share, weights.pareto_k, weights.shift
    if count < limits.FEWEST_DRAWS:
        return Refusal(
            Reason.FEW_DRAWS,
            f"There were too few runs to tell: {count} for the check, which needs {limits.FEWEST_DRAWS}.",
        )
    are_usable = (weights.pooled or share >= limits.LEAST_EFFECTIVE_SHARE) and not weights.heavy_tailed
    if weights.corrected:
        is_long = weights.asked or (shift.is_small and count >= limits.FEWEST_CORRECTED)
        if are_usable and is_long and share * count >= limits.LEAST_CORRECTED_SIZE:
            return None
        return Refusal(
            Reason.WEAK_CORRECTION,
            f"The correction rests on few draws: {share * count:.0f} effective ones of {count}, "
            f"with Pareto k {tail:.2f}, so {describe_shift(shift)}.",
        )
    if are_usable and shift.is_small:
        return None
    if weights.noise is not None:
        finding = (
            f"The simulator is not deterministic, and by {describe_runs(weights)}, {describe_shift(shift)}."
        )
        cost = (
            f" It would take about {float(f'{weights.runs_needed:.2g}'):,.0f} runs beside the search's, "
            "or a quarter as many with half the noise."
        )
        return Refusal(Reason.NOISY_SIMULATOR, finding + cost * bool(weights.runs_needed))
    consequence = f"so {describe_shift(shift)}"
    if not are_usable and weights.of_rows:
        consequence = "which is too much to tell how far the posterior would move"
    elif not are_usable:
        consequence = (
            f"and the importance weights are too uneven to tell how far the posterior would move: they "
            f"have an effective share of {share:.0%} (limit {limits.LEAST_EFFECTIVE_SHARE:.0%}) and Pareto k "
            f"{tail:.2f} (limit {limits.most_pareto_k(count):.2f})"
        )
    return Refusal(
        Reason.INACCURATE,
        f"The surrogate is not accurate enough: on {describe_runs(weights)} its log-likelihood differs from the "
        f"simulator's with sd {weights.error_sd:.2g}, {consequence}.",
    )


def describe_runs(weights: WeightFigures) -> str:
    if weights.noise is not None:
        return f"{weights.count} fresh runs, whose noise of {weights.noise:.2g} times sigma was averaged out"
    return f"{weights.count} fresh {'rows of ' if weights.of_rows else ''}posterior draws"


def describe_shift(shift: Shift) -> str:
    return (
        f"a mean could be off by {shift.mean:.2f} sd (limit {limits.MOST_MEAN_SHIFT}), and an sd by {shift.sd:.0%} "
        f"(limit {limits.MOST_SD_SHIFT:.0%})"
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
        f"Noise is averaged out only with at most {limits.MOST_NOISY_INPUTS} parameters, without exact draws, and "
        "with enough runs left. Otherwise tighten its tolerances, or average more of its samples.",
    )


def of_lack_of_fit(size: float) -> Refusal | None:
    if size <= limits.MOST_LACK_OF_FIT:
        return None
    return Refusal(
        Reason.LACK_OF_FIT,
        "The simulator is noisy, and its mean outputs are too rough for the surrogate: replicates agree with each "
        f"other better than with it, by at least {size:.2g} times sigma over all outputs "
        f"(limit {limits.MOST_LACK_OF_FIT}). Raise runs, or let the simulator average more of its samples.",
    )


def of_mixing(sampled: Sampled) -> Refusal | None:
    r_hat, size = sampled.draws.mixing
    cures = {"dram": "Raise draws.", YOURS: "Draw more, in at least two chains."}
    cure = cures.get(sampled.draws.sampler, 'Raise draws, or use sampler="auto" if you chose another.')
    if sampled.excess_of_mixing > 1:
        return Refusal(
            Reason.NOT_CONVERGED,
            f"The sampler has not converged: R-hat is {r_hat:.3f} (limit {limits.MOST_R_HAT}) and the effective size "
            f"is {size:.0f} (at least {limits.LEAST_EFFECTIVE_SIZE} needed). {cure}",
        )
    if sampled.disagreement > limits.MOST_DISAGREEMENT:
        return Refusal(
            Reason.SAMPLERS_DISAGREE,
            f"Two samplers disagree: the means, sds or tails of {sampled.pair} "
            f"differ by {sampled.disagreement:.2f} sd (limit {limits.MOST_DISAGREEMENT}). {cure}",
        )
    if sampled.rounding > limits.MOST_DISAGREEMENT:
        return Refusal(
            Reason.RARE_DRAWS,
            "A mode or a tail holds much of a variance, but too little of the probability for so few draws to give it "
            "its share. Raise draws.",
        )
    return None


def of_divergences(sampled: Sampled) -> Refusal | None:
    if (share := np.mean(sampled.draws.statistics.get("diverging", 0))) <= limits.MOST_DIVERGENT_SHARE:
        return None
    cure = "Raise target_accept, or use DRAM." if sampled.draws.sampler == YOURS else 'Use sampler="dram".'
    return Refusal(Reason.DIVERGENCES, f"NUTS diverged in {share:.0%} of its draws. {cure}")
