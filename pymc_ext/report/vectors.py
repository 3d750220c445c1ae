"""Vector parameters. Each gets one figure of its prior and posterior, and a map if it has positions in a plane."""

from __future__ import annotations

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration import Result
from pymc_ext.report.parts import Part, new_figure


def vector_parts(result: Result) -> list[Part]:
    parts = []
    for number, (name, vector) in enumerate(result.settings.get("vectors", {}).items(), 1):
        prior, posterior = (
            compat.group(result.idata, group)[name].to_numpy().reshape(-1, vector["count"])
            for group in ("prior", "posterior")
        )
        first = f"{name}[0]"
        is_lognormal = "lognormal" in result.settings.get("priors", {}).get(first, {})
        log = is_lognormal or len(result.settings["bounds"][first]) > 2
        unit = result.settings.get("units", {}).get(first)
        label = literal(f"{name} ({unit})" if unit else name)
        positions = np.reshape(
            vector.get("positions", []), (vector["count"], -1) if "positions" in vector else (0, 0)
        )
        text = "The grey bars hold 90% of the prior, and the blue ones 90% of the posterior. The dots are medians."
        figures = {f"vector_{number}": _intervals(label, prior, posterior, log, positions)}
        if positions.shape[1] > 1:
            text += (
                " The maps show each median at its position, and how much of the prior's sd is left there."
            )
            text += " They look along the third coordinate." if positions.shape[1] > 2 else ""
            figures[f"map_{number}"] = _maps(label, prior, posterior, log, positions[:, :2])
        parts.append(Part(f"The elements of {name}", text, figures=figures))
    return parts


def _intervals(label: str, prior: Array, posterior: Array, log: bool, positions: Array) -> Figure:
    figure, is_on_line = new_figure(2.6), positions.shape[1] == 1
    ax, x = figure.subplots(), positions[:, 0] if is_on_line else np.arange(prior.shape[1])
    width = min(270 / len(x), 12)
    for draws, colour, share, title in ((prior, "0.82", 1, "prior"), (posterior, "C0", 0.6, "posterior")):
        ax.vlines(
            x, *np.quantile(draws, [0.05, 0.95], axis=0), color=colour, linewidth=share * width, label=title
        )
    ax.plot(x, np.median(posterior, axis=0), ".", color="k", markersize=min(width + 1, 5))
    ax.set(
        xlabel="position" if is_on_line else "number of the element",
        ylabel=label,
        yscale="log" if log else "linear",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=not is_on_line))
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure


def _maps(label: str, prior: Array, posterior: Array, log: bool, positions: Array) -> Figure:
    scaled = np.log if log else np.asarray
    width, height = np.ptp(positions, axis=0) + 1e-300
    is_to_scale = 0.2 < height / width < 3
    figure = new_figure(1.4 + 2.6 * float(np.clip(height / width, 0.4, 1.3)))
    panels = (
        (np.median(posterior, axis=0), LogNorm() if log else Normalize(), "viridis", f"median of {label}"),
        (
            scaled(posterior).std(axis=0) / scaled(prior).std(axis=0),
            Normalize(0, 1),
            "magma",
            "sd over the prior's sd",
        ),
    )
    for ax, (values, norm, colours, title) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        size = min(8000 / len(values), 200)
        dots = ax.scatter(
            *positions.T, size, values, cmap=colours, norm=norm, edgecolors="0.5", linewidths=0.4
        )
        figure.colorbar(dots, label=title, location="bottom")
        ax.margins(0.08)
        ax.set_aspect("equal" if is_to_scale else "auto", adjustable="box")
        ax.xaxis.set_major_locator(MaxNLocator(4))
    return figure
