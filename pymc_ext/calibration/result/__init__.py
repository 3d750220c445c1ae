"""What the user receives: the `result`, ArviZ's groups, the best run, the forecasts and the `candidates`.

`misfit`, `parameters` and `predictions` find what is worth a warning even in a trusted result.
"""

from pymc_ext.calibration.result.candidates import (
    SD_AFTER,
    Predicted,
    describe_place,
    describe_set,
    whole_candidates,
)
from pymc_ext.calibration.result.conclusion import ZERO_ROOT, conclude, conclude_specimens, warn_about
from pymc_ext.calibration.result.forecast import Forecast
from pymc_ext.calibration.result.inference_data import replicate
from pymc_ext.calibration.result.misfit import (
    MISFIT,
    TOO_CLOSE,
    UNEVEN_ERRORS,
    is_correlated,
    is_too_close,
    lag_one_correlation,
)
from pymc_ext.calibration.result.predictions import spread_of
from pymc_ext.calibration.result.result import Result, best_outputs, draws_by_mode, load_result
