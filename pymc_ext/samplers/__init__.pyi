from .compiled import (
    VectorFunction as VectorFunction,
    flatten as flatten,
    repeatable_rounding as repeatable_rounding,
)
from .hamiltonian import (
    Preconditioner as Preconditioner,
    anneal_from_normal as anneal_from_normal,
    first_step as first_step,
    run_chain as run_chain,
)
from .interpreted import InterpretedFunction as InterpretedFunction
from .mixture import Mixture as Mixture
from .smc import (
    Cloud as Cloud,
    NoMass as NoMass,
    anneal_from as anneal_from,
    effective_share as effective_share,
    resample as resample,
)
