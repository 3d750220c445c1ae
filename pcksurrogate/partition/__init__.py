"""The tree of cuts that divides the unit box into elements.

`tree` holds the boxes and says which runs train each. `cuts` proposes where a box might be cut, and
`splitting` keeps a cut only if it predicts held-out runs better.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pcksurrogate.partition.splitting import Splitter, fewest_points, training_rows
    from pcksurrogate.partition.tree import Box, share_out
else:
    __getattr__, __dir__ = lazy_names(__name__)
