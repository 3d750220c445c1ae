"""How well the model fits each data set."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pcksurrogate.tables import Column, without_unit
from pymc_ext.calibration import Result, best_outputs, is_too_close
from pymc_ext.diagnostics import scalar_draws
from pymc_ext.model import DEGREES_OF_FREEDOM, SCALES, Caption, Observations, Series, error_sizes, innovations
from pymc_ext.report.parts import Part, along_axis, new_figure

CURVES = 500
# Rows without places may be unrelated. They are joined only if there are more than this, as in a curve.
MOST_APART = 60


@dataclass(frozen=True)
class Fit:
    """A series, and at its present data the best run's `outputs` and the `residuals` in sds.

    It `is_too_close` if errors of the given size would seldom leave residuals so small.
    """

    series: Series
    outputs: Array
    residuals: Array
    is_too_close: bool

    @property
    def size(self) -> float:
        """The residuals' root mean square, in sds."""
        return float(np.sqrt(np.mean(self.residuals**2)))


def fits_of(result: Result, data: Observations) -> list[Fit]:
    outputs = best_outputs(result)
    if "noisy" in result.settings:
        means = result.surrogate.predict([[result.best[name] for name in result.settings["bounds"]]]).ravel()
        outputs = data.unscaled(means)
    parts = zip(
        data.series, data.split(outputs), innovations(data, data.scaled(outputs), result.best), strict=True
    )
    dimension = sum(np.size(bounds) > 1 for bounds in result.settings["bounds"].values())
    return [
        Fit(
            series,
            own[series.present],
            residuals,
            is_too_close(series, residuals, dimension, len(data.series)),
        )
        for series, own, residuals in parts
    ]


def fit_parts(result: Result, data: Observations, fits: list[Fit]) -> list[Part]:
    draws = {
        name: x.ravel()[:: max(x.size // CURVES, 1), None] for name, x in scalar_draws(result.idata).items()
    }
    x = np.hstack([draws[name] for name in result.settings["bounds"]])
    curves = data.split(result.surrogate.predict(x).reshape(len(x), -1))
    intro = (
        "The dark band holds 90% of the model's curves, and the light one adds the measurement errors. A residual is "
        "a datum's distance from the best run, in units of the errors' size, σ. If the model and its errors are "
        "right, the residuals scatter about zero without a pattern, and 19 in 20 lie in the grey band."
    )
    if "noisy" in result.settings:
        intro += (
            " The simulator is noisy, so the surrogate's estimate of its mean outputs stands for that run."
        )
    parts = [Part("The fit to the data", intro)]
    for number, (fit, own) in enumerate(zip(fits, curves, strict=True), 1):
        figure = _figure(fit, own[:, fit.series.present], error_sizes(fit.series, draws))
        parts.append(Part("", _account(fit), figures={f"fit_{number}" if number > 1 else "fit": figure}))
    return parts


def _account(fit: Fit) -> str:
    series, caption = fit.series, _caption(fit.series)
    conditions = f", with {series.request.describe_conditions()}" if series.request.conditions else ""
    misfit = np.sqrt(np.mean(series.misses(fit.outputs, scaled=False) ** 2))
    kinds = {"correlated": series.correlated, "heavy-tailed": series.robust}
    kind = " and ".join(name for name, holds in kinds.items() if holds) or "independent"
    count, shape = len(series.present), "heavy-tailed" if series.robust else "normal"
    where = f" in {caption.title}" if _has_own_title(caption) else ""
    text = (
        f"There {'is one value' if count == 1 else f'are {count} values'} of {caption.quantity}{where}{conditions}. "
        + (
            f"The best run misses it by {misfit:.3g}. Its error is taken to be {shape}"
            if count == 1
            else f"The best run misses them by {misfit:.3g} (root mean square). Their errors are taken to be {kind}"
        )
        + (f" on the scale of {SCALES[series.transform]}" if series.transform else "")
        + (
            f", with the size {series.sigma_name} inferred."
            if series.sigma_name
            else f", and the {'residual is' if count == 1 else 'residuals are'} {fit.size:.2g} times the given σ."
        )
    )
    if series.correlated:
        text += " The residuals shown are what is left of each once the part that its neighbour explains is removed."
    if limits := np.count_nonzero(series.censored):
        text += (
            f" Limits are drawn as triangles, and there {'is one' if limits == 1 else f'are {limits}'}. The residual "
            "of a limit is drawn at random from those that it allows."
        )
    if fit.is_too_close:
        text += (
            " That is far less than noise of that size would leave, as happens with noise-free or smoothed data. Any "
            "wave in these residuals is only the small distance between the best run and a perfect fit."
        )
    return text


def _has_own_title(caption: Caption) -> bool:
    return caption.title not in ("", "data", without_unit(caption.quantity).strip(), caption.quantity)


def _caption(series: Series) -> Caption:
    """Its caption. If that has no x, the request's serves, or the data's index, or a column that names the rows."""
    caption, request = series.caption, series.request
    if caption.quantity == Caption.quantity and request.headings:
        caption = replace(
            caption, quantity=request.headings[0][0].name or str(request.output or caption.quantity)
        )
    if caption.x is not None:
        return caption
    names = [key for key in request.keys if key.kind == "label" and len(np.unique(key.values)) > 1]
    column: Column | None = next(filter(None, [request.axis, request.index, *names]), None)
    if column is None:
        return caption
    name = column.heading.name or ("" if column.kind == "label" else str(request.x_name or "index"))
    return replace(caption, x=column.values, x_heading=column.heading, x_name=name)


def _figure(fit: Fit, curves: Array, sizes: Array) -> Figure:
    """`curves` are (draw, datum) outputs on the scale of the errors, and `sizes` the errors' scales."""
    series, caption = fit.series, _caption(fit.series)
    figure = new_figure(4.8 if caption.x_heading.kind == "label" else 4.2)
    top, bottom = figure.subplots(2, height_ratios=[2.4, 1], sharex=True)
    x = series.present + 1.0 if caption.x is None else caption.x[series.present]
    order = np.argsort(x, kind="stable")[: np.sum(np.isfinite(x))]
    x = along_axis(bottom, x[order], caption.x_heading)
    rng, shape = np.random.default_rng(0), (max(1, min(8, 2000 // len(order))), *curves.shape)
    errors = sizes * (
        rng.standard_t(DEGREES_OF_FREEDOM, shape) if series.robust else rng.standard_normal(shape)
    )
    for values, alpha, label in ((curves + errors, 0.2, "new measurements"), (curves, 0.7, "model")):
        band = series.unscaled(
            np.quantile(values.reshape(-1, curves.shape[1]), [0.05, 0.95], axis=0)[:, order]
        )
        if x[0] == x[-1] or caption.x_heading.kind == "label" or (caption.x is None and len(x) <= MOST_APART):
            top.vlines(
                x, *band, color="C0", alpha=alpha, linewidth=min(12, 250 / len(np.unique(x))), label=label
            )
        else:
            top.fill_between(
                x, *band, color="C0", alpha=alpha, linewidth=0.8 * (label == "model"), label=label
            )
    dots = {"color": "k", "markersize": 5 if len(x) < 300 else 1.5}
    for side, marker, label in ((0, ".", "data"), (-1, "v", "upper limit"), (1, "^", "lower limit")):
        if (rows := series.censored[order] == side).any():
            top.plot(x[rows], series.values[series.present][order][rows], marker, label=label, **dots)
    top.set(ylabel=literal(caption.quantity), title=literal(caption.title) if _has_own_title(caption) else "")
    top.set_yscale("log" if series.transform == "log" else "linear")
    figure.legend(frameon=False, loc="outside lower center", ncols=5)
    bottom.axhspan(-2, 2, color="0.92")
    bottom.axhline(0, color="0.4", linewidth=0.8)
    bottom.plot(x, fit.residuals[order], ".", **dots)
    if caption.x is None:
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    bottom.set(xlabel=literal(caption.x_name), ylabel="residual / σ")
    return figure
