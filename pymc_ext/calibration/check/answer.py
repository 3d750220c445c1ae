"""A posterior that has been sampled, and compared with the simulator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.check.comparison import Comparison
from pymc_ext.calibration.check.verdict import Verdict, judge
from pymc_ext.calibration.sampling import CHAINS, Patches, Sampled
from pymc_ext.calibration.search import SearchSummary
from pymc_ext.samplers import resample


@dataclass(eq=False)
class Answer:
    """The draws that were `sampled` on these `patches`, and their inputs `x`. The rest is as for `judge`.

    If the draws were corrected, `resampled` has (chain, draw) rows of the comparison's runs that worked.
    """

    patches: Patches
    sampled: Sampled
    x: Array
    hidden_mass: float
    open_ridges: int
    corrected: bool
    comparison: Comparison
    noise: Array | None = None
    resampled: Array | None = None

    @property
    def final_inputs(self) -> Array:
        """The simulator's inputs at the draws that the user receives."""
        return (
            self.x
            if self.resampled is None
            else self.comparison.x[self.comparison.worked][self.resampled.ravel()]
        )

    def correct(self, rng: np.random.Generator) -> None:
        """Resample the runs by their importance weights. Copies stay side by side, so that ArviZ sees them."""
        weights = self.comparison.importance_weights
        if self.corrected and len(weights) >= 4 * CHAINS:
            self.resampled = resample(weights, len(weights) // CHAINS * CHAINS, rng).reshape(CHAINS, -1)

    def verdict(self, search: SearchSummary, ended: bool = True) -> Verdict:
        return judge(
            self.comparison,
            self.sampled,
            search,
            self.hidden_mass,
            self.open_ridges,
            self.corrected,
            self.noise,
            ended,
        )
