"""How well any PyMC model fits: its data beside new data that the posterior generates."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration import Result, replicate
from pymc_ext.model import OBSERVATION
from pymc_ext.report.parts import Part, new_figure, put_names

# So many variables are shown, so many rows of each, and so many draws of each chain are used.
MOST_VARIABLES, MOST_PANELS, DRAWS = 6, 12, 100
UNNAMED = "number of the datum"


def predictive_parts(result: Result) -> list[Part]:
    """There are none if the result has no new data, and no model that could generate any."""
    groups = {name: node.to_dataset() for name, node in compat.to_tree(result.idata).children.items()}
    few = {"draw": slice(None, None, max(groups["posterior"].sizes["draw"] // DRAWS, 1))}
    replicates = groups["posterior_predictive"].isel(few) if "posterior_predictive" in groups else None
    if replicates is None and result.model is not None and "observed_data" in groups:
        given = {name: groups[name] for name in ("observed_data", "constant_data") if name in groups}
        replicates = replicate(
            given | {"posterior": groups["posterior"].isel(few)}, result.model, np.random.default_rng(0)
        )
    if replicates is None:
        return []
    intro = (
        "The band holds 90% of the new measurements that the fitted model generates, errors included, and the dots are "
        "the data. A residual is a datum's distance from the mean of those, in their sds. If the model and its errors "
        "are right, the residuals scatter about zero without a pattern, and 19 in 20 or more lie in the grey band."
    )
    parts = [Part("The fit to the data", intro)]
    for name in list(replicates)[:MOST_VARIABLES]:
        data = groups["observed_data"][name]
        new = (
            replicates[name].transpose("chain", "draw", ...).to_numpy().reshape(-1, *data.shape).astype(float)
        )
        low, high = np.quantile(new, [0.05, 0.95], axis=0)
        inside = int(np.sum((low <= data.to_numpy()) & (data.to_numpy() <= high)))
        text = f"The band holds {inside} of the {data.size} values of {name}."
        if _has_rows(data) and len(data) > MOST_PANELS:
            text += f" The first {MOST_PANELS} of its {len(data)} rows are drawn, and the residuals are those of all."
        figures = {f"fit_{name}": _bands(data, low, high), f"residuals_{name}": _residuals(data, new)}
        parts.append(Part("", text, figures=figures))
    return parts


def _has_rows(data: xr.DataArray) -> bool:
    return data.ndim == 2 and data.shape[1] > 2


def _places(data: xr.DataArray) -> tuple[Array, str]:
    """Where the values along its last dimension are drawn, and the name of that."""
    if data.ndim == 1 or _has_rows(data):
        dimension = str(data.dims[-1])
        is_named = "_dim_" not in dimension and not dimension.startswith(OBSERVATION)
        if is_named and np.issubdtype(data[dimension].dtype, np.number):
            return data[dimension].to_numpy(), dimension
    return np.arange(data.shape[-1] if _has_rows(data) else data.size), UNNAMED


def _names(data: xr.DataArray) -> list[str] | None:
    """Those of the values along its last dimension, if they have any."""
    if (data.ndim == 1 or _has_rows(data)) and data[data.dims[-1]].dtype.kind in "OUT":
        return [literal(name) for name in data[data.dims[-1]].to_numpy()]
    return None


def _bands(data: xr.DataArray, low: Array, high: Array) -> Figure:
    x, x_name = _places(data)
    rows = [np.reshape(part, (-1, len(x)))[:MOST_PANELS] for part in (data.to_numpy(), low, high)]
    names = _names(data)
    count, joined = len(rows[0]), names is None and (_has_rows(data) or x_name != UNNAMED)
    columns = min(count, 4)
    figure = new_figure(2.8 if count == 1 else 1.35 * -(-count // columns) + 0.6)
    axes = figure.subplots(-(-count // columns), columns, sharex=True, sharey=True, squeeze=False).ravel()
    for i, ax in enumerate(axes[:count]):
        _band(ax, x, rows[0][i], rows[1][i], rows[2][i], joined)
        if names is not None:
            put_names(ax, x, names)
        if _has_rows(data):
            dimension = str(data.dims[0])
            label = f"{'row' if '_dim_' in dimension else dimension} {data[dimension].to_numpy()[i]}"
            ax.set_title(literal(label[:24]), fontsize=9)
    for ax in axes[count:]:
        ax.set_visible(False)
    figure.supxlabel(literal(x_name if names is None else data.dims[-1]), fontsize=10)
    figure.supylabel(literal(str(data.name)), fontsize=10)
    return figure


def _band(ax: Axes, x: Array, values: Array, low: Array, high: Array, joined: bool) -> None:
    """Data whose order means nothing each get a bar of their own."""
    order = np.argsort(x, kind="stable")
    if joined and len(x) > 1:
        ax.fill_between(x[order], low[order], high[order], color="C0", alpha=0.3, linewidth=0)
    else:
        ax.vlines(x, low, high, color="C0", alpha=0.4, linewidth=float(np.clip(250 / len(x), 0.5, 6)))
    ax.plot(x, values, ".", color="k", markersize=4 if len(x) < 300 else 1.5)
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=bool(np.issubdtype(x.dtype, np.integer))))
    ax.tick_params(labelsize=8)


def _residuals(data: xr.DataArray, new: Array) -> Figure:
    mean, sd, figure = new.mean(axis=0).ravel(), new.std(axis=0).ravel(), new_figure(2.0)
    ax = figure.subplots()
    ax.axhspan(-2, 2, color="0.92")
    ax.axhline(0, color="0.4", linewidth=0.8)
    residuals = (data.to_numpy().ravel() - mean) / np.where(sd > 0, sd, np.inf)
    ax.plot(mean, residuals, ".", color="k", markersize=4 if len(mean) < 300 else 1.5)
    ax.set(xlabel=literal(f"fitted {data.name}"), ylabel="residual / sd")
    return figure
