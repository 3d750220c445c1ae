"""Adaptive importance sampling: the runs of several rounds together, as a weighted sample of the simulator's posterior.

A round whose runs were drawn with known chances is an importance sample, however poor its surrogate was. So the runs
that teach the next surrogate also count towards the answer. Each round keeps the weights of its own surrogate, which
had not seen its runs. The surrogates' means and variances are known closely, and serve as control variates.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
from scipy.special import logsumexp

from pcksurrogate.space import Array
from pymc_ext.calibration import limits
from pymc_ext.calibration.check.answer import Answer, balancing_factors, chains_by
from pymc_ext.calibration.check.comparison import Comparison
from pymc_ext.calibration.check.refusals import WeightFigures, of_weights
from pymc_ext.calibration.check.shift import RESAMPLING, Shift
from pymc_ext.samplers import effective_share

# A round counts by its runs, over this plus the variance of its weights. Those above this quantile are cut down first,
# lest a round count for less just because it met a place that the others missed.
LEAST_VARIANCE, KEPT_WEIGHTS = 0.5, 0.9
# Particles resemble each other, so this many are worth one independent draw.
PARTICLES_PER_DRAW = 2
# There are this many draws for each run, so that the light runs in the tails are not lost.
DRAWS_PER_RUN = 3
# Scores are cut off here, which keeps their fourth powers finite.
FARTHEST = 1e30


@dataclass(frozen=True)
class Population:
    """The points from which a round's runs were drawn, as far as it is needed later.

    The surrogate's posterior had this `log_mass`, and in the sampling coordinates this `mean` and `variance`, by a
    sample of this effective `size`. No point lay outside the (2, size) `box`.
    """

    log_mass: float
    mean: Array
    variance: Array
    size: float
    box: Array

    @classmethod
    def of(cls, points: Array, weights: Array, log_mass: float) -> Population:
        """The `weights` make the `points` a sample of the surrogate's posterior."""
        mean, size = np.average(points, 0, weights), effective_share(weights) * len(weights)
        box = np.array([points.min(axis=0), points.max(axis=0)])
        return cls(
            log_mass, mean, np.average((points - mean) ** 2, 0, weights), size / PARTICLES_PER_DRAW, box
        )

    def covers(self, points: Array) -> Array:
        slack = 1e-9 * np.ptp(self.box, axis=0)
        return np.all((self.box[0] - slack <= points) & (points <= self.box[1] + slack), axis=1)


@dataclass(frozen=True)
class PooledRound:
    """The `comparison`'s design has the share of the surrogate's posterior that each run stands for.

    For a run on ground that was not `allowed`, that is the share which it would have had. The runs lie at these
    `points` of the sampling coordinates, and some lie beside a valley that the surrogate had `misplaced`.
    """

    population: Population
    comparison: Comparison
    points: Array
    allowed: Array
    misplaced: Array

    @property
    def worth(self) -> float:
        logs = self.comparison.log_weights
        if not np.isfinite(top := np.quantile(logs, KEPT_WEIGHTS, method="higher")):
            return 1e-9
        return len(logs) / (1 / effective_share(np.exp(np.minimum(logs - top, 0))) - 1 + LEAST_VARIANCE)


@dataclass(frozen=True)
class Pool:
    """The `rounds` have the same modes, and each has at least two runs that worked."""

    rounds: list[PooledRound]

    @classmethod
    def best_of(cls, rounds: list[PooledRound]) -> Pool | None:
        """The first rounds are left out if they do more harm than good. A later one never is, since it knows more."""
        return min(
            cls._of_last(rounds),
            key=lambda pool: (pool.misplaced > limits.MOST_HIDDEN_MASS, pool.runs_wanted, -pool.size),
            default=None,
        )

    @classmethod
    def largest_of(cls, rounds: list[PooledRound]) -> Pool:
        """The last rounds that are worth the most draws."""
        return max(cls._of_last(rounds), key=lambda pool: pool.size)

    @classmethod
    def _of_last(cls, rounds: list[PooledRound]) -> list[Pool]:
        """One for each number of first rounds that could be left out."""
        return [cls(rounds[first:]) for first in range(len(rounds))]

    @cached_property
    def comparison(self) -> Comparison:
        """Where only some rounds could have drawn a run, those stand in for the others."""
        joined = reduce(Comparison.joined, [own.comparison for own in self.rounds])
        factors = self._shares * np.exp(np.maximum(self._log_masses - self._log_masses.max(), -300))
        return replace(joined, design=joined.design * self._by_run(factors) / self._coverage(self._points))

    @property
    def log_mass(self) -> float:
        """That of the simulator's posterior."""
        return float(logsumexp(self.comparison.log_weights) + self._log_masses.max())

    @cached_property
    def weights(self) -> Array:
        logs = self.comparison.log_weights
        return np.exp(logs - logsumexp(logs))

    @property
    def size(self) -> float:
        """The effective one."""
        return effective_share(self.weights) * len(self.weights)

    def balanced_weights(self) -> Array:
        """Those with which the runs have the means and variances that the control variates give."""
        wanted = self._control * (self._expected - self._design @ self._features)
        return self.weights * balancing_factors(
            np.hstack(list(self._features)) - wanted.ravel(), self.weights
        )

    @cached_property
    def figures(self) -> WeightFigures:
        squares, weights, control = self._features**2, self.weights, self._control
        gaps = (weights[:, None] - control[:, None] * self._design[:, None]) ** 2
        # A few runs seldom show a large weight just where a variable is extreme.
        least = gaps.sum(axis=1) * np.minimum(weights @ squares, 1)
        variances = np.maximum(np.sum(gaps * squares, axis=1), least) + control**2 * self._particles_variance
        draws = DRAWS_PER_RUN * len(weights)
        variances += np.minimum(draws * weights, RESAMPLING) @ squares / draws**2
        return WeightFigures.of_pool(self.comparison, Shift.of_corrected(np.sqrt(variances), len(weights)))

    @cached_property
    def runs_wanted(self) -> float:
        """About how many more runs it needs; 0 if it meets the limits."""
        figures = self.figures
        if of_weights(figures) is None:
            return 0.0
        needed = max(figures.shift.runs, limits.LEAST_CORRECTED_SIZE / figures.share)
        return np.inf if figures.heavy_tailed else max(needed - figures.count, 1.0)

    @cached_property
    def misplaced(self) -> float:
        """The share of the mass, or of a variance, that the surrogates had beside its true place."""
        marks = np.concatenate([own.misplaced for own in self.rounds])
        return self._largest_share(self._points, self._design + 1e-300, marks)

    def uncovered(self, points: Array) -> float:
        """The share of these draws, or of a variance, that lies where no run could have been drawn."""
        return self._largest_share(points, np.ones(len(points)), self._coverage(points) == 0)

    @cached_property
    def _points(self) -> Array:
        return np.vstack([own.points for own in self.rounds])

    @cached_property
    def _shares(self) -> Array:
        worths = np.array([own.worth for own in self.rounds])
        return worths / worths.sum()

    @property
    def _log_masses(self) -> Array:
        return np.array([own.population.log_mass for own in self.rounds])

    def _by_run(self, values: Array) -> Array:
        return np.repeat(values, [len(own.points) for own in self.rounds])

    def _coverage(self, points: Array) -> Array:
        """The share of the rounds in which a run could have been drawn at each point."""
        return self._shares @ [own.population.covers(points) for own in self.rounds]

    @cached_property
    def _design(self) -> Array:
        """The weights that the surrogates gave."""
        designs = np.concatenate([own.comparison.design * own.allowed for own in self.rounds])
        return designs * self._by_run(self._shares)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mean = self.weights @ self._points
        return mean, np.sqrt(self.weights @ (self._points - mean) ** 2) + 1e-100

    def _scores(self, points: Array) -> Array:
        return np.clip((points - self._moments[0]) / self._moments[1], -FARTHEST, FARTHEST)

    @cached_property
    def _features(self) -> Array:
        """(2, n, size): what a mean and an sd would move by, for the whole weight at each run."""
        scores = self._scores(self._points)
        return np.stack([scores, (scores**2 - 1) / 2])

    @property
    def _expected(self) -> Array:
        """The features' (2, size) means under the surrogates."""
        scores = self._scores(np.array([own.population.mean for own in self.rounds]))
        variances = np.array([own.population.variance for own in self.rounds]) / self._moments[1] ** 2
        return self._shares @ np.stack([scores, (scores**2 + np.minimum(variances, FARTHEST**2) - 1) / 2])

    @property
    def _particles_variance(self) -> Array:
        """That of the `_expected` means."""
        inverse_size = self._shares**2 @ [1 / own.population.size for own in self.rounds]
        return inverse_size * (self._design @ self._features**2)

    @cached_property
    def _control(self) -> Array:
        """The (2, size) coefficients of the control variates."""
        squares = self._features**2
        variances = self._design**2 @ squares + self._particles_variance + 1e-300
        return np.clip(self.weights * self._design @ squares / variances, 0, 1)

    def _largest_share(self, points: Array, weights: Array, marks: Array) -> float:
        shares = weights[:, None] * np.column_stack([np.ones(len(points)), self._scores(points) ** 2 + 1e-8])
        return float(np.max(marks @ shares / shares.sum(axis=0)))


@dataclass(eq=False)
class PooledAnswer(Answer):
    """Its draws are resampled from a `pool`. Those that were `sampled` show that the particles reached everywhere."""

    pool: Pool = field(default=None)  # type: ignore[assignment]

    @classmethod
    def replacing(cls, answer: Answer, pool: Pool, hidden: float, ridges: int) -> PooledAnswer:
        shared = answer.patches, answer.sampled, answer.x, answer.scores
        return cls(*shared, hidden, ridges, False, pool.comparison, cut_off=answer.cut_off, pool=pool)

    def figures(self, corrected: bool) -> WeightFigures:
        return self.pool.figures

    def correct(self, rng: np.random.Generator) -> None:
        weights = self.pool.balanced_weights()[self.comparison.worked]
        order = rng.permutation(len(weights))
        self.resampled = order[chains_by(weights[order], DRAWS_PER_RUN * len(weights), rng)]
