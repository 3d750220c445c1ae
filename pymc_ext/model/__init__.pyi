from .entries import numbered as numbered, read_forecasts as read_forecasts
from .likelihood import (
    DEGREES_OF_FREEDOM as DEGREES_OF_FREEDOM,
    add_likelihood as add_likelihood,
    error_sizes as error_sizes,
    innovations as innovations,
)
from .observations import Observations as Observations, require_distinct_names as require_distinct_names
from .op import SurrogateOp as SurrogateOp
from .parameters import Parameters as Parameters
from .priors import (
    LOGITS as LOGITS,
    ReusableModel as ReusableModel,
    as_data as as_data,
    limits_among as limits_among,
    uniform as uniform,
)
from .series import Caption as Caption, Series as Series
from .standard import (
    calibration_model as calibration_model,
    in_doubles as in_doubles,
    standard_model as standard_model,
)
