"""The compiled kernels that evaluate a fitted surrogate.

`Packed` lays all elements and patches out in flat arrays. The same kernels then serve `predict`,
the PyTensor Op and the samplers.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
