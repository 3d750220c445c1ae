"""A tree of boxes that tiles the unit cube. A regular grid is one case of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array


@dataclass(eq=False)
class Box:
    """A leaf, or a box cut in two at `position` along `axis`. The upper child owns the face.

    A `sharp` cut marks a kink or jump: neither training points nor blending cross it. `reach_low`
    and `reach_high` are the nearest sharp faces around the box, or infinite.
    """

    low: Array
    high: Array
    reach_low: Array
    reach_high: Array
    axis: int = -1
    position: float = 0.0
    sharp: bool = False
    children: tuple[Box, ...] = ()

    @classmethod
    def cube(cls, dimension: int) -> Box:
        endless = np.full(dimension, np.inf)
        return cls(np.zeros(dimension), np.ones(dimension), -endless, endless)

    @classmethod
    def grid(cls, counts: Sequence[int]) -> Box:
        """Equal cells, `counts[i]` along axis i."""

        def divide(box: Box, spans: list[tuple[int, int]]) -> Box:
            for axis, (first, last) in enumerate(spans):
                if last - first > 1:
                    middle = (first + last) // 2
                    children = box.cut(axis, middle / counts[axis])
                    for child, span in zip(children, [(first, middle), (middle, last)], strict=True):
                        divide(child, [*spans[:axis], span, *spans[axis + 1 :]])
                    break
            return box

        return divide(cls.cube(len(counts)), [(0, count) for count in counts])

    @property
    def width(self) -> Array:
        return self.high - self.low

    def cut(self, axis: int, position: float, sharp: bool = False) -> tuple[Box, ...]:
        """Replace any children by the two sides of a new cut, and return them."""
        lower, upper = self.as_leaf(), self.as_leaf()
        lower.high[axis] = upper.low[axis] = position
        if sharp:
            lower.reach_high[axis] = upper.reach_low[axis] = position
        self.axis, self.position, self.sharp, self.children = axis, float(position), sharp, (lower, upper)
        return self.children

    def as_leaf(self) -> Box:
        """A copy without children."""
        return Box(self.low.copy(), self.high.copy(), self.reach_low.copy(), self.reach_high.copy())

    def walk(self) -> Iterator[Box]:
        """This box and all below it, parents first."""
        yield self
        for child in self.children:
            yield from child.walk()

    def leaves(self) -> list[Box]:
        return [box for box in self.walk() if not box.children]

    def owns(self, unit: Array) -> Array:
        """Mark the (n, d) points in this box. Boxes at the cube's surface own what lies beyond it."""
        above = (unit >= self.low) | (self.low <= 0)
        below = (unit < self.high) | (self.high >= 1)
        return np.all(above & below, axis=1)

    def training_rows(self, unit: Array, overlap: float, least: int, most: int) -> Array:
        """Sorted indices of the box's own points and of neighbours within `overlap` of its width.

        The nearest neighbours come first. They fill the set up to `least` points, however far
        away they are, and never take it beyond `most`.
        """
        own = self.owns(unit)
        beyond = np.maximum(np.maximum(self.low - unit, unit - self.high), 0) / self.width
        reachable = np.all((unit >= self.reach_low) & (unit < self.reach_high), axis=1)
        near = own | (reachable & (beyond.max(axis=1) < overlap))
        count = max(min(int(near.sum()), most), int(own.sum()), least)
        if count == near.sum():
            return np.flatnonzero(near)
        rank = np.select([own, near, reachable], [0, 1, 2], 3)
        return np.sort(np.lexsort((np.linalg.norm(beyond, axis=1), rank))[:count])

    def blend_width(self, share: float) -> float:
        """How far to each side of this box's cut its children are mixed."""
        if self.sharp or not self.children:
            return 0.0
        touching = (
            leaf for leaf in self.leaves() if self.position in (leaf.low[self.axis], leaf.high[self.axis])
        )
        return share * min(float(leaf.width[self.axis]) for leaf in touching)


def share_out(total: int, importance: Array) -> list[int]:
    """Counts for each axis whose product is `total`, as nearly in proportion to `importance` as can be."""
    factors, rest = [], total
    for prime in range(2, total + 1):
        while rest % prime == 0:
            factors.append(prime)
            rest //= prime
    counts = np.ones(len(importance), dtype=int)
    for factor in reversed(factors):
        counts[np.argmax((importance + 1e-12) / counts)] *= factor
    return counts.tolist()
