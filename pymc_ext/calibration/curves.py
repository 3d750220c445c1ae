"""A forecast's values at many draws, which may be too many to hold at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcksurrogate.element import Samples
from pcksurrogate.space import Array, Domain, Ellipsoid
from pcksurrogate.surrogate import fit_patch, output_scale, patched_surrogate
from pymc_ext.calibration.result import spread_of

# So many values are expanded at a time.
BLOCK = 2**20


@dataclass(frozen=True)
class Curves:
    """m values at each of n draws. They are the (n, k) `scores` times a (k, m) `basis`, plus an `offset`.

    That gives the logarithm of those that are `wide`. Without a basis, the scores are the values themselves.
    """

    scores: Array
    basis: Array | None = None
    offset: Array | None = None
    wide: Array | None = None

    @classmethod
    def predicted(
        cls,
        domain: Domain,
        x: Array,
        values: Array,
        regions: Sequence[Ellipsoid],
        at: Array,
        wide_range: float,
    ) -> Curves:
        """From a surrogate of the `values` at `x`. It is fitted to their principal components, of which there are no
        more than runs. Outputs that span more than the factor `wide_range` are fitted as logarithms."""
        wide = (values.min(axis=0) > 0) & (values.max(axis=0) > wide_range * values.min(axis=0))
        values = np.where(wide, np.log(np.where(wide, values, 1)), values)
        varies, scale = np.ptp(values, axis=0) > 0, output_scale(values)
        # A mean gives a constant only to rounding, which would pass for a spread.
        offset = np.where(varies, values.mean(axis=0), values[0])
        left, sizes, right = np.linalg.svd((values - offset) / scale, full_matrices=False)
        scores = left * sizes
        samples = Samples(domain.to_unit(x), scores, np.ones(len(sizes)))
        surrogate = patched_surrogate(domain, x, scores, [fit_patch(samples, own) for own in regions], 0.0)
        return cls(surrogate.predict(at).reshape(len(at), -1), right * scale * varies, offset, wide)

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, draws: slice | Array) -> Curves:
        return replace(self, scores=self.scores[draws])

    @property
    def width(self) -> int:
        return (self.scores if self.basis is None else self.basis).shape[1]

    def thinned(self, most: int) -> Curves:
        """At no more than so many of the places, which are evenly spread."""
        places = spread_evenly(self.width, most)
        if self.basis is None or self.offset is None or self.wide is None:
            return Curves(self.scores[:, places])
        return Curves(self.scores, self.basis[:, places], self.offset[places], self.wide[places])

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Some of the m places at a time, and the values there at all draws."""
        step = max(BLOCK // len(self), 1)
        for places in (slice(start, start + step) for start in range(0, self.width, step)):
            if self.basis is None or self.offset is None or self.wide is None:
                yield places, self.scores[:, places]
                continue
            values, wide = self.scores @ self.basis[:, places] + self.offset[places], self.wide[places]
            values[:, wide] = np.exp(np.minimum(values[:, wide], 300))
            yield places, values

    def whole(self) -> Array:
        return np.hstack([values for _, values in self.blocks()])

    def mean_and_spread(self, further: Array) -> tuple[Array, Array]:
        """The spread counts the `further` values too."""
        parts = [
            (values.mean(axis=0), spread_of(np.vstack([values, further[:, places]])))
            for places, values in self.blocks()
        ]
        mean, spread = np.hstack(parts)
        return mean, spread

    def farthest(self, mean: Array, spread: Array) -> Array:
        """Each draw's largest distance from the mean, in spreads."""
        found = np.zeros(len(self))
        for places, values in self.blocks():
            found = np.maximum(found, (np.abs(values - mean[places]) / spread[places]).max(axis=1))
        return found

    def summary(self) -> Array:
        """The mean, the sd, and the 5% and 95% quantiles, as four rows."""
        return np.hstack(
            [
                (values.mean(axis=0), values.std(axis=0, ddof=1), *np.quantile(values, [0.05, 0.95], axis=0))
                for _, values in self.blocks()
            ]
        )

    @cached_property
    def tail_weight(self) -> float:
        """The largest excess kurtosis among the outputs that vary, or else 0."""
        largest = 0.0
        for _, values in self.blocks():
            sd = values.std(axis=0)
            counted = sd > 1e-7 * np.abs(values).max(axis=0)
            squares = np.square((values - values.mean(axis=0)) / np.where(counted, sd, np.inf))
            largest = max(largest, float(np.square(squares).mean(axis=0).max()) - 3)
        return largest


def spread_evenly(count: int, most: int) -> Array:
    """Up to `most` of the first `count` numbers."""
    return np.round(np.linspace(0, count - 1, min(count, most))).astype(int)
