"""Ways to draw from a density, none of which knows about simulators.

`dram` is the paper's sampler, as a PyMC step method. `smc` anneals a cloud of particles, `mixture`
fits proposals to one, and `hamiltonian` serves densities of many variables. `compiled` and `interpreted` turn a
model's density into a function of a vector.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
