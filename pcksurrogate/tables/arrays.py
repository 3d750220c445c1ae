"""Make a column of what a Python program holds: a list, an array, a Series, a DataArray or a Pint quantity."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.tables.cells import is_gap, split_limit
from pcksurrogate.tables.column import Column, Heading
from pcksurrogate.tables.dates import DAY, localized, read_dates, zone_within
from pcksurrogate.tables.units import unit_in_name


def as_column(given: Any, name: str | None = None, day_first: bool | None = None) -> Column:
    """Without a `name`, it has its own. An error's message completes a sentence that starts with the name."""
    if isinstance(given, Column):
        return given
    own = getattr(given, "name", None)
    name = (own if isinstance(own, str) else "") if name is None else name
    # A Pint quantity has `units`, and so has a DataArray with that attribute.
    unit = (
        getattr(given, "units", "")
        if hasattr(given, "magnitude")
        else getattr(given, "attrs", {}).get("units", "")
    )
    unit = (unit if isinstance(unit, str) else f"{unit:~C}") or unit_in_name(name)
    given = getattr(given, "magnitude", given) if hasattr(given, "to_base_units") else given
    try:
        values = given if np.ma.isMaskedArray(given) else np.asarray(given)
    except ValueError:
        raise InputError("is not one column") from None
    if values.size != max(values.shape, default=1):
        raise InputError(f"is shaped {values.shape}, and not one column")
    values = values.ravel()
    if values.dtype.kind == "m" or (values.size and isinstance(values[0], timedelta | np.timedelta64)):
        raise InputError(
            "holds durations, which do not say in what unit the other side counts. Divide them by that unit, as in "
            'x / pd.Timedelta("1h")'
        )
    if values.dtype.kind == "c":
        raise InputError("holds complex numbers")
    if values.dtype.kind == "M":
        seconds = (values.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        return _dated(seconds / DAY, None, name)
    # NumPy would make numbers of its own dates among objects, too.
    if not (values.size and isinstance(values[0], np.datetime64)):
        with suppress(TypeError, ValueError, OverflowError):
            return Column(np.array(np.ma.filled(values.astype(float), np.nan)), Heading(name, unit))
    texts = ["" if (text := _as_text(value)) in ("<NA>", "NaT", "None", "nan") else text for value in values]
    with suppress(ValueError):
        sides, numbers = zip(*map(split_limit, texts), strict=True)
        found = np.array([np.nan if is_gap(text) else float(text) for text in numbers])
        return Column(found, Heading(name, unit), np.array(sides, float) if any(sides) else None)
    try:
        dates = read_dates(texts, day_first)
    except InputError as error:
        raise InputError(f"cannot be read: {str(error).rstrip('.')}") from None
    return Column.of_labels(texts, name) if dates is None else _dated(*dates, name)


def index_of(given: Any) -> Column | None:
    """The labels or dates of a Series, a DataFrame of one column or row, or a DataArray, unless they only number it."""
    if hasattr(given, "columns") and given.size > 1:
        given = given.squeeze()
    if getattr(given, "ndim", 0) != 1:
        return None
    index = (
        next(iter(given.indexes.values()), None)
        if hasattr(given, "indexes")
        else getattr(given, "index", None)
    )
    if index is None or type(index).__name__ == "RangeIndex":
        return None
    name = index.name if isinstance(index.name, str) else ""
    try:
        return replace(as_column(index, name), sides=None)
    except InputError:
        return Column.of_labels(map(str, index), name)


def _as_text(value: Any) -> str:
    # A month of pandas would print without its day.
    value = value.start_time if type(value).__name__ == "Period" else value
    return (value.decode() if isinstance(value, bytes) else str(value)).strip()


def _dated(days: Any, offset: float | None, name: str) -> Column:
    if offset is None and (zone := zone_within(name)):
        days, offset = localized(days, zone)
    return Column(days, Heading(name, kind="date", offset=offset))
