"""Looking at a posterior that has been sampled.

This folder finds highest-density regions and separate modes, compares samplers on one model, and plots both. It
also estimates the `information` that a further measurement would give.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
