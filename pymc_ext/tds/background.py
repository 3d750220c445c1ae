"""An instrument's background: a signal that adds to a spectrum, and does not come from the specimen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import linregress

from pcksurrogate.space import Array
from pymc_ext.tds.unknowns import Unknown

# Each kind's unknowns are its values at equal distances from the spectrum's first point to its last.
NAMES = {None: (), "constant": ("background",), "linear": ("background_start", "background_end")}
# The end of a spectrum is this share of its points, and no fewer than these.
END, FEWEST = 0.2, 4


def background_unknowns(kind: str | None, suffix: str, key: str, rates: Array, unit: str) -> list[Unknown]:
    """A background may be negative, where too much has been subtracted already."""
    peak = float(rates.max())
    return [Unknown(name + suffix, f"{key}.background", -peak, peak, unit, log=False) for name in NAMES[kind]]


def background_at(
    times: Array, measured: Array, unknowns: Sequence[Unknown], values: Mapping[str, Any]
) -> Array:
    """The background at these times, of a spectrum whose points are at the `measured` times."""
    levels = [unknown.among(values) for unknown in unknowns] or [0.0]
    return np.asarray(np.interp(times, np.linspace(measured[0], measured[-1], len(levels)), levels))


def final_level(times: Array, rates: Array) -> float | None:
    """The signal at the end of a spectrum, if it has fallen and then stays level, clearly above zero."""
    count = max(int(END * len(rates)), FEWEST)
    times, end = times[-count:], rates[-count:]
    level, span = float(end.mean()), np.ptp(times)
    if (
        not span
        or not max(0.005 * rates.max(), 5 * end.std(ddof=1) / np.sqrt(count)) < level < rates.max() / 2
    ):
        return None
    line = linregress(times, end)
    return level if (abs(line.slope) - 2 * np.nan_to_num(line.stderr)) * span < level / 4 else None
