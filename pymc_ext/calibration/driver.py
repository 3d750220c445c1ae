"""`calibrate`: simulator and data in, checked posterior out."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcksurrogate._support import PathLike, progress_bar
from pcksurrogate.errors import InputError, warn, whole_number
from pcksurrogate.simulators import (
    Command,
    Expected,
    PrintedRuns,
    Runner,
    Simulator,
    digest,
    from_user,
    identify,
    keeping_runs,
)
from pcksurrogate.surrogate import require_few_inputs, require_few_outputs
from pymc_ext.calibration.anatomy import Builder
from pymc_ext.calibration.campaign import Campaign
from pymc_ext.calibration.conclusion import Question, conclude
from pymc_ext.calibration.inference_data import Extras
from pymc_ext.calibration.result import Result
from pymc_ext.calibration.sampling import CHAINS, SAMPLERS
from pymc_ext.calibration.verdict import LEAST_CORRECTED_SIZE
from pymc_ext.errors import CalibrationWarning
from pymc_ext.model import Observations, Parameters, in_doubles, read_forecasts, standard_model

FEWEST_RUNS = 5
# Change this with the choice of runs. A store that another method filled cannot be replayed, but its runs are used.
METHOD = "search, then refinement"


@in_doubles
def calibrate(
    simulator: Simulator,
    bounds: Any,
    observed: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    runs: int = 1000,
    sampler: str = "auto",
    random_seed: Any = None,
    *,
    data: Any = None,
    forecasts: Any = (),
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
        Maps a 1-D array, in the order of the bounds, to one value for each observation; or to a dict or a
        DataFrame, if the `data` name their outputs. A run that raises or returns NaN is recorded as failed,
        and regions of such runs get no posterior mass.
    bounds : dict or (d, 2) array
        ``{name: (low, high)}``, or ``(low, high, "log")``. The prior is uniform within them. One number
        fixes a parameter. A dict gives the ``"bounds"`` with a ``"unit"``, and with a prior that is cut off at
        them: ``"normal": (mean, sd)`` or ``"lognormal": (median, factor)``.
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
    data : dict or list of dict, optional
        In place of `observed` and `sigma`, one dict for each measured column. Each has ``"observed"``, and may
        have ``"name"``, ``"sigma"``, ``"transform"``, ``"correlated"``, ``"robust"``, ``"set"``, ``"output"``,
        ``"output_x"`` and ``"output_file"``, as a study file's tables do. Its ``"x"`` holds the places of the
        data, onto which the simulator's column ``"output_x"`` is interpolated.
    forecasts : dict or list of dict, optional
        Outputs to predict, each with any of ``"name"``, ``"set"``, ``"output"``, ``"output_file"``,
        ``"output_x"`` and ``"at"``. They come back in the result's ``forecasts``.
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
    parameters = Parameters.read(bounds)
    require_few_inputs(domain := parameters.domain)
    measured = _observations(parameters, observed, sigma, data, model)
    wanted = read_forecasts(
        () if forecasts is None else forecasts, domain, measured.requests if measured else ()
    )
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
    settings = parameters.as_settings() | {"runs": runs, "sampler": sampler, "random_seed": int(random_seed)}
    settings |= {"exact": exact, "draws": draws, "workers": workers}
    likelihood = [identify(model)] if measured is None else measured.fingerprint()
    requests = list(wanted.values())
    expected = Expected(forecasts=requests) if measured is None else measured.expected(requests)
    if not isinstance(simulator, Command) and any(
        request.file for request in [*expected.requests, *requests]
    ):
        raise InputError("output_file goes with a Command. Let a function return all its outputs by name.")
    earlier = from_user(previous, domain, expected.labels)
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
        previous=earlier,
        retry_failed=retry_failed,
    )
    builder: Any = (
        model if measured is None else partial(standard_model, parameters=parameters, data=measured)
    )
    campaign = Campaign(runner, builder, measured, sampler, max(draws, -(-exact // CHAINS)), exact, rng)
    settings |= {"units": parameters.units} if parameters.units else {}
    extras = Extras(log_likelihood, posterior_predictive)
    with keeping_runs(runner), progress_bar(runs, progress) as report:

        def show() -> None:
            report(f"{campaign.stage}: {runner.status()}", len(runner.runs) + len(runner.arrived))

        runner.on_run = campaign.on_stage = show
        if isinstance(previous, PrintedRuns):
            runner.require_made_by_this(earlier, previous.place)
        question = Question(parameters, measured, data is not None, wanted, settings, extras)
        result = conclude(campaign, campaign.run(), question)
    if not result.check.trusted:
        warn(f"The posterior is not trusted. {result.check.reason}", CalibrationWarning)
    for text in result.check.warnings:
        warn(text, CalibrationWarning)
    return result


def _observations(
    parameters: Parameters, observed: Any, sigma: Any, data: Any, model: Any
) -> Observations | None:
    """The checked measurements; None if they are inside the user's own model."""
    if model is not None:
        if observed is not None or sigma is not None or data is not None or parameters.priors:
            raise InputError(
                "With model, the priors, the data and their errors belong inside it. Leave out observed and sigma, "
                "data, and any normal or lognormal among the bounds."
            )
        if not callable(model) or hasattr(model, "free_RVs"):
            raise InputError(
                "model must be a function that takes the Op and adds variables to the model in context."
            )
        return None
    if data is not None and (observed is not None or sigma is not None):
        raise InputError("With data, each dict holds its own observed and sigma. Leave out the arguments.")
    if data is None and observed is None:
        raise InputError("Give the measurements as observed or data, or your own likelihood as model.")
    found = (
        Observations.read(observed, sigma)
        if data is None
        else Observations.from_entries(data, parameters.domain)
    )
    require_few_outputs(len(found.values))
    found.require_usable_names(parameters.domain.names)
    return found
