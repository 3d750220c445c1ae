"""The final sampling of the posterior on the surrogate.

It gives the draws that the user receives, and the wider draws at which the verdict runs the
simulator.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.calibration.sampling.chains import CHAINS, SAMPLERS, Draws, Sampled, sample_posterior
    from pymc_ext.calibration.sampling.posterior import SurrogatePosterior
    from pymc_ext.calibration.sampling.umbrella import Umbrella
else:
    __getattr__, __dir__ = lazy_names(__name__)
