"""A posterior that has been sampled, and compared with the simulator."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import MANY_INPUTS, Array
from pymc_ext.calibration import limits
from pymc_ext.calibration.check.comparison import Comparison
from pymc_ext.calibration.check.refusals import (
    WeightFigures,
    of_box,
    of_unknown_places,
    of_weights,
)
from pymc_ext.calibration.check.shift import Shift, runs_to_check
from pymc_ext.calibration.check.verdict import Verdict, judge
from pymc_ext.calibration.sampling import CHAINS, Patches, Sampled
from pymc_ext.calibration.search import SearchSummary
from pymc_ext.samplers import resample

# This share of a check's runs goes to draws by their squared distance from the mean, since those hold the variances.
FAR_SHARE = 0.35
# A check gives up on a heavy tail once it has this many times the runs that its errors call for.
TO_JUDGE_TAIL = 2


@dataclass(eq=False)
class Answer:
    """The draws that were `sampled` on these `patches`, their inputs `x`, and their `scores` in sds from the mean.

    The `comparison` is at these `rows` of them. The correction is `asked` for by the user, or else it is made if only
    that meets the limits. `resampled` then has (chain, draw) rows of the comparison's runs that worked. The rest is
    as for `judge`. The pair `after_long_check` replaces `hidden_mass` and `open_ridges` once the check is long.
    """

    patches: Patches
    sampled: Sampled
    x: Array
    scores: Array
    hidden_mass: float
    open_ridges: int
    asked: bool
    comparison: Comparison
    rows: Array = field(default_factory=lambda: np.empty(0, int))
    noise: Array | None = None
    resampled: Array | None = None
    after_long_check: tuple[float, int] | None = None
    # The inputs without bounds whose draws reach a side of their box.
    cut_off: list[str] = field(default_factory=list)
    # What the simulator's noise adds to the log evidence's variance.
    evidence_variance: float = 0.0

    @property
    def final_inputs(self) -> Array:
        """The simulator's inputs at the draws that the user receives."""
        return (
            self.x
            if self.resampled is None
            else self.comparison.x[self.comparison.worked][self.resampled.ravel()]
        )

    def figures(self, corrected: bool) -> WeightFigures:
        shift = Shift.of(self.comparison, self.scores, self.rows, corrected)
        return WeightFigures.of(self.comparison, shift, corrected, self.asked)

    def runs_wanted(self) -> float:
        """About how many more runs the comparison needs to pass, with the correction or without; 0 if it passes."""
        options = [self.figures(corrected) for corrected in (False, True)]
        is_unsure = of_unknown_places(self.hidden_mass, self.open_ridges) is not None
        least = max(limits.FEWEST_FOR_UNSURE - len(self.rows), 0.0) * is_unsure
        if self.asked or not all(map(of_weights, options)):
            return least
        variables = self.scores.shape[1]
        usual = runs_to_check(options[0].error_sd, variables)
        # A short check often takes a light tail for a heavy one.
        to_judge_tail = 1.0
        if options[0].heavy_tailed:
            to_judge_tail = max(limits.FEWEST_CORRECTED, TO_JUDGE_TAIL * usual) - len(self.rows)
        if options[0].share < limits.LEAST_EFFECTIVE_SHARE or to_judge_tail <= 0:
            return np.inf
        runs = min(option.shift.runs for option in options)
        # The worst of many variables' estimates is mostly noise, until the check is as long as its errors call for.
        if variables > MANY_INPUTS and usual > len(self.rows):
            runs = min(runs, usual)
        return max(runs - len(self.rows), least, to_judge_tail)

    def correct(self, rng: np.random.Generator) -> None:
        """Resample the runs by their importance weights, if that is asked for or needed.

        Copies stay side by side, so that ArviZ sees them.
        """
        weights = self.comparison.importance_weights
        is_needed = of_weights(self.figures(False)) is not None and of_weights(self.figures(True)) is None
        if (self.asked or is_needed) and len(weights) >= 4 * CHAINS:
            features = np.hstack([self.scores, self.scores**2 - 1])[self.rows]
            weights = weights * balancing_factors(features, self.comparison.design)[self.comparison.worked]
            self.resampled = chains_by(weights, len(weights), rng)

    def verdict(self, search: SearchSummary, ended: bool = True) -> Verdict:
        others = [of_box(self.cut_off)]
        return judge(
            self.comparison, self._figures, self.sampled, search, *self._unknown, self.noise, ended, others
        )

    @property
    def is_accurate(self) -> bool:
        """Whether the runs give no reason to refuse it."""
        return not (of_weights(self._figures) or of_unknown_places(*self._unknown))

    @property
    def _figures(self) -> WeightFigures:
        return self.figures(self.asked or self.resampled is not None)

    @property
    def _unknown(self) -> tuple[float, int]:
        is_long = len(self.rows) >= limits.FEWEST_FOR_UNSURE
        return (is_long and self.after_long_check) or (self.hidden_mass, self.open_ridges)


def chains_by(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """About `count` rows, drawn by their weights, in the shape (chain, draw)."""
    return resample(weights, count // CHAINS * CHAINS, rng.random()).reshape(CHAINS, -1)


def balancing_factors(features: Array, weights: Array) -> Array:
    """Factors for these weights, with which the (n, k) features have the mean 0 that they are known to have.

    This is the regression estimator of survey sampling. It leaves only the noise that the importance weights bring.
    """
    mean, covariance = np.average(features, 0, weights), np.cov(features.T, aweights=weights, bias=True)
    ridge = len(mean) / len(weights) * np.eye(len(mean))
    return np.maximum(1 - (features - mean) @ np.linalg.solve(covariance + ridge, mean), 0.1)


def choose_draws(
    scores: Array, taken: Array, count: int, rng: np.random.Generator, evenly: bool = False
) -> tuple[Array, Array]:
    """Up to `count` further draws to compare, and their weights in the design.

    They are evenly spaced, which makes them the nearest to independent.
    """
    squares = np.max(scores**2, axis=1) + 1e-300
    chances = np.ones(len(squares)) if evenly else 1 - FAR_SHARE + FAR_SHARE * squares / squares.mean()
    chances = np.minimum(chances, max(len(chances) / max(count, 1), 1))
    if not len(rest := np.setdiff1d(np.arange(len(chances)), taken)) or count <= 0:
        return rest[:0], chances[:0]
    rows = np.unique(rest[resample(chances[rest], min(count, len(rest)), rng.random())])
    return rows, 1 / chances[rows]
