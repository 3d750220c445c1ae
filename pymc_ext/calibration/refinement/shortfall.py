"""What fresh runs show about the mass that the surrogate's posterior lacks.

A check cannot show that, since it runs only where the surrogate has put draws. Where the surrogate overrates the
posterior, the check's weights take the excess away, so that does no harm in itself. But beside a thin valley it may
mean that the surrogate has put the valley in the wrong place, and the weights would then take away real mass.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.check import Comparison
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.sampling import SurrogatePosterior

# The step of finite differences on the surrogate, in the unit cube.
DIFFERENCE = 1e-7


@dataclass(eq=False)
class Shortfall:
    """The evidence of the last rounds.

    Each of their runs among the particles has a row of `stakes`, which are its particle's shares of the mass and of
    each variance, and an entry in `lacking`, which is the multiple of those that a check would miss. `on_ridges` marks
    the runs on open ridges that did find the posterior high there.
    """

    stakes: list[Array] = field(default_factory=list)
    lacking: list[Array] = field(default_factory=list)
    on_ridges: Array = field(default_factory=lambda: np.empty(0, bool))

    def add_round(self, stakes: Array, lacking: Array, on_ridges: Array, options: Options) -> None:
        self.stakes = [*self.stakes, stakes][-options.scaling_rounds :]
        self.lacking = [*self.lacking, lacking][-options.scaling_rounds :]
        self.on_ridges = np.append(self.on_ridges, on_ridges)[-max(len(on_ridges), options.ridge_tests) :]

    def share(self, options: Options) -> float:
        """The share of the mass or of any variance that is lacking; 1 while too few runs have tested that."""
        if sum(map(len, self.lacking)) < options.fewest_for_shortfall:
            return 1.0
        stakes = np.vstack(self.stakes) + 1e-300
        return float(np.max(np.concatenate(self.lacking) @ stakes / stakes.sum(axis=0)))

    def refutes_ridges(self, options: Options) -> bool:
        return len(self.on_ridges) >= options.ridge_tests and not self.on_ridges.any()


def log_ratios(
    comparison: Comparison, posterior: SurrogatePosterior, scale: Array, options: Options
) -> tuple[Array, Array]:
    """For each run, the log of the simulator's likelihood over the surrogate's, and whether the run is beside a valley.

    It is if it fits far worse than predicted, and a step along the surrogate's slopes would mend that.
    """
    with np.errstate(invalid="ignore"):
        logs = np.nan_to_num(comparison.simulator - comparison.surrogate, nan=-np.inf, posinf=0.0)
    domain, beside = posterior.target.domain, np.zeros(len(logs), bool)
    for row in np.flatnonzero(comparison.worked & (logs < -options.overrated)):
        unit = domain.to_unit(comparison.x[[row]])
        steps = np.diag(np.copysign(DIFFERENCE, 0.5 - unit[0]))
        outputs = posterior.predict(domain.from_unit(np.vstack([unit, unit + steps]))) / scale
        slopes = np.vstack(
            [(outputs[1:] - outputs[0]).T / DIFFERENCE, np.eye(len(steps)) / options.valley_step]
        )
        miss = np.append(comparison.outputs[row] / scale - outputs[0], np.zeros(len(steps)))
        left = miss - slopes @ np.linalg.lstsq(slopes, miss)[0]
        beside[row] = left @ left < min(2 * options.overrated, options.valley_share * miss @ miss)
    return logs, beside
