"""Multi-element Polynomial-Chaos-Kriging surrogates for slow, non-smooth simulators."""

from typing import TYPE_CHECKING

from pcksurrogate._support import VERSION, lazy_names

__version__ = VERSION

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
    from pcksurrogate import metrics, models, plots
    from pcksurrogate.errors import SimulatorError, SurrogateWarning
    from pcksurrogate.simulators import Command, UMBridge
    from pcksurrogate.space import mipt
    from pcksurrogate.surrogate import MultiElementPCK, SparsePCE, load
    from pcksurrogate.training import train
else:
    __getattr__, __dir__ = lazy_names(__name__)
