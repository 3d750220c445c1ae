"""Calibrate slow simulators in PyMC, and check the posterior against the simulator."""

from contextlib import suppress
from importlib import import_module

import lazy_loader

from pcksurrogate import __version__
from pcksurrogate._support import after_import

__all__ = [
    "DRAM",
    "Calibration",
    "CalibrationWarning",
    "SimulatorOp",
    "SurrogateOp",
    "__version__",
    "calibrate",
    "calibration_model",
    "check_posterior",
    "compare",
    "compare_samplers",
    "hdr",
    "load_result",
    "plot_comparison",
    "plot_hdr",
    "sample",
    "tds",
]

_offered, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # PyMC goes first, so that the step is registered before any module of ours is half imported.
    if name in __all__:
        import_module("pymc")
    return _offered(name)


def _register_step(_pymc: object) -> None:
    # When one of our own modules is what imports PyMC, that module is not ready for the step yet.
    with suppress(ImportError):
        import_module("pymc_ext.samplers.dram.step")


# Importing the step registers it with PyMC. That waits until PyMC is loaded, because the `pck`
# command must answer --help without it.
after_import("pymc", _register_step)
