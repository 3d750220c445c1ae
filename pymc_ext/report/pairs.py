"""The draws of pairs of parameters. Of many parameters, only those that the data tie most closely are shown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import rankdata

from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pymc_ext.calibration import Result
from pymc_ext.diagnostics import draw_marginal
from pymc_ext.report.parts import WIDTH, Part, new_figure, with_unit

MOST_PAIRED = 6

Points = Sequence[Mapping[str, float]]


def pair_parts(
    result: Result,
    posterior: dict[str, Array],
    prior: dict[str, Array],
    modes: list[dict[str, Array]],
    truths: Points,
) -> list[Part]:
    if not (paired := most_dependent(posterior, prior)):
        return []
    figures = {"pair": _pairs(result, {name: posterior[name] for name in paired}, truths)}
    text = (
        "Each dot is a draw: one set of values, picked according to its probability. A slanted or curved cloud means "
        "that two parameters can make up for each other. The shading marks the 90% range of each."
    )
    if len(paired) < len(posterior):
        text += f" Of the {len(posterior)} parameters, these are the {len(paired)} that the data tie most closely."
    if truths:
        text += " Red marks the true values."
    if len(modes) > 1:
        figures["pair_1"] = _pairs(result, {name: modes[0][name] for name in paired}, truths)
        text += " The first figure has all the solutions, and the second is a closer look at solution 1."
    return [Part("Pairs of parameters", text, figures=figures)]


def most_dependent(posterior: dict[str, Array], prior: dict[str, Array]) -> list[str]:
    """Those of the pairs whose rank correlation most exceeds any `prior`'s. The ranks' squares count, for curves."""
    names = list(posterior)
    if len(names) <= MOST_PAIRED:
        return names
    after = _correlations(list(posterior.values()))
    before = _correlations([prior[name] for name in names]) if prior else 0
    excess = np.abs(after) - np.maximum(np.sign(after) * before, 0)
    strengths = np.triu(excess.reshape(2, len(names), 2, len(names)).max(axis=(0, 2)), 1)
    strongest = np.unravel_index(np.argsort(-strengths, axis=None, kind="stable"), strengths.shape)
    return [
        names[i] for i in sorted(list(dict.fromkeys(np.transpose(strongest).ravel().tolist()))[:MOST_PAIRED])
    ]


def _correlations(draws: list[Array]) -> Array:
    ranks = rankdata(draws, axis=1) - (len(draws[0]) + 1) / 2
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.corrcoef(ranks, ranks**2))


def _pairs(result: Result, draws: dict[str, Array], truths: Points) -> Figure:
    count = len(draws)
    side = float(np.clip(1.6 * count, 4, WIDTH + 0.6))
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
            for axis in (ax.xaxis, ax.yaxis):
                # A common factor would be written over the neighbouring panel.
                axis.set_major_formatter("{x:.9g}")
            ax.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=column == 0)
            ax.tick_params(axis="x", labelrotation=30)
            ax.set_xlabel(labels[column_name] if row == count - 1 else "", fontsize=9)
            ax.set_ylabel(labels[row_name] if column == 0 < row else "", fontsize=9)
    return figure
