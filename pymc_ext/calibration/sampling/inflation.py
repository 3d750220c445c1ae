"""Count a surrogate's errors as further noise in the data, whatever the likelihood.

Particles that are drawn with such noise cover the simulator's posterior, so that no run gets a huge weight.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array

# An error counts as at most this many times the median one.
LARGEST_ERROR = 2.0
# Their covariance counts this many times. The weights are then as even as can be, if the errors are Gaussian.
MULTIPLE = 2.0


@dataclass(frozen=True, eq=False)
class Inflation:
    """It moves outputs towards the `data`, by these `shares` of the way along the (k, m) `axes` of the errors.

    The axes are in units of the noise's `scale`. Gaussian noise thus gains a multiple of the errors' covariance.
    """

    data: Array
    scale: Array
    axes: Array
    shares: Array

    @classmethod
    def by(cls, errors: Array, scale: Array, data: Array) -> Inflation:
        """From (n, m) leave-one-out errors."""
        sizes = np.linalg.norm(errors / scale, axis=1) + 1e-300
        clipped = errors / scale * np.minimum(LARGEST_ERROR * np.median(sizes) / sizes, 1)[:, None]
        _, sds, axes = np.linalg.svd(clipped / np.sqrt(len(errors)), full_matrices=False)
        shares = 1 - (1 + MULTIPLE * sds**2) ** -0.5
        return cls(data, scale, axes[shares > 1e-3], shares[shares > 1e-3])

    def __call__(self, outputs: Array) -> Array:
        return (
            outputs - (outputs - self.data) / self.scale @ self.axes.T * self.shares @ self.axes * self.scale
        )
