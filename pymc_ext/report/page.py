"""One self-contained HTML page about a result, and its figures as PNG files."""

from __future__ import annotations

import base64
import io
import platform
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from pcksurrogate._support import VERSION, write_bytes
from pcksurrogate.errors import InputError
from pcksurrogate.simulators import Request
from pymc_ext.calibration import Result, draws_by_mode
from pymc_ext.calibration.check import UNFINISHED
from pymc_ext.model import Observations
from pymc_ext.report.answers import answers, findings
from pymc_ext.report.arrays import array_parts, array_variables, is_part_of, large_variables
from pymc_ext.report.candidates import advice, candidate_parts
from pymc_ext.report.fit import fit_parts, fits_of
from pymc_ext.report.forecasts import forecast_parts
from pymc_ext.report.parameters import parameter_parts
from pymc_ext.report.parts import Part, lay_out
from pymc_ext.report.predictive import predictive_parts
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
    next_step: str = "",
) -> None:
    """The `extra` parts follow the first screen. `truths` are the true values, where those are known.

    If the job has not `ended`, the result is its answer so far. `next_step` names the best further measurement.
    """
    page = _render(
        result, title, data, source, forecasts or {}, out, introduction, extra, truths, ended, next_step
    )
    write_bytes(out / "report.html", page)


def write_page(
    path: Path, result: Result, data: Observations | None, forecasts: Mapping[str, Request]
) -> None:
    """The page alone, for any model. Without `data`, its fit is judged by the new data that it generates."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the page's own name, such as {path / 'report.html'}.")
    source = "Make the same call, with these settings."
    if result.model is not None and data is None:
        with suppress(Exception):  # PyMC cannot print every model.
            source = result.model.str_repr()
    ended = not result.check.reason.startswith(UNFINISHED.message)
    write_bytes(path, _render(result, path.stem, data, source, forecasts, ended=ended))


def _render(
    result: Result,
    title: str,
    data: Observations | None,
    source: str,
    forecasts: Mapping[str, Request],
    out: Path | None = None,
    introduction: str = "",
    extra: Sequence[Part] = (),
    truths: Sequence[Mapping[str, float]] = (),
    ended: bool = True,
    next_step: str = "",
) -> bytes:
    """The figures are also written to the folder `out`, if there is one."""
    large, fits = large_variables(result), [] if data is None else fits_of(result, data)
    # A vector has no rows in the table, but its elements may stand among the pairs.
    by_mode = draws_by_mode(result)
    modes, listed = (
        [{name: x for name, x in mode.items() if not is_part_of(name, without)} for mode in by_mode]
        for without in (array_variables(result), large)
    )
    fit = predictive_parts(result) if data is None else fit_parts(result, data, fits)
    has_plain_priors = data is not None or not result.settings.get("own_model")
    parts = [
        *extra,
        *fit,
        *array_parts(result),
        *parameter_parts(result, modes, truths, has_plain_priors),
        *forecast_parts(result, forecasts, data),
        *candidate_parts(result),
        *proof_parts(result),
    ]

    def embed(figure: Figure, name: str | None = None) -> dict[str, Any]:
        image = _png(figure)
        if name is not None and out is not None:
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
        findings=findings(result, listed, large),
        answers=answers(result, fits if fit else None, ended, next_step or advice(result)),
        settings={
            k: v for k, v in result.settings.items() if v is not None and not isinstance(v, dict | list)
        },
        parts=parts,
        embed=embed,
        source=source,
        versions=versions,
    )
    return page.encode(errors="replace")


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and in full in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure.set_dpi(DOTS_PER_INCH)
        lay_out(figure)
        figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    return buffer.getvalue()
