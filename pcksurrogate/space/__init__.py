"""The space of the parameters.

A `Domain` holds names, bounds and scales, and maps the user's units to the unit box in which all
fitting is done. `mipt` spreads points over that box, and an `Ellipsoid` marks a region of it.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pcksurrogate.space.design import farthest_points, mipt
    from pcksurrogate.space.domain import Array, Bounds, Domain, require_finite
    from pcksurrogate.space.ellipsoid import Ellipsoid
else:
    __getattr__, __dir__ = lazy_names(__name__)
