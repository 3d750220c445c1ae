"""Bring standard deviations that state their unit onto the scale of the errors."""

from __future__ import annotations

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.space import Array
from pcksurrogate.tables import Column, conversion, is_unit

SCALES = {"log": "logarithms", "sqrt": "square roots"}


def on_scale_of_errors(
    sigma: Column, observed: Column, transform: str | None, key: str
) -> tuple[Array, tuple[str, ...]]:
    """The sds, and notes on what was done to them. Without a unit they are taken to be on that scale already.

    With the data's unit, they are multiplied by the transform's slope at each datum.
    """
    unit, wanted, name = sigma.heading.unit, observed.heading.unit, sigma.heading.name or key
    if unit == "-" or not (unit and (is_unit(unit) or unit == wanted)):
        return sigma.values, ()
    if unit == "%" and not wanted:
        raise InputError(
            f"{key}: {name!r} is in %, which may be a share of each value or the data's own unit. Write the data's "
            "unit in brackets after their name."
        )
    try:
        factor = conversion(unit, wanted).factor
        values, notes = factor * sigma.values, [f"converted to {wanted}"] if factor != 1 else []
    except InputError as error:
        if unit != "%":
            raise InputError(f"{key}: {error}, the unit of the data. Correct the unit of {name!r}.") from None
        values, notes = sigma.values / 100 * np.abs(observed.values), ["taken as a share of each value"]
    if transform is not None:
        with np.errstate(all="ignore"):
            values = values / (observed.values if transform == "log" else 2 * np.sqrt(observed.values))
        notes.append(f"put on the scale of {SCALES[transform]}")
    if transform != "log" and len(
        bad := np.flatnonzero((observed.values == 0) & ~((values > 0) & (values < np.inf)))
    ):
        raise InputError(
            f"{key}: {name!r} gives no sd for value {bad[0] + 1}, which is 0. Give the sds on the scale of the errors, "
            "in a column without a unit."
        )
    return values, (f"The sds in {name!r} are {', and '.join(notes)}.",) if notes else ()
