"""The sections of a report. Their figures are built without pyplot, so they need no display and leave no state."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pcksurrogate.space import Array
from pymc_ext.calibration import Result

# Inches. The lettering of a figure this wide can still be read on a phone.
WIDTH = 6.4


@dataclass
class Part:
    """A section of the page. The first row of `table` is its header.

    `figures` are named like their files. `tiles` are small ones that stand side by side, by what they show.
    """

    heading: str
    text: str = ""
    table: list[list[str]] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    tiles: dict[str, Figure] = field(default_factory=dict)


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure((width, height), layout="constrained")


def with_unit(name: str, result: Result) -> str:
    unit = result.settings.get("units", {}).get(name)
    return f"{name} ({unit})" if unit else name


def is_logarithmic(name: str, result: Result) -> bool:
    """Whether it spans decades: a parameter that is marked so, or an inferred σ."""
    bounds = result.settings["bounds"]
    return len(bounds[name]) > 2 if name in bounds else name.startswith(("sigma", "correlation_length"))


def on_date_axis(ax: Axes, days: Array) -> Array:
    """Days since 1970 as the axis, which is told to show dates, takes them."""
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=9))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return np.round(days * 86400).astype("datetime64[s]")
