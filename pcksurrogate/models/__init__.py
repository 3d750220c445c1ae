"""Built-in simulators: the Drop-Wave function and hydrogen thermal desorption."""

from pcksurrogate.models import tds
from pcksurrogate.models.analytic import dropwave

__all__ = ["dropwave", "tds"]
