"""`calibrate`: simulator and data in, checked posterior out."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pcksurrogate._support import PathLike, one_blas_thread, progress_bar
from pcksurrogate.errors import InputError, warn, whole_number
from pcksurrogate.simulators import (
    Expected,
    Runner,
    Simulator,
    describe_failures,
    digest,
    from_user,
    identify,
    keeping_runs,
    to_dataset,
)
from pcksurrogate.space import Bounds, Domain
from pcksurrogate.surrogate import require_few_inputs, require_few_outputs
from pymc_ext.calibration.anatomy import Builder
from pymc_ext.calibration.campaign import Campaign, Outcome
from pymc_ext.calibration.inference_data import to_inference_data
from pymc_ext.calibration.result import Result
from pymc_ext.calibration.sampling import CHAINS, SAMPLERS, Draws
from pymc_ext.calibration.verdict import (
    LEAST_CORRECTED_SIZE,
    parameter_cautions,
    prediction_cautions,
    predictive_cautions,
    residual_cautions,
)
from pymc_ext.errors import CalibrationWarning
from pymc_ext.model import Observations, in_doubles, standard_model
from pymc_ext.samplers import resample

FEWEST_RUNS = 5
# Change this with the choice of runs. A store that another method filled cannot be replayed, but its runs are used.
METHOD = "search, then refinement"


@in_doubles
def calibrate(
    simulator: Simulator,
    bounds: Bounds,
    observed: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    runs: int = 1000,
    sampler: str = "auto",
    random_seed: Any = None,
    *,
    model: Builder | None = None,
    previous: Any = None,
    exact: int = 0,
    draws: int = 1000,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    store: PathLike | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> Result:
    """Find the posterior of a simulator's parameters with few runs, and check it on the simulator.

    Descents from several starts find the modes. Rounds of runs then refine a surrogate around each,
    and stop as soon as the check passes. A result that is not trusted comes with a warning that says why.

    Parameters
    ----------
    simulator : callable
        Maps a 1-D array, in the order of the bounds, to one value for each observation. A run that
        raises or returns NaN is recorded as failed, and regions of such runs get no posterior mass.
    bounds : dict or (d, 2) array
        ``{name: (low, high)}``, or ``(low, high, "log")``. The prior is uniform within them.
    observed : (m,) array
        The measurements. NaN marks a gap. If they are a labelled pandas Series, outputs and `sigma` with
        the same labels are put in their order.
    sigma : float or (m,) array, optional
        The standard deviation of their independent Gaussian errors. By default it is inferred.
    runs : int
        The most simulator runs: the check, and `previous` and stored runs, are included. The few that
        are repeated to test a store or a streak of failures are not.
    sampler : {"auto", "dram", "nuts", "smc"}
        "auto" is DRAM, unless modes or ridges defeat it; then it is SMC.
    random_seed : int or numpy.random.Generator, optional
        By default a seed is drawn, or taken from a `previous` result. It is kept in the result's ``settings``.
    model : callable, optional
        Your own priors and likelihood, in place of `observed` and `sigma`. It is called as
        ``model(op)`` inside a PyMC model, and must apply that `SurrogateOp` to one vector of the
        parameters. The prior is cut off at the bounds.
    previous : Result, xarray.Dataset or (X, y), optional
        Runs that you already have. Pass an untrusted result to continue it.
    exact : int
        Correct the posterior to the simulator's own: run it on this many draws, out of `runs`,
        and resample them by their importance weights.
    draws : int
        The draws in each of four chains.
    log_likelihood, posterior_predictive : bool
        Add these groups to the result's ``idata``.
    workers : int, optional
        Local processes that run the simulator; -1 is one for each core. With an `executor`, the
        number of runs that it can make at once.
    executor : concurrent.futures.Executor, optional
        Runs the simulator instead, such as a Dask client's ``get_executor()``.
    timeout : float, optional
        Seconds after which a run of a Python function is ended, and has failed.
    store : path, optional
        An SQLite file that keeps each run as it ends. The same call then resumes after a crash.
    retry_failed : bool
        Forget the failures among the stored and `previous` runs, once you have mended their cause.
    progress : bool
        Show a progress bar, on a terminal.

    Returns
    -------
    Result
        With ``idata``, ``surrogate``, ``runs`` and ``check``. If this function raises or is
        interrupted, the exception's ``runs`` attribute holds the finished runs.

    Examples
    --------
    >>> t = np.linspace(0, 4, 20)
    >>> result = calibrate(lambda x: x[0] * np.exp(-x[1] * t), {"a": (0, 5), "k": (0.01, 10, "log")}, y)
    >>> result.check.trusted
    True
    """
    domain = Domain.from_bounds(bounds)
    require_few_inputs(domain)
    data, builder = _likelihood(domain, observed, sigma, model)
    runs, draws, exact = (
        whole_number("runs", runs, FEWEST_RUNS),
        whole_number("draws", draws, 10),
        whole_number("exact", exact, 0),
    )
    if sampler not in SAMPLERS:
        raise InputError(f"sampler must be one of {SAMPLERS}, not {sampler!r}.")
    if exact and not LEAST_CORRECTED_SIZE < exact <= runs - FEWEST_RUNS:
        raise InputError(
            f"exact must be above {LEAST_CORRECTED_SIZE} and leave some of the {runs} runs; it is {exact}."
        )
    if random_seed is None and isinstance(previous, Result):
        # With the same seed the search retraces its steps at no cost, and goes on from where it stopped.
        random_seed = previous.settings.get("random_seed")
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        random_seed = int(np.random.default_rng(random_seed).integers(2**31))
    rng = np.random.default_rng(whole_number("random_seed", random_seed, 0))
    settings = {"bounds": domain.as_dict(), "runs": runs, "sampler": sampler, "random_seed": int(random_seed)}
    settings |= {"exact": exact, "draws": draws, "workers": workers}
    likelihood = (
        [identify(model)]
        if data is None
        else [data.values.tobytes(), np.asarray(data.sigma, float).tobytes()]
    )
    expected = Expected() if data is None else data.expected()
    runner = Runner(
        simulator,
        domain,
        runs,
        expected=expected,
        workers=workers,
        executor=executor,
        timeout=timeout,
        store=store,
        plan=digest(
            [METHOD, repr(settings | {"workers": None if workers in (1, 2, 4) else workers}), *likelihood]
        ),
        previous=from_user(previous, domain, expected.labels),
        retry_failed=retry_failed,
    )
    campaign = Campaign(runner, builder, data is None, sampler, max(draws, -(-exact // CHAINS)), exact, rng)
    with keeping_runs(runner), progress_bar(runs, progress) as report:

        def show() -> None:
            report(f"{campaign.stage}: {runner.status()}", len(runner.runs) + len(runner.arrived))

        runner.on_run = campaign.on_stage = show
        outcome = campaign.run()
        runner.absorb_stored()
        with one_blas_thread():
            result = _result(campaign, outcome, data, settings, log_likelihood, posterior_predictive)
    if not result.check.trusted:
        warn(f"The posterior is not trusted. {result.check.reason}", CalibrationWarning)
    for text in result.check.warnings:
        warn(text, CalibrationWarning)
    return result


def _likelihood(domain: Domain, observed: Any, sigma: Any, model: Any) -> tuple[Observations | None, Builder]:
    if model is None:
        if observed is None:
            raise InputError("Give the measurements as observed, or your own likelihood as model.")
        data = observed if isinstance(observed, Observations) else Observations.read(observed, sigma)
        require_few_outputs(len(data.values))
        data.require_usable_names(domain.names)
        return data, partial(standard_model, domain=domain, data=data, surrogate_variance=False)
    if observed is not None or sigma is not None:
        raise InputError(
            "With model, the data and their errors belong inside it. Leave out observed and sigma."
        )
    if not callable(model) or hasattr(model, "free_RVs"):
        raise InputError(
            "model must be a function that takes the Op and adds variables to the model in context."
        )
    return None, model


def _result(
    campaign: Campaign,
    outcome: Outcome,
    data: Observations | None,
    settings: dict[str, Any],
    log_likelihood: bool,
    predictive: bool,
) -> Result:
    posterior, trial, runner, rng = outcome.posterior, outcome.trial, campaign.runner, campaign.rng
    target, domain, draws = posterior.target, runner.domain, outcome.sampled.draws
    model = posterior.model(campaign.builder, pm.Model)
    evidence, variance = _log_mean(outcome.sampled.log_evidences)
    if campaign.own_model:
        # The bounds and constraints cut the prior off, and what is left of it must still have the mass 1.
        log_mass, extra = target.log_mass(campaign.prior, np.random.default_rng(settings["random_seed"]))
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

    x = target.inputs(draws.pooled)
    if data is None:
        doubts = predictive_cautions(model, target, draws.pooled, rng)
    else:
        doubts = residual_cautions(
            data, posterior.predict(x[:: max(len(x) // 500, 1)].copy()), domain.dimension
        )
    doubts += parameter_cautions(domain, target.inputs(campaign.landscape.prior), x)
    if outcome.check.trusted:
        doubts += prediction_cautions(model, posterior, trial, campaign.ledger.unused)
    if failures := describe_failures(runner.runs, domain.names):
        doubts.append(
            f"{failures}\nIf you have mended their cause, set retry_failed, or --retry-failed, to forget them."
        )
    return Result(
        to_inference_data(draws, target, model, log_likelihood, predictive, rng),
        posterior.surrogate,
        to_dataset(runner.runs, domain.names, runner.outputs),
        replace(outcome.check, warnings=tuple(doubts)),
        evidence,
        float(np.sqrt(variance)),
        information,
        settings,
        model,
    )


def _log_mean(logs: np.ndarray) -> tuple[float, float]:
    """The logarithm of the mean of exp(logs), and its variance."""
    values = np.exp(logs - logs.max())
    return float(logs.max() + np.log(values.mean())), float(
        values.var(ddof=1) / values.mean() ** 2 / len(values)
    )
