"""The runs as the stages see them: arrays, with NaN outputs for a failure."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pcksurrogate.space import Array, Domain, Symmetry

# Two runs are replicates if no input differs by more than this many units in its last place.
LAST_PLACES = 16
# A point of the unit cube is a run's if it lies this near.
SAME_PLACE = 1e-11


@dataclass(frozen=True)
class Table:
    """(n, d) inputs, the same in the unit cube, (n, m) outputs on the scale of the errors, and failure flags.

    It has no run outside the bounds, and no replicate of an earlier row. Rows are only ever added at the end.
    If the simulator gives `jacobians`, they are (n, m, d), by the unit cube, with NaN for a run that has none.
    """

    x: Array
    unit: Array
    outputs: Array
    failed: Array
    jacobians: Array

    @classmethod
    def empty(cls, domain: Domain, outputs: int, with_jacobians: bool = False) -> Table:
        x = np.empty((0, len(domain.names)))
        return cls(
            x,
            domain.to_unit(x),
            np.empty((0, outputs)),
            np.empty(0, bool),
            np.empty((0, outputs, domain.dimension * with_jacobians)),
        )

    @cached_property
    def has_jacobian(self) -> Array:
        return np.isfinite(self.jacobians).all(axis=(1, 2)) & bool(self.jacobians.shape[2])

    def jacobian_at(self, unit: Array) -> Array | None:
        """That of a run at this point, if there is one."""
        rows = np.flatnonzero(self.has_jacobian)
        rows = rows[np.abs(self.unit[rows] - unit).max(axis=1) < SAME_PLACE]
        return self.jacobians[rows[0]] if len(rows) else None

    def first(self, count: int) -> Table:
        return Table(*(getattr(self, own.name)[:count] for own in fields(self)))

    def extended(self, domain: Domain, x: Array, outputs: Array, jacobians: Array | None = None) -> Table:
        every, new = np.vstack([self.x, x]), np.array(~domain.outside(x).any(axis=1))
        for row, point in enumerate(x):
            new[row] &= not len(_rows_at(every[: len(self.x) + row], point))
        jacobians = np.empty((*outputs.shape, 0)) if jacobians is None else jacobians
        added = (
            x[new],
            domain.to_unit(x[new]),
            outputs[new],
            np.isnan(outputs[new]).any(axis=1),
            jacobians[new],
        )
        return Table(
            *(
                np.concatenate([getattr(self, old.name), more])
                for old, more in zip(fields(self), added, strict=True)
            )
        )

    def with_images(self, symmetries: list[Symmetry]) -> Table:
        """For each symmetry in turn, the runs that it would take to these. Their `x` is not moved."""
        if len(symmetries) < 2:
            return self
        x, outputs, failed = (
            np.concatenate([part] * len(symmetries)) for part in (self.x, self.outputs, self.failed)
        )
        unit, inputs = (
            np.vstack([symmetry.inverse(self.unit) for symmetry in symmetries]),
            self.jacobians.shape[2],
        )
        jacobians = np.concatenate(
            [self.jacobians @ symmetry.matrix.T[:inputs, :inputs] for symmetry in symmetries]
        )
        return Table(x, unit, outputs, failed, jacobians)

    def rows_of(self, x: Array) -> list[int]:
        """The rows at these points."""
        return [int(row) for point in x for row in _rows_at(self.x, point)]


def replicate_of(x: Array, domain: Domain, places: int | Array = 1) -> Array:
    """It differs by so many units in the last place, so that neither a store nor a cache takes it for the same run."""
    step = places * np.spacing(np.abs(x))
    return np.clip(np.where(x + step <= domain.high, x + step, x - step), domain.low, domain.high)


def _rows_at(points: Array, x: Array) -> Array:
    return np.flatnonzero(np.all(np.abs(points - x) <= LAST_PLACES * np.spacing(np.abs(x)), axis=1))
