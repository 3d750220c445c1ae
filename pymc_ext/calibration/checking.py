"""`check_posterior`: the verdict on draws that the user has made on a `SurrogateOp`."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pcksurrogate._support import one_blas_thread
from pcksurrogate.errors import warn, whole_number
from pcksurrogate.simulators import Expected, Runner, Simulator, describe_failures, stack_outputs
from pcksurrogate.space import Array
from pymc_ext.calibration import limits
from pymc_ext.calibration.check import (
    Check,
    Comparison,
    RowComparison,
    Shift,
    WeightFigures,
    choose_draws,
    choose_rows,
    judge,
    refusals,
    row_check_runs,
)
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.own_draws import OwnDraws
from pymc_ext.errors import CalibrationWarning
from pymc_ext.model import in_doubles

OPTIONS = Options()


def check_posterior(
    idata: Any,
    simulator: Simulator,
    model: pm.Model | None = None,
    *,
    runs: int = 400,
    random_seed: Any = None,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
) -> Check:
    """Check draws that you made on a `SurrogateOp` against the simulator itself.

    It judges the surrogate and the chains by the limits that `calibrate` has. It makes no search, so it cannot know of
    a mode that the surrogate or the chains lack. Draws that are not trusted come with a warning that says why.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What your sampler returned, with at least two chains.
    simulator : callable
        The one that the surrogate stands for.
    model : pymc.Model, optional
        The model that was sampled, with the same data. By default it is the one in context.
    runs : int
        The most simulator runs. It stops as soon as the answer is clear, which a good surrogate shows in about forty.
    random_seed : int or numpy.random.Generator, optional
    workers, executor, timeout
        As for `calibrate`.

    Returns
    -------
    Check
        It is true if the draws are trusted, and its ``reason`` says why or why not.

    Examples
    --------
    >>> with model:
    ...     pm.set_data({"measured": spectrum})
    ...     idata = pm.sample(step=step)
    >>> check_posterior(idata, simulator, model=model).trusted
    True
    """
    runs, rng = whole_number("runs", runs, 1), np.random.default_rng(random_seed)
    with one_blas_thread(), in_doubles():
        own = OwnDraws(idata, model)
        target = own.target
        expected = Expected(target.outputs, target.magnitude(), target.roles(own.z[0])[0])
    placement = {"workers": workers, "executor": executor, "timeout": timeout}
    with closing(Runner(simulator, target.domain, runs, expected=expected, **placement)) as runner:  # type: ignore[arg-type]
        comparison, weights = _compare(own, runner, rng)
        hidden = (
            _hidden_mass(own, runner, comparison, rng) if refusals.of_weights(weights) is None else np.nan
        )
        failures = describe_failures(runner.runs, target.domain.names)
    check = judge(comparison, weights, own.sampled, None, hidden, 0, None).check
    check = replace(check, warnings=(failures,) if failures else ())
    for text in [*([] if check else [f"The posterior is not trusted. {check.reason}"]), *check.warnings]:
        warn(text, CalibrationWarning)
    return check


def _outputs(runner: Runner, x: Array) -> Array:
    """The outputs at (..., d) inputs, with NaN for a failure."""
    expected = runner.log.expected
    made = runner.run(x.reshape(-1, x.shape[-1]))
    outputs = stack_outputs(made, expected.size)
    outputs[np.isnan(outputs) & ~np.array([[run.failed] for run in made], bool).reshape(-1, 1)] = 0.0
    return outputs.reshape(*x.shape[:-1], expected.size or 1)


def _left(runner: Runner) -> int:
    return runner.budget - len(runner.log.points)


def _whole_draws(own: OwnDraws, runner: Runner, z: Array, design: Array) -> Comparison:
    x = own.target.row_inputs(z)
    outputs = _outputs(runner, x).reshape(len(z), own.target.width)
    exact = np.where(np.isnan(outputs).any(axis=1), np.nan, own.target.terms(z, outputs)[1])
    return Comparison(z, x.reshape(len(z), x[:1].size), own.terms(z)[1], exact, outputs, design)


def _compare(own: OwnDraws, runner: Runner, rng: np.random.Generator) -> tuple[Comparison, WeightFigures]:
    """Single rows give a bound for few runs. Whole draws cost a run for each row, but show how far a mean does move."""
    target, count = own.target, own.target.rows.count
    if count > 1:
        wanted = min(row_check_runs(count, OPTIONS), runner.budget)
        z, rows, design = choose_rows(
            target, own.z, lambda x: np.sqrt(own.predict(x)[1].sum(axis=1)), wanted, OPTIONS, rng
        )
        mean, variance = own.predict(x := target.row_inputs(z))
        exact = _outputs(runner, x[np.arange(len(z)), rows])
        compared = RowComparison.of(target, z, rows, mean, exact, design, variance)
        weights = compared.figures(own.scores)
        if refusals.of_weights(weights) is None or _left(runner) < limits.FEWEST_DRAWS * count:
            return compared.comparison, weights
    # The probes of hidden mass come afterwards.
    kept = min(OPTIONS.outer_probes * (count == 1), max(_left(runner) - OPTIONS.check_runs[0], 0))
    rows, more, comparison = np.empty(0, int), OPTIONS.check_runs[0], None
    while True:
        new, design = choose_draws(own.scores, rows, min(more, (_left(runner) - kept) // count), rng)
        made, rows = _whole_draws(own, runner, own.z[new], design), np.append(rows, new)
        comparison = made if comparison is None else comparison.joined(made)
        weights = WeightFigures.of(comparison, Shift.of(comparison, own.scores, rows, False), corrected=False)
        room = (_left(runner) - kept) // count
        is_hopeless = weights.share < limits.LEAST_EFFECTIVE_SHARE or (
            len(rows) >= limits.FEWEST_FOR_TAIL and weights.shift.runs > OPTIONS.optimism * (len(rows) + room)
        )
        if refusals.of_weights(weights) is None or is_hopeless or not (room and len(new)):
            return comparison, weights
        more = len(rows)


def _hidden_mass(own: OwnDraws, runner: Runner, comparison: Comparison, rng: np.random.Generator) -> float:
    """The share of the posterior, or of a variance, that the simulator has in tails where the surrogate has far less.

    It is estimated by importance sampling, from draws that are moved away from their mean. That reaches only a few
    variables, so it is left out for several rows.
    """
    target, count = own.target, min(OPTIONS.outer_probes, _left(runner))
    if target.rows.count > 1 or count < 1:
        return np.nan
    centre, inflation = own.z.mean(axis=0), 1 + OPTIONS.probe_inflation / np.sqrt(target.size)
    rows, design = choose_draws(own.scores, np.empty(0, int), count, rng)
    z = centre + inflation * (own.z[rows] - centre)
    allowed = (target.uncut(z) > -np.inf) & target.inside(target.inputs(z))
    probes = _whole_draws(own, runner, z[allowed], design[allowed])
    # An error that all draws share changes nothing.
    true = probes.simulator - np.average(comparison.errors, weights=comparison.design[comparison.worked])
    proposal = own.terms(own.z[rows[allowed]]).sum(axis=0) - target.size * np.log(inflation)
    ratios = np.exp(np.minimum(true + own.terms(probes.z)[0] - proposal, 50))
    masses = np.where(true > probes.surrogate + OPTIONS.underrated, ratios, 0) * probes.design / design.sum()
    squares = ((probes.z - centre) / own.z.std(axis=0)) ** 2
    lacking = max(masses.sum(), float(np.max(masses @ squares, initial=0)))
    return float(lacking / (1 + lacking))
