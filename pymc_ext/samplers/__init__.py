"""Ways to draw from a density, none of which knows about simulators.

`dram` is the paper's sampler, as a PyMC step method. `smc` anneals a cloud of particles, `mixture`
fits proposals to one, and `compiled` turns a model's density into a function of one vector.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.samplers.compiled import VectorFunction, flatten, repeatable_rounding
    from pymc_ext.samplers.mixture import Mixture
    from pymc_ext.samplers.smc import Cloud, NoMass, anneal_from, effective_share, resample
else:
    __getattr__, __dir__ = lazy_names(__name__)
