"""The surrogate inside a PyMC model.

`SurrogateOp` makes it a PyTensor operation with a gradient. The `standard` model around it has the
`priors` of the `Parameters`, and the `likelihood` of the `Observations`, which are one or more `Series`.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.model.entries import numbered, read_forecasts
    from pymc_ext.model.likelihood import DEGREES_OF_FREEDOM, add_likelihood, error_sizes, innovations
    from pymc_ext.model.observations import Observations, require_distinct_names
    from pymc_ext.model.op import SurrogateOp
    from pymc_ext.model.parameters import Parameters
    from pymc_ext.model.priors import ReusableModel, as_data, limits_among, uniform
    from pymc_ext.model.series import Caption, Series
    from pymc_ext.model.standard import calibration_model, in_doubles, standard_model
else:
    __getattr__, __dir__ = lazy_names(__name__)
