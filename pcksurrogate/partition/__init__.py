"""The tree of cuts that divides the unit box into elements.

`tree` holds the boxes and says which runs train each. `cuts` proposes where a box might be cut along an
axis. `sides` finds a break in any direction, starting from a smooth `region` or from its rough `course`,
and `separation` lays a `surface` through it. `splitting` keeps a cut only if it predicts held-out
runs better.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
