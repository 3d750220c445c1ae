"""The tree of cuts that divides the unit box into elements.

`tree` holds the boxes and says which runs train each. `cuts` proposes where a box might be cut along an
axis. `sides` finds a break in any direction, starting from a smooth `region` or from its rough `course`,
and `separation` lays a `surface` through it. `splitting` keeps a cut only if it predicts held-out
runs better.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pcksurrogate.partition.sides import find_break
    from pcksurrogate.partition.splitting import SURFACE_GAIN, Splitter, fewest_points, training_rows
    from pcksurrogate.partition.surface import Surface
    from pcksurrogate.partition.tree import SLANTED, Box, share_out
else:
    __getattr__, __dir__ = lazy_names(__name__)
