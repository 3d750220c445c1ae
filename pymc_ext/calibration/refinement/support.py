"""Where a mode's patches apply: not where the simulator fails, nor beyond a jump to a far worse fit.

The outputs beyond such a jump need not be learned. A classifier of the runs on its two sides is enough.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcksurrogate.space import Array
from pcksurrogate.surrogate import TRAINING_RADIUS, PatchFit, fit_boundary, predict_with
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Landscape, Point, depth
from pymc_ext.calibration.table import Table


def fit_support(
    landscape: Landscape, table: Table, fits: list[PatchFit], peak: Point, essential: Array
) -> PatchFit:
    """A patch that is positive where the `fits` apply. `essential` marks the good ones among the runs that worked."""
    target, options, region, worked = landscape.target, landscape.options, fits[0].patch.region, ~table.failed
    failures = fit_boundary(table.unit, worked, region)
    radius = region.radius(table.unit[worked])
    doubtful = np.flatnonzero((radius < TRAINING_RADIUS) & ~essential)
    if not (len(doubtful) and options.rule_out_jumps):
        return failures
    rows = np.flatnonzero(worked)[doubtful]
    predicted, true, top = (
        target.terms(peak.z, outputs)[1]
        for outputs in (predict_with(fits, table.unit[rows]), table.outputs[rows], peak.outputs)
    )
    matters = predicted > top - depth(len(peak.unit))
    overrated = matters & (predicted > true + options.overrated)
    if not np.any(overrated & (radius[doubtful] < 1)):
        return failures
    log_decision("%d runs rule ground out.", overrated.sum(), rule="rule_out_jumps")
    inside, outside = np.zeros((2, len(worked)), bool)
    inside[worked], inside[rows], outside[rows] = essential, matters & ~overrated, overrated
    outside |= table.failed & bool(len(failures.patch.element.points))
    fit = fit_boundary(table.unit[inside | outside], inside[inside | outside], region, may_be_random=False)
    # The check sees ground that was let in wrongly, but not ground that was ruled out wrongly.
    element = replace(fit.patch.element, offset=fit.patch.element.offset + options.lenience)
    return replace(fit, patch=replace(fit.patch, element=element))
