"""An experiment's spectra for given values of its unknowns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pcksurrogate.models import FACES, Desorption, Programme, Values
from pcksurrogate.space import Array
from pymc_ext.tds.experiment import Experiment


@dataclass(frozen=True)
class Details:
    """How a spectrum comes about. All have a column, or a row, for the lattice and then for each trap.

    `contents` are mol/m² at the solver's `times`, and `parts` their shares of the signal, in its unit. `profile`
    is the mol/m³ in each cell between the `edges` when the measurement starts.
    """

    times: Array
    contents: Array
    parts: Array
    edges: Array
    profile: Array


class Forward:
    """The simulator of an experiment with `count` traps, on grids that are `finer` times as fine as its own."""

    def __init__(self, experiment: Experiment, count: int, finer: int = 1) -> None:
        self.experiment, self.traps, self.names = (
            experiment,
            experiment.traps(count),
            list(experiment.bounds(count)),
        )
        self._refinement = experiment.file.run.refinement * finer
        self._desorptions = [self.desorption(spectrum.programme) for spectrum in experiment.spectra]
        self._samplers = [
            own.sampler(data.times) for own, data in zip(self._desorptions, experiment.spectra, strict=True)
        ]

    def __call__(self, x: Array) -> Array:
        return np.concatenate(self.curves(x))

    def curves(self, x: Array) -> list[Array]:
        """The model's spectra, each in the unit of its data."""
        curves, thickness = [], self.experiment.setup.plate.thickness
        for data, desorption, sampler in zip(
            self.experiment.spectra, self._desorptions, self._samplers, strict=True
        ):
            fluxes = desorption.solve(self.values(self.named(x), data.specimen)).fluxes
            released = np.maximum(sampler(fluxes @ FACES[data.faces]), 0) / (thickness * data.size)
            curves.append(released + data.background_at(data.times, self.named(x)))
        return curves

    def details(self, x: Array, index: int) -> Details:
        """Of the spectrum at this index. The parts in one face's flux are taken to be those in both faces'."""
        data, desorption = self.experiment.spectra[index], self._desorptions[index]
        solution = desorption.solve(self.values(self.named(x), data.specimen), detailed=True)
        counted = np.clip(
            solution.fluxes @ FACES[data.faces] / (np.abs(solution.fluxes.sum(axis=1)) + 1e-300), 0, 1
        )
        losses = -np.gradient(solution.contents, desorption.times, axis=0) * counted[:, None]
        thickness, edges, profile = self.experiment.setup.plate.thickness, desorption.edges, solution.profile
        if desorption.mirrored:
            edges, profile = (
                np.append(edges, thickness - edges[-2::-1]),
                np.hstack([profile, profile[:, ::-1]]),
            )
        return Details(desorption.times, solution.contents, losses / (thickness * data.size), edges, profile)

    def desorption(self, programme: Programme) -> Desorption:
        setup = self.experiment.setup
        return Desorption(
            setup.plate, setup.stages, programme, [trap.form for trap in self.traps], self._refinement
        )

    def named(self, x: Array) -> dict[str, Array]:
        """(..., d) values by their names."""
        return dict(zip(self.names, np.moveaxis(x, -1, 0), strict=True))

    def values(self, fitted: Mapping[str, Array], specimen: str | None) -> Values:
        setup = self.experiment.setup
        return Values(
            np.array([1e3 * trap.binding(fitted) for trap in self.traps], float),
            np.array([trap.density(specimen).among(fitted) for trap in self.traps], float),
            setup.initial.among(fitted),
            [level.among(fitted) for level in setup.charged],
            setup.recombination.among(fitted),
        )
