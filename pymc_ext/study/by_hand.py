"""A study whose runs the user submits: `pck ask` and `pck tell`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from pcksurrogate._support import folder_lock, write_table
from pcksurrogate.errors import InputError, warn
from pcksurrogate.simulators import Call, CallFolders, Command, as_written, bind, fingerprints
from pymc_ext.study.job import STORE, save_result
from pymc_ext.study.reading import Study
from pymc_ext.study.told import ID, read_outcomes

if TYPE_CHECKING:
    from pymc_ext.calibration import Job, Result

PENDING, CALLS = "pending.csv", "calls"


@dataclass(frozen=True)
class Pending:
    """The job waits for these `calls`. `progress` says where it stands, and `folders` are there for a command."""

    calls: list[Call]
    progress: str
    table: Path
    folders: Path | None

    def __str__(self) -> str:
        count = f"{len(self.calls)} calls are" if len(self.calls) > 1 else "One call is"
        how = (
            "Write the id and the outputs of each to a table, and give that to pck tell."
            if self.folders is None
            else f"Run {self.folders / 'ID' / 'run.sh'} for each id, and then pck tell."
        )
        return f"{self.progress[0].upper()}{self.progress[1:]}.\n{count} pending, in {self.table}.\n{how}"


def ask_study(study: Study, out: Path, retry_failed: bool = False) -> Pending | Result:
    """Write the pending calls, which are new ones if there were none; or the result, if the job is done."""
    with _opened(study, out, retry_failed) as (job, folders):
        # An asynchronous job would take a second request for a sign that the workers are idle.
        is_repeated = study.file.run.asynchronous and bool(job.log.pending)
        return _hand_out(study, out, job, folders, 0 if is_repeated else job.workers - len(job.log.pending))


def tell_study(study: Study, out: Path, table: Path | None, retry_failed: bool = False) -> Pending | Result:
    """Record what has ended, by the `table` or else by the calls' folders, and go on as `ask_study` does."""
    if not (out / STORE).is_file():
        raise InputError(
            f"No call has been asked for in {out}. Begin with pck ask, or name its folder with --out."
        )
    with _opened(study, out, retry_failed) as (job, folders):
        if table is not None:
            outcomes, notes = read_outcomes(table, job.log)
        elif folders is not None:
            outcomes, notes = folders.collect(job.log)
        else:
            raise InputError(
                f"{study.path} has no command, so there are no folders to read. Give a table with the column {ID} "
                f"and then one for each data row: pck tell {study.path} outputs.csv"
            )
        for note in notes:
            warn(note)
        for number, outcome in outcomes.items():
            job.log.record(number, outcome)
        if folders is not None and table is None:
            folders.remove(number for number, outcome in outcomes.items() if not outcome.failed)
        return _hand_out(study, out, job, folders, job.workers - len(job.log.pending))


@contextmanager
def _opened(study: Study, out: Path, retry_failed: bool) -> Iterator[tuple[Job, CallFolders | None]]:
    from pymc_ext.calibration import open_job

    identity: tuple[str, ...] = ()
    question, folders = study.question(out), None
    with folder_lock(out):
        if study.file.simulator is not None:
            simulator = bind(study.simulator(out), study.domain, question.expected())
            identity = fingerprints(simulator)
            folders = CallFolders(simulator, out / CALLS) if isinstance(simulator, Command) else None
        with closing(open_job(question, out / STORE, identity, study.timeout, retry_failed)) as job:
            if folders is not None and retry_failed:
                folders.remove_failed(job.log.pending)
            yield job, folders


def _hand_out(study: Study, out: Path, job: Job, folders: CallFolders | None, count: int) -> Pending | Result:
    new = {call.id for call in job.ask(count)} if count > 0 else set()
    calls = [] if (done := job.done) else job.log.pending
    if folders is not None:
        for call in calls:
            folders.prepare(call, afresh=call.id in new)
    names, whole = study.domain.names, study.domain.whole
    rows = [[call.id, *as_written(names, call.x, whole).values()] for call in calls]
    write_table(out / PENDING, [[ID, *names], *rows], line_end="\n")
    if done:
        return save_result(study, out, job.result())
    return Pending(calls, job.status().line(), out / PENDING, None if folders is None else folders.root)
