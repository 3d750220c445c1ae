"""All the modes that chains have found: which are the same, which may hold mass, and which need runs."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pymc_ext.calibration.context import Context
from pymc_ext.calibration.limits import MOST_MISSING_MASS
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.search import SearchSummary
from pymc_ext.calibration.specimens.chains import mass_noise
from pymc_ext.calibration.specimens.modes import Mode
from pymc_ext.samplers import NoMass

# A mode's median inputs, its log mass, and its starts.
Record = tuple[dict[str, float], float, int]


@dataclass(eq=False)
class Ranking:
    """The `modes` may hold mass, the best first, and the `dropped` ones surely do not.

    They are the ends of so many `surveys`.
    """

    context: Context
    modes: list[Mode] = field(default_factory=list)
    dropped: list[Record] = field(default_factory=list)
    surveys: int = 0

    @property
    def missing_mass(self) -> float:
        """The share that modes with basins like the best one's could hold, and yet have been missed."""
        return float(min(1 / np.expm1(min(self.modes[0].starts, 100)), 1.0))

    @property
    def is_surveyed(self) -> bool:
        """The first survey never suffices, since its surrogate has seen nothing of the posterior."""
        return self.surveys > 1 and self.missing_mass <= MOST_MISSING_MASS

    def add(self, found: list[Mode], rng: np.random.Generator) -> None:
        """Take in a survey's ends. Those within a known mode's region go on with its surrogate."""
        self.surveys, hosts = self.surveys + 1, list(self.modes)
        for mode in _merged(found):
            with suppress(NoMass):
                if host := _host(mode, hosts):
                    mode.move_to(host.fit, rng, host)
                    # What another surrogate has changed says nothing about what is left to gain.
                    mode.gain = 0.0 if mode.lies_in(host.fit) else np.inf
                self.modes.append(mode)
        self._sort()

    def renew(self, rng: np.random.Generator) -> None:
        """Refit the surrogates that have new runs, and move the chains on them."""
        hosts: list[Mode] = []
        for mode in list(self.modes):
            try:
                if (host := _host(mode, hosts)) is None:
                    if mode.is_stale or mode.fit.is_stale():
                        mode.refit(rng)
                    hosts.append(mode)
                elif host.fit is not mode.fit:
                    mode.move_to(host.fit, rng, host)
            except NoMass:
                self.modes.remove(mode)
        self._sort()

    def deficit(self, mode: Mode) -> float:
        """How far its log mass lies below the best one's."""
        return float(np.nan_to_num(self.modes[0].chain.log_mass - mode.chain.log_mass, posinf=1e100))

    def needs_runs(self, mode: Mode) -> bool:
        """Not once its error is small, nor if it only waits for the best one's error to fall."""
        waits = mode is not self.modes[0] and mode.doubt(self.deficit(mode)) < self._excess(mode) / 2
        return mode.error > self.context.options.specimens_ready and not waits

    def summary(self) -> SearchSummary:
        records = [*map(_record, self.modes), *sorted(self.dropped, key=lambda record: -record[1])]
        optima = tuple(
            {
                "parameters": centre,
                "below_best": float(np.nan_to_num(np.clip(records[0][1] - log_mass, 0, 1e100))),
                "starts": starts,
                "in_posterior": i == 0,
            }
            for i, (centre, log_mass, starts) in enumerate(records)
        )
        starts = sum(record[2] for record in records)
        return SearchSummary(starts, optima, np.nan, self.missing_mass, MOST_MISSING_MASS, self.is_surveyed)

    def _excess(self, mode: Mode) -> float:
        """How far it lies below the depth at which a mode no longer counts."""
        options = self.context.options
        return self.deficit(mode) - options.mode_depth - mass_noise(self.context.target.size, options)

    def _sort(self) -> None:
        if not (modes := _merged(self.modes)):
            raise NoMass
        self.modes = modes
        for mode in modes[1:]:
            if self._excess(mode) > mode.doubt(self.deficit(mode)) + modes[0].doubt(0, may_rise=False):
                self.dropped.append(_record(mode))
                modes.remove(mode)
        log_decision(
            "After %d runs, %d modes are dropped. The others' log masses, errors and starts are %s.",
            *(self.context.spent, len(self.dropped)),
            [(round(mode.chain.log_mass, 1), float(f"{mode.error:.2g}"), mode.starts) for mode in modes],
        )


def _host(mode: Mode, hosts: list[Mode]) -> Mode | None:
    return next((host for host in hosts if mode.lies_in(host.fit)), None)


def _merged(modes: list[Mode]) -> list[Mode]:
    """The highest first. Of those that are alike, the most accurate stands for all."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: mode.error):
        if same := next((other for other in kept if other.is_like(mode)), None):
            same.starts, same.gain = same.starts + mode.starts, min(same.gain, mode.gain)
        else:
            kept.append(mode)
    return sorted(kept, key=lambda mode: -mode.chain.log_mass)


def _record(mode: Mode) -> Record:
    centre = dict(zip(mode.context.domain.names, np.median(mode.cloud, axis=0).tolist(), strict=True))
    return centre, mode.chain.log_mass, mode.starts
