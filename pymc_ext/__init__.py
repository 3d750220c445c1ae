"""Calibrate slow simulators in PyMC, and check the posterior against the simulator."""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

from pcksurrogate import __version__
from pcksurrogate._lazy import after_import, lazy_names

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
    from pymc_ext.calibration.driver import calibrate
    from pymc_ext.calibration.result import load_result
    from pymc_ext.diagnostics.comparison import compare_samplers
    from pymc_ext.diagnostics.plots import plot_comparison, plot_hdr
    from pymc_ext.diagnostics.regions import hdr
    from pymc_ext.dram.step import DRAM
    from pymc_ext.errors import CalibrationWarning
    from pymc_ext.model import calibration_model
    from pymc_ext.op import SurrogateOp

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "DRAM": "dram.step",
        "CalibrationWarning": "errors",
        "SurrogateOp": "op",
        "calibrate": "calibration.driver",
        "calibration_model": "model",
        "compare_samplers": "diagnostics.comparison",
        "hdr": "diagnostics.regions",
        "load_result": "calibration.result",
        "plot_comparison": "diagnostics.plots",
        "plot_hdr": "diagnostics.plots",
        "tds": "tds",
    },
    first="pymc",
)


def _register_step(_pymc: object) -> None:
    # When one of our own modules is what imports PyMC, that module is not ready for the step yet.
    with suppress(ImportError):
        import_module("pymc_ext.dram.step")


# Importing the step registers it with PyMC. That waits until PyMC is loaded, because the `pck`
# command must answer --help without it.
after_import("pymc", _register_step)
