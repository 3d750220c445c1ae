"""The run store: every finished simulator call, written durably to SQLite as it ends."""

from __future__ import annotations

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from pcksurrogate._support import PathLike, check_stamp, locked, stamp
from pcksurrogate.errors import InputError
from pcksurrogate.simulators.call import Run

FORMAT_VERSION = 1
SCHEMA = """
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS plans (plan TEXT PRIMARY KEY, earlier_runs INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS runs (
    id INTEGER PRIMARY KEY, x BLOB NOT NULL, output BLOB, scalar INTEGER NOT NULL,
    message TEXT NOT NULL, seconds REAL NOT NULL
);
"""


class RunStore:
    """One simulator's runs. Only one process may have a store open.

    `identity` stands for the simulator: runs made under another identity, or for other
    parameters, are refused rather than mixed.
    """

    def __init__(self, path: PathLike, names: Sequence[str], identity: str) -> None:
        self.path = Path(path)
        self._guard = threading.Lock()
        self._held = ExitStack()
        self._held.enter_context(locked(self.path.with_name(f".{self.path.name}.lock"), self.path))
        self._database = sqlite3.connect(self.path, check_same_thread=False)
        try:
            self._open({"parameters": ", ".join(names), "simulator": identity})
        except BaseException:
            self.close()
            raise

    def runs(self) -> list[Run]:
        """All stored runs, oldest first."""
        with self._transaction() as database:
            rows = database.execute(
                "SELECT x, output, scalar, message, seconds FROM runs ORDER BY id"
            ).fetchall()
        return [
            Run(
                _array(x),
                None if output is None else _array(output).reshape(() if scalar else -1),
                message,
                seconds,
            )
            for x, output, scalar, message, seconds in rows
        ]

    def add(self, run: Run) -> None:
        """Store a run. It is on disk when this returns."""
        output = None if run.output is None else run.output.astype("<f8").tobytes()
        scalar = run.output is not None and run.output.ndim == 0
        message = run.message.encode(errors="replace").decode()
        with self._transaction() as database:
            database.execute(
                "INSERT INTO runs (x, output, scalar, message, seconds) VALUES (?, ?, ?, ?, ?)",
                (run.x.astype("<f8").tobytes(), output, scalar, message, run.seconds),
            )

    def runs_before(self, plan: str) -> int:
        """How many runs the store held when the present attempt at `plan` began."""
        with self._transaction() as database:
            database.execute("DELETE FROM plans WHERE plan != ?", (plan,))
            database.execute("INSERT OR IGNORE INTO plans SELECT ?, count(*) FROM runs", (plan,))
            return int(database.execute("SELECT earlier_runs FROM plans").fetchone()[0])

    def close(self) -> None:
        with self._guard:
            self._database.close()
        self._held.close()

    def _open(self, wanted: dict[str, str]) -> None:
        with self._transaction() as database:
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
                database.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?)", wanted.items())
            elif facts["parameters"] != wanted["parameters"]:
                raise InputError(
                    f"The runs in {self.path} are for the parameters {facts['parameters']}, not "
                    f"{wanted['parameters']}. Restore the parameter list, or choose a new output folder."
                )
            elif facts["simulator"] != wanted["simulator"]:
                raise InputError(
                    f"The simulator has changed since the runs in {self.path} were made. Choose a new output "
                    "folder, or undo the change. If its outputs cannot have changed, keep the runs by setting "
                    f'the simulator\'s version to "{facts["simulator"]}".'
                )

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._guard, self._database:
                yield self._database
        except sqlite3.OperationalError as error:
            raise OSError(
                f"Cannot write to {self.path} ({error}). If the disk is full, free some space and start "
                "again: the runs stored so far are safe."
            ) from error
        except sqlite3.ProgrammingError:
            raise
        except sqlite3.DatabaseError as error:
            raise InputError(f"{self.path} is damaged, or is not a run store ({error}).") from error


def _array(blob: bytes) -> np.ndarray:
    return np.frombuffer(blob, dtype="<f8").astype(float)
