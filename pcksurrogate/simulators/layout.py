"""Named columns as one array and its layout, which is how runs hold and store them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcksurrogate.simulators.request import Columns
from pcksurrogate.space import Array
from pcksurrogate.tables import Column, Heading, folded, unit_in_name, without_unit

# Each column's name among the outputs, its length, and its heading. Earlier formats stored no heading.
Layout = tuple[tuple[str, int, Heading | None], ...]


def packed(columns: Columns) -> tuple[Array, Layout]:
    layout = tuple((name, len(column), column.heading) for name, column in columns.items())
    return np.concatenate([column.values for column in columns.values()]), layout


def unpacked(values: Array, layout: Layout) -> Columns:
    names, sizes, headings = zip(*(layout or [("", len(values), Heading())]), strict=True)
    parts = dict(zip(names, np.split(values, np.cumsum(sizes)[:-1]), strict=True))
    return Columns(
        (name, Column(parts[name], heading or _recovered(name, parts)))
        for name, heading in zip(names, headings, strict=True)
    )


def layout_as_json(layout: Layout) -> list[Any]:
    return [[name, size, *([] if heading is None else [heading.to_json()])] for name, size, heading in layout]


def layout_from_json(entries: Sequence[Any]) -> Layout:
    return tuple(
        (name, size, Heading.from_json(heading[0]) if heading else None) for name, size, *heading in entries
    )


def _recovered(name: str, parts: dict[str, Array]) -> Heading:
    """Earlier formats kept a column under the name that was asked for, and again under its own, with its unit."""
    is_numbered = not name or "#" in name
    alike = (other for other in parts if is_numbered or folded(without_unit(other)) == folded(name))
    twins = (other for other in alike if np.array_equal(parts[other], parts[name], equal_nan=True))
    own = next(filter(unit_in_name, twins), name)
    return Heading(own, unit_in_name(own))
