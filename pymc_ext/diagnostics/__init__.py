"""Looking at a posterior that has been sampled.

This folder finds highest-density regions and separate modes, compares samplers on one model, and plots both.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.diagnostics.comparison import compare_samplers
    from pymc_ext.diagnostics.digits import estimates, plus_minus, rounded
    from pymc_ext.diagnostics.modes import mode_of_each
    from pymc_ext.diagnostics.plots import draw_marginal, plot_comparison, plot_hdr
    from pymc_ext.diagnostics.regions import hdr, marginal_distance, region, scalar_draws
else:
    __getattr__, __dir__ = lazy_names(__name__)
