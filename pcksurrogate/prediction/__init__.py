"""The compiled kernels that evaluate a fitted surrogate.

`Packed` lays all elements and patches out in flat arrays. The same kernels then serve `predict`,
the PyTensor Op and the samplers.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pcksurrogate.prediction.evaluation import by_symbol, evaluate
    from pcksurrogate.prediction.packed import Packed, element_alone
    from pcksurrogate.prediction.patch import Patch
else:
    __getattr__, __dir__ = lazy_names(__name__)
