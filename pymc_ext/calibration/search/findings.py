"""What the search hands on: the modes to refine, and its evidence that none was missed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pymc_ext.calibration.search.landscape import Site


@dataclass(frozen=True)
class Evidence:
    """The figures that `Check` reports. `finished` is False if the runs gave out before the search was satisfied."""

    starts: int
    optima: tuple[dict[str, Any], ...]
    unseen_share: float
    limit: float
    finished: bool


@dataclass(frozen=True)
class Findings:
    """For each mode, its optimum and then other `sites` on its ridge."""

    sites: list[list[Site]]
    evidence: Evidence
