"""Delayed-rejection adaptive Metropolis.

`chain` is the compiled Markov chain, `adaptation` learns its proposal, and `step` wraps both as a
PyMC step method.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.samplers.dram.adaptation import probe_covariance
    from pymc_ext.samplers.dram.step import DRAM
else:
    __getattr__, __dir__ = lazy_names(__name__)
