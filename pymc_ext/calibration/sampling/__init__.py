"""The posterior that a surrogate implies, and the draws from it that the user receives."""

from pymc_ext.calibration.sampling.agreement import Sampled, run_smc, sample_posterior
from pymc_ext.calibration.sampling.cover import Cover, owners
from pymc_ext.calibration.sampling.draws import CHAINS, Draws, Sample
from pymc_ext.calibration.sampling.inflation import Inflation
from pymc_ext.calibration.sampling.patches import Patches
from pymc_ext.calibration.sampling.posterior import SurrogatePosterior
from pymc_ext.calibration.sampling.steps import drive, run_nutpie
from pymc_ext.calibration.sampling.umbrella import Umbrella
