"""The verdict: may this posterior be trusted?

`check` compares the surrogate with fresh runs of the simulator, against the thresholds in `limits`.
`cautions` finds what is worth a warning even in a trusted result, such as a poor fit.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.calibration.verdict.cautions import (
        MISFIT,
        is_correlated,
        lag_one_correlation,
        parameter_cautions,
        predictive_cautions,
        residual_cautions,
    )
    from pymc_ext.calibration.verdict.check import Check, Trial, judge, sampler_doubts
    from pymc_ext.calibration.verdict.limits import (
        FEWEST_DRAWS,
        LEAST_CORRECTED_SHARE,
        LEAST_CORRECTED_SIZE,
        LEAST_EFFECTIVE_SHARE,
        LEAST_EFFECTIVE_SIZE,
        MOST_ERROR_SD,
        MOST_HIDDEN_MASS,
        MOST_PARETO_K,
        MOST_R_HAT,
    )
else:
    __getattr__, __dir__ = lazy_names(__name__)
