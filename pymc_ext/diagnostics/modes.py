"""Sort draws into separate modes."""

import numpy as np

from pcksurrogate.space import Array

# A mode has at least this share of the draws, and this many distinct ones.
LEAST_SHARE, FEWEST = 0.01, 12
# Two modes are separate if the density between them is this many times below the lower one's peak.
# Two equal normal peaks are so from about five sds apart.
DEPTH = 9.0


def mode_of_each(points: Array) -> Array:
    """For each of (n, d) draws, the number of its mode. The largest is 0.

    A group is split wherever it shows a deep valley along a variable or a principal axis. A curved ridge
    shows none, so it stays whole.
    """
    distinct, source = np.unique(points, axis=0, return_inverse=True)
    window = max(int(LEAST_SHARE * len(distinct)), FEWEST)
    open_groups, labels, count = [np.arange(len(distinct))], np.zeros(len(distinct), int), 0
    while open_groups:
        rows = open_groups.pop()
        if (upper := _split(distinct[rows], window)) is None:
            labels[rows], count = count, count + 1
        else:
            open_groups += [rows[upper], rows[~upper]]
    labels = labels[source.ravel()]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _split(points: Array, window: int) -> Array | None:
    """Mark the points beyond the deepest valley, if it is deep enough."""
    if len(points) <= 3 * window:
        return None
    scores = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    views = np.hstack([scores, scores @ np.linalg.eigh(scores.T @ scores)[1]]).T
    # A variable with few values, as one that is rounded or derived may be, would show valleys between them.
    valleys = [
        (*_valley(np.sort(view), window), view)
        for view in views
        if view.std() > 1e-6 and len(np.unique(view)) > len(view) / 2
    ]
    depth, place, view = max(valleys, key=lambda valley: valley[0], default=(0.0, 0.0, scores[:, 0]))
    return view > place if depth > DEPTH else None


def _valley(values: Array, window: int) -> tuple[float, float]:
    """The depth of the deepest valley among sorted values, and its place. A window's width stands for 1 / density."""
    widths = values[window:] - values[:-window] + 1e-300
    before, after = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
    depths = widths / np.maximum(before, after)
    start = int(np.argmax(depths))
    widest = start + int(np.argmax(np.diff(values[start : start + window + 1])))
    return float(depths[start]) * (window <= widest + 1 <= len(values) - window), float(values[widest])
