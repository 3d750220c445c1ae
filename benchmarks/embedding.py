"""Stochastic spectral embedding (Marelli, Wagner, Lataniotis and Sudret, 2021): the paper's baseline."""

import numpy as np

import pcksurrogate as pck


class Embedding:
    """A sparse expansion on a box, plus embeddings of its residual on the two halves of that box.

    A box is halved along the input with the largest first-order Sobol index, and a half is
    expanded only if it holds `fewest` points.
    """

    def __init__(self, bounds, X, y, fewest):
        self.expansion = pck.SparsePCE(bounds, degrees=(2, 10), q=0.95).fit(X, y)
        residuals, indices = (
            y - self.expansion.predict(X),
            self.expansion.sobol_indices()["first_order"].to_numpy(),
        )
        self.axis = int(np.argmax(indices if indices.any() else np.ptp(bounds, axis=1)))
        self.middle, self.halves = bounds[self.axis].mean(), {}
        for upper in (False, True):
            rows, half = self._side(X, upper), bounds.copy()
            half[self.axis, 1 - upper] = self.middle
            if rows.sum() >= fewest:
                self.halves[upper] = Embedding(half, X[rows], residuals[rows], fewest)

    def predict(self, X):
        total = self.expansion.predict(X)
        for upper, half in self.halves.items():
            if (rows := self._side(X, upper)).any():
                total[rows] += half.predict(X[rows])
        return total

    def _side(self, X, upper):
        return (X[:, self.axis] >= self.middle) == upper
