"""One Polynomial-Chaos-Kriging model, which knows nothing of its neighbours.

Least-angle regression picks a sparse Legendre trend, Kriging interpolates what the trend leaves,
and a search by maximum likelihood sets the length scales. `fit_element` does all three.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
