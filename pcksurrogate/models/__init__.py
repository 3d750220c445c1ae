"""Built-in simulators: the Drop-Wave function and hydrogen thermal desorption.

`oriani` is the desorption solver. `tds` calls it with the paper's non-dimensional numbers, and
`Plate` with a real specimen's.
"""

from pcksurrogate.models import tds
from pcksurrogate.models.analytic import dropwave
from pcksurrogate.models.plate import Plate

__all__ = ["dropwave", "tds"]
