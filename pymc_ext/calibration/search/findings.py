"""What the search hands on: the modes to refine, and the figures that say whether any was missed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcksurrogate.space import Array, Symmetry
from pymc_ext.calibration.posterior import Linearization
from pymc_ext.calibration.search.optima import Optima
from pymc_ext.calibration.search.unseen import missing_mass, most_missing, unseen_share


@dataclass(frozen=True)
class SearchSummary:
    """The figures that `Check` reports. `finished` is False if the runs gave out before the search was satisfied.

    The best fit's residuals have the root mean square `misfit`, in σ. A share of their squares is `in_worst_tenth`.
    If the landscape `is_rugged_and_misfits`, no number of starts would do.
    """

    starts: int
    optima: tuple[dict[str, Any], ...]
    unseen_share: float
    missing_mass: float
    limit: float
    finished: bool
    misfit: float = 0.0
    in_worst_tenth: float = 0.0
    is_rugged_and_misfits: bool = False


@dataclass(frozen=True)
class Findings:
    """Each of the `modes` is its optimum, and then other points on its ridge.

    If the posterior has the simulator's `symmetries`, each also stands for its images, and the first is the identity.
    It `has_jumps` if a descent has met one.
    """

    modes: list[list[Linearization]]
    summary: SearchSummary
    symmetries: list[Symmetry] = field(default_factory=list)
    has_jumps: bool = False

    @classmethod
    def of(cls, optima: Optima, finished: bool) -> Findings:
        best, modes, landscape = optima.best, optima.modes(), optima.landscape
        domain, tempering = landscape.target.domain, landscape.target.tempering
        described = tuple(
            {
                "parameters": dict(
                    zip(domain.names, domain.from_unit(optimum.top.point.unit).tolist(), strict=True)
                ),
                "below_best": max(best.value - optimum.value, 0.0)
                * (tempering.temperature if tempering else 1),
                "starts": optimum.starts,
                "in_posterior": optimum in modes,
            }
            for optimum in sorted(optima.found, key=lambda optimum: (optimum is not best, -optimum.value))
        )
        starts, is_rugged = sum(optimum.starts for optimum in optima.found), optima.is_rugged_and_misfits()
        missing, limit = missing_mass(optima), most_missing(optima)
        unseen = unseen_share(
            [optimum.starts for optimum in optima.competitors() if optimum.image_of is None]
        )
        misfit = _misfit(optima.residuals())
        finished = finished and missing <= limit and not is_rugged
        summary = SearchSummary(starts, described, unseen, missing, limit, finished, *misfit, is_rugged)
        if not (
            optima.symmetries
            and all(landscape.has_symmetry(one, best.top.point) for one in optima.symmetries[1:])
        ):
            return cls(list(map(optima.ridge_of, modes)), summary, has_jumps=optima.has_jumps)
        originals = dict.fromkeys(mode.original for mode in modes)
        return cls(list(map(optima.ridge_of, originals)), summary, optima.symmetries, optima.has_jumps)


def _misfit(residuals: Array) -> tuple[float, float]:
    """Outputs that no datum is compared with have no residual."""
    squares = np.sort(residuals[residuals != 0] ** 2)[::-1]
    if not (total := squares.sum()):
        return 0.0, 0.0
    return float(np.sqrt(squares.mean())), float(squares[: len(squares) // 10].sum() / total)
