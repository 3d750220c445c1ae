"""The simulator and its surrogate inside a PyMC model.

`SimulatorOp` and `SurrogateOp` make them PyTensor operations. The `standard` model around the latter has the
`priors` of the `Parameters`, and the `likelihood` of the `Observations`, which are one or more `Series`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
