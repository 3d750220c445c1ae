"""Make an answer into a result: its evidence, its warnings and its best run."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pymc as pm

from pcksurrogate.errors import warn
from pcksurrogate.simulators import describe_failures
from pymc_ext.calibration.check import Answer
from pymc_ext.calibration.checkpoint import Checkpoint
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.result.best import best_of
from pymc_ext.calibration.result.forecast import Forecast
from pymc_ext.calibration.result.inference_data import to_inference_data
from pymc_ext.calibration.result.misfit import predictive_cautions, residual_cautions
from pymc_ext.calibration.result.parameters import parameter_cautions
from pymc_ext.calibration.result.predictions import prediction_cautions
from pymc_ext.calibration.result.result import Result
from pymc_ext.calibration.sampling import Draws, SurrogatePosterior
from pymc_ext.calibration.search import SearchSummary
from pymc_ext.errors import CalibrationWarning
from pymc_ext.model import Observations


def conclude(
    context: Context,
    answer: Answer,
    search: SearchSummary,
    runs: list[int],
    seed: int,
    forecasts: dict[str, Forecast],
    checkpoint: Checkpoint | None,
) -> Result:
    """The result of a job with these `runs`. Only one that has ended has a `checkpoint`."""
    question, landscape, data, log = context.question, context.landscape, context.question.data, context.log
    target, rng = landscape.target, np.random.default_rng([seed, 1])
    posterior, check = (
        answer.patches.posterior(context, whole_box=True),
        answer.verdict(search, bool(checkpoint)).check,
    )
    model = posterior.model(context.builder, pm.Model)
    draws, evidence, error, information = _weigh(context, answer, posterior, seed)
    best = best_of(landscape, context.table, draws.pooled)
    cautions = []
    # While the search goes on, a poor fit says nothing about the model.
    if checkpoint or search.finished:
        cautions += (
            predictive_cautions(model, target, draws.pooled, rng)
            if data is None
            else residual_cautions(data, best.outputs, best.values, context.domain.dimension)
        )
    if data is not None:
        cautions += _zero_roots(data)
        evidence += float(data.log_slopes().sum())
    cautions += parameter_cautions(question.parameters, target.inputs(landscape.prior), answer.final_inputs)
    if check.trusted and not question.listed:
        cautions += prediction_cautions(model, posterior, answer.comparison, context.unused)
    cautions += [
        f"Do not rely on the forecast {name}. {made.reason}"
        for name, made in forecasts.items()
        if not made.checked
    ]
    if failures := describe_failures(list(map(log.run, runs)), context.domain.names):
        cautions.append(
            f"{failures}\nIf you have mended their cause, set retry_failed, or --retry-failed, to forget them."
        )
    return Result(
        to_inference_data(draws, landscape.prior, target, model, question, rng),
        posterior.surrogate,
        log.to_dataset(runs),
        replace(check, warnings=tuple(cautions)),
        evidence,
        error,
        information,
        question.settings(seed),
        model,
        best.values,
        forecasts,
        checkpoint,
    )


def warn_about(result: Result) -> None:
    """No doubtful posterior is returned in silence."""
    if not result.check.trusted:
        warn(f"The posterior is not trusted. {result.check.reason}", CalibrationWarning)
    for text in result.check.warnings:
        warn(text, CalibrationWarning)


def _weigh(
    context: Context, answer: Answer, posterior: SurrogatePosterior, seed: int
) -> tuple[Draws, float, float, float]:
    """The draws to return, the log evidence with its error, and the information gained."""
    target, comparison, draws = posterior.target, answer.comparison, answer.sampled.draws
    evidence, variance = _log_mean(answer.sampled.log_evidences)
    if context.question.data is None:
        # The bounds and constraints cut the prior off, and what is left of it must still have the mass 1.
        log_mass, extra = target.log_mass(context.prior, np.random.default_rng(seed), context.options)
        evidence, variance = evidence - log_mass, variance + extra
    information = float(posterior.terms(draws.pooled)[1].mean() - evidence)
    if len(comparison.errors) > 1:
        # The mean importance weight carries the surrogate's evidence over to the simulator's.
        correction, extra = _log_mean(comparison.errors, comparison.design[comparison.worked])
        # Scattered failures are taken for random crashes. The error covers their being the parameters'.
        evidence, variance = evidence + correction, variance + extra + np.log(comparison.worked.mean()) ** 2
    if (rows := answer.resampled) is not None:
        z, likelihood = comparison.z[comparison.worked], comparison.simulator[comparison.worked]
        draws = Draws(z[rows], draws.sampler, {"lp": (target.log_prior(z) + likelihood)[rows]})
        information = float(likelihood[rows].mean() - evidence)
    return draws, evidence, float(np.sqrt(variance)), information


def _zero_roots(data: Observations) -> list[str]:
    return [
        f"The square root has no finite slope at 0, as in {series.where(zeros)}. The posterior is not affected, but "
        "the log evidence cannot be compared with that of another transform."
        for series in data.series
        if series.transform == "sqrt" and len(zeros := np.flatnonzero(series.values == 0))
    ]


def _log_mean(logs: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, float]:
    """The logarithm of the weighted mean of exp(logs), and its variance."""
    mean = np.average(values := np.exp(logs - logs.max()), weights=weights)
    return float(logs.max() + np.log(mean)), float(np.cov(values, aweights=weights) / mean**2 / len(values))
