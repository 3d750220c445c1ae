from .base import Surrogate as Surrogate, packed_form as packed_form
from .boundary import fit_boundary as fit_boundary
from .correction import fit_difference as fit_difference, with_errors_of as with_errors_of
from .elements import fit_elements as fit_elements
from .estimator import MultiElementPCK as MultiElementPCK, check_before_running as check_before_running
from .expansion import SparsePCE as SparsePCE
from .groups import (
    GroupedFit as GroupedFit,
    GroupFitter as GroupFitter,
    dependence as dependence,
    plan_groups as plan_groups,
)
from .loading import load as load
from .local import (
    TRAINING_RADIUS as TRAINING_RADIUS,
    PatchFit as PatchFit,
    fit_patch as fit_patch,
    predict_with as predict_with,
    with_contrasts as with_contrasts,
    with_slopes as with_slopes,
)
from .patched import patched_surrogate as patched_surrogate
from .smoothing import fit_mean as fit_mean
from .validation import (
    MAX_OUTPUTS as MAX_OUTPUTS,
    MAX_PARAMETERS as MAX_PARAMETERS,
    output_scale as output_scale,
    require_few_inputs as require_few_inputs,
    require_few_outputs as require_few_outputs,
    require_few_parameters as require_few_parameters,
)
