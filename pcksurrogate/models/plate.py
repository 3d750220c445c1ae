"""Thermal desorption from a plate, in SI units with amounts in moles of atoms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.constants import R

from pcksurrogate.models import oriani
from pcksurrogate.space import Array

REST_STEPS = 140


@dataclass(frozen=True)
class Plate:
    """A uniformly charged plate that rests at `start_temperature`, and is then heated at a constant rate.

    The lattice diffusivity is ``diffusivity * exp(-activation_energy / RT)``. A trap of binding
    energy E is in equilibrium with the lattice through the constant exp(E / RT).
    """

    diffusivity: float
    activation_energy: float
    lattice_sites: float
    thickness: float
    start_temperature: float
    rest: float

    def rate(
        self,
        energies: Array,
        densities: Array,
        concentration: float,
        heating_rate: float,
        temperatures: Array,
    ) -> Array:
        """The hydrogen lost through both faces, in mol/(m³ s). `concentration` is the lattice's at the start."""
        times, flux, _ = self._ramp(energies, densities, concentration, heating_rate, temperatures.max())
        wanted = (temperatures - self.start_temperature) / heating_rate
        return 2 * concentration * np.maximum(oriani.sample(times, flux, wanted), 0)

    def contents(
        self, energies: Array, densities: Array, concentration: float, heating_rate: float, end: float
    ) -> tuple[Array, Array]:
        """Temperatures (t,) up to `end`, and the mol/m³ (t, 1 + traps) held by the lattice and by each trap."""
        times, _, content = self._ramp(energies, densities, concentration, heating_rate, end)
        return self.start_temperature + heating_rate * times, concentration * content

    def _ramp(
        self, energies: Array, densities: Array, concentration: float, heating_rate: float, end: float
    ) -> tuple[Array, Array, Array]:
        ramp = oriani.graded_times(max(end - self.start_temperature, 1.0) / heating_rate, oriani.STEPS)
        rest = oriani.graded_times(self.rest, REST_STEPS)[:-1] - self.rest if self.rest > 0 else np.empty(0)
        times = np.concatenate([rest, ramp])
        thermal = R * (self.start_temperature + heating_rate * np.maximum(times, 0))
        # Beyond this a trap never empties, and the arithmetic would overflow.
        affinities = concentration / self.lattice_sites * np.exp(np.minimum(energies / thermal[:, None], 300))
        diffusivities = self.diffusivity / self.thickness**2 * np.exp(-self.activation_energy / thermal)
        flux, content = oriani.solve(times, diffusivities, affinities, densities / concentration)
        return ramp, flux[len(rest) :], content[len(rest) :]
