"""Progress on standard error: a bar on a terminal, and elsewhere a line now and then, or nothing."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

Report = Callable[[str, float], None]
# Seconds before the first line. Each pause is then twice the last, up to the second figure.
FIRST_LINE, LONGEST_PAUSE = 5.0, 300.0


@contextmanager
def progress_bar(total: float, enabled: bool = True, lines: bool = False) -> Iterator[Report]:
    """Yield a function that takes a description and the amount done. `lines` stand in where no bar can be drawn."""
    console = Console(stderr=True)
    if enabled and (console.is_terminal or (console.is_jupyter and _has_widgets())):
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
                print(f"[{elapsed}] {written}", file=sys.stderr, flush=True)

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
