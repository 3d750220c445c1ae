"""A quick, smooth model of some of the runs, to see how well it predicts the others."""

from __future__ import annotations

import numpy as np

from pcksurrogate.element import GAUSSIAN, Problem, Solution, most_likely
from pcksurrogate.space import Array, farthest_points

# Length scales are fitted to at most this many runs.
MOST_TUNED = 120


class Smooth:
    """A smooth model of some `rows`. It takes over the length scales of one that it is `like`."""

    def __init__(self, points: Array, scores: Array, rows: Array, like: Smooth | None = None) -> None:
        self._points, self._scores, self.rows = points, scores, rows
        self._trend = np.column_stack([np.ones(len(points)), points])
        if like is None:
            spread = rows[farthest_points(points[rows], points[:0], MOST_TUNED)]
            self.tuned: Solution = most_likely(self._problem(spread), None, "scan", 0)
        else:
            self.tuned = like.tuned
        self.solution = Solution(self._problem(rows), self.tuned.length_scales, self.tuned.nugget)

    def errors(self) -> tuple[Array, Array]:
        """Each run's error when the model has not seen it, and its sd up to a common factor."""
        mean, variance = self.solution.predict(self._points, self._trend)
        errors, own = np.linalg.norm(self._scores - mean, axis=1), self.solution
        errors[self.rows], variance[self.rows] = (
            np.linalg.norm(own.leave_one_out, axis=1),
            1 / own.precision_diagonal,
        )
        return errors + 1e-9, np.sqrt(variance)

    def _problem(self, rows: Array) -> Problem:
        trend = self._trend[rows]
        trend = trend if np.linalg.cond(trend) < 1e6 else trend[:, :1]
        return Problem(GAUSSIAN, self._points[rows], trend, self._scores[rows], np.ones(len(rows)))
