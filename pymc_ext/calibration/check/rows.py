"""The check of a model with several rows, at the cost of one run for each comparison.

A whole draw would cost a run for every row. Instead the simulator takes the surrogate's place in one row of each of a
sample of draws. The rows' squared errors, in units of the noise, add up to about the variance of the whole
log-likelihood's error, and no mean can move by more sds than the root of that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.check.comparison import Comparison
from pymc_ext.calibration.check.refusals import WeightFigures
from pymc_ext.calibration.check.shift import Shift
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.posterior import Target
from pymc_ext.samplers import resample

# This share of the runs goes to rows by the square of the error that is expected there.
FOCUS = 0.6
# The sum of squares is taken this many standard errors above its estimate, since a few large errors make up most of it.
MARGIN = 2.0
# The coupling of the rows is measured with this many of the errors, on at most this many rows.
COUPLING_ERRORS, COUPLING_ROWS = 3, 100


def row_check_runs(rows: int, options: Options) -> int:
    return int(np.clip(rows, *options.row_check_runs))


def choose_rows(
    target: Target,
    draws: Array,
    expected: Callable[[Array], Array],
    count: int,
    options: Options,
    rng: np.random.Generator,
) -> list[Array]:
    """Up to `count` of these draws, a row of each, and their weights in the design. All rows get their share.

    `expected` gives the surrogate's error at (n, d) inputs, up to a factor.
    """
    z = draws[rng.permutation(len(draws))[: max(options.most_candidates // target.rows.count, 5 * count)]]
    x = target.row_inputs(z).swapaxes(0, 1)
    squares = np.nan_to_num(np.minimum(expected(x.reshape(-1, x.shape[-1])), 1e100) ** 2) + 1e-300
    chances = 1 - FOCUS + FOCUS * squares / squares.mean()
    picks, repeats = np.unique(resample(chances, max(count, 1), rng.random())[:count], return_counts=True)
    rows, chosen = np.divmod(picks, len(z))
    return [z[chosen], rows, repeats * len(picks) / max(count, 1) / chances[picks]]


@dataclass(frozen=True)
class RowComparison:
    """In the `comparison`, the outputs are the `predicted` ones but for one row. `squares` are the squared errors.

    They are scaled so that their mean, with the design's weights, estimates the sum over all rows.
    """

    comparison: Comparison
    predicted: Array
    squares: Array

    @classmethod
    def of(
        cls,
        target: Target,
        z: Array,
        rows: Array,
        predicted: Array,
        exact: Array,
        design: Array,
        variance: Array | None = None,
    ) -> RowComparison:
        """`predicted` and any `variance` are (n, rows, m). The (n, m) `exact` outputs are NaN where a run failed."""
        count, here, failed = len(z), (np.arange(len(z)), rows), np.isnan(exact).any(axis=1)
        variance = np.zeros_like(predicted) if variance is None else variance
        errors, kept = np.zeros_like(predicted), np.array(variance)
        errors[here], kept[here] = np.nan_to_num(exact - predicted[here]), 0.0
        before, after, mirrored = (
            target.terms(z, outputs.reshape(count, target.width), own.reshape(count, target.width))[1]
            for outputs, own in (
                (predicted, variance),
                (predicted + errors, kept),
                (predicted - errors, kept),
            )
        )
        with np.errstate(invalid="ignore", over="ignore"):
            # The bend misses a likelihood with a kink, and the change an error that the residuals happen to miss.
            bends = np.where(mirrored > -np.inf, np.abs(2 * before - after - mirrored), 0)
            squares = np.nan_to_num(np.fmax(bends, (after - before) ** 2), nan=1e100, posinf=1e100)
        worst = np.argsort(-squares, kind="stable")[:COUPLING_ERRORS]
        coupling = max([1.0, *(_coupling(target, z[i], predicted[i], errors[i, rows[i]]) for i in worst)])
        outputs = np.where(failed[:, None], np.nan, (predicted + errors).reshape(count, target.width))
        x = target.row_inputs(z)[here]
        comparison = Comparison(z, x, before, np.where(failed, np.nan, after), outputs, design)
        return cls(
            comparison,
            predicted.reshape(count, target.width),
            target.rows.count * coupling * squares * ~failed,
        )

    @classmethod
    def empty(cls, target: Target) -> RowComparison:
        outputs = np.empty((0, target.rows.count, target.outputs))
        return cls.of(
            target, np.empty((0, target.size)), np.empty(0, int), outputs, outputs[:, 0], np.empty(0)
        )

    def figures(self, draws: Array, failure_cost: float = 0.0) -> WeightFigures:
        """For these (n, size) draws. A failed run counts as `failure_cost`, or else is taken for a random crash."""
        worked = self.comparison.worked
        terms = self.comparison.design * np.where(worked, np.minimum(self.squares, 1e100), failure_cost)
        terms = terms if failure_cost else terms[worked]
        if (count := int(worked.sum())) < 2:
            return WeightFigures(count, Shift(), corrected=False, asked=False, of_rows=True)
        variance = terms.mean()
        bound = float(np.sqrt(np.expm1(min(variance + MARGIN * terms.std(ddof=1) / np.sqrt(len(terms)), 50))))
        squares = ((draws - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-300)) ** 2
        shift = Shift(bound, bound * min(float(squares.std(axis=0).max()) / 2, 1.0))
        return WeightFigures(
            count, shift, False, False, float(np.sqrt(variance)), float(np.exp(-variance)), of_rows=True
        )


def _coupling(target: Target, z: Array, outputs: Array, error: Array) -> float:
    """How much more this error bends the log-likelihood in all rows at once, than in one after another.

    It is 1 if each row has data of its own, and up to their number if the data see only the rows' sum.
    """
    count, error = len(outputs), 0.3 * error
    chosen = np.unique(np.linspace(0, count - 1, COUPLING_ROWS).astype(int))
    marks = np.vstack([np.zeros(count), np.ones(count), chosen[:, None] == np.arange(count)])[..., None]
    ahead, behind = (
        target.terms(z, (outputs + sign * marks * error).reshape(len(marks), -1))[1] for sign in (1, -1)
    )
    with np.errstate(invalid="ignore"):
        bends = np.abs(2 * ahead[0] - ahead[1:] - behind[1:])
    if not (np.isfinite(bends).all() and bends[1:].sum() > 1e-9):
        return 1.0
    return float(min(bends[0] / (count * bends[1:].mean()), count))
