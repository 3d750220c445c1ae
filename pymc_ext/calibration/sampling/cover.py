"""What the refinement tells the samplers: where the modes lie, and which are too small to be drawn often."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array, Ellipsoid
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.sampling.posterior import SurrogatePosterior
from pymc_ext.samplers import Mixture


@dataclass(frozen=True)
class Cover:
    """A `mixture` in the sampling coordinates that covers the posterior, and each mode's region.

    A mode is drawn more often than its mass warrants by its factor in `lifts`, and its draws weigh that much less.
    A mode with a thousandth of the mass can hold most of a variance, which a few draws would not give.
    """

    mixture: Mixture
    regions: list[Ellipsoid]
    lifts: Array

    @classmethod
    def of(cls, mixtures: list[Mixture], regions: list[Ellipsoid], masses: Array, options: Options) -> Cover:
        least = min(options.least_mode_share, options.most_lifted_share / len(masses))
        lifts = np.clip(least / (masses + 1e-300), 1, options.most_lift)
        return cls(Mixture.joined(mixtures, masses + least), regions, lifts)

    def modes_of(self, posterior: SurrogatePosterior, points: Array) -> Array:
        """The number of the mode that each point belongs to."""
        modes, inside = np.zeros(len(points), int), posterior.coordinates.inside(points)
        if len(self.regions) > 1 and inside.any():
            modes[inside] = owners(
                self.regions, posterior.target.unit(posterior.coordinates.to_z(points[inside]))
            )[0]
        return modes


def owners(regions: list[Ellipsoid], unit: Array) -> tuple[Array, Array]:
    """For each point, the region that it is deepest in, and its radius there."""
    radii = np.array([region.radius(unit) for region in regions])
    return radii.argmin(axis=0), radii.min(axis=0)
