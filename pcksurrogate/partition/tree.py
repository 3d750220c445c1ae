"""A tree of boxes that tiles the unit cube. A regular grid is one case of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from pcksurrogate.partition.surface import Surface, on_sides
from pcksurrogate.space import Array

# The axis of a box that is cut by its surface.
SLANTED = -2
PROBES_PER_POINT = 20


@dataclass(eq=False)
class Box:
    """A leaf, or a box cut in two at `position` along `axis`. The upper child owns the face.

    A `sharp` cut marks a kink or jump: neither training points nor blending cross it. `reach_low`
    and `reach_high` are the nearest sharp faces around the box, or infinite.

    A sharp cut has a `surface`, once the doubt about its place is known. If the axis is `SLANTED`, that surface
    is the cut. Both children then keep the whole box's corners, and have it among their `sides`.
    """

    low: Array
    high: Array
    reach_low: Array
    reach_high: Array
    axis: int = -1
    position: float = 0.0
    sharp: bool = False
    children: tuple[Box, ...] = ()
    surface: Surface | None = None
    sides: tuple[tuple[Surface, bool], ...] = ()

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

    def cut_along(self, surface: Surface) -> tuple[Box, ...]:
        """The same for a sharp cut that follows no axis."""
        self.axis, self.sharp, self.surface = SLANTED, True, surface
        self.children = tuple(
            replace(self.as_leaf(), sides=(*self.sides, (surface, up))) for up in (False, True)
        )
        return self.children

    def as_leaf(self) -> Box:
        """A copy without children."""
        return Box(
            self.low.copy(), self.high.copy(), self.reach_low.copy(), self.reach_high.copy(), sides=self.sides
        )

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
        return np.all(above & below, axis=1) & on_sides(self.sides, unit)

    def training_rows(self, unit: Array, overlap: float, least: int, most: int) -> Array:
        """Sorted indices of the box's own points and of neighbours within `overlap` of its width.

        The nearest neighbours come first. They fill the set up to `least` points, however far
        away they are, and never take it beyond `most`.
        """
        usable = ~np.any(
            [np.zeros(len(unit), bool), *(surface.is_stray(unit) for surface, _ in self.sides)], axis=0
        )
        own = self.owns(unit) & usable
        beyond = np.maximum(np.maximum(self.low - unit, unit - self.high), 0) / self.width
        reachable = np.all((unit >= self.reach_low) & (unit < self.reach_high), axis=1)
        reachable &= usable & on_sides(self.sides, unit)
        near = own | (reachable & (beyond.max(axis=1) < overlap))
        count = max(min(int(near.sum()), most), int(own.sum()), least)
        if count == near.sum():
            return np.flatnonzero(near)
        rank = np.select([own, near, reachable], [0, 1, 2], 3)
        return np.sort(np.lexsort((np.linalg.norm(beyond, axis=1), rank))[:count])

    def on(self, surface: Surface, tries: int, rng: np.random.Generator) -> Array:
        """Random points of a surface that lie in this box."""
        points = surface.project(self.low + self.width * rng.random((tries, len(self.low))))
        return points[self.owns(points) & np.all((points > 0) & (points < 1), axis=1)]

    def volumes(self, unit: Array) -> Array:
        """Numbers in proportion to the part of this box that lies nearest to each point."""
        probes = self.low + self.width * np.random.default_rng(0).random(
            (PROBES_PER_POINT * len(unit), len(self.low))
        )
        return np.bincount(KDTree(unit).query(probes[self.owns(probes)])[1], minlength=len(unit)) + 1e-3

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
