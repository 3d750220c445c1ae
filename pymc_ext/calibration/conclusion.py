"""Make a checked posterior into a result: its evidence, its warnings, its best run and its forecasts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pcksurrogate.simulators import Request, describe_failures, to_dataset
from pcksurrogate.space import Array
from pymc_ext.calibration.best import best_of
from pymc_ext.calibration.campaign import Campaign, Outcome
from pymc_ext.calibration.forecast import Forecast, Forecaster
from pymc_ext.calibration.inference_data import Extras, to_inference_data
from pymc_ext.calibration.result import Result
from pymc_ext.calibration.sampling import CHAINS, Draws
from pymc_ext.calibration.verdict import (
    parameter_cautions,
    prediction_cautions,
    predictive_cautions,
    residual_cautions,
)
from pymc_ext.diagnostics import mode_of_each
from pymc_ext.model import Observations, Parameters
from pymc_ext.samplers import effective_share, resample


@dataclass(frozen=True)
class Question:
    """What was asked. Without `data` the model is the user's own.

    Gaps in data that are `listed` as tables are only gaps. Among plain outputs they may stand for predictions.
    """

    parameters: Parameters
    data: Observations | None
    listed: bool
    forecasts: dict[str, Request]
    settings: dict[str, Any]
    extras: Extras


def conclude(campaign: Campaign, outcome: Outcome, question: Question) -> Result:
    posterior, runner, rng, data = outcome.posterior, campaign.runner, campaign.rng, question.data
    target, domain = posterior.target, runner.domain
    model = posterior.model(campaign.builder, pm.Model)
    draws, evidence, error, information = _weigh(campaign, outcome, question.settings["random_seed"])
    x = target.inputs(draws.pooled)
    forecasts = _forecasts(campaign, outcome, question, x)
    runner.absorb_stored()
    best = best_of(campaign.landscape, campaign.ledger.table(), draws.pooled)
    if data is None:
        doubts = predictive_cautions(model, target, draws.pooled, rng)
    else:
        doubts = residual_cautions(data, best.outputs, best.values, domain.dimension) + _zero_roots(data)
        evidence += float(data.log_slopes().sum())
    doubts += parameter_cautions(question.parameters, target.inputs(campaign.landscape.prior), x)
    if outcome.check.trusted and not question.listed:
        doubts += prediction_cautions(model, posterior, outcome.trial, campaign.ledger.unused)
    doubts += [
        f"Do not rely on the forecast {name}. {made.reason}"
        for name, made in forecasts.items()
        if not made.checked
    ]
    if failures := describe_failures(runner.runs, domain.names):
        doubts.append(
            f"{failures}\nIf you have mended their cause, set retry_failed, or --retry-failed, to forget them."
        )
    return Result(
        to_inference_data(draws, campaign.landscape.prior, target, model, question.extras, data, rng),
        posterior.surrogate,
        to_dataset(runner.runs, domain.names, runner.outputs),
        replace(outcome.check, warnings=tuple(doubts)),
        evidence,
        error,
        information,
        question.settings,
        model,
        best.values,
        forecasts,
    )


def _weigh(campaign: Campaign, outcome: Outcome, seed: int) -> tuple[Draws, float, float, float]:
    """The draws to return, the log evidence with its error, and the information gained."""
    posterior, trial, draws = outcome.posterior, outcome.trial, outcome.sampled.draws
    target, rng = posterior.target, campaign.rng
    evidence, variance = _log_mean(outcome.sampled.log_evidences)
    if campaign.own_model:
        # The bounds and constraints cut the prior off, and what is left of it must still have the mass 1.
        log_mass, extra = target.log_mass(campaign.prior, np.random.default_rng(seed))
        evidence, variance = evidence - log_mass, variance + extra
    information = float(posterior.terms(draws.pooled)[1].mean() - evidence)
    if len(trial.errors) > 1:
        # The mean importance weight carries the surrogate's evidence over to the simulator's.
        correction, extra = _log_mean(trial.errors)
        # Scattered failures are taken for random crashes. The error covers their being the parameters'.
        evidence, variance = evidence + correction, variance + extra + np.log(trial.worked.mean()) ** 2
    if outcome.check.corrected and len(trial.errors) >= 4 * CHAINS:
        # Copies stay side by side, so that ArviZ's effective size sees them.
        chosen = resample(trial.weights, len(trial.errors) // CHAINS * CHAINS, rng).reshape(CHAINS, -1)
        z, likelihood = trial.z[trial.worked], trial.simulator[trial.worked]
        draws = Draws(z[chosen], draws.sampler, {"lp": (target.log_prior(z) + likelihood)[chosen]})
        information = float(likelihood[chosen].mean() - evidence)
    return draws, evidence, float(np.sqrt(variance)), information


def _forecasts(campaign: Campaign, outcome: Outcome, question: Question, x: Array) -> dict[str, Forecast]:
    if not question.forecasts:
        return {}
    campaign.enter("forecasts")
    check, modes = outcome.check, mode_of_each(campaign.domain.to_unit(x))
    size = check.effective_size
    if check.corrected and len(outcome.trial.errors):
        size = min(size, effective_share(outcome.trial.weights) * len(outcome.trial.errors))
    # Each starts the same stream, so that all choose the same draws and share their runs.
    return {
        name: Forecaster(campaign.runner, request, x, modes, size).make(
            check.trusted, np.random.default_rng(question.settings["random_seed"])
        )
        for name, request in question.forecasts.items()
    }


def _zero_roots(data: Observations) -> list[str]:
    return [
        f"The square root has no finite slope at 0, as in {series.where(zeros)}. The posterior is not affected, but "
        "the log evidence cannot be compared with that of another transform."
        for series in data.series
        if series.transform == "sqrt" and len(zeros := np.flatnonzero(series.values == 0))
    ]


def _log_mean(logs: np.ndarray) -> tuple[float, float]:
    """The logarithm of the mean of exp(logs), and its variance."""
    values = np.exp(logs - logs.max())
    return float(logs.max() + np.log(values.mean())), float(
        values.var(ddof=1) / values.mean() ** 2 / len(values)
    )
