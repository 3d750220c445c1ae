"""The estimators that users fit, and their file format.

`MultiElementPCK` and `SparsePCE` share one interface, `Surrogate`. This folder also computes Sobol
indices, and fits the local patches and the failure boundary that a calibration adds.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
