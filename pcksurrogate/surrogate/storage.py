"""The surrogate file: fitted numbers in netCDF, never pickle. See docs/reference/formats.md."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from pcksurrogate._support import PathLike, read_netcdf, stamp, write_netcdf
from pcksurrogate.element import KERNELS, Element, Trend
from pcksurrogate.errors import InputError
from pcksurrogate.partition import SLANTED, Box, Surface
from pcksurrogate.prediction import Group, Packed, Patch
from pcksurrogate.space import Array, Domain, Ellipsoid

# Version 2 added patches, version 3 surfaces, version 4 a patch's trend and further sides, and version 5 its groups.
FORMAT_VERSION = 5
SURFACE_PARTS = [field.name for field in fields(Surface) if field.name != "strays"]
PARTS = [field.name for field in fields(Element)]
GROUP_PARTS = [field.name for field in fields(Group) if field.name != "element"]
TREND_PARTS = [field.name for field in fields(Trend)]


@dataclass(frozen=True)
class Stored:
    """All that the file holds. `kind` names the surrogate's class, and `columns` those of a data frame X."""

    kind: str
    settings: dict[str, Any]
    columns: Any
    packed: Packed
    X: Array
    y: Array
    loo_predictions: Array
    element_errors: Array


def write_surrogate(stored: Stored, path: PathLike) -> None:
    packed, boxes = stored.packed, list(stored.packed.tree.walk())
    outputs = ("run", "output")[: stored.y.ndim]
    variables: dict[str, Any] = {
        "X": (("run", "input"), stored.X),
        "y": (outputs, stored.y),
        "loo_predictions": (outputs, stored.loo_predictions),
        "element_loo_errors": ("element", stored.element_errors),
        "cut_axis": ("box", [box.axis if box.children else -1 for box in boxes]),
        "cut_position": ("box", [box.position for box in boxes]),
        "cut_sharp": ("box", [int(box.sharp) for box in boxes]),
    }
    numbers: dict[Surface | None, int] = {None: -1} | {
        surface: i for i, surface in enumerate(packed.surfaces)
    }
    if packed.surfaces:
        variables["cut_surface"] = ("box", [numbers[box.surface] for box in boxes])
        variables |= _flattened(packed.surfaces, SURFACE_PARTS, "surface", "surface_")
    if packed.patches:
        sides = np.full((2, len(packed.patches), max(1, *(len(patch.sides) for patch in packed.patches))), -1)
        for i, patch in enumerate(packed.patches):
            for j, (surface, upper) in enumerate(patch.sides):
                sides[:, i, j] = numbers[surface], upper
        variables["patch_surface"], variables["patch_upper"] = ((("patch", "side"), part) for part in sides)
        variables["patch_has_trend"] = ("patch", [int(patch.trend is not None) for patch in packed.patches])
        if trends := [patch.trend for patch in packed.patches if patch.trend is not None]:
            variables |= _flattened(trends, TREND_PARTS, "trend", "patch_trend_")
        if packed.groups:
            variables["patch_groups"] = ("patch", [len(patch.groups) for patch in packed.patches])
            variables |= _flattened(packed.groups, GROUP_PARTS, "group", "group_")
            variables |= _flattened(
                [group.element for group in packed.groups], PARTS, "group", "group_element_"
            )
        matrix = ("patch", "free_input", "direction")
        variables["patch_centre"] = (matrix[:2], [patch.region.centre for patch in packed.patches])
        variables["patch_whitener"] = (matrix, [patch.region.whitener for patch in packed.patches])
        variables["patch_frame"] = (matrix, [patch.frame for patch in packed.patches])
    elements = [*packed.elements, *(patch.element for patch in packed.patches)]
    variables |= _flattened(elements, PARTS, "element")
    description = {
        "class": stored.kind,
        "settings": stored.settings,
        "domain": packed.domain.as_dict(),
        "kernel": KERNELS[packed.kernel],
        "blend": packed.blend,
        "columns": stored.columns,
    }
    dataset = xr.Dataset(variables, attrs=stamp("surrogate", FORMAT_VERSION))
    dataset.attrs["description"] = json.dumps(description, default=_plain)
    dataset.attrs["checksum"] = _checksum(dataset)
    write_netcdf(dataset, path)


def read_surrogate(path: PathLike) -> Stored:
    dataset = read_netcdf(path, "surrogate", FORMAT_VERSION).to_dataset()
    # The compiled kernels trust the shapes that they are given, so damage must stop here.
    if dataset.attrs.get("checksum") != _checksum(dataset):
        raise InputError(f"{path} is damaged: its checksum does not match. Restore it, or save it again.")
    description = json.loads(dataset.attrs["description"])
    data = {str(name): variable.to_numpy() for name, variable in dataset.items()}
    domain = Domain.from_bounds(description["domain"])
    # The last stands for none, whose number is -1.
    surfaces = [*(Surface(*parts) for parts in _restored(data, SURFACE_PARTS, "surface_")), None]
    tree, axes = Box.cube(domain.dimension), data["cut_axis"]
    cuts = zip(
        axes, data["cut_position"], data["cut_sharp"], data.get("cut_surface", [-1] * len(axes)), strict=True
    )
    # `walk` looks at a box's children only after yielding it, so it follows the cuts made here.
    for box, (axis, position, sharp, number) in zip(tree.walk(), cuts, strict=True):
        box.surface = surfaces[number]
        if axis >= 0:
            box.cut(int(axis), position, bool(sharp))
        elif axis == SLANTED and box.surface is not None:
            box.cut_along(box.surface)
    elements, leaves = [Element(*parts) for parts in _restored(data, PARTS)], len(tree.leaves())
    shapes = [data.get(f"patch_{name}", ()) for name in ("centre", "whitener", "frame")]
    shapes += [
        data.get(f"patch_{name}", np.full(len(shapes[0]), usual))
        for name, usual in (("surface", -1), ("upper", 0), ("has_trend", 0), ("groups", 0))
    ]
    trends, patches = (Trend(*parts) for parts in _restored(data, TREND_PARTS, "patch_trend_")), []
    pairs = zip(_restored(data, PARTS, "group_element_"), _restored(data, GROUP_PARTS, "group_"), strict=True)
    groups = (Group(Element(*element), *parts) for element, parts in pairs)
    for element, centre, whitener, frame, numbers, uppers, has_trend, count in zip(
        elements[leaves:], *shapes, strict=True
    ):
        held = [surfaces[number] for number in np.ravel(numbers)]
        sides = tuple(
            (one, bool(up)) for one, up in zip(held, np.ravel(uppers), strict=True) if one is not None
        )
        trend, own = next(trends) if has_trend else None, tuple(islice(groups, count))
        patches.append(Patch(element, Ellipsoid(centre, whitener), frame, sides, trend, own))
    kernel = KERNELS.index(description["kernel"])
    packed = Packed(domain, tree, elements[:leaves], kernel, description["blend"], patches)
    fit = (data[name] for name in ("X", "y", "loo_predictions", "element_loo_errors"))
    return Stored(
        description["class"], _with_tuples(description["settings"]), description["columns"], packed, *fit
    )


def _flattened(things: Sequence[Any], parts: list[str], dimension: str, prefix: str = "") -> dict[str, Any]:
    """Each part of all these things as one flat variable, beside their shapes."""
    variables: dict[str, Any] = {}
    for name in parts:
        arrays = [getattr(thing, name) for thing in things]
        variables[prefix + name] = (
            f"{prefix}{name}_entry",
            np.concatenate([array.ravel() for array in arrays]),
        )
        shapes = [(*array.shape, -1, -1)[:2] for array in arrays]
        variables[f"{prefix}{name}_shape"] = ((dimension, "axis"), np.array(shapes, dtype=np.int64))
    return variables


def _restored(data: dict[str, Array], parts: list[str], prefix: str = "") -> Iterator[tuple[Array, ...]]:
    names = [prefix + name for name in parts if prefix + name in data]
    return zip(*(_unflatten(data[name], data[f"{name}_shape"]) for name in names), strict=True)


def _unflatten(entries: Array, shapes: Array) -> Iterator[Array]:
    start = 0
    for padded in shapes:
        shape = padded[padded >= 0]
        end = start + int(np.prod(shape))
        yield entries[start:end].reshape(shape)
        start = end


def _checksum(dataset: xr.Dataset) -> str:
    total = zlib.crc32(str(dataset.attrs.get("description")).encode())
    for name in sorted(map(str, dataset)):
        total = zlib.crc32(np.asarray(dataset[name], dtype="<f8").tobytes(), total)
    return f"{total:08x}"


def _plain(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else np.asarray(value).tolist()


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_tuples(entry) for key, entry in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
