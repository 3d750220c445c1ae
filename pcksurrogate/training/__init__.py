"""`train`: build a surrogate of a simulator over its whole box.

`driver` designs, runs and fits in rounds. `placement` puts each round's runs where the surrogate
is worst.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pcksurrogate.training.driver import train
else:
    __getattr__, __dir__ = lazy_names(__name__)
