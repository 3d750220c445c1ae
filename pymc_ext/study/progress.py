"""`pck status`: where a study stands. It takes no lock and writes nothing to the store, so the job may be running."""

from __future__ import annotations

import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from pcksurrogate.errors import InputError
from pcksurrogate.simulators import copy_store, stored_status
from pymc_ext.calibration import Status
from pymc_ext.study.job import STORE, report_on, with_notes
from pymc_ext.study.reading import Study


def describe_progress(out: Path) -> str:
    if not (store := out / STORE).is_file():
        return f"No job has begun in {out}. Begin one with pck calibrate or pck ask, or name its folder with --out."
    if (status := Status.read(store)) is not None:
        return str(status)
    _, (calls, failed), _ = stored_status(store)
    return (
        f"Stage: not begun\nRuns: {calls} calls are stored, and {failed} of them failed. They come from a dry run or "
        "an earlier release, and pck calibrate or pck ask will use them."
    )


def report_so_far(study: Study, out: Path) -> None:
    """Write the report of the answer so far, which a copy of the store gives."""
    from pymc_ext.calibration import open_job

    if not (store := out / STORE).is_file():
        raise InputError("There is nothing to report yet.")
    with tempfile.TemporaryDirectory() as folder:
        copy_store(store, copy := Path(folder) / STORE)
        # The job itself holds the store of any coarse model.
        question = replace(study.question(out), coarse=None)
        with closing(open_job(question, copy, timeout=study.timeout)) as job:
            was_done, result = job.done, job.result()
    # A job that has ended meanwhile has written a better one.
    if was_done or not (
        (status := Status.read(store)) and status.done and status.runs > result.runs.sizes["run"]
    ):
        report_on(study, out, with_notes(study, result), ended=was_done)
