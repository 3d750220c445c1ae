"""The run store: every finished simulator call, written durably to SQLite as it ends."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pcksurrogate._support import PathLike, check_stamp, locked, stamp
from pcksurrogate.errors import InputError, warn
from pcksurrogate.simulators.call import Run

# Version 2 added the names of the outputs.
FORMAT_VERSION = 2
LAYOUT = "layout TEXT NOT NULL DEFAULT '[]'"
# Seconds for which another program may keep the store busy before the user is told.
BUSY = 5.0
Answer = TypeVar("Answer")
SCHEMA = f"""
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS plans (plan TEXT PRIMARY KEY, earlier_runs INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS runs (
    id INTEGER PRIMARY KEY, x BLOB NOT NULL, output BLOB, scalar INTEGER NOT NULL,
    message TEXT NOT NULL, seconds REAL NOT NULL, {LAYOUT}
);
"""


class RunStore:
    """One simulator's runs. Only one process may have a store open.

    `identity` stands for the simulator, as each of `also_known_as` did in an earlier release. Runs that
    were made under another identity, or for other parameters, are refused rather than mixed.
    """

    def __init__(self, path: PathLike, names: Sequence[str], identity: str, *also_known_as: str) -> None:
        self.path, self.identity = Path(path), identity
        with ExitStack() as held:
            held.enter_context(locked(self.path.with_name(f".{self.path.name}.lock"), self.path))
            self._database = sqlite3.connect(self.path, timeout=BUSY)
            held.callback(self._database.close)
            self._transact(lambda: self._open(", ".join(names), also_known_as))
            self._held = held.pop_all()

    def runs(self) -> list[Run]:
        """All stored runs, oldest first."""
        rows = self._execute("SELECT x, output, scalar, message, seconds, layout FROM runs ORDER BY id")
        return [
            Run(
                _array(x),
                None if output is None else _array(output).reshape(() if scalar else -1),
                message,
                seconds,
                layout=tuple(map(tuple, json.loads(layout))),
            )
            for x, output, scalar, message, seconds, layout in rows
        ]

    def add(self, run: Run) -> None:
        """Store a run, unless it was the last to be stored. It is on disk when this returns."""
        output = None if run.output is None else run.output.astype("<f8").tobytes()
        scalar = run.output is not None and run.output.ndim == 0
        self._execute(
            "INSERT INTO runs (x, output, scalar, message, seconds, layout) "
            "SELECT :x, :output, :scalar, :message, :seconds, :layout WHERE NOT EXISTS "
            "(SELECT 1 FROM runs WHERE id = (SELECT max(id) FROM runs) AND x = :x AND layout = :layout)",
            x=_blob(run.key),
            output=output,
            scalar=scalar,
            message=run.message,
            seconds=run.seconds,
            layout=json.dumps(run.layout),
        )

    def forget(self, keys: Iterable[bytes], replayable: bool = True) -> None:
        """Delete the failures at these points. Unless the rest are still `replayable`, the attempt starts anew."""
        blobs = set(map(_blob, keys))

        def delete() -> None:
            rows = self._database.execute("SELECT id, x, message FROM runs ORDER BY id").fetchall()
            for place, (number, x, message) in reversed(list(enumerate(rows))):
                if message and x in blobs:
                    self._database.execute("DELETE FROM runs WHERE id = ?", (number,))
                    self._database.execute(
                        "UPDATE plans SET earlier_runs = earlier_runs - 1 WHERE earlier_runs > ?", (place,)
                    )
            if not replayable:
                self._database.execute("DELETE FROM plans")

        self._transact(delete)

    def mark(self, name: str, keys: Iterable[bytes]) -> None:
        """Remember a list of points under this name."""
        points = " ".join(_blob(key).hex() for key in keys)
        self._execute("INSERT OR REPLACE INTO facts VALUES (:name, :points)", name=name, points=points)

    def marked(self, name: str) -> list[bytes]:
        rows = self._execute("SELECT value FROM facts WHERE name = :name", name=name)
        return [_array(bytes.fromhex(word)).tobytes() for (value,) in rows for word in value.split()]

    def runs_before(self, plan: str) -> int:
        """How many runs the store held when the present attempt at `plan` began."""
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

    def close(self) -> None:
        self._held.close()

    def _open(self, parameters: str, also_known_as: Sequence[str]) -> None:
        database = self._database
        # The default rollback journal works on network file systems, where WAL does not.
        database.execute("PRAGMA synchronous = FULL")
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        facts = dict(database.execute("SELECT name, value FROM facts")) if "facts" in tables else {}
        if tables:
            check_stamp(facts, self.path, "run store", FORMAT_VERSION)
        else:
            database.executescript(f"BEGIN; {SCHEMA}")
            database.executemany(
                "INSERT INTO facts VALUES (?, ?)", stamp("run store", FORMAT_VERSION).items()
            )
        if not database.execute("SELECT 1 FROM runs WHERE message = '' LIMIT 1").fetchone():
            # Nothing but failures: the user is still repairing the simulator, so start afresh.
            database.execute("DELETE FROM runs")
            database.execute("DELETE FROM plans")
        elif facts["parameters"] != parameters:
            raise InputError(
                f"The runs in {self.path} are for the parameters {facts['parameters']}, not "
                f"{parameters}. Restore the parameter list, or choose a new output folder."
            )
        elif facts["simulator"] not in (self.identity, *also_known_as):
            raise self.changed(facts["simulator"])
        wanted = {"parameters": parameters, "simulator": self.identity}
        if str(facts.get("format_version")) == "1":
            # A statement that writes opens the transaction, so that the column and the version change together.
            database.execute("UPDATE facts SET value = ? WHERE name = 'format_version'", (FORMAT_VERSION,))
            database.execute(f"ALTER TABLE runs ADD COLUMN {LAYOUT}")
        database.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?)", wanted.items() - facts.items())

    def _execute(self, statement: str, **values: object) -> list[Any]:
        return self._transact(lambda: self._database.execute(statement, values).fetchall())

    def _transact(self, action: Callable[[], Answer]) -> Answer:
        """Do all of `action` or none of it, waiting for as long as another program holds the file."""
        told = False
        while True:
            try:
                with self._database:
                    return action()
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
                    raise OSError(
                        f"Cannot write to {self.path} ({error}). If the disk is full, free some space and start "
                        "again: the runs stored so far are safe."
                    ) from error
            except sqlite3.ProgrammingError:
                raise
            except sqlite3.DatabaseError as error:
                raise InputError(f"{self.path} is damaged, or is not a run store ({error}).") from error
            self._database.rollback()
            if not told:
                warn(
                    f"Another program, such as a database browser, has locked {self.path}. Waiting for it to let go."
                )
            told = True


def _blob(key: bytes) -> bytes:
    return np.frombuffer(key).astype("<f8").tobytes()


def _array(blob: bytes) -> np.ndarray:
    return np.frombuffer(blob, dtype="<f8").astype(float)
