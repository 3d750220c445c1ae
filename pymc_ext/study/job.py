"""Carry out a study: on local workers or a Dask cluster, in earnest or as a dry run."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pcksurrogate._support import folder_lock
from pcksurrogate.errors import InputError, SimulatorError
from pcksurrogate.simulators import Runner, keeping_runs
from pymc_ext.errors import shown_later
from pymc_ext.study.reading import Study

if TYPE_CHECKING:
    from pymc_ext.calibration import Result

STORE = "runs.sqlite"


def run_study(study: Study, out: Path, retry_failed: bool = False) -> Result:
    """Calibrate, and write the result and its report to `out`."""
    settings, data, simulator = study.file.run, study.observations(), study.simulator(out)
    with folder_lock(out), _placement(study) as placement:
        from pymc_ext.calibration import calibrate
        from pymc_ext.report import write_report

        options = {"exact": settings.exact, "draws": settings.draws, "store": out / STORE, **placement}
        arguments: Any = study.domain, data, None, study.runs, settings.sampler, settings.seed
        with shown_later():
            result = calibrate(simulator, *arguments, retry_failed=retry_failed, **options)
        result = replace(result, check=replace(result.check, warnings=(*result.check.warnings, *study.notes)))
        result.save(out)
        write_report(out, result, study.path.name, study.series, study.sigma, source=study.text)
    return result


def try_study(study: Study, out: Path, retry_failed: bool = False) -> str:
    """Run the simulator once, in the middle of the bounds, and say how long the study may take."""
    data, domain, simulator = study.observations(), study.domain, study.simulator(out)
    with folder_lock(out), _placement(study) as placement:
        options = {"expected": replace(data.expected(), size=None), "retry_failed": retry_failed, **placement}
        runner = Runner(simulator, domain, sys.maxsize, store=out / STORE, plan=None, **options)
        with keeping_runs(runner):
            (run,) = runner.run(domain.from_unit(np.full((1, domain.dimension), 0.5)))
    where = domain.describe(run.x)
    if run.failed or run.output is None:
        raise SimulatorError(f"The simulator failed at {where}: {run.message}")
    if run.output.size != len(data.values):
        raise InputError(
            f"The simulator gave {run.output.size} outputs, but the data have {len(data.values)} values. "
            "It must give one for each data row, in the same order."
        )
    return (
        f"The study is valid: {domain.dimension} free parameters and {len(data.present)} observations.\n"
        f"One run, at {where}, took {run.seconds:.3g} s. It is stored, and will be used.\n"
        f"All {study.runs} runs on {runner.workers} worker(s) would take about "
        f"{_duration(run.seconds * study.runs / runner.workers)}, and fitting and sampling about a minute more. "
        "The study stops sooner if its check passes." + "".join(f"\nWarning: {note}" for note in study.notes)
    )


@contextmanager
def _placement(study: Study) -> Iterator[dict[str, Any]]:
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


def _duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} seconds"
