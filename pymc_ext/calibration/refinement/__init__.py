"""The refinement: learn the simulator around each mode.

Each round fits a local surrogate to the runs near a mode, samples it, and runs the simulator where
the surrogate's error matters most to the posterior.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.calibration.refinement.rounds import Doubt, Refinement
else:
    __getattr__, __dir__ = lazy_names(__name__)
