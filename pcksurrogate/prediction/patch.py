"""Patches: elements with a frame of their own, which overrule the boxes inside an ellipsoid."""

from __future__ import annotations

from dataclasses import dataclass

from pcksurrogate.element import Element
from pcksurrogate.partition import Surface
from pcksurrogate.space import Array, Ellipsoid


@dataclass(frozen=True, eq=False)
class Patch:
    """An `element` that is evaluated at ``(unit - region.centre) @ frame``.

    Inside `region` only patches predict. Beyond it they fade smoothly into the boxes. A patch with a `surface`
    counts only on one side of that break, and has a twin for the other.
    """

    element: Element
    region: Ellipsoid
    frame: Array  # (d, d)
    surface: Surface | None = None
    upper: bool = False
