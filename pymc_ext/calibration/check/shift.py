"""How far the means and sds would move if the simulator took the surrogate's place.

The importance weights of the check's runs carry the surrogate's posterior to the simulator's. So a mean moves by the
covariance of the weights with its variable, and a variance by that with the variable's square.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pcksurrogate.space import Array
from pymc_ext.calibration import limits
from pymc_ext.calibration.check.comparison import Comparison

# A shift is reported as its estimate plus this many standard errors. The largest of many estimates is itself too large.
MARGIN = 1.5
# Corrected draws have only their Monte Carlo error. Its bound holds for all means and sds at once, but for this chance.
CHANCE = 0.1
# The variance that systematic resampling adds to each weight.
RESAMPLING = 1 / 6
# A lower log weight than this counts as this, where the weights' spread is judged from that of their logarithms.
LOWEST_LOG = -2.0
MOST = np.array([[limits.MOST_MEAN_SHIFT], [limits.MOST_SD_SHIFT]])


@dataclass(frozen=True)
class Shift:
    """Bounds on the largest change of any `mean`, in sds, and of any `sd`, as a share of it.

    `runs` is about how many a check would need for both to meet their limits.
    """

    mean: float = np.inf
    sd: float = np.inf
    runs: float = np.inf

    @property
    def is_small(self) -> bool:
        return self.mean <= limits.MOST_MEAN_SHIFT and self.sd <= limits.MOST_SD_SHIFT

    @classmethod
    def of(cls, comparison: Comparison, scores: Array, rows: Array, corrected: bool) -> Shift:
        """`scores` has all the draws in sds from their mean, and `rows` says which of them were compared."""
        if (count := len(rows)) < 2 or not comparison.worked.any():
            return cls()
        design, weights = comparison.design / comparison.design.mean(), comparison.ratios
        features = np.stack([scores, (scores**2 - 1) / 2])
        logs = np.log(np.maximum(weights, np.exp(LOWEST_LOG)))
        # A few draws seldom show the largest weights, which the spread of the logarithms foretells.
        variance = max(np.mean(design * (weights - 1) ** 2), np.expm1(np.cov(logs, aweights=design)))
        terms = (design * (weights - 1))[:, None] * features[:, rows]
        # However few draws hold a variance, its error is no larger than that of one weight.
        sizes = np.minimum(np.mean(features**2, axis=1) / count, np.array([[1], [1 / 4]]))
        errors = np.sqrt(np.maximum(terms.var(axis=1, ddof=1) / count, variance * sizes))
        if not corrected:
            return cls.bounding(np.abs(terms.mean(axis=1)), errors, count)
        return cls.of_corrected(np.sqrt(errors**2 + RESAMPLING * sizes), count)

    @classmethod
    def of_corrected(cls, errors: Array, count: int) -> Shift:
        """From the (2, size) Monte Carlo errors of the means and sds of `count` resampled runs."""
        bounds = -ndtri(CHANCE / 2 / errors.size) * errors
        runs = max(count * np.max(bounds / MOST) ** 2, limits.FEWEST_CORRECTED)
        return cls(float(bounds[0].max()), float(bounds[1].max()), float(runs))

    @classmethod
    def bounding(cls, shifts: Array, errors: Array, count: int) -> Shift:
        """From the (2, size) sizes of the means' and the sds' shifts, and their standard errors in `count` runs."""
        bounds = shifts + MARGIN * errors
        # What stands out from the noise will stay, and the rest falls with the root of the runs.
        lasting = np.sqrt(np.maximum(shifts**2 - 2 * errors**2, 0))
        with np.errstate(divide="ignore"):
            runs = count * np.max((bounds - lasting) / np.maximum(MOST - lasting, 0)) ** 2
        return cls(float(bounds[0].max()), float(bounds[1].max()), float(runs))


def runs_to_check(error_sd: float, variables: int) -> float:
    """About the runs that a check needs, with or without the correction, if the log-likelihood has this error."""
    variance, most = np.expm1(min(error_sd, 5) ** 2), limits.MOST_MEAN_SHIFT
    plain = variance * ((MARGIN + ndtri(1 - 0.25 / variables) + 0.5) / most) ** 2
    corrected = (variance + RESAMPLING) * (ndtri(CHANCE / 4 / variables) / most) ** 2
    return float(min(plain, max(corrected, limits.FEWEST_CORRECTED)))
