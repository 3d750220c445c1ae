"""An external program as a simulator."""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from copy import copy as shallow_copy
from pathlib import Path

from pcksurrogate._support import PathLike
from pcksurrogate.errors import InputError
from pcksurrogate.simulators.call import RunFailed, as_run, out_of_time, require_time_limit
from pcksurrogate.simulators.columns import written_columns
from pcksurrogate.simulators.conditions import Conditions
from pcksurrogate.simulators.copies import Copies
from pcksurrogate.simulators.identity import digest
from pcksurrogate.simulators.placeholders import as_written, filled, require_placeholders
from pcksurrogate.simulators.processes import kill_tree
from pcksurrogate.simulators.request import Columns, Request
from pcksurrogate.space import Array, Domain
from pcksurrogate.tables import Column

# Signals that come from a user, a batch system or a kernel short of memory, not from the program's own fault.
FROM_OUTSIDE = {
    getattr(signal, f"SIG{name}", signal.SIGTERM) for name in ("TERM", "KILL", "INT", "HUP", "USR1", "USR2")
}
# This many bytes at the end of a log are read, to quote its last line.
TAIL = 400


class Command:
    """A simulator that starts a program, without a shell, for each run.

    Parameters
    ----------
    arguments : list of str
        The program and its arguments. ``{name}`` is replaced by that parameter at full precision,
        and ``{name:10.3e}`` by the same in that Python format. ``${name}`` is left for the program.
    folder : path
        What relative paths refer to. The program runs here, unless it uses files.
    templates : dict, optional
        ``{input file: template file}``. Each template is copied, with ``{name}`` filled in, to a
        new folder in which the program then runs.
    copy : list of paths, optional
        Files and folders, such as a mesh, of which each run finds a copy in its own folder.
    output_file : str, optional
        Read the outputs from this file, which the program writes in its run's own folder. By
        default they are the numbers that it prints.
    output_column : str or int, optional
        The column of that file or printed table, by name or counting from 1.
    timeout : float, optional
        Seconds after which the program and all its children are ended, and the run has failed.
    logs : path, optional
        Where each run's folder is made. It is deleted after a success, and kept with
        ``stdout.txt`` and ``stderr.txt`` after a failure. By default, the temporary folder.
    version : str, optional
        Identifies the simulator to a run store. By default it is a hash of the arguments, of the
        files that they name, and of the templates and copies, and the store also repeats one run.

    Examples
    --------
    >>> simulator = Command(["python", "model.py", "{k1}", "{k2}"], timeout=600)
    """

    runs_elsewhere = True

    def __init__(
        self,
        arguments: Sequence[str],
        *,
        folder: PathLike = ".",
        templates: Mapping[str, PathLike] | None = None,
        copy: Sequence[PathLike] = (),
        output_file: str | None = None,
        output_column: str | int | None = None,
        timeout: float | None = None,
        logs: PathLike | None = None,
        version: str | None = None,
    ) -> None:
        if isinstance(arguments, str) or not arguments:
            raise InputError(
                'The command must be a list, such as ["python", "model.py", "{k}"]; no shell is used.'
            )
        require_time_limit(timeout)
        self.arguments, self.folder = [str(argument) for argument in arguments], Path(folder).resolve()
        self.output_file, self.output_column, self.timeout = output_file, output_column, timeout
        self.logs = None if logs is None else Path(logs).resolve()
        self.templates = {}
        for target, source in (templates or {}).items():
            if not (self.folder / source).is_file():
                raise InputError(f"The template {self.folder / source} does not exist.")
            self.templates[target] = (self.folder / source).read_bytes()
        for name in [*self.templates, *filter(None, [output_file])]:
            require_inside(name)
        self._copies = Copies(copy, self.folder, self.logs)
        self._program = self._find_program()
        self.version, self._vouched = version or self._fingerprint(), bool(version)
        self._whole: frozenset[str] = frozenset()
        self._conditions: Conditions | None = None
        self.names: tuple[str, ...] = ()
        self._environment: dict[str, str] = {}
        self._running: set[int] = set()

    def for_parameters(self, names: Sequence[str]) -> Command:
        """A copy whose input array holds these parameters. `calibrate` and `train` call this."""
        return self._bound(names, ())

    def _bound(self, names: Sequence[str], optional: Sequence[str]) -> Command:
        require_placeholders(names, self.arguments, self.templates.values(), optional)
        bound = shallow_copy(self)
        bound.names, bound._running = tuple(names), set()
        return bound

    def __call__(self, x: Array) -> Array | Columns:
        if len(x) != len(self.names):
            raise InputError("Name the parameters first: command.for_parameters(names)(x).")
        if self.logs is not None:
            self.logs.mkdir(parents=True, exist_ok=True)
        place = Path(tempfile.mkdtemp(prefix="run-", dir=self.logs))
        arguments, cwd = self._prepare(place, x)
        with naming_logs(place):
            outputs = self._collect(place, x, self._start_and_wait(arguments, cwd, place))
        shutil.rmtree(place, ignore_errors=True)
        return outputs

    def stop_runs(self) -> None:
        """End the runs that are in flight."""
        for pid in list(self._running):
            _end(pid)

    def _for_job(self, domain: Domain, conditions: Conditions) -> Command:
        bound = self._bound(domain.names, conditions.sources)
        bound._whole, bound._conditions = domain.whole, conditions
        return bound

    def _requests(self, x: Array) -> list[Request]:
        return (self._conditions.requests_of(x) if self._conditions else []) or [Request()]

    def _prepare(self, place: Path, x: Array) -> tuple[list[str], Path]:
        """Put a run's input files in `place`. Return its command line, and the folder in which to start it."""
        values = as_written(self.names, x, self._whole)
        written = {
            name for name in [self.output_file, *(request.file for request in self._requests(x))] if name
        }
        # An output file that an earlier run left among the copies must not pass for this run's.
        self._copies.put_in(place, without=written)
        for target, template in self.templates.items():
            (place / target).parent.mkdir(parents=True, exist_ok=True)
            (place / target).write_bytes(filled(template, values))
        arguments = [
            filled(argument.encode(), values, argument=True).decode() for argument in self.arguments[1:]
        ]
        if not (self.templates or written or self._copies.sources):
            return [self._program, *arguments], self.folder
        return [self._program, *(a if a in written else self._from_anywhere(a) for a in arguments)], place

    def _collect(self, place: Path, x: Array, status: int) -> Array | Columns:
        """The outputs of a run that has ended in `place`, with this exit status."""
        if status:
            said = _last_line(place / "stderr.txt") or _last_line(place / "stdout.txt")
            # A shell reports its child's signal as 128 plus its number.
            disturbed = bool({-status, status - 128} & FROM_OUTSIDE)
            raise RunFailed(": ".join(filter(None, [f"exit status {status}", said])), disturbed=disturbed)
        return self._read(place, x, self._requests(x))

    def _start_and_wait(self, arguments: list[str], cwd: Path, place: Path) -> int:
        # Files rather than pipes: a child that outlives the program cannot hold a file open against us.
        with open(place / "stdout.txt", "wb") as stdout, open(place / "stderr.txt", "wb") as stderr:
            process = subprocess.Popen(
                arguments,
                cwd=cwd,
                env=os.environ | self._environment,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        self._running.add(process.pid)
        try:
            return process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise out_of_time(self.timeout) from None
        finally:
            if process.poll() is None:
                _end(process.pid)
                process.wait()
            self._running.discard(process.pid)

    def _read(self, place: Path, x: Array, requests: list[Request]) -> Array | Columns:
        columns = Columns()
        for file in dict.fromkeys(request.file for request in requests):
            wanted, name = [request for request in requests if request.file == file], file or self.output_file
            try:
                if not (place / (name or "stdout.txt")).is_file():
                    raise InputError(f"the program did not write {name}")
                columns |= written_columns(place / (name or "stdout.txt"), wanted, self.output_column)
            except InputError:
                # A forecast's trouble does not spoil a call whose data have been read.
                if not columns or any(request.size for request in wanted):
                    raise
                columns |= {request.column_name(request.output): Column() for request in wanted}
        if self._conditions is None:
            return columns[""].values
        plain = [name for name, own in columns.items() if len(own)] == [""] and not columns[""].heading.unit
        outputs = (
            columns[""].values if plain and all(request.output is None for request in requests) else columns
        )
        if (run := self._conditions.judged(as_run(x, outputs))).failed:
            raise RunFailed(run.message, outputs, cause=run.cause)
        return outputs

    def _find_program(self) -> str:
        name = self.arguments[0]
        local = self.folder / name
        found = shutil.which(name) if Path(name).name == name else None
        if found is None and local.is_file():
            if not os.access(local, os.X_OK):
                raise InputError(
                    f"{local} is not executable. Run chmod +x on it, or name its interpreter first."
                )
            found = str(local)
        if found is None and name in ("python", "python3"):
            found = sys.executable
        if found is None:
            raise InputError(f"The program {name!r} is neither on the PATH nor in {self.folder}.")
        _require_startable(Path(found))
        return os.path.abspath(found)

    def _named_file(self, argument: str) -> Path | None:
        if (
            argument in self.templates
            or argument == self.output_file
            or self._copies.has(argument)
            or not os.path.isfile(self.folder / argument)
        ):
            return None
        return self.folder / argument

    def _from_anywhere(self, argument: str) -> str:
        return str(self._named_file(argument) or argument)

    def _fingerprint(self) -> str:
        # An interpreter given by its absolute path is upgraded without changing the simulator.
        named = [
            a
            for i, a in enumerate(self.arguments)
            if i or not Path(a).is_absolute() or self.folder in Path(a).parents
        ]
        files = [path.read_bytes() for path in map(self._named_file, named) if path is not None]
        settings = repr((self.arguments, sorted(self.templates), self.output_file, self.output_column))
        return digest([settings, *files, *self.templates.values(), *self._copies.fingerprints()])


def require_inside(name: str) -> None:
    """Refuse a file that several runs would share."""
    if Path(name).is_absolute() or ".." in Path(name).parts or "\0" in name or not Path(name).name:
        raise InputError(f"{name!r} must be a relative path inside each run's own folder.")


@contextlib.contextmanager
def naming_logs(place: Path) -> Iterator[None]:
    """Let any failure of a run say where its logs are."""
    try:
        yield
    except InputError as error:
        raise RunFailed(f"{error} (logs in {place})") from None
    except RunFailed as error:
        raise RunFailed(f"{error} (logs in {place})", error.output, error.disturbed, error.cause) from None


def _last_line(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - TAIL, 0))
        return "".join(file.read(TAIL).decode(errors="replace").strip().splitlines()[-1:])


def _require_startable(program: Path) -> None:
    """Name the faults of a script for which the system's own message would mislead."""
    if os.name != "posix" or not os.access(program, os.R_OK):
        return
    with program.open("rb") as file:
        start = file.read(256)
    line = start.partition(b"\n")[0]
    if b"\0" in start:
        return
    if not line.startswith(b"#!"):
        raise InputError(
            f"{program} is a script that does not start with #!, so the system cannot tell what runs it. Make its "
            "first line #!/bin/sh or the like, or name its interpreter first in the command."
        )
    if line.endswith(b"\r"):
        raise InputError(
            f"{program} has Windows line ends, so its #! line names no program. Save it with Unix line ends."
        )
    if not os.path.exists(interpreter := os.fsdecode(b"".join(line[2:].split()[:1]))):
        raise InputError(
            f"The #! line of {program} names {interpreter!r}, which does not exist. Correct that line."
        )


def _end(pid: int) -> None:
    """End a program's descendants, and the orphans left in its process group."""
    kill_tree(pid)
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
