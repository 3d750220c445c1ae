"""Multi-element Polynomial-Chaos-Kriging surrogates for slow, non-smooth simulators."""

from typing import TYPE_CHECKING

from pcksurrogate._lazy import lazy_names

__version__ = "0.1.0"

__all__ = [
    "Command",
    "MultiElementPCK",
    "SimulatorError",
    "SparsePCE",
    "SurrogateWarning",
    "UMBridge",
    "load",
    "metrics",
    "mipt",
    "plots",
    "train",
]

if TYPE_CHECKING:
    from pcksurrogate import metrics, plots
    from pcksurrogate.design import mipt
    from pcksurrogate.errors import SimulatorError, SurrogateWarning
    from pcksurrogate.estimator import MultiElementPCK
    from pcksurrogate.expansion import SparsePCE
    from pcksurrogate.simulators.command import Command
    from pcksurrogate.simulators.server import UMBridge
    from pcksurrogate.storage import load
    from pcksurrogate.training import train

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "Command": "simulators.command",
        "MultiElementPCK": "estimator",
        "SimulatorError": "errors",
        "SparsePCE": "expansion",
        "SurrogateWarning": "errors",
        "UMBridge": "simulators.server",
        "load": "storage",
        "metrics": "metrics",
        "mipt": "design",
        "models": "models",
        "plots": "plots",
        "train": "training",
    },
)
