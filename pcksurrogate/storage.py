"""The surrogate file: fitted numbers in netCDF, never pickle. See docs/formats.md."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from pcksurrogate.base import Surrogate
from pcksurrogate.domain import Array, Domain
from pcksurrogate.element.correlation import KERNELS
from pcksurrogate.element.model import Element
from pcksurrogate.errors import InputError
from pcksurrogate.estimator import MultiElementPCK
from pcksurrogate.expansion import SparsePCE
from pcksurrogate.files import PathLike, read_netcdf, stamp, write_netcdf
from pcksurrogate.packed import Packed
from pcksurrogate.partition import Box
from pcksurrogate.patches import Ellipsoid, Patch

# Version 2 added patches.
FORMAT_VERSION = 2
CLASSES = {"MultiElementPCK": MultiElementPCK, "SparsePCE": SparsePCE}
PARTS = [field.name for field in fields(Element)]


def save_surrogate(surrogate: Surrogate, path: PathLike) -> None:
    packed, boxes = surrogate._packed, list(surrogate._packed.tree.walk())
    outputs = ("run",) if surrogate._scalar else ("run", "output")
    variables: dict[str, Any] = {
        "X": (("run", "input"), surrogate.X_train_),
        "y": (outputs, surrogate.y_train_),
        "loo_predictions": (outputs, surrogate.loo_predictions_),
        "element_loo_errors": ("element", surrogate.element_loo_errors_),
        "cut_axis": ("box", [box.axis if box.children else -1 for box in boxes]),
        "cut_position": ("box", [box.position for box in boxes]),
        "cut_sharp": ("box", [int(box.sharp) for box in boxes]),
    }
    if packed.patches:
        matrix = ("patch", "free_input", "direction")
        variables["patch_centre"] = (matrix[:2], [patch.region.centre for patch in packed.patches])
        variables["patch_whitener"] = (matrix, [patch.region.whitener for patch in packed.patches])
        variables["patch_frame"] = (matrix, [patch.frame for patch in packed.patches])
    elements = [*packed.elements, *(patch.element for patch in packed.patches)]
    for name in PARTS:
        arrays = [getattr(element, name) for element in elements]
        variables[name] = (f"{name}_entry", np.concatenate([array.ravel() for array in arrays]))
        shapes = [(*array.shape, -1, -1)[:2] for array in arrays]
        variables[f"{name}_shape"] = (("element", "axis"), np.array(shapes, dtype=np.int64))
    description = {
        "class": "SparsePCE" if isinstance(surrogate, SparsePCE) else "MultiElementPCK",
        "settings": surrogate.get_params(),
        "domain": packed.domain.as_dict(),
        "kernel": KERNELS[packed.kernel],
        "blend": packed.blend,
        "columns": getattr(surrogate, "feature_names_in_", None),
    }
    dataset = xr.Dataset(variables, attrs=stamp("surrogate", FORMAT_VERSION))
    dataset.attrs["description"] = json.dumps(description, default=_plain)
    dataset.attrs["checksum"] = _checksum(dataset)
    write_netcdf(dataset, path)


def load(path: PathLike) -> MultiElementPCK | SparsePCE:
    """Read a surrogate written by its ``save`` method.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    MultiElementPCK or SparsePCE
        Fitted, and with exactly the saved predictions.

    Raises
    ------
    ValueError
        If the file is cut short, damaged, foreign or of a newer format.
    """
    dataset = read_netcdf(path, "surrogate", FORMAT_VERSION).to_dataset()
    # The compiled kernels trust the shapes that they are given, so damage must stop here.
    if dataset.attrs.get("checksum") != _checksum(dataset):
        raise InputError(f"{path} is damaged: its checksum does not match. Restore it, or save it again.")
    description = json.loads(dataset.attrs["description"])
    data = {str(name): variable.to_numpy() for name, variable in dataset.items()}
    domain = Domain.from_bounds(description["domain"])
    tree = Box.cube(domain.dimension)
    cuts = zip(data["cut_axis"], data["cut_position"], data["cut_sharp"], strict=True)
    # `walk` looks at a box's children only after yielding it, so it follows the cuts made here.
    for box, (axis, position, sharp) in zip(tree.walk(), cuts, strict=True):
        if axis >= 0:
            box.cut(int(axis), position, bool(sharp))
    columns = [_unflatten(data[name], data[f"{name}_shape"]) for name in PARTS]
    elements = [Element(*parts) for parts in zip(*columns, strict=True)]
    leaves, shapes = (
        len(tree.leaves()),
        [data.get(f"patch_{name}", ()) for name in ("centre", "whitener", "frame")],
    )
    patches = [
        Patch(element, Ellipsoid(centre, whitener), frame)
        for element, centre, whitener, frame in zip(elements[leaves:], *shapes, strict=True)
    ]
    kernel = KERNELS.index(description["kernel"])
    packed = Packed(domain, tree, elements[:leaves], kernel, description["blend"], patches)
    surrogate = CLASSES[description["class"]](**_with_tuples(description["settings"]))
    surrogate._adopt(packed, data["X"], data["y"], data["loo_predictions"], data["element_loo_errors"])
    if description["columns"] is not None:
        surrogate.feature_names_in_ = np.array(description["columns"], dtype=object)
    return surrogate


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
