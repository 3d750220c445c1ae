"""The runs as the stages see them: arrays, with NaN outputs for a failure."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from pcksurrogate.space import Array, Domain, Symmetry

# Two runs are replicates if no input differs by more than this many units in its last place.
LAST_PLACES = 16


@dataclass(frozen=True)
class Table:
    """(n, d) inputs, the same in the unit cube, (n, m) outputs on the scale of the errors, and failure flags.

    It has no run outside the bounds, and no replicate of an earlier row. Rows are only ever added at the end.
    """

    x: Array
    unit: Array
    outputs: Array
    failed: Array

    @classmethod
    def empty(cls, domain: Domain, outputs: int) -> Table:
        x = np.empty((0, len(domain.names)))
        return cls(x, domain.to_unit(x), np.empty((0, outputs)), np.empty(0, bool))

    def first(self, count: int) -> Table:
        return Table(self.x[:count], self.unit[:count], self.outputs[:count], self.failed[:count])

    def extended(self, domain: Domain, x: Array, outputs: Array) -> Table:
        every, new = np.vstack([self.x, x]), np.array(~domain.outside(x).any(axis=1))
        for row, point in enumerate(x):
            new[row] &= not len(_rows_at(every[: len(self.x) + row], point))
        added = x[new], domain.to_unit(x[new]), outputs[new], np.isnan(outputs[new]).any(axis=1)
        return Table(
            *(
                np.concatenate([getattr(self, old.name), more])
                for old, more in zip(fields(self), added, strict=True)
            )
        )

    def with_images(self, symmetries: list[Symmetry]) -> Table:
        """For each symmetry in turn, the runs that it would take to these. Only their `unit` is moved."""
        if len(symmetries) < 2:
            return self
        x, outputs, failed = (
            np.concatenate([part] * len(symmetries)) for part in (self.x, self.outputs, self.failed)
        )
        return Table(x, np.vstack([symmetry.inverse(self.unit) for symmetry in symmetries]), outputs, failed)

    def rows_of(self, x: Array) -> list[int]:
        """The rows at these points."""
        return [int(row) for point in x for row in _rows_at(self.x, point)]


def replicate_of(x: Array, domain: Domain) -> Array:
    """The nearest other numbers within the bounds, so that neither a store nor a cache takes it for the same run."""
    moved = np.nextafter(x, domain.high)
    return np.where(moved > x, moved, np.nextafter(x, domain.low))


def _rows_at(points: Array, x: Array) -> Array:
    return np.flatnonzero(np.all(np.abs(points - x) <= LAST_PLACES * np.spacing(np.abs(x)), axis=1))
