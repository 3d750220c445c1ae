"""Multi-element Polynomial-Chaos-Kriging surrogates for slow, non-smooth simulators."""

import lazy_loader

from pcksurrogate._support import VERSION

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

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
