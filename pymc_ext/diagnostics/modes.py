"""Sort draws into separate modes."""

from itertools import combinations

import numpy as np

from pcksurrogate.space import Array

# A mode has at least this share of the draws, and this many distinct ones.
LEAST_SHARE, FEWEST = 0.01, 12
# Two modes are separate if the density between them is this many times below the lower one's peak.
# Two equal normal peaks are so from about five sds apart.
DEPTH = 9.0
# Between two known optima a shallower valley will do, if this share of the draws shows it: from under four sds.
DEPTH_BETWEEN_PEAKS, BROAD_SHARE = 2.0, 0.08
# In few draws it must be deeper: by this many sds of the logarithm of a window's width.
NOISE_SDS = 7.0
# Only this many known optima are looked at.
MOST_PEAKS = 12


def mode_of_each(points: Array, peaks: Array | None = None) -> Array:
    """For each of (n, d) draws, the number of its mode. The largest is 0.

    A group is split wherever it shows a deep valley along a variable or a principal axis, or a clear one on the
    way between two of the known `peaks`. A curved ridge with one peak shows neither, so it stays whole.
    """
    distinct, source = np.unique(points, axis=0, return_inverse=True)
    window = max(int(LEAST_SHARE * len(distinct)), FEWEST)
    groups = [(np.arange(len(distinct)), distinct[:0] if peaks is None else peaks[:MOST_PEAKS])]
    labels, count = np.zeros(len(distinct), int), 0
    while groups:
        rows, own = groups.pop()
        if (cut := _cut(distinct[rows], own, window)) is None:
            labels[rows], count = count, count + 1
        else:
            upper, upper_peaks = (values @ cut[0] > cut[1] for values in (distinct[rows], own))
            groups += [(rows[upper], own[upper_peaks]), (rows[~upper], own[~upper_peaks])]
    labels = labels[source.ravel()]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _cut(points: Array, peaks: Array, window: int) -> tuple[Array, float] | None:
    """A direction, and the place along it of a valley that is deep enough."""
    if len(points) <= 3 * window:
        return None
    sds = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
    scores = (points - points.mean(axis=0)) / sds
    sizes, axes = np.linalg.eigh(scores.T @ scores / len(scores))
    valleys = []
    for direction in np.vstack([np.eye(len(sds)), axes.T[sizes > 1e-9]]) / sds:
        # A variable with few values, as one that is rounded or derived may be, would show valleys between them.
        if len(np.unique(view := points @ direction)) > len(view) / 2:
            depth, place = _valley(np.sort(view), window)
            valleys.append((depth / DEPTH, direction, place))
    for first, second in combinations(peaks, 2):
        direction = (second - first) / sds**2
        broad = max(int(BROAD_SHARE * len(points)), window)
        depth, place = _valley(np.sort(points @ direction), broad, first @ direction, second @ direction)
        valleys.append((depth / max(DEPTH_BETWEEN_PEAKS, np.exp(NOISE_SDS / broad**0.5)), direction, place))
    found = max(valleys, key=lambda valley: valley[0], default=None)
    return found[1:] if found is not None and found[0] > 1 else None


def _valley(values: Array, window: int, low: float = -np.inf, high: float = np.inf) -> tuple[float, float]:
    """The depth and the place of the deepest valley among sorted values, between `low` and `high`.

    The width of a window of them stands for the inverse of the density.
    """
    widths, middles = values[window:] - values[:-window] + 1e-300, (values[window:] + values[:-window]) / 2
    before, after = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
    below = np.searchsorted(values, middles)
    allowed = (low < middles) & (middles < high) & (np.minimum(below, len(values) - below) >= window)
    depths = allowed * widths / np.maximum(before, after)
    return float(depths.max()), float(middles[np.argmax(depths)])
