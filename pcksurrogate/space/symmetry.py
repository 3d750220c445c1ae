"""Maps of the unit cube onto itself that exchange and reverse its axes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space.domain import Array


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Axis i of a point's image is the point's axis ``order[i]``, reversed where `signs` is -1."""

    order: Array
    signs: Array

    @classmethod
    def identity(cls, dimension: int) -> Symmetry:
        return cls(np.arange(dimension), np.ones(dimension, int))

    def __call__(self, unit: Array) -> Array:
        return np.where(self.signs > 0, unit[..., self.order], 1 - unit[..., self.order])

    @property
    def matrix(self) -> Array:
        """The image of a step is ``step @ matrix``."""
        return np.eye(len(self.order))[:, self.order] * self.signs

    @property
    def inverse(self) -> Symmetry:
        return Symmetry(order := np.argsort(self.order), self.signs[order])

    def then(self, other: Symmetry) -> Symmetry:
        return Symmetry(self.order[other.order], self.signs[other.order] * other.signs)

    def is_among(self, others: list[Symmetry]) -> bool:
        return any(np.array_equal(self.matrix, other.matrix) for other in others)


def generated(generators: list[Symmetry], dimension: int, most: int) -> list[Symmetry] | None:
    """The group that these generate, with the identity first; None if it has more than `most` members."""
    group = [Symmetry.identity(dimension)]
    for member in group:
        for product in map(member.then, generators):
            group += [] if product.is_among(group) else [product]
        if len(group) > most:
            return None
    return group
