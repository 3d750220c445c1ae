"""What the data taught: each prior beside its posterior, and the combinations that they fix or leave free."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration import Result
from pymc_ext.diagnostics import draw_marginal, scalar_draws
from pymc_ext.report.parts import WIDTH, Part, is_logarithmic, new_figure, with_unit

MOST_PAIRED = 12
# A combination is fixed, or partly fixed, if the data narrow it this many times.
FIXED, PARTLY_FIXED = 5.0, 1.5
# A parameter belongs to a combination if its weight is this share of the largest.
BELONGS = 0.3

Points = Sequence[Mapping[str, float]]


def parameter_parts(result: Result, modes: list[dict[str, Array]], truths: Points) -> list[Part]:
    """`truths` are the true values, where they are known; several if they are mirror images."""
    prior = {name: x.ravel() for name, x in scalar_draws(compat.group(result.idata, "prior")).items()}
    posterior = {name: x.ravel() for name, x in scalar_draws(result.idata, list(prior)).items()}
    text = (
        "The prior, in grey, is what you knew before the data, and the posterior, in blue, is what you know now. Each "
        "is drawn to its own height. Where they look alike, the data taught nothing."
    )
    if truths:
        text += " A dashed line marks a true value."
    tiles = {
        f"The prior and the posterior of {name}": _beside(result, name, prior[name], posterior[name], truths)
        for name in prior
    }
    parts = [Part("Before and after the data", text, _priors(result), tiles=tiles)]
    names = [name for name in result.settings["bounds"] if name in prior]
    if len(names) > 1:
        parts.append(_combinations(result, names, prior, modes))
    paired = list(prior)[:MOST_PAIRED]
    figures = {"pair": _pairs(result, {name: posterior[name] for name in paired}, truths)}
    text = (
        "Each dot is a draw: one set of values, picked according to its probability. A slanted or curved cloud means "
        "that two parameters can make up for each other. The shading marks the 90% range of each."
    )
    if truths:
        text += " Red marks the true values."
    if len(modes) > 1:
        figures["pair_1"] = _pairs(result, {name: modes[0][name] for name in paired}, truths)
        text += " The first figure has all the solutions, and the second is a closer look at solution 1."
    return [*parts, Part("Pairs of parameters", text, figures=figures)]


def _priors(result: Result) -> list[list[str]]:
    table = [["Parameter", "Prior"]]
    for name, (low, high, *log) in result.settings["bounds"].items():
        given = result.settings.get("priors", {}).get(name, {})
        if low == high:
            prior = f"fixed at {low:g}"
        elif "normal" in given:
            prior = "normal, {:g} ± {:g}, within ".format(*given["normal"]) + f"{low:g} to {high:g}"
        elif "lognormal" in given:
            prior = (
                "log-normal, with median {:g} and factor {:g}, within ".format(*given["lognormal"])
                + f"{low:g} to {high:g}"
            )
        else:
            prior = f"{low:g} to {high:g}, by its logarithm" if log else f"{low:g} to {high:g}"
        table.append([with_unit(name, result), prior])
    return table


def _scaled(result: Result, name: str, values: Array) -> Array:
    return np.log(values) if is_logarithmic(name, result) else values


def _beside(result: Result, name: str, prior: Array, posterior: Array, truths: Points) -> Figure:
    figure, log = new_figure(1.75, 3.0), is_logarithmic(name, result)
    ax = figure.subplots()
    for values, bins, colour in ((prior, 20, "0.8"), (posterior, 40, "C0")):
        counts, edges = np.histogram(_scaled(result, name, values), bins)
        ax.stairs(counts / counts.max(), np.exp(edges) if log else edges, fill=True, color=colour, alpha=0.85)
        if colour == "C0":
            # An outline shows a posterior that is narrower than a pixel.
            ax.plot(
                np.repeat(np.exp(edges) if log else edges, 2)[1:-1],
                np.where(np.repeat(counts, 2), np.repeat(counts / counts.max(), 2), np.nan),
                color=colour,
                linewidth=1.2,
            )
    for truth in truths:
        if name in truth:
            ax.axvline(truth[name], color="C3", linestyle="--", linewidth=1)
    ax.set(
        xscale="log" if log else "linear", xlabel=literal(with_unit(name, result)), yticks=[], ylim=(0, 1.05)
    )
    if not log:
        ax.xaxis.set_major_locator(MaxNLocator(4))
    elif prior.max() > 10 * prior.min():
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.spines[["left", "top", "right"]].set_visible(False)
    return figure


def _combinations(
    result: Result, names: list[str], prior: dict[str, Array], modes: list[dict[str, Array]]
) -> Part:
    scores = [
        _scaled(result, name, modes[0][name]) / _scaled(result, name, prior[name]).std() for name in names
    ]
    variances, directions = np.linalg.eigh(np.cov(scores))
    table = [["Combination", "Narrowed", "The data"]]
    for factor, direction in zip(np.maximum(variances, 1e-30) ** -0.5, directions.T, strict=True):
        weights = direction * np.std(scores, axis=1)
        weights /= weights[np.argmax(np.abs(weights))]
        added, opposed = (" and ".join(np.array(names)[sign * weights > BELONGS]) for sign in (1, -1))
        words = f"against {opposed}" if opposed else "together" if np.sum(weights > BELONGS) > 1 else "alone"
        verdict = (
            "fix it" if factor > FIXED else "partly fix it" if factor > PARTLY_FIXED else "do not fix it"
        )
        table.append([f"{added} {words}", f"{float(f'{factor:.2g}'):g} times", verdict])
    where = ", in solution 1" if len(modes) > 1 else ""
    text = (
        "Data often fix a combination of parameters better than they fix any one. Two parameters together are like "
        "their sum or product, and one against another like their difference or ratio. Each row says how many times "
        f"narrower a combination is than in the prior{where}. A new experiment helps most if "
        "it is sensitive to the last rows."
    )
    return Part("Which combinations the data fix", text, table)


def _pairs(result: Result, draws: dict[str, Array], truths: Points) -> Figure:
    count = len(draws)
    side = float(np.clip(1.6 * count, 4, max(WIDTH, 1.15 * count)))
    figure = new_figure(side, side)
    grid = figure.add_gridspec(count, count)
    labels = {name: literal(with_unit(name, result)).replace(" (", "\n(", 1) for name in draws}
    for row, (row_name, y) in enumerate(draws.items()):
        for column, (column_name, x) in list(enumerate(draws.items()))[: row + 1]:
            ax = figure.add_subplot(grid[row, column])
            if row == column:
                draw_marginal(ax, x[None], 0.9)
            else:
                ax.plot(x, y, ".", markersize=1.5, alpha=0.25, color="C0")
                ax.yaxis.set_major_locator(MaxNLocator(3))
            ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
            for truth in (truth for truth in truths if {row_name, column_name} <= set(truth)):
                if row == column:
                    ax.axvline(truth[row_name], color="C3", linestyle="--", linewidth=1)
                else:
                    ax.plot(truth[column_name], truth[row_name], "+", color="C3", markersize=9)
            ax.xaxis.set_major_locator(MaxNLocator(3))
            ax.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=column == 0)
            ax.tick_params(axis="x", labelrotation=30)
            ax.set_xlabel(labels[column_name] if row == count - 1 else "", fontsize=9)
            ax.set_ylabel(labels[row_name] if column == 0 < row else "", fontsize=9)
    return figure
