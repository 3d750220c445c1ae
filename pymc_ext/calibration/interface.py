"""`Calibration`: a job whose runs the user makes."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from pcksurrogate._support import PathLike
from pcksurrogate.errors import whole_number
from pcksurrogate.simulators import Call, RunLog, RunStore, Simulator, count_workers, read_told
from pymc_ext.calibration.job import Job
from pymc_ext.calibration.posterior import Builder
from pymc_ext.calibration.question import Question
from pymc_ext.calibration.result import Result, warn_about


class Calibration:
    """A calibration that asks for runs, and is told their outputs. `calibrate` does the same with a simulator.

    Use it where you submit the runs yourself. With a `store`, everything is on disk as soon as a method returns, so
    another process can go on with the same arguments.

    Parameters
    ----------
    bounds, observed, sigma, runs, sampler, random_seed
        As for `calibrate`.
    workers : int, optional
        How many runs you can make at once. More workers mean fewer batches, for somewhat more runs.
    asynchronous : bool
        By default new calls come only when all earlier ones have been told, and the result does not depend on
        the order or the timing of that. If True, `ask` gives calls as soon as any are worth making.
    coarse, coarse_runs
        As for `calibrate`. The job runs that model itself, in this process, while it plans new calls.
    data, forecasts, candidates, model, jacobian, exact, draws, log_likelihood, posterior_predictive
        As for `calibrate`.
    previous, store, retry_failed
        As for `calibrate`. There is no simulator here on which to test stored or `previous` runs.

    Examples
    --------
    >>> job = Calibration(bounds, observed, sigma=0.05, random_seed=0, workers=50, store="runs.sqlite")
    >>> while not job.done:
    ...     for call in job.pending or job.ask(50):
    ...         job.tell(call.id, simulator(call.x))
    >>> job.result().check.trusted
    True
    """

    def __init__(
        self,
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
        store: PathLike | None = None,
        retry_failed: bool = False,
    ) -> None:
        self._question = Question.read(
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
        self._guard = threading.RLock()
        self._job = open_job(self._question, store, retry_failed=retry_failed)
        if self._job.log.store is not None:
            self._job.log.store.unlock()

    @property
    def done(self) -> bool:
        """Whether the job has ended, and `result` is final."""
        with self._held() as job:
            return job.done

    @property
    def pending(self) -> list[Call]:
        """The calls that were asked for and have not been told, also those from before a restart."""
        with self._held() as job:
            return _copies(job.log.pending)

    def ask(self, count: int | None = None) -> list[Call]:
        """Get new calls to make.

        Parameters
        ----------
        count : int, optional
            The most calls that you want. By default it is `workers`.

        Returns
        -------
        list of Call
            Each has an ``id``, the simulator's argument ``x``, and a ``purpose``. The list is empty while the job
            must wait for `pending` calls, and once it is done.
        """
        with self._held() as job:
            return _copies(job.ask(job.workers if count is None else whole_number("count", count, 0)))

    def tell(self, id: int, outputs: Any) -> None:
        """Hand in what the simulator gave for a call. Bad input raises a ValueError, and changes nothing.

        Parameters
        ----------
        id : int
            The call's id.
        outputs : array, dict, DataFrame or None
            What a simulator for `calibrate` would return. None or NaN is a failure. Telling the same outputs
            again does no harm.
        """
        with self._held() as job:
            outcome = read_told(job.log, id, outputs)
            job.log.record(int(id), outcome)

    def result(self) -> Result:
        """The result. Before the job is done it is the answer so far, which is never trusted.

        Returns
        -------
        Result
        """
        with self._held() as job:
            result = job.result()
        warn_about(result)
        return result

    @contextmanager
    def _held(self) -> Iterator[Job]:
        """The store is locked only while a method runs. If someone else has written to it since, it is read again."""
        with self._guard:
            if (store := self._job.log.store) is not None:
                store.lock()
                if store.was_changed_elsewhere():
                    store.unlock()
                    self._job = open_job(self._question, store.path)
                    store.close()
            try:
                yield self._job
            finally:
                self._job.release_coarse()
                if self._job.log.store is not None:
                    self._job.log.store.unlock()


def open_job(
    question: Question,
    path: PathLike | None,
    identity: tuple[str, ...] = (),
    timeout: float | None = None,
    retry_failed: bool = False,
) -> Job:
    """A job without an engine. Its store, if it has one, is locked. `identity` and `timeout` are the simulator's."""
    workers = count_workers(question.workers)
    store = None if path is None else RunStore(path, question.domain.names, *identity)
    try:
        log = RunLog(question.domain, question.expected(), store, question.previous, timeout, retry_failed)
        log.require_within(question.runs)
    except BaseException:
        if store is not None:
            store.close()
        raise
    return Job(question, log, workers)


def _copies(calls: list[Call]) -> list[Call]:
    """A simulator may change its argument."""
    return [replace(call, x=call.x.copy()) for call in calls]
