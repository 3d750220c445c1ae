"""`train`: design, run, fit, and place further runs where the surrogate is worst."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pcksurrogate.design import farthest_points, mipt
from pcksurrogate.domain import Array, Bounds, Domain
from pcksurrogate.errors import InputError, SimulatorError, SurrogateWarning, warn, whole_number
from pcksurrogate.estimator import MultiElementPCK
from pcksurrogate.files import PathLike
from pcksurrogate.progress import progress_bar
from pcksurrogate.simulators.call import Simulator
from pcksurrogate.simulators.identity import digest
from pcksurrogate.simulators.records import describe_failures, from_user, to_dataset
from pcksurrogate.simulators.runner import Runner, keeping_runs
from pcksurrogate.validation import output_scale

# Each stage has this many times the runs of the one before.
GROWTH = 1.35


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
        As for `MultiElementPCK`.
    random_state : int or numpy.random.Generator, optional
    tolerance : float, optional
        Stop early once the leave-one-out relative MSE is this low, and the newest runs were
        predicted about that well before they were made. Warns if the budget ends first.
    adaptive : bool
        Place the later runs where the error is. False keeps the design space-filling.
    previous : (X, y) or xarray.Dataset, optional
        Runs that you already have.
    workers, executor, timeout, store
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
    surrogate._check_before_running(domain, runs)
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
    )
    with keeping_runs(runner), progress_bar(runs, surrogate.progress) as report:
        runner.on_run = lambda: report(runner.status(), len(runner.runs) + len(runner.arrived))
        stages = _stages(runs, domain.dimension, tolerance is not None, adaptive)
        met = _refine(surrogate, runner, stages, tolerance, adaptive, rng)
        runner.absorb_stored()
        _fit(surrogate, runner)
    surrogate.runs_ = to_dataset(runner.runs, domain.names, runner.outputs)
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
    first = max(10 * dimension + 10, 0 if may_stop else runs // 3 if adaptive else runs)
    stages = [runs]
    while stages[0] / GROWTH >= first:
        stages.insert(0, int(stages[0] / GROWTH))
    return stages


def _refine(
    surrogate: MultiElementPCK,
    runner: Runner,
    stages: list[int],
    tolerance: float | None,
    adaptive: bool,
    rng: np.random.Generator,
) -> bool:
    """Run the stages, and say whether the tolerance was met."""
    fitted = False
    for size in stages:
        known = runner.table()[0]
        if (count := size - len(runner.runs)) > 0 and fitted and adaptive:
            runner.run(_where_error_is(surrogate, runner.domain, known, count, rng))
        elif count > 0:
            runner.run(mipt(runner.domain.as_dict(), count, existing=known, random_state=rng))
        X, outputs, failed = runner.table()
        if size == stages[-1] or np.sum(~failed) < 2 * runner.domain.dimension + 4:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)
            new = np.flatnonzero(~failed[len(known) :]) + len(known)
            surprise = np.inf
            if fitted and len(new):
                errors = surrogate.predict(X[new]).reshape(len(new), -1) - outputs[new]
                surprise = np.mean((errors / output_scale(outputs[~failed])) ** 2)
            _fit(surrogate, runner)
        fitted = True
        # The new runs tested the model before this one, and in its worst places.
        if tolerance is not None and surrogate.loo_error_ <= tolerance and surprise <= 10 * tolerance:
            return True
    return False


def _fit(surrogate: MultiElementPCK, runner: Runner) -> None:
    X, outputs, failed = runner.table()
    if np.sum(~failed) < 2:
        raise SimulatorError(f"Too few runs succeeded. {describe_failures(runner.runs, runner.domain.names)}")
    surrogate.fit(X[~failed], outputs[~failed, 0] if runner.scalar else outputs[~failed])


def _where_error_is(
    surrogate: MultiElementPCK, domain: Domain, known: Array, count: int, rng: np.random.Generator
) -> Array:
    """New points whose spacing shrinks where nearby leave-one-out errors are large."""
    dimension, design = domain.dimension, domain.to_unit(known)
    on_faces = (
        _across_breaks(surrogate, count // 8, rng) if surrogate._packed.domain.dimension == dimension else []
    )
    outputs = surrogate.y_train_.reshape(len(surrogate.y_train_), -1)
    errors = np.mean(
        ((outputs - surrogate.loo_predictions_.reshape(outputs.shape)) / output_scale(outputs)) ** 2, 1
    )
    pool = rng.random((max(20_000, 20 * count), dimension))
    neighbours = KDTree(domain.to_unit(surrogate.X_train_)).query(
        pool, k=min(2 * dimension + 2, len(errors))
    )[1]
    local = errors[neighbours].mean(axis=1) + 1e-300
    # The floor keeps some runs everywhere, for features that no run has seen yet.
    weights = (local / local.mean() + 0.01) ** (1 / (dimension + 4))
    design = np.vstack([design, *on_faces])
    chosen = pool[farthest_points(pool, design, count - len(on_faces), weights=weights)]
    return domain.from_unit(np.vstack([*on_faces, chosen]))


def _across_breaks(surrogate: MultiElementPCK, most: int, rng: np.random.Generator) -> list[Array]:
    """Points inside the gap between runs that each kink or jump lies in, which narrow it down."""
    packed = surrogate._packed
    unit = packed.domain.to_unit(surrogate.X_train_)
    breaks = [box for box in packed.tree.walk() if box.children and box.sharp]
    points = []
    for box in breaks:
        lower, upper = (unit[child.owns(unit), box.axis] for child in box.children)
        if len(lower) and len(upper) and upper.min() - lower.max() > 1e-7:
            for position in np.linspace(lower.max(), upper.min(), min(most // len(breaks), 5) + 2)[1:-1]:
                points.append(box.low + rng.random(len(box.low)) * box.width)
                points[-1][box.axis] = position
    return points
