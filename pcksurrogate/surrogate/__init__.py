"""The estimators that users fit, and their file format.

`MultiElementPCK` and `SparsePCE` share one interface, `Surrogate`. This folder also computes Sobol
indices, and fits the local patches and the failure boundary that a calibration adds.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pcksurrogate.surrogate.base import Surrogate, packed_form
    from pcksurrogate.surrogate.boundary import fit_boundary
    from pcksurrogate.surrogate.estimator import MultiElementPCK, check_before_running
    from pcksurrogate.surrogate.expansion import SparsePCE
    from pcksurrogate.surrogate.loading import load
    from pcksurrogate.surrogate.local import (
        TRAINING_RADIUS,
        PatchFit,
        across_any_break,
        fit_patch,
        patched_surrogate,
    )
    from pcksurrogate.surrogate.validation import (
        MAX_OUTPUTS,
        output_scale,
        require_few_inputs,
        require_few_outputs,
    )
else:
    __getattr__, __dir__ = lazy_names(__name__)
