"""The sections of a report. Their figures are built without pyplot, so they need no display and leave no state."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pcksurrogate.tables import Heading
from pymc_ext import compat
from pymc_ext.calibration import Result

# Inches. The lettering of a figure this wide can still be read on a phone.
WIDTH = 6.4
# An axis shows no more names for each inch than this, and no more letters of each.
NAMES_PER_INCH, MOST_LETTERS = 10, 24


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
    is_marked = len(bounds[name]) > 2 if name in bounds else name.startswith(("sigma", "correlation_length"))
    # In a model of the user's own, a name may mean anything.
    groups = [compat.group(result.idata, group) for group in ("prior", "posterior")]
    return is_marked and all(name in group and group[name].min() > 0 for group in groups)


def along_axis(ax: Axes, x: Array, heading: Heading) -> Array:
    """Numbers, dates or names as the axis, which is told to show their kind, takes them."""
    if heading.kind == "number":
        return x
    if heading.kind == "label":
        ticks = np.unique(x)
        put_names(ax, ticks, [literal(heading.text(tick)) for tick in ticks])
        return x
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=9))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return np.round(x * 86400).astype("datetime64[s]")


def put_names(ax: Axes, places: Array, names: list[str]) -> None:
    """Write them along the x axis, upright if they are long or many."""
    inches = ax.get_position().width * ax.figure.get_figwidth()  # type: ignore[union-attr]
    step = -(-len(names) // max(int(NAMES_PER_INCH * inches), 1))
    names = [
        name if len(name) <= MOST_LETTERS else f"{name[: MOST_LETTERS - 9]}…{name[-8:]}"
        for name in names[::step]
    ]
    is_long = len(names) * (1 + max(map(len, names))) > 10 * inches
    ax.set_xticks(places[::step], names, rotation=90 * is_long, fontsize=min(10, 58 * inches / len(names)))


def lay_out(figure: Figure) -> None:
    """Fix its layout, and hide the tick labels that would overlap their neighbours."""
    axes = [axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    for axis in axes:
        if axis.get_scale() == "log":
            _plain_ticks(axis)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for axis in axes:
        labels = tick_labels(axis)
        step = next(step for step in range(1, len(labels) + 2) if not overlap(labels[::step]))
        for number, label in enumerate(labels):
            label.set_visible(number % step == 0)


def _plain_ticks(axis: Axis) -> None:
    """A logarithmic axis of few decades gets plain numbers."""
    low, high = sorted(axis.get_view_interval())
    axis.set_minor_formatter(NullFormatter())
    if high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 3)) if high > 10 * low else MaxNLocator(4))
        axis.set_major_formatter("{x:.9g}")


def tick_labels(axis: Axis) -> list[Text]:
    """Those that are drawn, in their order along it."""
    low, high = sorted(axis.get_view_interval())
    ticks = sorted([*axis.get_major_ticks(), *axis.get_minor_ticks()], key=lambda tick: tick.get_loc() or 0)
    drawn = [tick.label1 for tick in ticks if tick.get_loc() is not None and low <= tick.get_loc() <= high]
    return [label for label in drawn if label.get_visible() and label.get_text()]


def overlap(labels: list[Text]) -> bool:
    """Slanted labels may lie in each other's boxes without touching."""
    boxes = [label.get_window_extent() for label in labels if label.get_rotation() % 90 == 0]
    return any(first.overlaps(second) for first, second in pairwise(boxes))
