"""Choose between fitting a mode's outputs together, and in groups that each have few inputs."""

from __future__ import annotations

import numpy as np

from pcksurrogate.element import Samples
from pcksurrogate.space import Array, Ellipsoid
from pcksurrogate.surrogate import GroupedFit, GroupFitter, PatchFit, dependence, fit_elements, plan_groups
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Landscape, Point, depth
from pymc_ext.calibration.table import Table


def fit_outputs(
    landscape: Landscape,
    table: Table,
    samples: Samples,
    region: Ellipsoid,
    peak: Point,
    essential: Array,
    earlier: list[PatchFit],
) -> list[PatchFit]:
    """The `samples` are the table's runs that worked. Any `earlier` fit to most of them has made the choice already.

    A dependence may have been missed, and groups have no breaks, so they must be accurate or beat the other fit.
    """
    options, known = landscape.options, table.has_jacobian
    plans = [plan for fit in earlier if isinstance(fit, GroupedFit) for plan in fit.plans]
    if options.output_groups and not (earlier or landscape.has_useful_coarse_model):
        marks = dependence(samples.unit, samples.outputs)
        plans = plan_groups(marks | table.jacobians[known].any(axis=0) if known.any() else marks)
    if not plans:
        return fit_elements(samples, region, essential, earlier)
    jacobians = table.jacobians[~table.failed] if known.any() else None
    fitter = GroupFitter(samples, region, peak.outputs, np.sqrt(2 * depth(len(peak.unit))), jacobians)
    if (grouped := fitter.fit(plans)) is None:
        return fit_elements(samples, region, essential)
    if not earlier and (loss := fitter.loss([grouped], grouped.rows)) > options.accurate_groups:
        together = fit_elements(samples, region, essential)
        if fitter.loss(together, grouped.rows) < loss:
            return together
    log_decision("Fitting the outputs in %d groups.", len(plans), rule="output_groups")
    return [grouped]
