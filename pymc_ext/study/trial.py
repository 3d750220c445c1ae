"""A dry run: one run of the simulator, how each datum was matched to it, and how long the study may take."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcksurrogate._support import folder_lock, write_table
from pcksurrogate.errors import InputError, MismatchError, SimulatorError
from pcksurrogate.simulators import Cause, Match, Part, Request, Run, Runner, Unmatched, keeping_runs, match
from pymc_ext.model import Series, matching_cautions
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
    study.coarse(out)  # Its files are looked for now, though it is not run.
    with folder_lock(out), placement_of(study) as placement:
        options = {
            "expected": study.expected(),
            "retry_failed": retry_failed,
            **placement,
        }
        runner = Runner(simulator, domain, sys.maxsize, store=out / STORE, previous=study.previous, **options)
        with keeping_runs(runner):
            (run,) = runner.run(study.parameters.middle()[None])
            _require_worked(run, study)
            if study.previous is not None:
                runner.test_previous(study.previous)
            calls = runner.log.outcomes_at(run.x)
            found = runner.log.conditions.matches(calls) if calls else []
            matches = _matches(study, found, run)
            predicted = [_forecast(request, runner.call_for(request, run.x)) for request in forecasts]
            predicted += [_candidate(own, runner.call_for(own, run.x)) for own in study.candidate_requests()]
        rows = [
            [part.caption.title, *row] for part, own in zip(data.series, matches, strict=True) for row in own
        ]
        write_table(out / MATCHES, [["data", *HEADER], *rows])
    one_run = f"One run of {len(calls)} calls" if len(calls) > 1 else "One run"
    is_shortened = any(len(own) > 2 * ENDS + 1 for own in matches)
    decisions = list(
        dict.fromkeys(
            [*(t for _, own in found for t in own.decisions), *(t for s in data.series for t in s.notes)]
        )
    )
    lines = [
        f"The study is valid: {domain.dimension} free parameters and {len(data.present)} observations.",
        f"{one_run}, at {domain.describe(run.x)}, took {run.seconds:.3g} s. It is stored, and will be used.",
        *(line for part, own in zip(data.series, matches, strict=True) for line in _shown(part, own)),
        *(["", *decisions] if decisions else []),
        *(["", *predicted] if predicted else []),
        "",
        *([f"Every row is in {out / MATCHES}."] if is_shortened else []),
        f"All {study.runs} runs on {runner.workers} worker(s) would take about "
        f"{_duration(run.seconds * study.runs / runner.workers)}, and fitting and sampling about a minute more. "
        "The study stops sooner if its check passes.",
        *(f"Warning: {note}" for note in [*matching_cautions(data, found, run.output, {}), *study.notes]),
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


def _matches(study: Study, matches: list[tuple[Part, Match]], run: Run) -> list[list[list[Any]]]:
    """For each series, a row under `HEADER` for each datum."""
    assert run.output is not None
    sources = np.full(len(study.observed), "an earlier run", object)
    for part, matched in matches:
        sources[part.places] = _sources(part.request, matched)
    found = []
    pieces = zip(
        study.data.series, study.data.split(run.output.ravel()), study.data.split(sources), strict=True
    )
    for series, outputs, own in pieces:
        caption = series.caption
        assert caption.rows is not None
        found.append(
            [
                [int(caption.rows[i]), caption.place(i), _measured(series, i), float(outputs[i]), own[i]]
                for i in series.present
            ]
        )
    return found


def _measured(series: Series, index: int) -> float | str:
    side, value = 0 if series.sides is None else series.sides[index], float(series.values[index])
    return f"{'<' if side < 0 else '>'}{value:g}" if side else value


def _sources(request: Request, found: Match) -> list[str]:
    """Where each value came from, in the simulator's own words."""
    rows, axis = found.rows, found.axis
    parts = [[f"{key.name} = {text}" for text in key.theirs[found.own_rows].texts()] for key in found.keys]
    if axis is not None and request.x is not None:
        name, text = axis.heading.name or request.x_name, axis.heading.text
        parts.append(
            [
                f"between {name} = {text(low)} and {text(high)}" if share else f"{name} = {text(low)}"
                for low, high, share in zip(
                    axis.values[rows.below], axis.values[rows.above], rows.share, strict=True
                )
            ]
        )
    return list(map(", ".join, zip(*parts, strict=True))) or [
        f"value {row + 1}, by its order" for row in rows.below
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
    if request.where:
        output += f" where {request.describe_rows()}"
    return f"{output}, with {request.describe_conditions()}" if request.conditions else output


def _forecast(request: Request, call: Run) -> str:
    try:
        if call.output is None:
            raise SimulatorError(f"The simulator failed for {request.key}: {call.message}")
        values = match(request, call.columns()).values
    except Unmatched as error:
        raise MismatchError(f"The simulator {error}") from None
    return f"{request.key[0].upper()}{request.key[1:]} has {len(values)} value(s) of {_described(request)}."


def _candidate(request: Request, call: Run) -> str:
    """One that fails does not stop a study."""
    try:
        return _forecast(request, call)
    except SimulatorError as error:
        return f"Warning: {request.key} cannot be computed. {error}"


def _duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} seconds"
