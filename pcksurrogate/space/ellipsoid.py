"""An ellipsoid in the unit cube."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space.domain import Array
from pcksurrogate.space.symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The points of the unit cube at which ``(unit - centre) @ whitener`` is at most 1 long."""

    centre: Array  # (d,)
    whitener: Array  # (d, d)

    @classmethod
    def around(cls, centre: Array, covariance: Array, sds: float) -> Ellipsoid:
        """The points within `sds` standard deviations of `centre`. Its axes are the principal ones."""
        sizes, axes = np.linalg.eigh(covariance)
        return cls(centre, axes / (sds * np.sqrt(np.maximum(sizes, 1e-15 * sizes[-1]))))

    def radius(self, unit: Array) -> Array:
        """For (n, d) points: 0 at the centre, and 1 on the surface."""
        return np.linalg.norm((unit - self.centre) @ self.whitener, axis=1)

    def image(self, symmetry: Symmetry) -> Ellipsoid:
        return Ellipsoid(symmetry(self.centre), symmetry.matrix.T @ self.whitener)

    def projection(self, inputs: Array) -> Ellipsoid:
        """Its shadow on these inputs."""
        root = np.linalg.inv(self.whitener)[:, inputs]
        return Ellipsoid.around(self.centre[inputs], root.T @ root, 1.0)

    @property
    def half_widths(self) -> Array:
        """How far it reaches from its centre along each input."""
        return np.linalg.norm(np.linalg.inv(self.whitener), axis=0)
