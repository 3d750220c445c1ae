import gc
import os
import subprocess
import sys
import warnings

import matplotlib
import pytest
from hypothesis import settings

from benchmarks.problems import DATA

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

PCK = [sys.executable, "-m", "pymc_ext.cli"]


def measurements(name):
    """The folder of a data set that is not ours to distribute."""
    if not (DATA / name).is_dir():
        pytest.skip(
            f"the measurements {name!r} are not part of this repository; set PCK_DATA to their folder"
        )
    return DATA / name


def run_pck(*arguments, cwd=None, **options):
    return subprocess.run([*PCK, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, **options)


@pytest.fixture
def pck_main(monkeypatch, capsys):
    """Run the command in this process, which is quicker, and return its status and all that it printed."""
    from pymc_ext.cli import commands

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["pck", *map(str, arguments)])
        monkeypatch.setattr(commands.signal, "signal", lambda *_: None)
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            warnings.simplefilter("default")
            commands.main()
        return stop.value.code or 0, "".join(capsys.readouterr())

    return run


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    """No test waits for the outages that it stages."""
    for module in ("dispatch", "server"):
        monkeypatch.setattr(f"pcksurrogate.simulators.{module}.PAUSES", (0.01, 0.01, 0.01))


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


# Test processes run side by side, and idle BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compilers leave millions of objects, which the garbage collector would otherwise search again and again.
gc.set_threshold(100_000, 20, 20)
