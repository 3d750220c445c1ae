"""The distribution of a measurement before it is made, as mixtures with more and more components.

The outputs are in units of the errors, so a measurement is a draw's outputs plus standard normal noise. The draws are
cut into cells, again and again. Each cell gives one normal component, in which any other quantity is linear in the
outputs. The cells thus follow modes, kinks and curved ridges.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pcksurrogate.space import Array

# The most cuts, and the most cells times outputs, which bounds the memory.
MOST_CUTS, MOST_FEATURES = 5, 1000
# A cell is cut only if it has this many draws for each direction in which they vary by more than the noise, and for
# one more, and if it has this variance in some direction. The noise hides the shape of a smaller one.
DRAWS_TO_CUT, LEAST_VARIANCE = 8, 0.05
# A cut is moved this many times to halfway between the means of its two sides, which takes it into a gap.
CUT_MOVES = 4


class Mixture:
    """The (n, r) `outputs` lie in the `cells` with these numbers."""

    def __init__(self, outputs: Array, cells: Array) -> None:
        self._cells, members = cells, cells == np.arange(cells.max() + 1)[:, None]
        self._counts = members.sum(axis=1)
        self._averaging = members / self._counts[:, None]
        self._means = self._averaging @ outputs
        self._centred = outputs - self._means[cells]
        self._weighted = self._averaging[:, None, :] * self._centred.T
        variances, self._axes = np.linalg.eigh(self._weighted @ self._centred)
        self._variances = np.maximum(variances, 0)
        self._whiteners = (self._axes / np.sqrt(1 + self._variances[:, None, :])).transpose(0, 2, 1)

    def given(self, measured: Array) -> tuple[Array, Array]:
        """At (N, r) measurements: the log-density, without the normal one's constant, and (f, N) features."""
        scores = self._whiteners @ (measured.T - self._means[:, :, None])
        heights = np.log(self._counts / len(self._cells)) - np.log1p(self._variances).sum(axis=1) / 2
        logs = heights[:, None] - np.einsum("krn,krn->kn", scores, scores) / 2
        shares = np.exp(np.maximum(logs - (top := logs.max(axis=0)), -50))
        shares /= (total := shares.sum(axis=0))
        return top + np.log(total), np.vstack([shares, *(scores * shares[:, None, :])])

    def coefficients(self, targets: Array) -> Array:
        """The (f, p) matrix that turns features into the means that the draws' (n, p) `targets` then have."""
        return np.vstack([self._averaging @ targets, *(self._whiteners @ (self._weighted @ targets))])

    def finer_cells(self) -> Array | None:
        """Each cell that is worth it, cut across its longest axis. None if none is."""
        cells, count = self._cells, len(self._counts)
        has_draws = self._counts >= DRAWS_TO_CUT * (1 + np.sum(self._variances > 1, axis=1))
        if not (is_cut := has_draws & (self._variances[:, -1] > LEAST_VARIANCE)).any():
            return None
        along = np.sum(self._centred * self._axes[cells, :, -1], axis=1)
        halves = 2 * cells + (along > 0)
        for _ in range(CUT_MOVES):
            sums, sizes = (np.bincount(halves, weights, 2 * count) for weights in (along, None))
            halves = 2 * cells + (along > (sums / np.maximum(sizes, 1)).reshape(-1, 2).mean(axis=1)[cells])
        halves = np.where(is_cut[cells], halves, 2 * cells)
        return (np.cumsum(np.bincount(halves) > 0) - 1)[halves]


def mixtures(outputs: Array) -> Iterator[Mixture]:
    """Those with 1, 2, 4 and more cells."""
    cells: Array | None = np.zeros(len(outputs), int)
    for _ in range(MOST_CUTS + 1):
        if cells is None or cells.max() * outputs.shape[1] > MOST_FEATURES:
            return
        yield (mixture := Mixture(outputs, cells))
        cells = mixture.finer_cells()
