"""Give a mode's patches the shape of the coarse model."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pcksurrogate.element import Samples
from pcksurrogate.space import Array, Ellipsoid, farthest_points
from pcksurrogate.surrogate import (
    TRAINING_RADIUS,
    PatchFit,
    fit_difference,
    fit_elements,
    fit_patch,
    with_errors_of,
)
from pymc_ext.calibration.coarse import CoarseModel
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Landscape
from pymc_ext.samplers import Mixture

# So many candidates are drawn for each new run of the coarse model.
CANDIDATES = 4


class _Mode(Protocol):
    landscape: Landscape
    region: Ellipsoid
    fits: list[PatchFit]
    coarse_points: Array

    @property
    def mixture(self) -> Mixture: ...

    def samples_of(self, unit: Array, outputs: Array) -> tuple[Samples, Array]: ...


def shaped_fits(mode: _Mode, coarse: CoarseModel, samples: Samples) -> list[PatchFit] | None:
    """None if the coarse model does not help in this mode."""
    domain, region = mode.landscape.target.domain, mode.region
    is_near, cheap = region.radius(samples.unit) < TRAINING_RADIUS, np.full_like(samples.outputs, np.nan)
    cheap[is_near] = coarse.outputs(domain.from_unit(samples.unit[is_near]))
    if (difference := fit_difference(samples, cheap, region, mode.fits)) is None:
        return None
    log_decision("The coarse model shapes a mode.")
    mode.coarse_points = np.vstack(
        [mode.coarse_points.reshape(-1, domain.dimension), _new_points(mode, samples)]
    )
    # Even the simulator's own runs are replaced, since a gap between the two kinds would pass for roughness.
    unit = np.vstack([samples.unit[is_near], mode.coarse_points])
    outputs = np.vstack(
        [cheap[is_near], coarse.outputs(domain.from_unit(mode.coarse_points))]
    ) + difference.predict(unit)
    worked = ~np.isnan(outputs).any(axis=1)
    corrected, essential = mode.samples_of(unit[worked], outputs[worked])
    fits = (
        fit_elements(corrected, region, essential) if len(mode.fits) > 1 else [fit_patch(corrected, region)]
    )
    return [with_errors_of(difference, samples, fit) for fit in fits]


def _new_points(mode: _Mode, samples: Samples) -> Array:
    """Draws of the mixture that covers the mode, which lie far from the earlier ones."""
    landscape, known, whitener = mode.landscape, mode.coarse_points, mode.region.whitener
    options, coordinates, dimension = landscape.options, landscape.coordinates, len(whitener)
    count = min(options.coarse_round * (dimension + 2), max(options.most_coarse_rows - len(known), 0))
    points = mode.mixture.draw(CANDIDATES * count + 1, np.random.default_rng(len(samples.unit)))
    z = coordinates.to_z(points[coordinates.inside(points)])
    unit = landscape.target.unit(z[landscape.target.log_prior(z) > -np.inf])
    unit = unit[mode.region.radius(unit) < 1]
    others = np.vstack([samples.unit, known.reshape(-1, dimension)])
    return unit[farthest_points(unit @ whitener, others @ whitener, min(count, len(unit)))]
