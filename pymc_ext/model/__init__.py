"""The surrogate inside a PyMC model.

`SurrogateOp` makes it a PyTensor operation with a gradient. The `standard` model around it has the
`priors` of the `Parameters`, and the `likelihood` of the `Observations`, which are one or more `Series`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
