"""Carry out a study, on local workers or a Dask cluster."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcksurrogate._support import folder_lock
from pcksurrogate.errors import InputError, SimulatorError
from pymc_ext.errors import shown_later
from pymc_ext.study.reading import Study

if TYPE_CHECKING:
    from pymc_ext.calibration import Result

STORE = "runs.sqlite"


def run_study(study: Study, out: Path, retry_failed: bool = False) -> Result:
    """Calibrate, and write the result and its report to `out`."""
    simulator = study.simulator(out)
    with folder_lock(out), placement_of(study) as placement:
        from pymc_ext.calibration import calibrate

        with shown_later():
            options = study.arguments(out) | placement
            result = calibrate(simulator, store=out / STORE, retry_failed=retry_failed, **options)
        return save_result(study, out, result)


def save_result(study: Study, out: Path, result: Result) -> Result:
    """Write the result, with the study's notes among its warnings, and its report."""
    result = with_notes(study, result)
    try:
        result.save(out)
        report_on(study, out, result)
    except OSError as error:
        raise OSError(
            f"Cannot write {error.filename or out} ({error.strerror or error}). The runs are safe in {out / STORE}. "
            "Free some space, or mend what else is in the way, and give the same command again."
        ) from error
    return result


def with_notes(study: Study, result: Result) -> Result:
    return replace(result, check=replace(result.check, warnings=(*result.check.warnings, *study.notes)))


def report_on(study: Study, out: Path, result: Result, ended: bool = True) -> None:
    from pymc_ext.report import write_report

    forecasts = study.forecast_requests()
    write_report(
        out, result, study.path.name, study.data, source=study.text, forecasts=forecasts, ended=ended
    )


@contextmanager
def placement_of(study: Study) -> Iterator[dict[str, Any]]:
    """The arguments that say where runs are made."""
    settings, is_function = study.file.run, study.file.simulator and study.file.simulator.python
    placement: dict[str, Any] = {
        "workers": settings.workers,
        "timeout": study.timeout if is_function else None,
    }
    if settings.scheduler is None:
        yield placement
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'run.scheduler needs Dask. Install it with: pip install "dask[distributed]"'
        ) from None
    try:
        client = Client(settings.scheduler, timeout=15, set_as_default=False)
    except ValueError as error:
        raise InputError(f"run.scheduler is not an address such as tcp://host:8786 ({error}).") from None
    except OSError as error:
        raise SimulatorError(
            f"No Dask scheduler answers at {settings.scheduler}. Start it, or correct it."
        ) from error
    with client:
        yield placement | {"executor": client.get_executor(pure=False)}
