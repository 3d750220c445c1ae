"""The report's figures. They are built without pyplot, so they need no display and leave no state."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcksurrogate import plots
from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pymc_ext.calibration import Result
from pymc_ext.diagnostics import draw_marginal
from pymc_ext.report.series import Series

WIDTH = 9.0
PROBABILITY = 0.9


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure((width, height), layout="constrained")


def fit(series: list[Series], curves: list[Array], noise: list[Array]) -> Figure:
    """For each series: the data over (draw, point) `curves` and their `noise` sds, and the residuals."""
    figure = new_figure(4.4 * len(series))
    axes = figure.subplots(2 * len(series), height_ratios=[2.4, 1] * len(series)).reshape(-1, 2)
    rng = np.random.default_rng(0)
    for (top, bottom), data, fitted, sigma in zip(axes, series, curves, noise, strict=True):
        order = np.argsort(data.x, kind="stable")
        replicas = fitted + sigma * rng.standard_normal((4, *fitted.shape))
        for values, alpha, label in (
            (replicas, 0.2, "90% of new measurements"),
            (fitted, 0.55, "90% of model curves"),
        ):
            low, high = np.quantile(values.reshape(-1, len(order)), [0.05, 0.95], axis=0)[:, order]
            top.fill_between(data.x[order], low, high, color="C0", alpha=alpha, linewidth=0.6, label=label)
        top.plot(data.x, data.observed, ".", color="k", markersize=5, label="data")
        top.set(ylabel=literal(data.name), title=literal(data.title))
        top.legend(frameon=False)
        bottom.sharex(top)
        bottom.axhspan(-2, 2, color="0.92")
        bottom.axhline(0, color="0.4", linewidth=0.8)
        scale = np.broadcast_to(sigma, fitted.shape).mean(axis=0)
        bottom.plot(data.x, (data.observed - np.median(fitted, axis=0)) / scale, ".", color="k", markersize=4)
        bottom.set(xlabel=literal(data.x_name), ylabel="residual / σ")
    return figure


def pairs(draws: dict[str, Array]) -> Figure:
    count = len(draws)
    side = min(max(1.9 * count, 4), WIDTH + 0.3 * count)
    figure = new_figure(side, side)
    grid = figure.add_gridspec(count, count)
    for row, (row_name, y) in enumerate(draws.items()):
        for column, (column_name, x) in list(enumerate(draws.items()))[: row + 1]:
            ax = figure.add_subplot(grid[row, column])
            if row == column:
                draw_marginal(ax, x, PROBABILITY)
            else:
                ax.plot(x.ravel(), y.ravel(), ".", markersize=1.5, alpha=0.25, color="C0")
                ax.yaxis.set_major_locator(MaxNLocator(3))
            ax.xaxis.set_major_locator(MaxNLocator(3))
            ax.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=column == 0)
            ax.tick_params(axis="x", labelrotation=30)
            ax.set_xlabel(literal(column_name) if row == count - 1 else "", fontsize=9)
            ax.set_ylabel(literal(row_name) if column == 0 < row else "", fontsize=9)
    return figure


def traces(draws: dict[str, Array]) -> Figure:
    figure = new_figure(1.15 * len(draws) + 0.6)
    axes = figure.subplots(len(draws), sharex=True, squeeze=False)[:, 0]
    for ax, (name, chains) in zip(axes, draws.items(), strict=True):
        ax.plot(chains.T, ".", markersize=1.5, alpha=0.6)
        ax.set_ylabel(literal(name), fontsize=9, rotation=0, horizontalalignment="right")
    axes[-1].set_xlabel("draw (one colour for each chain)")
    return figure


def check(result: Result) -> Figure:
    surrogate = np.array(result.check.surrogate_log_likelihood)
    simulator = np.array(result.check.simulator_log_likelihood)
    usable = np.isfinite(surrogate + simulator)
    figure = new_figure(3.4)
    left, right = figure.subplots(1, 2)
    left.plot(simulator[usable], surrogate[usable], ".", alpha=0.7)
    if usable.any():
        left.axline((simulator[usable].mean(),) * 2, slope=1, color="0.3", linewidth=0.8)
    left.set(xlabel="log-likelihood by the simulator", ylabel="by the surrogate")
    right.hist(simulator[usable] - surrogate[usable], 20)
    right.xaxis.set_major_locator(MaxNLocator(5))
    right.set(xlabel="their difference", ylabel="check runs")
    return figure


def sensitivities(result: Result) -> Figure:
    figure = new_figure(1.2 + 0.4 * result.surrogate.n_features_in_)
    plots.sobol(result.surrogate, ax=figure.subplots())
    return figure


def runs(result: Result) -> Figure:
    """Where each run was made, in order, with the failed ones marked."""
    bounds, failed = result.settings["bounds"], result.runs["failed"].to_numpy()
    names = [name for name, limits in bounds.items() if limits[0] < limits[1]][:12]
    figure = new_figure(1.15 * len(names) + 0.6)
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for ax, name in zip(axes, names, strict=True):
        values = result.runs["x"].sel(parameter=name).to_numpy()
        ax.plot(np.flatnonzero(~failed), values[~failed], ".", markersize=2.5)
        ax.plot(np.flatnonzero(failed), values[failed], "x", color="C3", markersize=4)
        ax.set_yscale("log" if len(bounds[name]) > 2 else "linear")
        ax.set_ylabel(literal(name), fontsize=9, rotation=0, horizontalalignment="right")
    axes[-1].set_xlabel("simulator run" + " (red crosses failed)" * bool(failed.any()))
    return figure
