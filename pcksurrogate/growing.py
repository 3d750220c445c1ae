"""A surrogate that follows a design as it crowds into a small region, refitting only what changed."""

from __future__ import annotations

import numpy as np

from pcksurrogate.domain import Array, Domain
from pcksurrogate.element.model import Fit, Samples, fit_element
from pcksurrogate.estimator import MultiElementPCK
from pcksurrogate.parallel import one_blas_thread
from pcksurrogate.partition import Box
from pcksurrogate.splitting import median_cut

# An element trains on at most this many times the points that it may own.
TRAINING_FACTOR = 2.5


class GrowingSurrogate:
    """Keeps a partition and its fits between rounds. Rows may be added, but never removed or reordered."""

    def __init__(self, domain: Domain, template: MultiElementPCK) -> None:
        self.domain, self.template = domain, template
        self.tree = Box.cube(domain.dimension)
        self.most_own = min(24 + 9 * domain.dimension, 150)
        self._fits: dict[Box, tuple[Array, Fit]] = {}

    def update(self, X: Array, y: Array, scale: Array, noise_shape: Array | None) -> MultiElementPCK:
        """Return a new fitted surrogate for these rows. See `Samples` for `scale` and `noise_shape`."""
        samples = Samples(self.domain.to_unit(X), y.reshape(len(y), -1), scale, noise_shape)
        with one_blas_thread():
            for leaf in self.tree.leaves():
                self._refresh(leaf, samples)
        surrogate = MultiElementPCK(**self.template.get_params())
        surrogate._assemble(
            self.domain, self.tree.copy(), [self._fits[leaf] for leaf in self.tree.leaves()], X, y
        )
        return surrogate

    def forget_fits(self) -> None:
        """Refit every element at the next update."""
        self._fits.clear()

    def _refresh(self, box: Box, samples: Samples) -> None:
        own = np.flatnonzero(box.owns(samples.unit))
        if len(own) > self.most_own:
            guide = self._fits.pop(box, None) or self._fit(
                box, samples, own[:: -(-len(own) // self.most_own)]
            )
            if cut := median_cut(samples.unit[own], guide[1].element):
                for child in box.cut(*cut):
                    self._refresh(child, samples)
                return
        least = min(self.most_own, len(samples.unit))
        rows = box.training_rows(
            samples.unit, self.template.overlap, least, int(TRAINING_FACTOR * self.most_own)
        )
        if box not in self._fits or not np.array_equal(rows, self._fits[box][0]):
            self._fits[box] = self._fit(box, samples, rows)

    def _fit(self, box: Box, samples: Samples, rows: Array) -> tuple[Array, Fit]:
        return rows, fit_element(samples.take(rows, box), self.template._settings())
