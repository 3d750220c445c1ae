"""A progress bar on standard error that stays quiet unless that is a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

Report = Callable[[str, float], None]


@contextmanager
def progress_bar(total: float, enabled: bool = True) -> Iterator[Report]:
    """Yield a function that takes a description and the amount done."""
    console = Console(stderr=True)
    if not (enabled and (console.is_terminal or (console.is_jupyter and _has_widgets()))):
        yield lambda _description, _done: None
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("starting", total=total)
        yield lambda description, done: bar.update(task, description=description, completed=done)


def _has_widgets() -> bool:
    from importlib.util import find_spec

    return find_spec("ipywidgets") is not None
