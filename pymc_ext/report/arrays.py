"""Variables with many elements, such as one for each specimen. Each gets one figure, and no rows in the tables."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcksurrogate.plots import literal
from pymc_ext import compat
from pymc_ext.calibration import Result
from pymc_ext.report.parts import Part, new_figure

# A variable with more elements than this is large. So many are drawn, in so many panels with so many labels each.
MOST_ELEMENTS, MOST_DRAWN, MOST_PANELS, MOST_LABELS = 8, 6, 6, 25


def large_variables(result: Result) -> list[str]:
    posterior = compat.group(result.idata, "posterior")
    return [str(name) for name, own in posterior.items() if own.isel(chain=0, draw=0).size > MOST_ELEMENTS]


def array_variables(result: Result) -> list[str]:
    """The large ones that are no vector parameters, which have figures of their own."""
    return [name for name in large_variables(result) if name not in result.settings.get("vectors", ())]


def is_part_of(scalar: str, variables: list[str]) -> bool:
    return any(scalar.startswith(f"{name}[") for name in variables)


def array_parts(result: Result) -> list[Part]:
    if not (names := array_variables(result)):
        return []
    posterior = compat.group(result.idata, "posterior")
    text = "Each dot is the mean of one element, and its line holds 90% of the draws."
    if len(names) > MOST_DRAWN:
        text += f" The first {MOST_DRAWN} of the {len(names)} such variables are shown."
    figures = {f"array_{i}": _intervals(posterior[name]) for i, name in enumerate(names[:MOST_DRAWN], 1)}
    return [Part("Variables with many elements", text, figures=figures)]


def _intervals(variable: xr.DataArray) -> Figure:
    """A matrix with few columns has a panel for each."""
    variable = variable.transpose("chain", "draw", ...)
    dimensions = list(map(str, variable.dims[2:]))
    has_panels = len(dimensions) == 2 and variable.shape[3] <= MOST_PANELS
    draws = (
        variable.to_numpy()
        .astype(float)
        .reshape(-1, *(variable.shape[2:] if has_panels else (variable[0, 0].size, 1)))
    )
    figure, x = new_figure(1.2 * draws.shape[2] + 0.9), np.arange(draws.shape[1])
    axes = figure.subplots(draws.shape[2], sharex=True, squeeze=False)[:, 0]
    for i, ax in enumerate(axes):
        ax.vlines(x, *np.quantile(draws[..., i], [0.05, 0.95], axis=0), color="C0", linewidth=1.2)
        ax.plot(x, draws[..., i].mean(axis=0), ".", color="k", markersize=4 if len(x) < 100 else 2)
        column = f"\n{variable[dimensions[1]].to_numpy()[i]}" if has_panels else ""
        ax.set_ylabel(literal(f"{variable.name}{column}"), fontsize=9)
    is_named = (has_panels or len(dimensions) == 1) and "_dim_" not in dimensions[0]
    if is_named and len(x) <= MOST_LABELS:
        labels = [literal(str(label)[:14]) for label in variable[dimensions[0]].to_numpy()]
        axes[-1].set_xticks(x, labels, fontsize=8, rotation=90 if max(map(len, labels)) > 2 else 0)
        axes[-1].set_xlabel(literal(dimensions[0]))
    else:
        axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        axes[-1].set_xlabel(literal(f"number of the {dimensions[0] if is_named else 'element'}"))
    return figure
