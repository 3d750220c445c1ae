"""Progress on standard error: a bar on a terminal, and elsewhere a line now and then, or nothing."""

import sys
import tempfile
import textwrap
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import timedelta
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

Report = Callable[[str, float], None]
# Seconds before the first line. Each pause is then twice the last, up to the second figure.
FIRST_LINE, LONGEST_PAUSE = 5.0, 300.0
# Seconds between two looks at the progress of other processes.
POLL = 0.5

_file: ContextVar[Path | None] = ContextVar("progress_file", default=None)


@contextmanager
def progress_bar(total: float | None, enabled: bool = True, lines: bool = False) -> Iterator[Report]:
    """Yield a function that takes a description and the amount done. `lines` stand in where no bar can be drawn."""
    console = Console(stderr=True)
    if enabled and (path := _file.get()) is not None:
        yield partial(_write_to, path)
    elif enabled and (console.is_terminal or (console.is_jupyter and _has_widgets())):
        text = TextColumn("{task.description}", markup=False, table_column=Column(ratio=1))
        with Progress(
            BarColumn(12), TimeElapsedColumn(), text, console=console, transient=True, expand=True
        ) as bar:
            task = bar.add_task("starting", total=total)
            yield lambda description, done: bar.update(task, description=description, completed=done)
    elif enabled and lines:
        with _lines() as report:
            yield report
    else:
        yield lambda _description, _done: None


@contextmanager
def joint_progress(titles: Sequence[str]) -> Iterator[list[Path]]:
    """Show the progress of several processes, a line for each. Yield the files that they are `reporting_to`."""
    ended = threading.Event()

    def gather() -> None:
        is_last = False
        while not is_last:
            is_last = ended.wait(POLL)
            begun = {title: path for title, path in zip(titles, paths, strict=True) if path.exists()}
            if lines := [f"{title}: {path.read_text('utf-8')}" for title, path in begun.items()]:
                report("\n".join(lines), 0)

    with tempfile.TemporaryDirectory() as folder, progress_bar(None, lines=True) as report:
        paths = [Path(folder, str(number)) for number in range(len(titles))]
        reader = threading.Thread(target=gather, daemon=True)
        reader.start()
        try:
            yield paths
        finally:
            ended.set()
            reader.join()


@contextmanager
def reporting_to(path: Path) -> Iterator[None]:
    """Within it, progress goes to this file of a `joint_progress`, in place of standard error."""
    token = _file.set(path)
    try:
        yield
    finally:
        _file.reset(token)


def _write_to(path: Path, description: str, _done: float) -> None:
    # Progress is not worth a job, whether the disk is full or the reader holds the file.
    with suppress(OSError):
        path.with_suffix(".new").write_text(description, "utf-8")
        path.with_suffix(".new").replace(path)


@contextmanager
def _lines() -> Iterator[Report]:
    """A thread writes them, since one run may take longer than a pause. It never repeats itself.

    If it has written any, it also writes the last description.
    """
    latest, ended, start = "starting", threading.Event(), time.monotonic()

    def report(description: str, _done: float) -> None:
        nonlocal latest
        latest = description

    def write() -> None:
        pause, written, is_last = FIRST_LINE, "", False
        while not is_last:
            is_last = ended.wait(pause)
            if latest != written and (written or not is_last):
                written, pause = latest, min(2 * pause, LONGEST_PAUSE)
                elapsed = timedelta(seconds=round(time.monotonic() - start))
                print(textwrap.indent(written, f"[{elapsed}] "), file=sys.stderr, flush=True)

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield report
    finally:
        ended.set()
        writer.join()


def _has_widgets() -> bool:
    from importlib.util import find_spec

    return find_spec("ipywidgets") is not None
