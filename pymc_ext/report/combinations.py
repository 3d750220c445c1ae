"""The combinations of parameters that the data fix or leave free, as a figure of their weights."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import eigh

from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pymc_ext.diagnostics import two_digits
from pymc_ext.report.parts import WIDTH, Part, new_figure, put_names

MOST_SHOWN = 13
# The weights are written into the cells if there are no more parameters than this.
MOST_WRITTEN = 8


def combinations_part(names: list[str], prior: Array, posterior: Array, has_modes: bool) -> Part:
    """The draws are (d, n), on the scale on which the parameters are to be combined."""
    prior, posterior = (draws / prior.std(axis=1, keepdims=True) for draws in (prior, posterior))
    variances, directions = eigh(np.cov(posterior), np.cov(prior) + 1e-9 * np.eye(len(names)))
    weights = (directions.T * posterior.std(axis=1))[:MOST_SHOWN]
    weights /= np.take_along_axis(weights, np.abs(weights).argmax(axis=1)[:, None], axis=1)
    text = (
        "Data often fix a combination of parameters better than they fix any one. Each row is such a combination, with "
        f"how many times narrower it is than in the prior{', in solution 1' if has_modes else ''}. The colours are its "
        "weights, for a change of each parameter by its sd. Two of one colour act like their sum or product, and two "
        "of opposite colours like their difference or ratio. "
    )
    text += (
        f"The {MOST_SHOWN} narrowest of {len(names)} are shown."
        if len(names) > MOST_SHOWN
        else "A new experiment helps most if it is sensitive to the last rows."
    )
    figure = _figure(names, weights, np.maximum(variances[:MOST_SHOWN], 1e-30) ** -0.5)
    return Part("Which combinations the data fix", text, figures={"combinations": figure})


def _figure(names: list[str], weights: Array, factors: Array) -> Figure:
    figure = new_figure(1.5 + 0.24 * len(weights), min(2.6 + 0.6 * len(names), WIDTH))
    ax = figure.subplots()
    image = ax.imshow(weights, cmap="RdBu", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
    ax.set_yticks(range(len(factors)), [f"{two_digits(factor):g} ×" for factor in factors], fontsize=9)
    ax.set_ylabel("narrowed")
    put_names(ax, np.arange(len(names)), [literal(name) for name in names])
    for (row, column), weight in np.ndenumerate(weights) if len(names) <= MOST_WRITTEN else ():
        colour = "w" if abs(weight) > 0.6 else "k"
        ax.text(
            column, row, f"{round(weight, 1) + 0.0:g}", ha="center", va="center", color=colour, fontsize=9
        )
    figure.colorbar(image, label="weight", ticks=[-1, 0, 1], aspect=2 + len(weights))
    return figure
