"""Calibrate slow simulators in PyMC, and check the posterior against the simulator."""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

from pcksurrogate import __version__
from pcksurrogate._support import after_import, lazy_names

__all__ = [
    "DRAM",
    "CalibrationWarning",
    "SurrogateOp",
    "__version__",
    "calibrate",
    "calibration_model",
    "compare_samplers",
    "hdr",
    "load_result",
    "plot_comparison",
    "plot_hdr",
    "tds",
]

if TYPE_CHECKING:
    from pymc_ext import tds
    from pymc_ext.calibration import calibrate, load_result
    from pymc_ext.diagnostics import compare_samplers, hdr, plot_comparison, plot_hdr
    from pymc_ext.errors import CalibrationWarning
    from pymc_ext.model import SurrogateOp, calibration_model
    from pymc_ext.samplers.dram import DRAM
else:
    __getattr__, __dir__ = lazy_names(__name__, first="pymc")


def _register_step(_pymc: object) -> None:
    # When one of our own modules is what imports PyMC, that module is not ready for the step yet.
    with suppress(ImportError):
        import_module("pymc_ext.samplers.dram.step")


# Importing the step registers it with PyMC. That waits until PyMC is loaded, because the `pck`
# command must answer --help without it.
after_import("pymc", _register_step)
