"""`calibrate`: simulator and data in, checked posterior out."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from pcksurrogate._support import PathLike, progress_bar
from pcksurrogate.errors import InputError
from pcksurrogate.simulators import Call, Command, Engine, Simulator, keeping_runs
from pymc_ext.calibration.job import Job
from pymc_ext.calibration.posterior import Builder
from pymc_ext.calibration.question import Question
from pymc_ext.calibration.result import Result, warn_about

# The progress is worked out anew at most this often, in seconds.
REFRESH = 0.2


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
    candidates: Any = (),
    model: Builder | None = None,
    jacobian: bool = False,
    coarse: Simulator | None = None,
    coarse_runs: int = 5000,
    previous: Any = None,
    exact: int = 0,
    draws: int = 1000,
    log_likelihood: bool | None = None,
    posterior_predictive: bool | None = None,
    workers: int | None = None,
    asynchronous: bool = False,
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
        them: ``"normal": (mean, sd)`` or ``"lognormal": (median, factor)``. With such a prior, the bounds may be
        left out.
    observed : (m,) array
        The measurements. NaN marks a gap, and a text such as ``"<0.5"`` a limit. If they are a pandas Series,
        outputs and `sigma` with labels are matched to them by those.
    sigma : float or (m,) array, optional
        The standard deviation of their independent Gaussian errors. By default it is inferred.
    runs : int
        The most simulator runs: the check, and `previous` and stored runs, are included. The few that
        are repeated to test a store, `previous` runs or a streak of failures are not.
    sampler : {"auto", "dram", "nuts", "nutpie", "smc"}
        The source of the draws, which a sampler of another kind must confirm. "auto" is DRAM, or NUTS if there are
        many unknowns and DRAM does not mix.
    random_seed : int or numpy.random.Generator, optional
        By default a seed is drawn, or taken from the `store` or a `previous` result. It is kept in the
        result's ``settings``.
    data : dict or list of dict, optional
        In place of `observed` and `sigma`, one dict for each measured column. Each has ``"observed"``, and may
        have ``"name"``, ``"sigma"``, ``"transform"``, ``"correlated"``, ``"robust"``, ``"set"``, ``"output"``,
        ``"output_x"``, ``"output_file"``, ``"where"``, ``"zone"`` and ``"day_first"``, as a study file's tables do.
        Its ``"x"`` holds the places of the data, onto which the simulator's column ``"output_x"`` is interpolated.
    forecasts : dict or list of dict, optional
        Outputs to predict, each with any of ``"name"``, ``"set"``, ``"output"``, ``"output_file"``,
        ``"output_x"``, ``"where"``, ``"zone"``, ``"day_first"`` and ``"at"``. They come back in the result's
        ``forecasts``.
    candidates : dict or list of dict, optional
        Measurements that you could make next. Each has a forecast's keys, and the ``"sigma"`` and any ``"transform"``
        of its errors. The result's ``candidates`` says what each would tell.
    model : callable, optional
        Your own priors and likelihood, in place of `observed` and `sigma`. It is called as
        ``model(op)`` inside a PyMC model, and applies that Op to a vector of the parameters, or to
        several rows of them, as for `sample`. The prior is cut off at the bounds.
    jacobian : bool
        The simulator returns a pair ``(outputs, jacobian)``. The second is shaped (m, d), over all parameters in their
        own units, or is a dict of such for named outputs. A `UMBridge` server is asked for it. It is tested against
        differences once, and then saves most of the runs.
    coarse : callable, optional
        A cheap, biased version of the simulator, such as one on a coarse mesh. It guides the search and shapes the
        surrogate, but only the simulator's own runs make the check. If it misleads, a warning says so.
    coarse_runs : int
        The most runs of that model. They do not count towards `runs`.
    previous : Result, xarray.Dataset or (X, y), optional
        Runs that you already have. Pass an untrusted result to continue it. One of them is repeated, and they
        are refused if the simulator answers otherwise. A row of y with nothing but NaN is no run.
    exact : int
        Correct the posterior to the simulator's own: run it on this many draws, out of `runs`,
        and resample them by their importance weights. That is also done unasked, where it is the cheapest way to trust.
    draws : int
        The draws in each of four chains, up to 250,000.
    log_likelihood, posterior_predictive : bool, optional
        Whether the result's ``idata`` has these groups. By default it does if each has at most two million numbers,
        which is 500 data for the default draws.
    workers : int, optional
        Local processes that run the simulator; -1 is one for each core. With an `executor`, the
        number of runs that it can make at once.
    asynchronous : bool
        Give a free worker work as soon as there is any, and wait for no straggler. That is much quicker where run
        times vary. The same seed then gives the same posterior, but not the same draws.
    executor : concurrent.futures.Executor, optional
        Runs the simulator instead, such as a Dask client's ``get_executor()``.
    timeout : float, optional
        Seconds after which a run of a Python function is ended, and has failed. The only `executor` that can do so is
        Dask's.
    store : path, optional
        An SQLite file that keeps each run as it ends, and the job's state. The same call then resumes.
    retry_failed : bool
        Forget the failures among the stored and `previous` runs, once you have mended their cause.
    progress : bool
        Show the stage, the best fit so far and the latest check on standard error: as a bar on a terminal, and
        otherwise as a line now and then.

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
    question = Question.read(
        *(bounds, observed, sigma, runs, sampler, random_seed),
        data=data,
        forecasts=forecasts,
        candidates=candidates,
        model=model,
        jacobian=jacobian,
        coarse=coarse,
        coarse_runs=coarse_runs,
        previous=previous,
        exact=exact,
        draws=draws,
        log_likelihood=log_likelihood,
        posterior_predictive=posterior_predictive,
        workers=workers,
        asynchronous=asynchronous,
    )
    expected = question.expected()
    if not isinstance(simulator, Command) and any(r.file for r in [*expected.requests, *expected.forecasts]):
        raise InputError("output_file goes with a Command. Let a function return all its outputs by name.")
    placement = {"workers": workers, "executor": executor, "timeout": timeout}
    earlier = {"store": store, "previous": question.previous, "retry_failed": retry_failed}
    engine = Engine(simulator, question.domain, question.runs, expected=expected, **placement, **earlier)  # type: ignore[arg-type]
    with (
        keeping_runs(engine),
        progress_bar(question.runs, progress, lines=True) as report,
        ExitStack() as stack,
    ):
        engine.test_previous(question.previous)
        # The calls that were in flight when an earlier attempt ended are made again, if the job still wants them.
        engine.log.asked.clear()
        job = Job(question, engine.log, engine.workers, {"workers": workers, "executor": executor})
        stack.callback(job.release_coarse)
        show = _throttled(job, report) if progress else lambda: None
        engine.on_call = show

        def refill(free: int) -> list[Call] | None:
            calls = job.ask(free)
            return calls if calls or not job.done else None

        while not job.done:
            job.ask(engine.workers if asynchronous else sys.maxsize)
            show()
            engine.make(engine.log.pending, refill if asynchronous else None)
        report(job.status().line(), len(engine.log.finished()))
        result = job.result()
    warn_about(result)
    return result


def _throttled(job: Job, report: Callable[[str, float], None]) -> Callable[[], None]:
    """A function that shows the job's progress. After a quick run it only renews the count."""
    status, due = job.status(), 0.0

    def show() -> None:
        nonlocal status, due
        if time.monotonic() > due:
            status, due = job.status(), time.monotonic() + REFRESH
        runs = len(job.log.finished())
        report(replace(status, runs=runs).line(), runs)

    return show
