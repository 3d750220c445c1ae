from . import limits as limits
from .driver import calibrate as calibrate
from .interface import Calibration as Calibration, open_job as open_job
from .job import Job as Job
from .question import Question as Question
from .result import (
    Forecast as Forecast,
    Result as Result,
    best_outputs as best_outputs,
    draws_by_mode as draws_by_mode,
    load_result as load_result,
)
from .status import Status as Status
