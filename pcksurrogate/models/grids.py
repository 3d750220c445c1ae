"""The desorption solver's grids in depth and in time. They never depend on a fitted parameter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pcksurrogate.space import Array

# The cells in half of a plate that is loaded evenly and only empties.
EVEN_CELLS = 48
# Otherwise each cell is this much wider than its neighbour towards a feature, up to this share of the plate.
GROWTH, WIDEST = 0.08, 1 / 70
# The steps in a stage, and in a ramp. This many of the latter grade its start.
STAGE_STEPS, RAMP_STEPS, GRADING_STEPS = 140, 520, 60
# The first step of a stage is cut into this many, each this many times as long as all before it.
LEAD_STEPS, LEAD_GROWTH = 22, 1.6
# A piece of a programme with fewer steps than this is a part of a log, whose corners are slight.
FEWEST_TO_GRADE = 20


def even_edges(thickness: float) -> Array:
    """Cells from a face to the middle, for a plate that is loaded evenly."""
    spacing = np.linspace(0, 1, EVEN_CELLS + 1)
    return thickness / 2 * (0.04 * spacing + 0.96 * spacing**2)


def graded_edges(thickness: float, end: float, features: Sequence[tuple[float, float]]) -> Array:
    """Cells from the front to `end`. Each feature is a depth, and the width that cells must have there."""

    def width(x: float) -> float:
        return min(WIDEST * thickness, *(least + GROWTH * abs(x - place) for place, least in features))

    # Eighths of cells, which are then counted off so that a whole number of cells fits.
    marks = [0.0]
    while marks[-1] < end:
        marks.append(marks[-1] + width(marks[-1]) / 8)
    count = np.interp(end, marks, np.arange(len(marks)))
    return np.interp(np.linspace(0, count, int(count / 8) + 2), np.arange(len(marks)), marks)


def graded_times(duration: float, steps: int) -> Array:
    """Times from 0 whose steps start tiny, for the initial boundary layer, and level off."""
    sizes = 1 / (1 + 2e3 * np.exp(-np.arange(steps) * max(0.075, 12 / steps)))
    # Weak traps empty in the first tenth of a ramp, which needs shorter steps than the rest.
    sizes *= np.linspace(0.5, 1.0, steps)
    return np.append(0.0, np.cumsum(sizes)) * (duration / sizes.sum())


def stage_times(duration: float) -> Array:
    """A stage may last days, and begin with a change that is over in microseconds."""
    times = graded_times(duration, STAGE_STEPS)
    return np.concatenate([[0], times[1] * LEAD_GROWTH ** np.arange(-LEAD_STEPS, 0), times[1:]])


def programme_times(corners: Array, temperatures: Array) -> Array:
    """Times that include the `corners` of a programme, and resolve both its duration and its temperatures."""
    shares = np.maximum(
        np.diff(corners) / np.ptp(corners), np.abs(np.diff(temperatures)) / (np.ptp(temperatures) or 1)
    )
    times = [corners[:1]]
    for (start, end), share in zip(pairwise(corners), shares, strict=True):
        steps = int(np.ceil((RAMP_STEPS - GRADING_STEPS) * share - 1e-6)) or 1
        graded = start == corners[0] or steps >= FEWEST_TO_GRADE
        inner = (
            graded_times(end - start, steps + GRADING_STEPS)
            if graded
            else np.linspace(0, end - start, steps + 1)
        )
        times.append(np.append(start + inner[1:-1], end))
    return np.concatenate(times)


def refined(marks: Array, factor: int) -> Array:
    """A grid with each interval cut into this many."""
    return np.interp(np.arange((len(marks) - 1) * factor + 1) / factor, np.arange(len(marks)), marks)


@dataclass(frozen=True)
class Sampler:
    """Interpolates a solution by cubics that never reach across a corner. `rows` and `weights` are (k, 4)."""

    rows: Array
    weights: Array

    @classmethod
    def at(cls, wanted: Array, times: Array, corners: Array) -> Sampler:
        """The flux may be infinite at the first of the `times`, so the second stands in for it."""
        wanted, ends = np.clip(wanted, times[1], times[-1]), np.maximum(np.searchsorted(times, corners), 1)
        piece = np.clip(np.searchsorted(corners, wanted) - 1, 0, len(corners) - 2)
        first, last = ends[piece, None], np.minimum(ends[piece + 1, None], len(times) - 1)
        rows = np.clip(
            np.searchsorted(times, wanted)[:, None] - 2, first, np.maximum(last - 3, first)
        ) + np.arange(4)
        used, rows = rows <= last, np.minimum(rows, last)
        nodes, weights = times[rows], used.astype(float)
        for other in range(4):
            counts = used & used[:, [other]] & (np.arange(4) != other)
            gaps = np.where(counts, nodes - nodes[:, [other]], 1)
            weights *= np.where(counts, (wanted[:, None] - nodes[:, [other]]) / gaps, 1)
        return cls(rows, weights)

    def __call__(self, values: Array) -> Array:
        return np.sum(values[self.rows] * self.weights, axis=1)
