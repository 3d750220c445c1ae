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
    settings, simulator = study.file.run, study.simulator(out)
    with folder_lock(out), placement_of(study) as placement:
        from pymc_ext.calibration import calibrate
        from pymc_ext.report import write_report

        options = settings.model_dump(include={"runs", "sampler", "exact", "draws"}) | placement
        options |= {"data": study.data, "forecasts": study.forecasts, "previous": study.previous}
        with shown_later():
            result = calibrate(
                simulator,
                study.parameters,
                random_seed=settings.seed,
                store=out / STORE,
                retry_failed=retry_failed,
                **options,
            )
        result = replace(result, check=replace(result.check, warnings=(*result.check.warnings, *study.notes)))
        result.save(out)
        write_report(
            out, result, study.path.name, study.data, source=study.text, forecasts=study.forecast_requests()
        )
    return result


@contextmanager
def placement_of(study: Study) -> Iterator[dict[str, Any]]:
    """The arguments that say where runs are made."""
    settings, simulator = study.file.run, study.file.simulator
    placement: dict[str, Any] = {
        "workers": settings.workers,
        "timeout": simulator.timeout if simulator.python else None,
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
