from .candidates import MOST_ROWS as MOST_ROWS, Candidate as Candidate, read_candidates as read_candidates
from .censoring import DEGREES_OF_FREEDOM as DEGREES_OF_FREEDOM
from .entries import (
    numbered as numbered,
    read_conditions as read_conditions,
    read_forecasts as read_forecasts,
    read_where as read_where,
)
from .likelihood import (
    add_likelihood as add_likelihood,
    error_sizes as error_sizes,
    innovations as innovations,
    pointwise as pointwise,
)
from .matched import matching_cautions as matching_cautions
from .observations import (
    OBSERVATION as OBSERVATION,
    Observations as Observations,
    require_distinct_names as require_distinct_names,
)
from .op import ExchangeableOp as ExchangeableOp, SupportOp as SupportOp, SurrogateOp as SurrogateOp
from .parameters import Parameters as Parameters, is_open as is_open
from .priors import (
    LOGITS as LOGITS,
    ReusableModel as ReusableModel,
    as_data as as_data,
    limits_among as limits_among,
    uniform as uniform,
)
from .series import TRANSFORMS as TRANSFORMS, Caption as Caption, Series as Series, Source as Source
from .sigmas import SCALES as SCALES
from .simulator_op import SimulatorOp as SimulatorOp
from .standard import (
    calibration_model as calibration_model,
    in_doubles as in_doubles,
    model_or_context as model_or_context,
    standard_model as standard_model,
)
