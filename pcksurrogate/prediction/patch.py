"""Patches: elements with a frame of their own, which overrule the boxes inside an ellipsoid."""

from __future__ import annotations

from dataclasses import dataclass

from pcksurrogate.element import Element
from pcksurrogate.space import Array, Ellipsoid


@dataclass(frozen=True, eq=False)
class Patch:
    """An `element` that is evaluated at ``(unit - region.centre) @ frame``.

    Inside `region` only patches predict. Beyond it they fade smoothly into the boxes.
    """

    element: Element
    region: Ellipsoid
    frame: Array  # (d, d)
