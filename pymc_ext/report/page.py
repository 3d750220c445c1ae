"""One self-contained HTML page about a result, and its figures as PNG files."""

from __future__ import annotations

import base64
import io
import platform
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure

from pcksurrogate._support import VERSION, write_bytes
from pcksurrogate.space import Array
from pymc_ext.calibration import Result
from pymc_ext.calibration.verdict import (
    FEWEST_DRAWS,
    LEAST_CORRECTED_SHARE,
    LEAST_EFFECTIVE_SHARE,
    LEAST_EFFECTIVE_SIZE,
    MOST_ERROR_SD,
    MOST_HIDDEN_MASS,
    MOST_R_HAT,
    most_pareto_k,
)
from pymc_ext.diagnostics import plus_minus, region, rounded, scalar_draws
from pymc_ext.report import figures
from pymc_ext.report.series import Series

MOST_PLOTTED, MOST_FAILURES_LISTED, MOST_OPTIMA_LISTED = 12, 20, 10


@dataclass
class Part:
    """A section of the page. The first row of `table` is its header; `figures` are named like their files."""

    heading: str
    text: str = ""
    table: list[list[str]] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)


def write_report(
    out: Path,
    result: Result,
    title: str,
    series: list[Series],
    sigma: Array | None,
    *,
    source: str,
    introduction: str = "",
    extra: Sequence[Part] = (),
) -> None:
    """`sigma` has one value for each observation, with NaN where it was inferred; None if it all was."""
    draws = {name: values for name, values in scalar_draws(result.idata).items() if np.ptp(values)}
    plotted = dict(list(draws.items())[:MOST_PLOTTED])
    parts = [
        _parameters(result, draws),
        *extra,
        _fit(result, series, sigma),
        Part(
            "Pairs of parameters",
            "Each dot is a posterior draw. A slanted or curved cloud means that the data fix a combination of two "
            "parameters better than either one. The shading marks the 90% regions.",
            figures={"pair": figures.pairs(plotted)},
        ),
        _check(result),
        *([_search(result)] if result.check.optima else []),
        Part("Traces", "The colours should be well mixed.", figures={"trace": figures.traces(plotted)}),
        Part(
            "Sensitivities",
            "How much of the outputs' variation, over the whole of the bounds, each parameter causes. "
            "The surrogate is rough far from the posterior, so read these as a ranking.",
            figures={"sensitivity": figures.sensitivities(result)},
        ),
        _runs(result),
    ]
    images = {name: _png(figure) for part in parts for name, figure in part.figures.items()}
    for name, image in images.items():
        write_bytes(out / f"{name}.png", image)
    versions = {"pcksurrogate": VERSION, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("pymc", "pytensor", "arviz", "numpy", "scipy", "numba")}
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = pages.get_template("report.html").render(
        title=title,
        introduction=introduction,
        result=result,
        parts=parts,
        images={name: base64.b64encode(image).decode() for name, image in images.items()},
        source=source,
        versions=versions,
    )
    write_bytes(out / "report.html", page.encode(errors="replace"))


def _parameters(result: Result, draws: dict[str, Array]) -> Part:
    table = [["Parameter", "Mean ± sd", "50% region", "90% region", "Bounds"]]
    bounds = result.settings["bounds"]
    for name, values in draws.items():
        regions = [region(values, prob) for prob in (0.5, figures.PROBABILITY)]
        # Narrow, distant modes need more digits than the overall sd suggests.
        step = min(values.std(), *(high - low for low, high in regions[1]))
        texts = [
            " or ".join(f"{rounded(a, step)} to {rounded(b, step)}" for a, b in pieces) for pieces in regions
        ]
        limit = (
            f"{bounds[name][0]:g} to {bounds[name][1]:g}" + ", log" * (len(bounds[name]) > 2)
            if name in bounds
            else ""
        )
        table.append([name, plus_minus(values.mean(), values.std(ddof=1)), *texts, limit])
    table += [[name, f"{low:g}", "", "", "fixed"] for name, (low, high, *_) in bounds.items() if low == high]
    text = (
        "A region is the smallest set of values that holds that share of the posterior. The log evidence is "
        f"{result.log_evidence:.2f} ± {result.log_evidence_error:.2f}, and the data gave "
        f"{result.information_gain:.1f} nats of information over the prior."
    )
    return Part("Parameters", text, table)


def _fit(result: Result, series: list[Series], sigma: Array | None) -> Part:
    draws = {
        name: values.ravel()[:: max(values.size // 1000, 1)]
        for name, values in scalar_draws(result.idata).items()
    }
    x = np.column_stack([draws[name] for name in result.settings["bounds"]])
    edges = np.cumsum([len(part.observed) for part in series])
    curves = np.split(result.surrogate.predict(x).reshape(len(x), -1), edges[:-1], axis=1)
    given = np.split(np.full(edges[-1], np.nan) if sigma is None else sigma, edges[:-1])
    noise = [
        draws[part.noise][:, None] if np.isnan(sd).all() else sd
        for part, sd in zip(series, given, strict=True)
    ]
    text = "If the model is right, the residuals scatter about zero without a pattern, mostly within the grey band."
    return Part("Fit to the data", text, figures={"fit": figures.fit(series, curves, noise)})


def _check(result: Result) -> Part:
    check = result.check
    weights = [
        [
            "Error sd of the log-likelihood",
            check.error_sd,
            "" if check.corrected else f"at most {MOST_ERROR_SD}",
        ],
        [
            "Effective share of the importance weights",
            check.effective_share,
            f"at least {LEAST_CORRECTED_SHARE if check.corrected else LEAST_EFFECTIVE_SHARE}",
        ],
        [
            "Pareto k",
            check.pareto_k,
            f"at most {most_pareto_k(check.draws - check.failed):.2f}, if one of 100 or more weights stands out",
        ],
        [
            "Share that may be hidden from the surrogate",
            check.hidden_mass,
            f"at most {MOST_HIDDEN_MASS}",
        ],
    ]
    table = [
        ["Figure", "Value", "Needed"],
        ["Check runs that succeeded", f"{check.draws - check.failed}", f"at least {FEWEST_DRAWS}"],
        *(
            [f"{name}", f"{value:.3f}".replace("nan", "too few runs"), f"{needed}"]
            for name, value, needed in weights
        ),
        [f"R-hat of {check.sampler.upper()}", f"{check.r_hat:.3f}", f"at most {MOST_R_HAT}"],
        ["Effective sample size", f"{check.effective_size:.0f}", f"at least {LEAST_EFFECTIVE_SIZE}"],
    ]
    text = (
        "The posterior was sampled on a fast surrogate. The simulator was then run on fresh posterior draws, to "
        "compare the two likelihoods."
    )
    return Part("The surrogate check", text, table, {"check": figures.check(result)})


def _search(result: Result) -> Part:
    check = result.check
    table = [["Log posterior below the best", "Starts that ended here", "In the posterior", "Parameters"]]
    for optimum in check.optima[:MOST_OPTIMA_LISTED]:
        place = ", ".join(
            f"{name}\N{NO-BREAK SPACE}{value:.4g}" for name, value in optimum["parameters"].items()
        )
        included = "yes" if optimum["in_posterior"] else "no"
        table.append([f"{optimum['below_best']:.1f}", str(optimum["starts"]), included, place])
    text = (
        f"The search followed {check.starts} different starts to the nearest good fit, or optimum. The more of them "
        "agree, the less likely it is that a better one was missed, though no search can prove that. An optimum "
        "without a start was reached from another one."
    )
    text += f" The best {MOST_OPTIMA_LISTED} of {len(check.optima)} are listed." * (
        len(check.optima) > MOST_OPTIMA_LISTED
    )
    return Part("The search for optima", text, table)


def _runs(result: Result) -> Part:
    runs = result.runs
    failed = runs.isel(run=runs["failed"].to_numpy())
    count = failed.sizes["run"]
    seconds = float(runs["seconds"].sum())
    text = f"Of {runs.sizes['run']} runs, {count or 'none'} failed. They took {seconds:.3g} s in all."
    table = []
    if count:
        text += " Regions where runs fail get no posterior mass."
        text += f" The first {MOST_FAILURES_LISTED} are listed; runs.nc has all." * (
            count > MOST_FAILURES_LISTED
        )
        rows = zip(failed["x"].to_numpy()[:MOST_FAILURES_LISTED], failed["message"].to_numpy(), strict=False)
        table = [[*map(str, runs["parameter"].to_numpy()), "Message"]]
        table += [[*(f"{value:.5g}" for value in x), str(message)] for x, message in rows]
    return Part("Simulator runs and failures", text, table, {"runs": figures.runs(result)})


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and in full in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()
