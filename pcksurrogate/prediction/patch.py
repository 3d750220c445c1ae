"""Patches: elements with a frame of their own, which overrule the boxes inside an ellipsoid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcksurrogate.element import Element, Trend
from pcksurrogate.partition import Surface
from pcksurrogate.space import Array, Ellipsoid, Symmetry

# A warped output stays constant beyond this many times its knee, and so stays finite.
FARTHEST_WARP = 60.0


@dataclass(frozen=True, eq=False)
class Group:
    """An `element` for some of a patch's `outputs`, in a `frame` that has only the inputs on which those depend.

    Where an output's knee c is positive, the element predicts c asinh(output / c).
    """

    element: Element
    frame: Array  # (d, k)
    outputs: Array  # (j,)
    knees: Array  # (j,)


def unwarped(values: Array, knees: Array) -> Array:
    """The outputs for which a group's element has these values."""
    ratios = np.clip(values / np.where(knees > 0, knees, np.inf), -FARTHEST_WARP, FARTHEST_WARP)
    return np.where(knees > 0, knees * np.sinh(ratios), values)


@dataclass(frozen=True, eq=False)
class Patch:
    """An `element` that is evaluated at ``(unit - region.centre) @ frame``, plus any `trend` in the inputs themselves.

    Its `groups` are evaluated likewise, and added to their outputs.
    Inside `region` only patches predict. Beyond it they fade smoothly into the boxes. A patch counts only on its
    `sides` of some surfaces, where True is the upper one. Other patches have the rest of its region.
    """

    element: Element
    region: Ellipsoid
    frame: Array  # (d, d)
    sides: tuple[tuple[Surface, bool], ...] = ()
    trend: Trend | None = None
    groups: tuple[Group, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release has one surface at most.
        if (surface := state.pop("surface", None)) is not None:
            state["sides"] = ((surface, state["upper"]),)
        vars(self).update({name: value for name, value in state.items() if name != "upper"})

    def image(self, symmetry: Symmetry) -> Patch:
        """The patch that predicts at each point's image what this one does at the point."""
        turn, trend = symmetry.matrix.T, self.trend
        sides = tuple(
            (replace(surface, origin=symmetry(surface.origin), frame=turn @ surface.frame), upper)
            for surface, upper in self.sides
        )
        if trend is not None:
            moved = symmetry(trend.centre), turn @ trend.half_width, trend.exponents[:, symmetry.order]
            trend = Trend(*moved, trend.coefficients)
        groups = tuple(replace(group, frame=turn @ group.frame) for group in self.groups)
        return Patch(self.element, self.region.image(symmetry), turn @ self.frame, sides, trend, groups)
