"""Hydrogen thermal desorption spectroscopy (TDS), in the paper's non-dimensional form."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import R

from pcksurrogate.errors import InputError
from pcksurrogate.models.grids import Sampler
from pcksurrogate.models.plate import Desorption, Plate, Programme, Trap, Values
from pcksurrogate.space import Array

__all__ = ["TEMPERATURES", "flux"]

TEMPERATURES = np.linspace(1.05, 6.0, 100)
"""The temperatures of the paper's experiments, over the starting temperature."""
TEMPERATURES.flags.writeable = False

# 6.7 kJ/mol over R T0, with T0 = 293 K.
ACTIVATION_ENERGY = 6700 / (8.314 * 293)
HEATING_RATE = 0.1
INITIAL_OCCUPANCY = 1e-6


def flux(energies: ArrayLike, log_densities: ArrayLike, temperatures: ArrayLike = TEMPERATURES) -> Array:
    """The flux through one face of a uniformly charged plate, heated at a constant rate.

    Parameters
    ----------
    energies : (traps,) array
        Binding enthalpies over R T0, which are negative: the paper's range is -40 to -10.
    log_densities : (traps,) array
        Base-10 logarithms of trap sites per lattice site: the paper's range is -7 to -2.
    temperatures : array
        Temperatures over the starting one, T0; at least 1, in any order.

    Returns
    -------
    array
        The non-dimensional flux, shaped like `temperatures`.
    """
    energies, log_densities = (np.atleast_1d(np.asarray(v, dtype=float)) for v in (energies, log_densities))
    temperatures = np.asarray(temperatures, dtype=float)
    if energies.ndim != 1 or energies.shape != log_densities.shape:
        raise InputError(
            f"Give one energy and one log density for each trap, not shapes {energies.shape} and {log_densities.shape}."
        )
    if not np.all((energies >= -300) & (energies <= 0)):
        raise InputError(f"energies are binding enthalpies over R T0, from -300 to 0, not {energies}.")
    if not np.all(log_densities <= 0):
        raise InputError(
            f"log_densities are log10 of trap sites per lattice site, at most 0, not {log_densities}."
        )
    if not np.all((temperatures >= 1) & (temperatures <= 50)):
        raise InputError(
            "temperatures are ratios to the starting temperature, from 1 to 50. Divide kelvin by 293."
        )
    # The paper's range is always solved whole, so a value does not depend on which others are asked for.
    span = max(5.0, temperatures.max(initial=1.0) - 1)
    # In units of the thickness, the diffusivity's prefactor, the lattice's sites and the starting temperature.
    values = Values(-R * energies, 10**log_densities, INITIAL_OCCUPANCY)
    desorption = _desorption(span, len(energies))
    times = (temperatures.ravel() - 1) / HEATING_RATE
    sampler = _usual_sampler(len(energies)) if temperatures is TEMPERATURES else desorption.sampler(times)
    return np.maximum(sampler(desorption.solve(values).fluxes[:, 0]), 0).reshape(temperatures.shape)


@lru_cache(32)
def _desorption(span: float, traps: int) -> Desorption:
    """A longer ramp than the paper's gets more steps."""
    ramp = Programme(np.array([0, span / HEATING_RATE]), np.array([1, 1 + span]))
    return Desorption(
        Plate(1, R * ACTIVATION_ENERGY, 1, 1), [], ramp, [Trap()] * traps, int(np.ceil(span / 6))
    )


@lru_cache(32)
def _usual_sampler(traps: int) -> Sampler:
    return _desorption(5.0, traps).sampler((TEMPERATURES - 1) / HEATING_RATE)
