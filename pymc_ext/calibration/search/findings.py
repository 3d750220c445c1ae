"""What the search hands on: the modes to refine, and the figures that say whether any was missed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pymc_ext.calibration.posterior import Linearization
from pymc_ext.calibration.search.optima import Optima


@dataclass(frozen=True)
class SearchSummary:
    """The figures that `Check` reports. `finished` is False if the runs gave out before the search was satisfied."""

    starts: int
    optima: tuple[dict[str, Any], ...]
    unseen_share: float
    limit: float
    finished: bool


@dataclass(frozen=True)
class Findings:
    """Each of the `modes` is its optimum, and then other points on its ridge."""

    modes: list[list[Linearization]]
    summary: SearchSummary

    @classmethod
    def of(cls, optima: Optima, finished: bool) -> Findings:
        best, modes, domain = optima.best, optima.modes(), optima.landscape.target.domain
        described = tuple(
            {
                "parameters": dict(
                    zip(domain.names, domain.from_unit(optimum.top.point.unit).tolist(), strict=True)
                ),
                "below_best": best.value - optimum.value,
                "starts": optimum.starts,
                "in_posterior": optimum in modes,
            }
            for optimum in sorted(optima.found, key=lambda optimum: -optimum.value)
        )
        starts, unseen, limit = (
            sum(o.starts for o in optima.found),
            optima.unseen_share(),
            optima.most_unseen(),
        )
        return cls(
            optima.ridges(), SearchSummary(starts, described, unseen, limit, finished and unseen <= limit)
        )
