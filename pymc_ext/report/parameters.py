"""What the data taught: each prior beside its posterior, and then the vectors, the combinations and the pairs."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration import Result
from pymc_ext.diagnostics import scalar_draws, varies
from pymc_ext.report.arrays import is_part_of
from pymc_ext.report.combinations import combinations_part
from pymc_ext.report.pairs import Points, pair_parts
from pymc_ext.report.parts import Part, is_logarithmic, new_figure, with_unit
from pymc_ext.report.vectors import vector_parts


def parameter_parts(
    result: Result, modes: list[dict[str, Array]], truths: Points, has_plain_priors: bool
) -> list[Part]:
    """`truths` are the true values, where they are known; several if they are mirror images.

    Priors that are plain follow from the settings.
    """
    vectors, every = list(result.settings.get("vectors", {})), scalar_draws(result.idata)
    posterior = {name: x.ravel() for name, x in every.items() if name in modes[0] and varies(x)}
    if not hasattr(result.idata, "prior"):
        return pair_parts(result, posterior, {}, modes, truths)
    drawn = {name: x.ravel() for name, x in scalar_draws(compat.group(result.idata, "prior")).items()}
    posterior = {name: x for name, x in posterior.items() if name in drawn}
    prior = {name: drawn[name] for name in posterior if not is_part_of(name, vectors)}
    if not has_plain_priors:
        # A heavy tail would leave no room for the rest.
        ends = {name: np.quantile(x, [0.01, 0.99]) for name, x in prior.items()}
        prior = {name: x[(x >= ends[name][0]) & (x <= ends[name][1])] for name, x in prior.items()}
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
    table = _priors(result) if has_plain_priors else []
    parts = (
        [Part("Before and after the data", text if tiles else "", table, tiles=tiles)]
        if tiles or table
        else []
    )
    parts += vector_parts(result)
    if len(names := [name for name in result.settings["bounds"] if name in posterior]) > 1:
        before, after = (np.array([_scaled(result, n, own[n]) for n in names]) for own in (drawn, modes[0]))
        parts.append(combinations_part(names, before, after, len(modes) > 1))
    return [*parts, *pair_parts(result, posterior, drawn, modes, truths)]


def _priors(result: Result) -> list[list[str]]:
    table = [["Parameter", "Prior"]]
    vectors = result.settings.get("vectors", {})
    for name, (low, high, *log) in result.settings["bounds"].items():
        whole, _, index = name.rpartition("[")
        if (vector := vectors.get(whole)) and index != "0]":
            continue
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
        if name in result.settings.get("unbounded", ()):
            prior = prior.partition(", within")[0]
        label = with_unit(name, result)
        if vector:
            label, prior = label.replace(name, whole, 1), f"each of {vector['count']} elements: {prior}"
            prior += f", correlated over a length of {vector['length']:g}" if "length" in vector else ""
            prior += ", with the given correlation" if "correlation" in vector else ""
        table.append([label, prior])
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
    ax.spines[["left", "top", "right"]].set_visible(False)
    return figure
