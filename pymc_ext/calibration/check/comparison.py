"""The surrogate's log-likelihood beside the simulator's, at the same points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.sampling import SurrogatePosterior


@dataclass(frozen=True)
class Comparison:
    """(n, size) z with their inputs x, the log-likelihoods by `surrogate` and by `simulator`, and the latter's outputs.

    A failed run has NaN.
    """

    z: Array
    x: Array
    surrogate: Array
    simulator: Array
    outputs: Array

    @classmethod
    def of(cls, posterior: SurrogatePosterior, z: Array, x: Array, outputs: Array) -> Comparison:
        simulator = np.where(np.isnan(outputs).any(axis=1), np.nan, posterior.target.terms(z, outputs)[1])
        return cls(z, x, posterior.terms(z)[1], simulator, outputs)

    @property
    def worked(self) -> Array:
        return ~np.isnan(self.simulator)

    @property
    def errors(self) -> Array:
        """The log importance weights of the runs that worked."""
        return np.maximum(self.simulator[self.worked], -1e100) - self.surrogate[self.worked]

    @property
    def importance_weights(self) -> Array:
        """The largest is 1."""
        return np.exp(self.errors - self.errors.max(initial=-np.inf))

    def failure_shift(self) -> float:
        """How far, in sds, leaving out the failed draws moves a mean. Random crashes move none."""
        if self.worked.all() or not self.worked.any():
            return 0.0
        return float(np.max(np.abs(self.z[self.worked].mean(0) - self.z.mean(0)) / (self.z.std(0) + 1e-300)))
