"""A folder for each call of a program, for runs that the user submits, as in a job array."""

from __future__ import annotations

import re
import shlex
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from pcksurrogate._support import write_bytes
from pcksurrogate.errors import InputError, MismatchError, some
from pcksurrogate.simulators.call import Call, Run, out_of_time, run_once
from pcksurrogate.simulators.causes import Cause
from pcksurrogate.simulators.command import Command, naming_logs
from pcksurrogate.simulators.dispatch import STREAK
from pcksurrogate.simulators.log import RunLog
from pcksurrogate.simulators.request import Columns
from pcksurrogate.space import Array

SCRIPT, ENDED = "run.sh", "ended.txt"
# The exit status of the program `timeout`, when the time is up.
TIMED_OUT = 124
SOURCE = """#!/bin/sh
# Call {id}, for the {purpose}. It leaves its exit status and its seconds in {ended}, and then does not run again.
here=$(cd "$(dirname "$0")" && pwd)
[ -e "$here/{ended}" ] && exit 0
start=$(date +%s)
cd {cwd} && {command} </dev/null >"$here/stdout.txt" 2>"$here/stderr.txt"
status=$?
echo "$status $(($(date +%s) - start))" >"$here/{ended}.part" && mv "$here/{ended}.part" "$here/{ended}"
exit $status
"""


class CallFolders:
    """The folders lie in `root`, and are named by their calls' ids. The `command` has been bound to its job."""

    def __init__(self, command: Command, root: Path) -> None:
        self._command, self.root = command, root

    def prepare(self, wanted: Call, afresh: bool) -> None:
        """Write the call's input files and its script. Unless `afresh`, a folder that has them is left as it is."""
        place = self.root / str(wanted.id)
        if (place / SCRIPT).exists() and not afresh:
            return
        self.remove([wanted.id])
        place.mkdir(parents=True)
        arguments, cwd = self._command._prepare(place, wanted.x)
        if self._command.timeout is not None:
            arguments = ["timeout", f"{self._command.timeout:g}", *arguments]
        where = '"$here"' if cwd == place else shlex.quote(str(cwd))
        source = SOURCE.format(
            id=wanted.id, purpose=wanted.purpose, ended=ENDED, cwd=where, command=shlex.join(arguments)
        )
        write_bytes(place / SCRIPT, source.encode())
        (place / SCRIPT).chmod(0o755)

    def collect(self, log: RunLog) -> tuple[dict[int, Run], list[str]]:
        """The outcome of each pending call that has ended, and notes for the user.

        A failure may be the machine's, if a signal ended the call, or if many have failed and none has worked. The
        first time that this happens to a call, it stays pending and its folder is removed.
        """
        assert log.store is not None
        ended = {wanted.id: run for wanted in log.pending if (run := self._outcome(wanted)) is not None}
        ended = {number: log.judged(run) for number, run in ended.items()}
        all_failed = all(run.failed for run in ended.values())
        if all_failed and all(log.run(number).failed for number in log.finished()):
            self._require_readable(ended.values())
        suspects = log.store.marked("suspects")
        doubted = {
            number: run
            for number, run in ended.items()
            if (run.disturbed or (all_failed and len(ended) >= STREAK)) and run.key not in suspects
        }
        notes = []
        if doubted:
            log.store.mark("suspects", [*suspects, *(run.key for run in doubted.values())])
            self.remove(doubted)
            message = re.sub(r" \(logs in .*", "", next(iter(doubted.values())).message)
            notes.append(
                f"The calls {some(list(doubted))} failed, perhaps through no fault of their parameters ({message}). "
                "They stay pending, and count as failures if they fail again."
            )
        return {n: replace(run, disturbed=False) for n, run in ended.items() if n not in doubted}, notes

    def _require_readable(self, failures: Iterable[Run]) -> None:
        """Outputs that do not suit the study stay in their folders, to be read once it has been corrected."""
        for run in failures:
            if run.cause in (Cause.MISMATCH, Cause.WRONG_LENGTH):
                raise MismatchError(
                    f"The simulator {run.message}\nNothing was recorded. Correct the study, and tell again."
                )

    def _outcome(self, wanted: Call) -> Run | None:
        """What the call gave; None if it has not ended."""
        place, limit = self.root / str(wanted.id), self._command.timeout
        if not (place / ENDED).exists():
            return None
        try:
            status, seconds = map(int, (place / ENDED).read_text().split())
        except ValueError:
            raise InputError(
                f"{place / ENDED} is damaged. Delete it, and run {place / SCRIPT} again."
            ) from None
        timed_out = limit is not None and status == TIMED_OUT

        def collect(x: Array) -> Array | Columns:
            with naming_logs(place):
                if timed_out:
                    raise out_of_time(limit)
                return self._command._collect(place, x, status)

        return replace(run_once(collect, wanted.x), seconds=limit if limit and timed_out else seconds)

    def remove_failed(self, calls: Iterable[Call]) -> None:
        self.remove([wanted.id for wanted in calls if (run := self._outcome(wanted)) and run.failed])

    def remove(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            shutil.rmtree(self.root / str(number), ignore_errors=True)
