"""Built-in simulators: the Drop-Wave function and hydrogen thermal desorption.

`trapping` is the desorption solver, on the `grids`. `plate` sets it up for a specimen and its history,
and `tds` for the paper's non-dimensional one.
"""

from pcksurrogate.models import tds
from pcksurrogate.models.analytic import dropwave
from pcksurrogate.models.plate import FACES, Desorption, Plate, Programme, Stage, Trap, Values, faces_differ

__all__ = ["dropwave", "tds"]
