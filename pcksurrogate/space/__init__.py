"""The space of the parameters.

A `Domain` holds names, bounds and scales, and maps the user's units to the unit box in which all
fitting is done. `mipt` spreads points over that box, and an `Ellipsoid` marks a region of it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
