"""The user's PyMC model, taken apart at the Op.

`anatomy` sorts its variables, `prior` and `target` compile its densities for any outputs in the Op's place, and
`landscape` gives their Gauss-Newton model in the simulator's inputs. Where it calls the Op at several `rows`, `density`
compiles it with its gradient, in the coordinates of `centring` and `skew`. `own_model` puts a surrogate in the place
of a `SimulatorOp`, and `extent` finds a box for inputs without bounds.
"""

from pymc_ext.calibration.posterior.anatomy import (
    Builder,
    build_model,
    constraints,
    function_of,
    never_negative,
    op_nodes,
    predicted_variables,
    replaced,
)
from pymc_ext.calibration.posterior.centring import Centring
from pymc_ext.calibration.posterior.coordinates import Coordinates
from pymc_ext.calibration.posterior.density import Density, Geometry
from pymc_ext.calibration.posterior.extent import parameters_from_prior, prior_draws
from pymc_ext.calibration.posterior.landscape import Landscape, Linearization, Point, Quadratic, bulk, depth
from pymc_ext.calibration.posterior.own_model import OwnModel
from pymc_ext.calibration.posterior.prior import Prior, model_of_any_length
from pymc_ext.calibration.posterior.skew import Skew
from pymc_ext.calibration.posterior.target import BLOCK, Target, Tempering
