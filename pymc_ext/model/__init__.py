"""The surrogate inside a PyMC model.

`SurrogateOp` makes it a PyTensor operation with a gradient. `calibration_model` builds the standard
model around it, with uniform priors and normal errors on checked `Observations`.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.model.observations import Observations
    from pymc_ext.model.op import SurrogateOp
    from pymc_ext.model.standard import (
        ReusableModel,
        as_data,
        calibration_model,
        in_doubles,
        limits_among,
        log_uniform,
        standard_model,
    )
else:
    __getattr__, __dir__ = lazy_names(__name__)
