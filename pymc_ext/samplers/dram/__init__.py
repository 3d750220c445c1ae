"""Delayed-rejection adaptive Metropolis.

`chain` is the compiled Markov chain, `adaptation` learns its proposal, and `step` wraps both as a
PyMC step method. `regional` gives it a proposal for each region of a curved or many-peaked target.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
