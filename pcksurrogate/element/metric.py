"""Learn in which directions a function bends, whether or not they follow the axes.

The Kriging model sees ``points @ frame``, with all length scales 1. A frame is found by maximum
likelihood: first a length for each axis of some guesses, then all shears of the best one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from pcksurrogate.element.kriging import Problem, Solution
from pcksurrogate.space import Array

# The prior sd of each shear. Without it, d²/2 of them would overfit a few runs.
SHEAR_SD = 0.3
# How far one search may shrink or stretch an axis, in logarithms. An axis that shrank further would never recover.
STRETCH = (-2.5, 3.0)
# The range of each part of the nugget, as the logarithm of a share of the process variance.
LOG_NUGGETS = (-27.0, 2.0)
# The likelihood changes slowly with the nugget's logarithm, so the search moves it this much faster.
NUGGET_PACE = 4.0
# Where it starts: small, but not so small that the likelihood no longer feels it.
FIRST_LOG_NUGGETS = (-17.0, -14.0)
# The likelihood's evaluations in each search. More gain next to nothing.
EVALUATIONS = 16


@dataclass(frozen=True)
class Metric:
    """A (d, d) `frame`, and the logarithms of the nugget's even part and of its part by `noise_shape`."""

    frame: Array
    log_nuggets: Array

    def solve(self, problem: Problem) -> Solution:
        even, shaped = np.exp(self.log_nuggets)
        moved = replace(
            problem, points=problem.points @ self.frame, noise_shape=even + shaped * problem.noise_shape
        )
        return Solution(moved, np.ones(len(self.frame)), 1.0)


def learn_metric(problem: Problem, guesses: list[Array] | Metric) -> Metric:
    """The likeliest metric that can be reached from these guesses of the frame, or from that of a similar problem."""
    problem = problem.sketched()
    if isinstance(guesses, Metric):
        nuggets = np.maximum(guesses.log_nuggets, FIRST_LOG_NUGGETS)
        return _improve(problem, replace(guesses, log_nuggets=nuggets), shears=True)[1]
    starts = [Metric(frame, np.array(FIRST_LOG_NUGGETS)) for frame in guesses]
    metric = min((_improve(problem, start, shears=False) for start in starts), key=lambda pair: pair[0])[1]
    for _ in range(2):
        metric = _improve(problem, metric, shears=True)[1]
    return metric


def _improve(problem: Problem, start: Metric, shears: bool) -> tuple[float, Metric]:
    """Return a cost, and a better metric than `start`."""
    size, dimension = problem.points.shape
    sheared = np.tri(dimension, k=-1, dtype=bool) & shears

    def unpack(vector: Array) -> tuple[Metric, Array]:
        change = np.eye(dimension)
        change[sheared] = vector[dimension + 2 :]
        change *= np.exp(vector[:dimension])
        return Metric(start.frame @ change, NUGGET_PACE * vector[dimension : dimension + 2]), change

    def objective(vector: Array) -> tuple[float, Array]:
        metric, change = unpack(vector)
        solution, slants = metric.solve(problem), vector[dimension + 2 :] / SHEAR_SD
        by_frame, by_row = solution.metric_gradient()
        by_nuggets = NUGGET_PACE * np.exp(metric.log_nuggets) * [by_row.sum(), by_row @ problem.noise_shape]
        by_shears = (np.linalg.solve(change.T, by_frame) * np.exp(vector[:dimension]))[sheared]
        gradient = np.concatenate([np.diag(by_frame), by_nuggets, by_shears + slants / SHEAR_SD])
        # Scaled, so that the first step of L-BFGS is of order 1.
        return (solution.cost + 0.5 * slants @ slants) * 10 / size, gradient * 10 / size

    first = np.concatenate([np.zeros(dimension), start.log_nuggets / NUGGET_PACE, np.zeros(sheared.sum())])
    limits = [STRETCH] * dimension + [np.divide(LOG_NUGGETS, NUGGET_PACE)] * 2 + [(-3, 3)] * sheared.sum()
    options = {"maxfun": EVALUATIONS, "maxiter": EVALUATIONS, "ftol": 1e-4, "maxls": 6}
    found = minimize(objective, first, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return float(found.fun), unpack(found.x)[0]
