"""What a prediction risks near a break whose place is known only roughly."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pcksurrogate.partition import SLANTED, Surface
from pcksurrogate.prediction import Packed
from pcksurrogate.space import Array

PROBES = 200


def with_doubts(packed: Packed, unit: Array) -> Packed:
    """The same surrogate of the runs at `unit`, with each break's jump as the variance near it. It marks the tree."""

    def predict(points: Array) -> Array:
        return packed.evaluate(packed.domain.from_unit(points))[0][:, 0, 0]

    breaks = [box for box in packed.tree.walk() if box.children and box.sharp]
    for box in breaks:
        surface = (
            box.surface
            if box.axis == SLANTED
            else Surface.across(unit[box.owns(unit)], box.axis, box.position)
        )
        assert surface is not None
        probes = box.on(surface, PROBES, np.random.default_rng(0))
        box.surface = with_jump(surface, probes, predict, predict, packed.outputs)
    return (
        Packed(packed.domain, packed.tree, packed.elements, packed.kernel, packed.blend) if breaks else packed
    )


def with_jump(
    surface: Surface,
    probes: Array,
    below: Callable[[Array], Array],
    above: Callable[[Array], Array],
    outputs: int,
) -> Surface:
    """The surface, with the mean square of the step that the predictions take across it at these `probes`."""
    if not len(probes):
        return replace(surface, variance=np.zeros(outputs))
    lower, upper = surface.either_side(probes)
    return replace(surface, variance=np.mean((above(upper) - below(lower)) ** 2, axis=0))
