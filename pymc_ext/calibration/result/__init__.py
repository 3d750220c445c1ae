"""What the user receives: the `result`, ArviZ's groups, the best run and the forecasts.

`misfit`, `parameters` and `predictions` find what is worth a warning even in a trusted result.
"""

from pymc_ext.calibration.result.conclusion import conclude, warn_about
from pymc_ext.calibration.result.forecast import Forecast
from pymc_ext.calibration.result.misfit import MISFIT, UNEVEN_ERRORS, is_correlated, lag_one_correlation
from pymc_ext.calibration.result.predictions import spread_of
from pymc_ext.calibration.result.result import Result, best_outputs, draws_by_mode, load_result
