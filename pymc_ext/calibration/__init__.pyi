from . import limits as limits
from .checking import check_posterior as check_posterior
from .coarse import Coarse as Coarse
from .driver import calibrate as calibrate
from .interface import Calibration as Calibration, open_job as open_job
from .job import Job as Job
from .pymc_model import sample as sample
from .question import Question as Question
from .ranking import compare as compare
from .result import (
    Forecast as Forecast,
    Result as Result,
    best_outputs as best_outputs,
    draws_by_mode as draws_by_mode,
    is_too_close as is_too_close,
    load_result as load_result,
    replicate as replicate,
)
from .status import Status as Status
