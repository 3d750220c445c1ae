"""A dry run: one run of the simulator, how each datum was matched to it, and how long the study may take."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcksurrogate._support import folder_lock, write_table
from pcksurrogate.errors import InputError, MismatchError, SimulatorError
from pcksurrogate.simulators import Cause, Match, Request, Run, Runner, Unmatched, keeping_runs
from pymc_ext.model import Series
from pymc_ext.study.job import STORE, placement_of
from pymc_ext.study.reading import Study

MATCHES = "matches.csv"
HEADER = "row", "x", "measured", "simulated", "taken from"
# Of a longer series, this many rows are printed from each end.
ENDS = 3


def try_study(study: Study, out: Path, retry_failed: bool = False) -> str:
    """Run the simulator once, in the middle of the bounds or of the priors, and say what came of it."""
    data, domain, simulator = study.data, study.domain, study.simulator(out)
    forecasts = list(study.forecast_requests().values())
    with folder_lock(out), placement_of(study) as placement:
        options = {"expected": data.expected(forecasts), "retry_failed": retry_failed, **placement}
        runner = Runner(simulator, domain, sys.maxsize, store=out / STORE, previous=study.previous, **options)
        with keeping_runs(runner):
            (run,) = runner.run(study.parameters.middle()[None])
            _require_worked(run, study)
            if study.previous is not None:
                runner.test_previous(study.previous)
            matches = _matches(study, runner, run)
            predicted = [_forecast(request, runner.call_for(request, run.x)) for request in forecasts]
        rows = [
            [part.caption.title, *row] for part, own in zip(data.series, matches, strict=True) for row in own
        ]
        write_table(out / MATCHES, [["data", *HEADER], *rows])
    calls = len(runner.log.conditions.calls_at(run.x))
    one_run = f"One run of {calls} calls" if calls > 1 else "One run"
    is_shortened = any(len(own) > 2 * ENDS + 1 for own in matches)
    lines = [
        f"The study is valid: {domain.dimension} free parameters and {len(data.present)} observations.",
        f"{one_run}, at {domain.describe(run.x)}, took {run.seconds:.3g} s. It is stored, and will be used.",
        *(line for part, own in zip(data.series, matches, strict=True) for line in _shown(part, own)),
        *(["", *predicted] if predicted else []),
        "",
        *([f"Every row is in {out / MATCHES}."] if is_shortened else []),
        f"All {study.runs} runs on {runner.workers} worker(s) would take about "
        f"{_duration(run.seconds * study.runs / runner.workers)}, and fitting and sampling about a minute more. "
        "The study stops sooner if its check passes.",
        *(f"Warning: {note}" for note in study.notes),
    ]
    return "\n".join(lines)


def _require_worked(run: Run, study: Study) -> None:
    where = study.domain.describe(run.x)
    if run.failed and run.output is not None and run.output.size != len(study.observed):
        raise InputError(
            f"The simulator gave {run.output.size} outputs, but the data have {len(study.observed)} values. "
            "It must give one for each data row, in the same order."
        )
    if run.failed:
        unmatched = run.cause in (Cause.WRONG_LENGTH, Cause.STOPPED_SHORT)
        raise (MismatchError if unmatched else SimulatorError)(
            f"The simulator failed at {where}: {run.message}"
        )


def _matches(study: Study, runner: Runner, run: Run) -> list[list[list[Any]]]:
    """For each series, a row under `HEADER` for each datum."""
    assert run.output is not None
    sources = np.empty(len(study.observed), object)
    for part in runner.log.conditions.parts:
        columns = runner.call_for(part.request, run.x).columns()
        sources[part.places] = _sources(
            part.request, part.request.match(columns), part.request.positions(columns)
        )
    found = []
    pieces = zip(
        study.data.series, study.data.split(run.output.ravel()), study.data.split(sources), strict=True
    )
    for series, outputs, own in pieces:
        caption = series.caption
        assert caption.rows is not None
        found.append(
            [
                [int(caption.rows[i]), caption.place(i), float(series.values[i]), float(outputs[i]), own[i]]
                for i in series.present
            ]
        )
    return found


def _sources(request: Request, match: Match, x: Any) -> list[str]:
    if x is None or request.x is None:
        return [f"value {row + 1}, by its order" for row in match.below]
    return [
        f"between {request.x_name} = {x[below]:.8g} and {x[above]:.8g}"
        if share
        else f"{request.x_name} = {x[below]:.8g}"
        for below, above, share in zip(match.below, match.above, match.share, strict=True)
    ]


def _shown(series: Series, rows: list[list[Any]]) -> list[str]:
    caption = series.caption
    cells = [[f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    if len(cells) > 2 * ENDS + 1:
        cells[ENDS:-ENDS] = [["..."] + [""] * (len(HEADER) - 1)]
    table = pd.DataFrame(cells, columns=[HEADER[0], caption.x_name, *HEADER[2:]]).to_string(index=False)
    heading = f"{caption.quantity} in {caption.file} is compared with {_described(series.request)}:"
    return ["", heading, *(line.rstrip() for line in table.split("\n"))]


def _described(request: Request) -> str:
    output = "the outputs" if request.output is None else f"the output {request.output}"
    if request.file:
        output += f" in {request.file}"
    return f"{output}, with {request.describe_conditions()}" if request.conditions else output


def _forecast(request: Request, call: Run) -> str:
    try:
        if call.output is None:
            raise SimulatorError(f"The simulator failed for {request.key}: {call.message}")
        values = request.values(call.columns())
    except Unmatched as error:
        raise MismatchError(f"The simulator {error}") from None
    return f"{request.key[0].upper()}{request.key[1:]} has {len(values)} value(s) of {_described(request)}."


def _duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} seconds"
