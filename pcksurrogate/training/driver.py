"""`train`: design, run, fit, and place further runs where the surrogate is worst."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pcksurrogate._support import PathLike, progress_bar
from pcksurrogate.errors import InputError, SimulatorError, SurrogateWarning, warn, whole_number
from pcksurrogate.simulators import (
    Runner,
    Simulator,
    describe_failures,
    digest,
    from_user,
    keeping_runs,
)
from pcksurrogate.space import Bounds, Domain, mipt
from pcksurrogate.surrogate import MultiElementPCK, check_before_running, output_scale, packed_form
from pcksurrogate.training.placement import integrated_error, where_error_is

# Each stage has this many times the runs of the one before.
GROWTH = 1.35
# From this many runs on, the stages before the last refit only the candidate that leads.
COSTLY = 1000


def train(
    simulator: Simulator,
    bounds: Bounds,
    runs: int = 500,
    splits: str | int | Sequence[int] = "auto",
    random_state: Any = None,
    *,
    tolerance: float | None = None,
    adaptive: bool = True,
    previous: Any = None,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    store: PathLike | None = None,
    retry_failed: bool = False,
    **options: Any,
) -> MultiElementPCK:
    """Run a simulator over a box and fit a surrogate that is accurate in all of it.

    To infer parameters from data use `pymc_ext.calibrate`, which spends its runs on the posterior.

    Parameters
    ----------
    simulator : callable
        Maps a 1-D array, in the order of the bounds, to a float or a 1-D array.
    bounds : dict or (d, 2) array
    runs : int
        The most simulator runs, counting `previous` and stored ones.
    splits : "auto", int or sequence of int
        As for `MultiElementPCK`. With "auto", small Matérn elements are tried too, unless `options`
        set the kernel or the element size, and the lower leave-one-out error wins.
    random_state : int or numpy.random.Generator, optional
    tolerance : float, optional
        Stop early once the leave-one-out relative MSE is this low, and the newest runs were
        predicted about that well before they were made. Warns if the budget ends first.
    adaptive : bool
        Place the later runs where the error is. False keeps the design space-filling.
    previous : (X, y) or xarray.Dataset, optional
        Runs that you already have.
    workers, executor, timeout, store, retry_failed
        How runs are made and kept, as for `pymc_ext.calibrate`.
    **options
        Further settings of `MultiElementPCK`.

    Returns
    -------
    MultiElementPCK
        Fitted. Its ``runs_`` is a Dataset of every call, failed ones included. If this function
        raises or is interrupted, the exception's ``runs`` attribute holds that Dataset.
    """
    domain = Domain.from_bounds(bounds)
    runs = whole_number("runs", runs, 2)
    if tolerance is not None and not tolerance > 0:
        raise InputError(f"tolerance is a relative mean squared error above 0, not {tolerance!r}.")
    surrogate = MultiElementPCK(bounds, splits, **options)
    check_before_running(surrogate, domain, runs)
    candidates = [surrogate]
    if isinstance(splits, str) and not {"kernel", "element_size"} & set(options):
        # A function with moving fronts or peaks needs length scales that differ from place to place.
        rough: dict[str, Any] = {"kernel": "matern52", "element_size": 40 * max(domain.dimension, 3)}
        candidates.append(MultiElementPCK(bounds, splits, **(options | rough)))
    rng = np.random.default_rng(random_state)
    settings = (domain.as_dict(), runs, splits, tolerance, adaptive, options, rng.bit_generator.state)
    runner = Runner(
        simulator,
        domain,
        runs,
        workers=workers,
        executor=executor,
        timeout=timeout,
        store=store,
        plan=digest([repr(settings)]),
        previous=from_user(previous, domain),
        retry_failed=retry_failed,
    )
    with keeping_runs(runner), progress_bar(runs, surrogate.progress) as report:
        runner.on_call = lambda: report(*runner.status())
        stages = _stages(runs, domain.dimension, tolerance is not None, adaptive)
        # 1, 2 and 4 workers share their stages, and so their result.
        multiple = 1 if 4 % runner.workers == 0 else runner.workers
        stages = sorted({min(-(-size // multiple) * multiple, runs) for size in stages})
        met = _refine(candidates, runner, stages, tolerance, adaptive, rng)
        runner.absorb_stored()
        surrogate, held = _best_fit(candidates, runner)
    for entry in held:
        warn(str(entry.message), entry.category)
    surrogate.runs_ = runner.log.to_dataset(runner.ids)
    if failures := describe_failures(runner.runs, domain.names):
        warn(failures)
    if tolerance is not None and not met and surrogate.loo_error_ > tolerance:
        warn(
            f"The leave-one-out error is {surrogate.loo_error_:.2g} after all {runs} runs, above the tolerance "
            f"of {tolerance:g}. Raise runs, and pass previous=surrogate.runs_ to keep these."
        )
    return surrogate


def _stages(runs: int, dimension: int, may_stop: bool, adaptive: bool) -> list[int]:
    """The number of runs at the end of each stage."""
    first = max(10 * dimension + 10, 0 if may_stop else runs // 4 if adaptive else runs)
    stages = [runs]
    while stages[0] / GROWTH >= first:
        stages.insert(0, int(stages[0] / GROWTH))
    return stages


def _refine(
    candidates: list[MultiElementPCK],
    runner: Runner,
    stages: list[int],
    tolerance: float | None,
    adaptive: bool,
    rng: np.random.Generator,
) -> bool:
    """Run the stages, and say whether the tolerance was met."""
    guide = None
    for size in stages:
        known, count = runner.table()[0], size - len(runner.runs)
        if count > 0 and guide is not None and adaptive:
            runner.run(where_error_is(guide, known, count, rng))
        elif count > 0:
            runner.run(mipt(runner.domain.as_dict(), count, existing=known, random_state=rng))
        elif guide is not None:
            continue
        X, outputs, failed = runner.table()
        if size == stages[-1] or np.sum(~failed) < 2 * runner.domain.dimension + 4:
            continue
        new, surprise = np.flatnonzero(~failed[len(known) :]) + len(known), np.inf
        if guide is not None and len(new):
            errors = packed_form(guide).evaluate(X[new])[0][:, 0, 0] - outputs[new]
            surprise = np.mean((errors / output_scale(outputs[~failed])) ** 2)
        guide = _best_fit(candidates if guide is None or size < COSTLY else [guide], runner)[0]
        # The new runs tested the model before this one, and in its worst places.
        if tolerance is not None and guide.loo_error_ <= tolerance and surprise <= 10 * tolerance:
            return True
    return False


def _best_fit(candidates: list[MultiElementPCK], runner: Runner) -> tuple[MultiElementPCK, list[Any]]:
    """The candidate with the lowest leave-one-out error, and the warnings of its fit, held back."""
    X, outputs, failed = runner.table()
    if np.sum(~failed) < 2:
        raise SimulatorError(f"Too few runs succeeded. {describe_failures(runner.runs, runner.domain.names)}")
    fits = []
    for candidate in candidates:
        with warnings.catch_warnings(record=True) as held:
            warnings.simplefilter("always", SurrogateWarning)
            fits.append(
                (candidate.fit(X[~failed], outputs[~failed, 0] if runner.scalar else outputs[~failed]), held)
            )
    return min(fits, key=lambda fit: integrated_error(fit[0]))
