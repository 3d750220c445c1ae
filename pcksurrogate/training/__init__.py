"""`train`: build a surrogate of a simulator over its whole box.

`driver` designs, runs and fits in rounds. `placement` puts each round's runs where the surrogate
is worst.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
