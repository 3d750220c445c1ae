"""The run store: a job's calls and its state, written durably to SQLite. See docs/reference/formats.md."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pcksurrogate._support import PathLike, check_stamp, locked, require_locks, stamp
from pcksurrogate.errors import InputError, warn
from pcksurrogate.simulators.call import EARLIER, Call, Run
from pcksurrogate.simulators.causes import Cause, cause_in_old_file
from pcksurrogate.simulators.layout import layout_as_json, layout_from_json

# Version 2 added the names of the outputs. Version 3 added purposes, causes, unfinished calls and the job's state.
# Version 4 added each output's heading to the layout.
FORMAT_VERSION = 4
# The columns that each version added to the table `runs`.
ADDED = {
    2: ["layout TEXT NOT NULL DEFAULT '[]'"],
    3: [f"purpose TEXT NOT NULL DEFAULT '{EARLIER}'", "cause TEXT NOT NULL DEFAULT ''"],
}
TABLES = [
    "facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "plans (plan TEXT PRIMARY KEY, earlier_runs INTEGER NOT NULL)",
    "runs (id INTEGER PRIMARY KEY, x BLOB NOT NULL, output BLOB, scalar INTEGER NOT NULL, message TEXT NOT NULL, "
    "seconds REAL NOT NULL)",
    "unfinished (id INTEGER PRIMARY KEY, x BLOB NOT NULL, purpose TEXT NOT NULL, asked INTEGER NOT NULL)",
    "state (name TEXT PRIMARY KEY, content BLOB NOT NULL)",
]
# Seconds for which another program may keep the store busy before the user is told.
BUSY = 5.0
Answer = TypeVar("Answer")


class RunStore:
    """One simulator's calls. Only the process that holds its lock may use it.

    `identity` stands for the simulator, as each of `also_known_as` did in an earlier release. It is empty if the
    simulator is not known. Runs that were made under another identity, or for other parameters, are refused
    rather than mixed.
    """

    def __init__(self, path: PathLike, names: Sequence[str], identity: str = "", *also_known_as: str) -> None:
        self.path, self.identity = Path(path), identity
        self._lock = ExitStack()
        self.lock()
        with ExitStack() as undo:
            undo.callback(self.unlock)
            require_locks(self.path.parent)
            self._database = sqlite3.connect(self.path, timeout=BUSY, check_same_thread=False)
            undo.callback(self._database.close)
            self._transact(lambda: self._open(", ".join(names), also_known_as))
            self._opened_at = self._data_version()
            undo.pop_all()

    def lock(self) -> None:
        self._lock.enter_context(locked(self.path.with_name(f".{self.path.name}.lock"), self.path))

    def unlock(self) -> None:
        self._lock.close()

    def close(self) -> None:
        self._database.close()
        self.unlock()

    def was_changed_elsewhere(self) -> bool:
        """Whether another connection has written to it since this one was opened."""
        return self._data_version() != self._opened_at

    def finished(self) -> dict[int, Run]:
        """The outcome of each finished call, by its id, in the order of the ids."""
        rows = self._execute(
            "SELECT id, x, output, scalar, message, seconds, layout, purpose, cause FROM runs ORDER BY id"
        )
        return {
            number: Run(
                _array(x),
                None if output is None else _array(output).reshape(() if scalar else -1),
                message,
                seconds,
                layout=layout_from_json(json.loads(layout)),
                purpose=purpose,
                cause=Cause(cause) if cause else cause_in_old_file(message),
            )
            for number, x, output, scalar, message, seconds, layout, purpose, cause in rows
        }

    def unfinished(self) -> list[tuple[Call, bool]]:
        """Each call that has no outcome yet, and whether it has been asked for."""
        rows = self._execute("SELECT id, x, purpose, asked FROM unfinished ORDER BY id")
        return [(Call(number, _array(x), purpose), bool(asked)) for number, x, purpose, asked in rows]

    def last_id(self) -> int:
        """The highest id that was ever stored. No id is used twice, lest late outputs go to another call."""
        rows = self._execute(
            "SELECT max(id) FROM runs UNION SELECT max(id) FROM unfinished "
            "UNION SELECT value FROM facts WHERE name = 'last_id'"
        )
        return max(int(value or 0) for (value,) in rows)

    def add(self, number: int, run: Run) -> None:
        """Store the outcome of the call with this id. It is on disk when this returns."""
        output = None if run.output is None else _blob(run.output)
        scalar = run.output is not None and run.output.ndim == 0
        row = (
            number,
            _blob(run.x),
            output,
            scalar,
            run.message,
            run.seconds,
            json.dumps(layout_as_json(run.layout)),
        )

        def write() -> None:
            self._database.execute(
                "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (*row, run.purpose, run.cause.value),
            )
            self._database.execute("DELETE FROM unfinished WHERE id = ?", (number,))

        self._transact(write)

    def reopen(self, numbers: Iterable[int], asked: bool, replayable: bool = True) -> None:
        """Make these calls unfinished again. Unless the others are `replayable`, an attempt at a plan starts anew."""
        rows = [{"id": number, "asked": asked} for number in sorted(numbers, reverse=True)]

        def write() -> None:
            for statement in (
                "UPDATE plans SET earlier_runs = earlier_runs - 1 "
                "WHERE earlier_runs > (SELECT count(*) FROM runs WHERE id < :id)",
                "INSERT INTO unfinished SELECT id, x, purpose, :asked FROM runs WHERE id = :id",
                "DELETE FROM runs WHERE id = :id",
            ):
                self._database.executemany(statement, rows)
            if not replayable:
                self._database.execute("DELETE FROM plans")

        self._transact(write)

    def save_job(
        self, unfinished: Iterable[tuple[Call, bool]], last_id: int, state: Mapping[str, bytes], status: str
    ) -> None:
        """Replace the unfinished calls, and with them the parts of the job's state. A part's name is its hash."""
        rows = [(call.id, _blob(call.x), call.purpose, asked) for call, asked in unfinished]

        def write() -> None:
            database = self._database
            database.execute("DELETE FROM unfinished")
            database.executemany("INSERT INTO unfinished VALUES (?, ?, ?, ?)", rows)
            held = {name for (name,) in database.execute("SELECT name FROM state")}
            database.executemany(
                "DELETE FROM state WHERE name = ?", [(name,) for name in held - state.keys()]
            )
            database.executemany(
                "INSERT INTO state VALUES (?, ?)", [(name, state[name]) for name in state.keys() - held]
            )
            database.executemany(
                "INSERT OR REPLACE INTO facts VALUES (?, ?)", [("last_id", last_id), ("status", status)]
            )

        self._transact(write)

    def state(self) -> dict[str, bytes]:
        return dict(self._execute("SELECT name, content FROM state"))

    def mark(self, name: str, keys: Iterable[bytes]) -> None:
        """Remember a list of points under this name."""
        points = " ".join(_blob(np.frombuffer(key)).hex() for key in keys)
        self._execute("INSERT OR REPLACE INTO facts VALUES (:name, :points)", name=name, points=points)

    def marked(self, name: str) -> list[bytes]:
        rows = self._execute("SELECT value FROM facts WHERE name = :name", name=name)
        return [_array(bytes.fromhex(word)).tobytes() for (value,) in rows for word in value.split()]

    def runs_before(self, plan: str) -> int:
        """How many calls had finished when the present attempt at `plan` began."""
        self._execute("DELETE FROM plans WHERE plan != :plan", plan=plan)
        self._execute("INSERT OR IGNORE INTO plans SELECT :plan, count(*) FROM runs", plan=plan)
        return int(self._execute("SELECT earlier_runs FROM plans")[0][0])

    def changed(self, identity: str, evidence: str = "") -> InputError:
        """The refusal of a simulator other than that which made the runs, under `identity`."""
        return InputError(
            f"The simulator has changed since the runs in {self.path} were made. {evidence}Choose a new output "
            "folder or store, or undo the change. If its outputs cannot have changed in a way that matters, keep "
            f'the runs by setting the simulator\'s version to "{identity}".'
        )

    def _open(self, parameters: str, also_known_as: Sequence[str]) -> None:
        database = self._database
        # The default rollback journal works on network file systems, where WAL does not.
        database.execute("PRAGMA synchronous = FULL")
        facts = _facts(database, self.path)
        if (version := int(facts.get("format_version", 1))) < FORMAT_VERSION:
            database.execute("BEGIN")
            for table in TABLES:
                database.execute(f"CREATE TABLE IF NOT EXISTS {table}")
            for later in range(version + 1, FORMAT_VERSION + 1):
                for column in ADDED.get(later, ()):
                    database.execute(f"ALTER TABLE runs ADD COLUMN {column}")
            database.executemany(
                "INSERT OR REPLACE INTO facts VALUES (?, ?)", stamp("run store", FORMAT_VERSION).items()
            )
        known = facts.get("simulator", "")
        other_parameters = facts.get("parameters", parameters) != parameters
        if other_parameters or (self.identity and known not in ("", self.identity, *also_known_as)):
            if database.execute("SELECT 1 FROM runs WHERE message = '' LIMIT 1").fetchone():
                raise self._other_parameters(facts, parameters) if other_parameters else self.changed(known)
            # Nothing has worked yet, so the user is still setting the simulator up.
            for table in ("runs", "unfinished", "plans", "state"):
                database.execute(f"DELETE FROM {table}")
            database.execute("DELETE FROM facts WHERE name = 'status'")
        wanted = {"parameters": parameters, "simulator": self.identity or known}
        database.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?)", wanted.items() - facts.items())

    def _other_parameters(self, facts: Mapping[str, str], parameters: str) -> InputError:
        return InputError(
            f"The runs in {self.path} are for the parameters {facts['parameters']}, not "
            f"{parameters}. Restore the parameter list, or choose a new output folder."
        )

    def _data_version(self) -> int:
        return int(self._execute("PRAGMA data_version")[0][0])

    def _execute(self, statement: str, **values: object) -> list[Any]:
        return self._transact(lambda: self._database.execute(statement, values).fetchall())

    def _transact(self, action: Callable[[], Answer]) -> Answer:
        return _transact(self._database, self.path, action)


def copy_store(path: Path, copy: Path) -> None:
    """Copy a store as it is at one moment, even while another process uses it."""
    with closing(sqlite3.connect(path, timeout=BUSY)) as source, closing(sqlite3.connect(copy)) as target:
        _transact(source, path, lambda: source.backup(target))


def stored_status(path: Path) -> tuple[str, tuple[int, int], int]:
    """What a job last said of itself, its finished and its failed calls, and its pending ones.

    The first is "" if no job has said anything. It may be read while that job runs.
    """

    def read() -> tuple[str, tuple[int, int], int]:
        if not (facts := _facts(database, path)):
            return "", (0, 0), 0
        calls = database.execute("SELECT count(*), count(nullif(message, '')) FROM runs").fetchone()
        if not (status := facts.get("status", "")):
            return "", calls, 0
        return status, calls, database.execute("SELECT count(*) FROM unfinished WHERE asked").fetchone()[0]

    with closing(sqlite3.connect(path, timeout=BUSY)) as database:
        return _transact(database, path, read)


def _facts(database: sqlite3.Connection, path: Path) -> dict[str, str]:
    """They are empty in a new store. A foreign database, or one of a newer format, is refused."""
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
    facts = dict(database.execute("SELECT name, value FROM facts")) if "facts" in tables else {}
    if tables:
        check_stamp(facts, path, "run store", FORMAT_VERSION)
    return facts


def _transact(database: sqlite3.Connection, path: Path, action: Callable[[], Answer]) -> Answer:
    """Do all of `action` or none of it, waiting for as long as another program holds the file."""
    told = False
    while True:
        try:
            with database:
                return action()
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
                raise OSError(
                    f"Cannot write to {path} ({error}). If the disk is full, free some space and start "
                    "again: the runs stored so far are safe."
                ) from error
        except sqlite3.ProgrammingError:
            raise
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path} is damaged, or is not a run store ({error}).") from error
        database.rollback()
        if not told:
            warn(f"Another program, such as a database browser, has locked {path}. Waiting for it to let go.")
        told = True


def _blob(values: np.ndarray) -> bytes:
    return values.astype("<f8").tobytes()


def _array(blob: bytes) -> np.ndarray:
    return np.frombuffer(blob, dtype="<f8").astype(float)
