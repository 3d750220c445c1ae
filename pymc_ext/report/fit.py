"""How well the model fits each data set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import chi2

from pcksurrogate.plots import literal
from pcksurrogate.space import Array
from pymc_ext.calibration import Result, best_outputs
from pymc_ext.diagnostics import scalar_draws
from pymc_ext.model import DEGREES_OF_FREEDOM, Observations, Series, error_sizes, innovations
from pymc_ext.report.parts import Part, new_figure, on_date_axis

CURVES = 500
SCALES = {"log": "logarithms", "sqrt": "square roots"}


@dataclass(frozen=True)
class Fit:
    """A series, and at its present data the best run's `outputs` and the `residuals` in sds."""

    series: Series
    outputs: Array
    residuals: Array

    @property
    def size(self) -> float:
        """The residuals' root mean square, in sds."""
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def is_too_close(self) -> bool:
        """Whether errors of the given size would seldom leave residuals so small."""
        count = len(self.residuals)
        return (
            self.series.sigma is not None and self.size < 0.5 and chi2.cdf(count * self.size**2, count) < 1e-3
        )


def fits_of(result: Result, data: Observations) -> list[Fit]:
    outputs = best_outputs(result)
    parts = zip(
        data.series, data.split(outputs), innovations(data, data.scaled(outputs), result.best), strict=True
    )
    return [Fit(series, own[series.present], residuals) for series, own, residuals in parts]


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
    parts = [Part("The fit to the data", intro)]
    for number, (fit, own) in enumerate(zip(fits, curves, strict=True), 1):
        figure = _figure(fit, own[:, fit.series.present], error_sizes(fit.series, draws))
        parts.append(Part("", _account(fit), figures={f"fit_{number}" if number > 1 else "fit": figure}))
    return parts


def _account(fit: Fit) -> str:
    series, caption = fit.series, fit.series.caption
    conditions = f", with {series.request.describe_conditions()}" if series.request.conditions else ""
    misfit = np.sqrt(np.mean((series.values[series.present] - fit.outputs) ** 2))
    kinds = {"correlated": series.correlated, "heavy-tailed": series.robust}
    kind = " and ".join(name for name, holds in kinds.items() if holds) or "independent"
    text = (
        f"There are {len(series.present)} values of {caption.quantity}{caption.title and f' in {caption.title}'}"
        f"{conditions}. "
        f"The best run misses them by {misfit:.3g} (root mean square). Their errors are taken to be {kind}"
        + (f" on the scale of {SCALES[series.transform]}" if series.transform else "")
        + (
            f", with the size {series.sigma_name} inferred."
            if series.sigma_name
            else f", and the residuals are {fit.size:.2g} times the given σ."
        )
    )
    if series.correlated:
        text += " The residuals shown are what is left of each once the part that its neighbour explains is removed."
    if fit.is_too_close:
        text += (
            " That is far less than noise of that size would leave, as happens with noise-free or smoothed data. Any "
            "wave in these residuals is only the small distance between the best run and a perfect fit."
        )
    return text


def _figure(fit: Fit, curves: Array, sizes: Array) -> Figure:
    """`curves` are (draw, datum) outputs on the scale of the errors, and `sizes` the errors' scales."""
    series, caption, figure = fit.series, fit.series.caption, new_figure(4.2)
    top, bottom = figure.subplots(2, height_ratios=[2.4, 1], sharex=True)
    x = series.present + 1.0 if caption.x is None else caption.x[series.present]
    order = np.argsort(x, kind="stable")[: np.sum(np.isfinite(x))]
    x = on_date_axis(bottom, x[order]) if caption.dates else x[order]
    rng, shape = np.random.default_rng(0), (max(1, min(8, 2000 // len(order))), *curves.shape)
    errors = sizes * (
        rng.standard_t(DEGREES_OF_FREEDOM, shape) if series.robust else rng.standard_normal(shape)
    )
    for values, alpha, label in ((curves + errors, 0.2, "new measurements"), (curves, 0.7, "model")):
        band = series.unscaled(
            np.quantile(values.reshape(-1, curves.shape[1]), [0.05, 0.95], axis=0)[:, order]
        )
        if x[0] == x[-1]:
            top.vlines(x, *band, color="C0", alpha=alpha, linewidth=12, label=label)
        else:
            top.fill_between(
                x, *band, color="C0", alpha=alpha, linewidth=0.8 * (label == "model"), label=label
            )
    dots = {"color": "k", "markersize": 5 if len(x) < 300 else 1.5}
    top.plot(x, series.values[series.present][order], ".", label="data", **dots)
    top.set(ylabel=literal(caption.quantity), title=literal(caption.title))
    top.set_yscale("log" if series.transform == "log" else "linear")
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    bottom.axhspan(-2, 2, color="0.92")
    bottom.axhline(0, color="0.4", linewidth=0.8)
    bottom.plot(x, fit.residuals[order], ".", **dots)
    bottom.set(xlabel=literal(caption.x_name), ylabel="residual / σ")
    return figure
