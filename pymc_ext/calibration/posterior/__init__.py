"""The user's PyMC model, taken apart at the Op.

`anatomy` sorts its variables, `prior` and `target` compile its densities for any outputs in the Op's place, and
`landscape` gives their Gauss-Newton model in the simulator's inputs.
"""

from pymc_ext.calibration.posterior.anatomy import (
    Builder,
    build_model,
    constraints,
    function_of,
    never_negative,
    op_nodes,
    predicted_variables,
    surrogate_input,
)
from pymc_ext.calibration.posterior.coordinates import Coordinates
from pymc_ext.calibration.posterior.landscape import Landscape, Linearization, Point, Quadratic, bulk, depth
from pymc_ext.calibration.posterior.prior import Prior, model_of_any_length
from pymc_ext.calibration.posterior.target import BLOCK, Target
