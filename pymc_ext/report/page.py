"""One self-contained HTML page about a result, and its figures as PNG files."""

from __future__ import annotations

import base64
import io
import platform
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from pcksurrogate._support import VERSION, write_bytes
from pcksurrogate.simulators import Request
from pymc_ext.calibration import Result, draws_by_mode
from pymc_ext.model import Observations
from pymc_ext.report.answers import answers, findings
from pymc_ext.report.fit import fit_parts, fits_of
from pymc_ext.report.forecasts import forecast_parts
from pymc_ext.report.parameters import parameter_parts
from pymc_ext.report.parts import Part
from pymc_ext.report.proof import proof_parts

DOTS_PER_INCH = 130


def write_report(
    out: Path,
    result: Result,
    title: str,
    data: Observations,
    *,
    source: str,
    introduction: str = "",
    extra: Sequence[Part] = (),
    forecasts: Mapping[str, Request] | None = None,
    truths: Sequence[Mapping[str, float]] = (),
    ended: bool = True,
) -> None:
    """The `extra` parts follow the first screen. `truths` are the true values, where those are known.

    If the job has not `ended`, the result is its answer so far.
    """
    modes, fits = draws_by_mode(result), fits_of(result, data)
    parts = [
        *extra,
        *fit_parts(result, data, fits),
        *parameter_parts(result, modes, truths),
        *forecast_parts(result, forecasts or {}, data),
        *proof_parts(result),
    ]

    def embed(figure: Figure, name: str | None = None) -> dict[str, Any]:
        image = _png(figure)
        if name is not None:
            write_bytes(out / f"{name}.png", image)
        return {"data": base64.b64encode(image).decode(), "inches": figure.get_figwidth()}

    versions = {"pcksurrogate": VERSION, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("pymc", "pytensor", "arviz", "numpy", "scipy", "numba")}
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = pages.get_template("report.html").render(
        title=title,
        introduction=introduction,
        findings=findings(result, modes),
        answers=answers(result, fits, ended),
        settings={k: v for k, v in result.settings.items() if v is not None and not isinstance(v, dict)},
        parts=parts,
        embed=embed,
        source=source,
        versions=versions,
    )
    write_bytes(out / "report.html", page.encode(errors="replace"))


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and in full in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    return buffer.getvalue()
