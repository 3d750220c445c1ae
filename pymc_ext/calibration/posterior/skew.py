"""A change of each variable that takes out its skew.

A specimen that has not yielded bounds its strength sharply from below, and hardly at all from above. No one step suits
both sides of such a marginal. Here w = knee + width * g(t), where g(t) = t + a (√(1 + t²) − 1) has the slopes 1 − a and
1 + a on its two sides, and t is the new variable.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from pcksurrogate.space import Array

# The values of a that are tried, of either sign. The knee is tried at these shares of the draws from the steep side,
# and its width at these shares of their sd.
ASYMMETRIES, KNEES, WIDTHS = (0.4, 0.7, 0.85), (0.1, 0.25, 0.5), (0.15, 0.5)
# A change must make the draws likelier under a Gaussian by this many nats each, since few are independent.
LEAST_GAIN = 0.04


@dataclass(frozen=True)
class Skew:
    """Each field has a value for every variable. They may be graphs, for `forward`."""

    knee: Any
    width: Any
    asymmetry: Any

    @classmethod
    def none(cls, size: int) -> Skew:
        return cls(np.zeros(size), np.ones(size), np.zeros(size))

    @classmethod
    def fit(cls, w: Array) -> Skew:
        """The one under which these (n, size) draws are most nearly normal."""
        sds = w.std(axis=0) + 1e-300
        best, height = np.array([0 * sds, 1 + 0 * sds, 0 * sds]), LEAST_GAIN - np.log(sds)
        for sign, asymmetry, share, width in product((1, -1), ASYMMETRIES, KNEES, WIDTHS):
            knee = np.quantile(w, share if sign > 0 else 1 - share, axis=0)
            fields = np.array([knee, width * sds, np.full(len(sds), sign * asymmetry)])
            t = cls(*fields).inverse(w)
            own = -np.log(t.std(axis=0) + 1e-300) - np.log(cls(*fields).forward(t)[1]).mean(axis=0)
            best, height = np.where(own > height, fields, best), np.fmax(own, height)
        return cls(*best)

    def forward(self, t: Any) -> tuple[Any, Any]:
        """w, and its slope."""
        root = (1 + t**2) ** 0.5
        w = self.knee + self.width * (t + self.asymmetry * (root - 1))
        return w, self.width * (1 + self.asymmetry * t / root)

    def inverse(self, w: Array) -> Array:
        shifted, rest = (w - self.knee) / self.width + self.asymmetry, 1 - self.asymmetry**2
        return (shifted - self.asymmetry * np.sqrt(shifted**2 + rest)) / rest
