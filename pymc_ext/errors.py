"""The package's warning."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class CalibrationWarning(UserWarning):
    """A posterior, or the way it was sampled, gives reason for doubt."""


@contextmanager
def shown_later() -> Iterator[None]:
    """Hold back these warnings where the result, which carries them too, is about to be printed."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!observed has gaps)", CalibrationWarning)
        yield
