"""The forecasts, each with its band and whether it was checked."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from pcksurrogate.plots import literal
from pcksurrogate.simulators import Request
from pcksurrogate.tables import Heading
from pymc_ext.calibration import Forecast, Result
from pymc_ext.calibration.result import describe_place
from pymc_ext.diagnostics import plus_minus, rounded
from pymc_ext.model import Caption, Observations
from pymc_ext.report.parts import Part, along_axis, new_figure

MOST_LISTED = 12
# A forecast that spans more than this factor is drawn on a logarithmic axis.
DECADES = 300.0


def forecast_parts(result: Result, requests: Mapping[str, Request], data: Observations | None) -> list[Part]:
    parts = []
    for number, (name, forecast) in enumerate(result.forecasts.items(), 1):
        request = requests.get(name, Request())
        caption = _caption(request, forecast, data)
        conditions = f" with {request.describe_conditions()}" if request.conditions else ""
        part = Part(
            f"Forecast: {name}" if forecast.checked else f"Forecast: {name} (not checked)",
            f"This is what the simulator would give{conditions}, without measurement errors. {forecast.reason}",
        )
        if np.isfinite(forecast.mean).any():
            if len(forecast.x) <= MOST_LISTED:
                part.table = [[caption.x_name, caption.quantity, "90% range"], *_rows(forecast, caption)]
            if len(forecast.x) > 1:
                part.figures[f"forecast_{number}"] = _figure(forecast, caption)
        parts.append(part)
    return parts


def _caption(request: Request, forecast: Forecast, data: Observations | None) -> Caption:
    """Data of the same output, or along the same x, lend their columns' names, and so their units."""
    series = data.series if data else ()
    along = [s.caption for s in series if request.x_name is not None and s.request.x_name == request.x_name]
    alike = [s.caption for s in series if request.output is not None and s.request.output == request.output]
    quantity = alike[0].quantity if alike else str(request.output or "output")
    x_name = along[0].x_name if along else str(request.x_name or "row")
    if not (request.needs_x or forecast.labels) and forecast.x.tolist() == [1]:
        x_name = "row"  # One number beside a table lies at none of its x.
    # Names are numbered from 1, and dates are days since 1970.
    are_names = np.array_equal(forecast.x, np.arange(1, len(forecast.labels) + 1))
    heading = Heading(kind="label", labels=("", *forecast.labels)) if are_names else Heading(kind="date")
    return Caption(quantity, x_name, forecast.x, heading if forecast.labels else Heading())


def _rows(forecast: Forecast, caption: Caption) -> list[list[str]]:
    rows = []
    for i, (mean, sd, low, high) in enumerate(
        zip(forecast.mean, forecast.sd, forecast.q05, forecast.q95, strict=True)
    ):
        place = describe_place(caption.place(i))
        rows.append([place, plus_minus(mean, sd), f"{rounded(low, sd)} to {rounded(high, sd)}"])
    return rows


def _figure(forecast: Forecast, caption: Caption) -> Figure:
    figure, order = new_figure(3.0), np.argsort(forecast.x, kind="stable")
    ax = figure.subplots()
    x = along_axis(ax, forecast.x[order], caption.x_heading)
    low, high, mean = forecast.q05[order], forecast.q95[order], forecast.mean[order]
    if len(x) > MOST_LISTED and caption.x_heading.kind != "label":
        ax.fill_between(x, low, high, alpha=0.35, linewidth=0, label="90% range")
        ax.plot(x, mean, linewidth=1, label="mean")
    else:
        ax.vlines(x, low, high, alpha=0.35, linewidth=7, label="90% range")
        ax.plot(x, mean, "o", markersize=3.5, label="mean")
    ax.set(xlabel=literal(caption.x_name), ylabel=literal(caption.quantity))
    ax.set_yscale("log" if 0 < DECADES * low.min() < high.max() else "linear")
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure
