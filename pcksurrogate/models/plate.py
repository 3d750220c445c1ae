"""Thermal desorption from a plate, in SI units with amounts in moles of atoms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.constants import R

from pcksurrogate.models import grids
from pcksurrogate.models.trapping import Schedule, Solution, solve
from pcksurrogate.space import Array

FACES = {"front": (1.0, 0.0), "back": (0.0, 1.0), "both": (1.0, 1.0)}
# Beyond this binding energy over RT a trap never empties, and the arithmetic would overflow.
DEEPEST = 300.0
# The first cell, as a share of the plate: at a face through which hydrogen enters, and at one where it only leaves.
AT_INLET, AT_OUTLET = 2e-6, 3e-4


@dataclass(frozen=True)
class Plate:
    """Its lattice has the diffusivity ``diffusivity * exp(-activation_energy / RT)``."""

    diffusivity: float
    activation_energy: float
    lattice_sites: float
    thickness: float
    recombination_energy: float = 0.0


@dataclass(frozen=True)
class Stage:
    """A time at one temperature: a rest, an implantation of `flux` to `depth`, or a charging of some `faces`."""

    duration: float
    temperature: float
    flux: float = 0.0
    depth: float = 0.0
    faces: str | None = None

    def inlets(self) -> Array:
        """Whether hydrogen enters at the front, and at the back."""
        return np.array(FACES[self.faces] if self.faces else (self.flux, 0)) > 0


@dataclass(frozen=True)
class Trap:
    """All of a trap but its energy and its density.

    Its sites end at `depth`, smoothly if it has an `edge`. With an infinite `detrapping` prefactor it is in
    equilibrium. `ratio` is its trapping prefactor over that one, and `filled` its state at the very start.
    """

    depth: float = np.inf
    edge: float = 0.0
    detrapping: float = np.inf
    ratio: float = 1.0
    filled: float | None = None

    def profile(self, edges: Array) -> Array:
        """The mean of its density in each cell, as a share of the full one."""
        if self.depth == np.inf:
            return np.ones(len(edges) - 1)
        left = self.depth - edges
        ahead = self.edge * np.logaddexp(0, left / self.edge) if self.edge else np.maximum(left, 0)
        return np.clip(-np.diff(ahead) / np.diff(edges), 0, 1)


@dataclass(frozen=True)
class Programme:
    """Temperatures at rising times, with straight lines between them."""

    times: Array
    temperatures: Array

    def at(self, times: Array) -> Array:
        return np.interp(times, self.times, self.temperatures)

    def until(self, end: float) -> Programme:
        times = np.append(self.times[self.times < end - 1e-9 * (end - self.times[0])], end)
        return Programme(times, self.at(times))


@dataclass(frozen=True)
class Values:
    """What may be fitted: the traps' binding `energies` and `densities`, the lattice's `initial` concentration, that
    at which each stage is `charged`, and the prefactor of `recombination`, which is infinite at an instant face."""

    energies: Array
    densities: Array
    initial: float = 0.0
    charged: Sequence[float] = ()
    recombination: float = np.inf


def faces_differ(stages: Sequence[Stage], traps: Sequence[Trap]) -> bool:
    return any(np.ptp(1 * stage.inlets()) for stage in stages) or any(trap.depth < np.inf for trap in traps)


class Desorption:
    """A plate that goes through `stages` and is then measured along a `programme`.

    The grids are made once, and are `refinement` times as fine as the usual ones. `times` are the programme's steps.
    """

    def __init__(
        self,
        plate: Plate,
        stages: Sequence[Stage],
        programme: Programme,
        traps: Sequence[Trap],
        refinement: int = 1,
    ) -> None:
        self.plate, self.programme, self.mirrored = plate, programme, not faces_differ(stages, traps)
        self.edges = grids.refined(_edges(plate.thickness, stages, traps, self.mirrored), refinement)
        self.times = grids.refined(grids.programme_times(programme.times, programme.temperatures), refinement)
        pieces = [grids.refined(grids.stage_times(s.duration), refinement) for s in stages]
        self._steps = np.concatenate([[0], *map(np.diff, [*pieces, self.times])])
        self._start = len(self._steps) - len(self.times)
        # The very start has the conditions of the first step.
        stage = np.repeat(np.arange(len(stages) + 1), [len(times) - 1 for times in [*pieces, self.times]])
        self._stage = np.append(stage[0], stage)
        kelvin = np.append(
            [stages[i].temperature for i in self._stage[: self._start + 1] if stages],
            programme.at(self.times)[bool(stages) :],
        )
        self._thermal, self._traps = R * kelvin, traps
        self._hopping = np.exp(-plate.activation_energy / self._thermal)
        self._profiles = np.reshape(
            [trap.profile(self.edges) for trap in traps], (len(traps), len(self.edges) - 1)
        )
        self._charged = (
            np.array([FACES.get(s.faces or "", (0, 0)) for s in stages] + [(0, 0)])[self._stage] > 0
        )
        self._sources, self._depths = (
            np.array([*(getattr(s, key) for s in stages), 0.0])[self._stage] for key in ("flux", "depth")
        )

    def solve(self, values: Values, detailed: bool = False) -> Solution:
        """The solution at the programme's `times`. A detailed one has the profile at the first of those."""
        plate, traps = self.plate, self._traps
        binding = np.exp(np.minimum(values.energies / self._thermal[:, None], DEEPEST))
        affinities = binding * [trap.ratio / plate.lattice_sites for trap in traps]
        levels = np.append(values.charged, np.zeros(self._stage[-1] + 1))[self._stage, None]
        schedule = Schedule(
            self._steps,
            plate.diffusivity * self._hopping,
            affinities,
            self._hopping[:, None] / binding * [trap.detrapping for trap in traps],
            np.where(self._charged, levels, 0.0 if values.recombination == np.inf else np.nan),
            values.recombination
            * np.exp(np.clip(-plate.recombination_energy / self._thermal, -DEEPEST, DEEPEST)),
            self._sources,
            self._depths,
        )
        drives = affinities[0] * values.initial
        filled = [
            drive / (1 + drive) if trap.filled is None else trap.filled
            for trap, drive in zip(traps, drives, strict=True)
        ]
        sites, first = values.densities[:, None] * self._profiles, self._start
        whole = solve(
            schedule,
            self.edges,
            self.mirrored,
            sites,
            values.initial,
            np.array(filled, float),
            first if detailed else -1,
        )
        return Solution(whole.fluxes[first:], whole.totals[first:], whole.contents[first:], whole.profile)

    def sampler(self, times: Array) -> grids.Sampler:
        """What carries a solution over to these times."""
        return grids.Sampler.at(times, self.times, self.programme.times)


def _edges(thickness: float, stages: Sequence[Stage], traps: Sequence[Trap], mirrored: bool) -> Array:
    inlets = np.any([np.zeros(2, bool), *(stage.inlets() for stage in stages)], axis=0)
    if mirrored and not inlets.any():
        return grids.even_edges(thickness)
    features = [
        (place, thickness * (AT_INLET if inlet else AT_OUTLET))
        for place, inlet in zip((0, thickness), inlets, strict=True)
    ]
    features += [(place, stage.depth / 10) for stage in stages if stage.flux for place in (0, stage.depth)]
    for trap in (trap for trap in traps if trap.depth < thickness):
        features += [(0, trap.depth / 100), (trap.depth, max(trap.depth / 50, trap.edge / 8))]
    return grids.graded_edges(thickness, thickness / (1 + mirrored), features)
