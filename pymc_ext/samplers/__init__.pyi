from .compiled import (
    VectorFunction as VectorFunction,
    flatten as flatten,
    repeatable_rounding as repeatable_rounding,
)
from .mixture import Mixture as Mixture
from .smc import (
    Cloud as Cloud,
    NoMass as NoMass,
    anneal_from as anneal_from,
    effective_share as effective_share,
    resample as resample,
)
