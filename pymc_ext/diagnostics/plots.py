"""Plots of marginal posteriors: highest-density regions, and several samplers overlaid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcksurrogate.errors import InputError
from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pymc_ext.diagnostics.regions import region, scalar_draws


def plot_hdr(idata: Any, prob: float = 0.8, *, var_names: Sequence[str] | None = None) -> Figure:
    """Plot each variable's posterior with its highest-density region shaded.

    Parameters
    ----------
    idata, prob, var_names
        As for `hdr`.
    """
    draws = scalar_draws(idata, var_names)
    figure, axes = _panels(len(draws))
    for ax, (name, values) in zip(axes, draws.items(), strict=True):
        draw_marginal(ax, values, prob)
        ax.set_xlabel(literal(name))
    figure.suptitle(f"{prob:.0%} highest-density regions", fontsize="medium")
    return figure


def plot_comparison(table: Any, *, var_names: Sequence[str] | None = None) -> Figure:
    """Overlay the samplers' marginal posteriors.

    Parameters
    ----------
    table : pandas.DataFrame
        From `compare_samplers`.
    var_names : list of str, optional
        By default, all variables.
    """
    results = getattr(table, "attrs", {}).get("idata")
    if not results:
        raise InputError("plot_comparison takes the table that compare_samplers returned.")
    draws = {name: scalar_draws(results[name], var_names) for name in table.index}
    variables = list(next(iter(draws.values())))
    figure, axes = _panels(len(variables))
    for ax, variable in zip(axes, variables, strict=True):
        edges: Any = np.histogram_bin_edges(
            np.concatenate([own[variable].ravel() for own in draws.values()]), 50
        )
        for sampler, own in draws.items():
            ax.hist(own[variable].ravel(), edges, density=True, histtype="step", linewidth=1.4, label=sampler)
        ax.set_xlabel(literal(variable))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(draws), frameon=False
    )
    return figure


def draw_marginal(ax: Axes, draws: Array, prob: float) -> None:
    """A histogram of (chain, draw) values, over their highest-density region."""
    for low, high in region(draws, prob):
        ax.axvspan(low, high, color="C0", alpha=0.2, linewidth=1)
    ax.hist(draws.ravel(), 50, density=True, histtype="step", color="C0", linewidth=1.3)
    ax.set_yticks([])


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    import matplotlib.pyplot as plt

    columns = min(count, 4)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(max(2.7 * columns, 4.5), 2.1 * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1, yticks=[]) for i in range(count)]
