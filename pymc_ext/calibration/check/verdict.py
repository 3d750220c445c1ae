"""The verdict: a posterior is trusted if nothing gives a reason to refuse it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.check import refusals
from pymc_ext.calibration.check.comparison import Comparison
from pymc_ext.calibration.check.noise import is_noisy
from pymc_ext.calibration.check.refusals import Refusal, WeightFigures
from pymc_ext.calibration.sampling import Sampled
from pymc_ext.calibration.search import SearchSummary

MORE_RUNS = "Raise runs; pass this result as previous=, or keep the output folder, and no run is repeated."
BETTER_SURROGATE = (
    "Train the surrogate with more runs, or use sample, which refines it where the posterior is."
)
NO_SEARCH = "No search was made, so a mode that the surrogate or the chains lack would not be seen."


@dataclass(frozen=True)
class Check:
    """Whether the posterior is the one that the simulator itself would give, and the figures behind that.

    Attributes
    ----------
    trusted : bool
    reason : str
        The verdict in words and, if it is negative, what to do.
    draws : int
        The fresh posterior draws on which the simulator was run. The surrogate saw none of them. In a model with
        several rows, each run is for one row of a draw. If rounds were pooled, these are all their runs.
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
        The draws were resampled by their importance weights, as ``exact=`` asks, or since that was the cheapest
        way to trust.
    warnings : tuple of str
        Doubts that are about the model and data, and so do not bear on `trusted`.
    surrogate_log_likelihood, simulator_log_likelihood : tuple of float
        One value for each successful check run. For a noisy simulator, the second is that of its mean outputs, as a
        regression on those runs estimates them.
    starts : int
        The descents that the search finished, each from a start of its own.
    optima : tuple of dict
        Each optimum that the search found, the best first: its ``parameters``, how far its log
        posterior lies ``below_best``, how many ``starts`` ended there, and whether it is ``in_posterior``.
    unseen_share : float
        The share of further starts that would be expected to end in a good optimum not yet seen.
    mean_shift, sd_shift : float
        How far any mean could be from the simulator's own, in sds, and any sd, as a share of it.
    missing_mass : float
        The share of the posterior that may lie in modes that the search has not found.
    disagreement : float
        How far the means, sds or tails differ from those of a sampler of another kind, in sds.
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
    mean_shift: float = np.nan
    sd_shift: float = np.nan
    missing_mass: float = np.nan
    disagreement: float = np.nan

    def __bool__(self) -> bool:
        return self.trusted


@dataclass(frozen=True)
class Verdict:
    check: Check
    refusals: list[Refusal]


def judge(
    comparison: Comparison,
    weights: WeightFigures,
    sampled: Sampled,
    search: SearchSummary | None,
    hidden_mass: float,
    open_ridges: int,
    noise: Array | None,
    ended: bool = True,
    others: Sequence[Refusal | None] = (),
) -> Verdict:
    """Judge the `sampled` draws, by the `comparison` at some of them and its `weights`.

    `hidden_mass` and `open_ridges` are the refinement's. `noise` is the simulator's own in each output, in units of σ,
    if it was measured. A job that has not `ended` is never trusted. The `others` are further refusals, with cures of
    their own. The user's own draws have no `search`.
    """
    of_runs = [
        None if search is None else refusals.of_search(search),
        refusals.of_failures(comparison) or refusals.of_weights(weights),
        refusals.of_unknown_places(hidden_mass, open_ridges),
    ]
    found, cure = list(filter(None, of_runs)), []
    if not ended:
        found = [refusals.UNFINISHED]
    elif found and noise is not None and is_noisy(noise):
        # The noise is the cause of the others, whose cures would mislead.
        found = [refusals.of_noise(noise)]
    elif found:
        cure = [MORE_RUNS if search else BETTER_SURROGATE]
    others = [None if search is None else refusals.of_misfit(search), *others]
    of_draws = list(
        filter(
            None, [*(others if ended else ()), refusals.of_mixing(sampled), refusals.of_divergences(sampled)]
        )
    )
    sentences = [*(refusal.message for refusal in found), *cure, *(refusal.message for refusal in of_draws)]
    reason = " ".join(sentences) or _grounds_for_trust(weights, sampled, search)
    if search is None:
        reason, search = f"{reason} {NO_SEARCH}", SearchSummary(0, (), np.nan, np.nan, np.nan, False)
    check = Check(
        not sentences,
        reason,
        len(comparison.z),
        len(comparison.z) - weights.count,
        weights.error_sd,
        weights.share,
        weights.pareto_k,
        hidden_mass,
        sampled.draws.sampler,
        *sampled.draws.mixing,
        weights.corrected,
        surrogate_log_likelihood=tuple(comparison.surrogate[comparison.worked].tolist()),
        simulator_log_likelihood=tuple(comparison.simulator[comparison.worked].tolist()),
        starts=search.starts,
        optima=search.optima,
        unseen_share=search.unseen_share,
        mean_shift=weights.shift.mean if weights.count > 1 else np.nan,
        sd_shift=weights.shift.sd if weights.count > 1 else np.nan,
        missing_mass=search.missing_mass,
        disagreement=sampled.disagreement,
    )
    return Verdict(check, found + of_draws)


def _grounds_for_trust(weights: WeightFigures, sampled: Sampled, search: SearchSummary | None) -> str:
    count = weights.count
    if weights.corrected:
        effective = f"{weights.share * count:.0f} effective ones of {count}"
        what = "The runs of the last rounds" if weights.pooled else "The draws"
        accuracy = f"{what} were weighted by the simulator's own likelihood, which leaves {effective}, so"
    elif weights.noise is not None:
        accuracy = (
            f"The posterior is that of the simulator's mean outputs. By {refusals.describe_runs(weights)},"
        )
    else:
        accuracy = f"By the simulator's own likelihood on {refusals.describe_runs(weights)},"
    if search is None:
        return f"{accuracy} {refusals.describe_shift(weights.shift)}. The chains agree."
    modes = [optimum for optimum in search.optima if optimum["in_posterior"]]
    goal = (
        f"the {len(modes)} modes"
        if len(modes) > 1
        else "this mode"
        if weights.of_rows
        else "the best optimum"
    )
    return (
        f"{accuracy} {refusals.describe_shift(weights.shift)}. {sampled.pair} agree. "
        f"Of {search.starts} starts, {sum(mode['starts'] for mode in modes)} led to {goal}."
    )
