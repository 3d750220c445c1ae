"""Patches that have a cheap model's shape, and the simulator's values.

The difference between the two is Kriged from the simulator's few runs, as in the autoregressive model of Kennedy and
O'Hagan (2000). The cheap model's many runs, corrected by it, then train the patches.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcksurrogate.element import Samples
from pcksurrogate.space import Array, Ellipsoid
from pcksurrogate.surrogate.local import PatchFit, fit_patch

# The difference must be predicted with at most this share of the error that the outputs themselves are.
GAIN = 0.8


def fit_difference(
    samples: Samples, cheap: Array, region: Ellipsoid, plain: list[PatchFit]
) -> PatchFit | None:
    """The outputs less the (n, m) `cheap` ones, which may be NaN; None unless that beats the `plain` fits."""
    if len(rows := np.flatnonzero(~np.isnan(cheap).any(axis=1))) < 3:
        return None
    own = samples.take(rows)
    fit = fit_patch(replace(own, outputs=own.outputs - cheap[rows]), region)
    fit = replace(fit, rows=rows[fit.rows])
    return fit if _typical_error(samples, [fit]) <= GAIN * _typical_error(samples, plain) else None


def with_errors_of(difference: PatchFit, samples: Samples, fit: PatchFit) -> PatchFit:
    """A fit to corrected runs is off by as much as the `difference` is, beside its own error."""
    weights, element = samples.row_weights[difference.rows] ** 2, fit.patch.element
    floor = element.floor + np.average(difference.errors**2, 0, weights)
    return replace(
        difference, patch=replace(fit.patch, element=replace(element, floor=floor)), metric=fit.metric
    )


def _typical_error(samples: Samples, fits: list[PatchFit]) -> float:
    rows, errors = np.concatenate([fit.rows for fit in fits]), np.vstack([fit.errors for fit in fits])
    return float(
        np.average(np.linalg.norm(errors / samples.output_scale, axis=1), 0, samples.row_weights[rows] ** 2)
    )
