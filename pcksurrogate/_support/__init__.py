"""Helpers that know nothing of surrogates.

They write files atomically, stamp them with a format version, count cores, limit threads, cache
compiled code, show progress, and act when another package is imported.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
