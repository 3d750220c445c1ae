"""The verdict: may this posterior be trusted?

`check` compares the surrogate with fresh runs of the simulator, against the thresholds in `limits`.
`misfit`, `parameters` and `predictions` find what is worth a warning even in a trusted result.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.calibration.verdict.check import Check, Trial, is_noisy, judge, sampler_doubts
    from pymc_ext.calibration.verdict.limits import (
        FEWEST_DRAWS,
        LEAST_CORRECTED_SHARE,
        LEAST_CORRECTED_SIZE,
        LEAST_EFFECTIVE_SHARE,
        LEAST_EFFECTIVE_SIZE,
        MOST_ERROR_SD,
        MOST_HIDDEN_MASS,
        MOST_R_HAT,
        most_pareto_k,
    )
    from pymc_ext.calibration.verdict.misfit import (
        MISFIT,
        UNEVEN_ERRORS,
        is_correlated,
        lag_one_correlation,
        predictive_cautions,
        residual_cautions,
    )
    from pymc_ext.calibration.verdict.parameters import parameter_cautions
    from pymc_ext.calibration.verdict.predictions import prediction_cautions, spread_of
else:
    __getattr__, __dir__ = lazy_names(__name__)
