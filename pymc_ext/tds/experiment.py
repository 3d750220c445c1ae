"""Read an experiment file: the plate, spectra and priors that it describes."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcksurrogate._support import PathLike
from pcksurrogate.errors import InputError
from pcksurrogate.models import Plate
from pcksurrogate.space import Array
from pymc_ext.study import read_toml, validate
from pymc_ext.tds.schema import Conditions, ExperimentFile, ExperimentRun
from pymc_ext.tds.spectra import Spectrum, read_spectrum, require_unit
from pymc_ext.tds.units import AMOUNT, ENERGY, TEMPERATURE, Kind, convert, quantity

MOST_TRAPS = 8
GRAMS_PER_MOLE = {"h": 1.008, "hydrogen": 1.008, "d": 2.014, "deuterium": 2.014, "t": 3.016, "tritium": 3.016}


@dataclass(frozen=True)
class Setup:
    """The plate, its initial lattice concentration as (low, high), and the units that its specimen allows."""

    plate: Plate
    concentration: tuple[float, float]
    amount: Kind
    rate: Kind


@dataclass(frozen=True)
class Experiment:
    """A checked experiment. `energies` is the prior's range in kJ/mol, and `densities` in mol/m³."""

    title: str
    text: str
    setup: Setup
    spectra: list[Spectrum]
    counts: list[int]
    energies: tuple[float, float]
    densities: tuple[float, float]
    correlated: bool
    run: ExperimentRun

    def bounds(self, count: int) -> dict[str, tuple[Any, ...]]:
        bounds: dict[str, tuple[Any, ...]] = {}
        for i in range(1, count + 1):
            bounds |= {f"binding_energy_{i}": self.energies, f"density_{i}": (*self.densities, "log")}
        low, high = self.setup.concentration
        return bounds | ({"initial_concentration": (low, high, "log")} if low < high else {})

    def physical(self, x: Array) -> tuple[Array, Array, float]:
        """Energies, densities and the initial concentration, in SI units, for x in the order of `bounds`."""
        pairs = x[: len(x) // 2 * 2].reshape(-1, 2)
        return (
            1e3 * pairs[:, 0],
            pairs[:, 1].copy(),
            float(x[-1]) if len(x) % 2 else self.setup.concentration[0],
        )

    def curves(self, x: Array) -> list[Array]:
        """The model's spectra, each in the unit of its data."""
        plate, traps = self.setup.plate, self.physical(x)
        return [plate.rate(*traps, data.heating_rate, data.temperatures) / data.size for data in self.spectra]

    def __call__(self, x: Array) -> Array:
        return np.concatenate(self.curves(x))


def read_experiment(source: PathLike | Mapping[str, Any]) -> Experiment:
    """Read a TOML file, or a dict of the same tables whose paths are relative to the working folder."""
    if isinstance(source, Mapping):
        content, text, place, folder = _with_lists(source), repr(source), "The experiment", Path()
    else:
        (content, text), place, folder = read_toml(Path(source)), str(source), Path(source).parent
    if isinstance(content.get("spectrum"), Mapping):
        content["spectrum"] = [content["spectrum"]]
    file = validate(ExperimentFile, content, place)
    try:
        setup, several = _setup(file), len(file.spectrum) > 1
        spectra = [
            read_spectrum(
                entry,
                "spectrum" + f" number {i}" * several,
                folder,
                setup.rate,
                setup.plate.start_temperature,
            )
            for i, entry in enumerate(file.spectrum, 1)
        ]
        counts = sorted(set(np.atleast_1d(file.traps.count).tolist()))
        if not counts or counts[0] < 1 or counts[-1] > MOST_TRAPS:
            raise InputError(f"traps.count must lie between 1 and {MOST_TRAPS}, not {file.traps.count}.")
        low, high = _range(file.traps.binding_energy, ENERGY, "traps.binding_energy", "30 kJ/mol", zero=True)
        densities = _range(file.traps.density, setup.amount, "traps.density", "0.1 mol/m^3")
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    title = f"Hydrogen traps: {Path(place).name}" if place == str(source) else "Hydrogen traps"
    return Experiment(
        title,
        text,
        setup,
        spectra,
        counts,
        (low / 1e3, high / 1e3),
        densities,
        file.errors.correlated,
        file.run,
    )


def simulate(
    material: Mapping[str, Any],
    specimen: Mapping[str, Any],
    traps: Sequence[tuple[Any, Any]],
    heating_rate: Any,
    temperatures: ArrayLike,
    units: Sequence[str],
) -> Array:
    """Compute a desorption spectrum.

    Parameters
    ----------
    material, specimen : dict
        The tables of those names in an experiment file. Values are texts with a unit, or Pint quantities.
    traps : list of (binding energy, density)
        Such as ``[("52 kJ/mol", "8.7 mol/m^3")]``. It may be empty.
    heating_rate : str or quantity
    temperatures : array
        Points on the ramp, in the first of `units`.
    units : (str, str)
        Of the temperatures and of the result. "wppm/s" and "mol/m^3/s" count both faces; a flux
        such as "mol/m^2/s" counts one.

    Returns
    -------
    array
        Shaped like `temperatures`.
    """
    setup = _setup(validate(Conditions, {"material": dict(material), "specimen": dict(specimen)}, "simulate"))
    if setup.concentration[0] != setup.concentration[1]:
        raise InputError("specimen.initial_concentration must be one value here, not a range.")
    if isinstance(units, str) or len(units) != 2:
        raise InputError(f'units must be a pair such as ("K", "wppm/s"), not {units!r}.')
    for i, kind in enumerate((TEMPERATURE, setup.rate)):
        require_unit(units[i], kind, "units", i)
    kelvin = np.asarray(convert(np.asarray(temperatures, dtype=float), units[0], TEMPERATURE))
    if not (kelvin.size and np.all((kelvin >= setup.plate.start_temperature) & (kelvin < 4000))):
        raise InputError(
            "temperatures must lie on the ramp, between start_temperature and 4000 K. Check their unit."
        )
    energies = np.array(
        [quantity(energy, ENERGY, "A trap's binding energy", "52 kJ/mol") for energy, _ in traps]
    )
    densities = np.array(
        [quantity(density, setup.amount, "A trap's density", "8 mol/m^3") for _, density in traps]
    )
    speed = quantity(heating_rate, {"K/s": 1.0}, "heating_rate", "200 K/h")
    rate = setup.plate.rate(energies, densities, setup.concentration[0], speed, kelvin)
    return rate / convert(1.0, units[1], setup.rate)


def _setup(file: Conditions) -> Setup:
    material, specimen = file.material, file.specimen
    plate = Plate(
        quantity(material.diffusivity, {"m^2/s": 1.0}, "material.diffusivity", "7.23e-8 m^2/s"),
        quantity(material.activation_energy, ENERGY, "material.activation_energy", "5.69 kJ/mol", zero=True),
        quantity(material.lattice_sites, AMOUNT, "material.lattice_sites", "8.47e5 mol/m^3"),
        quantity(specimen.thickness, {"m": 1.0}, "specimen.thickness", "6.3 mm"),
        quantity(specimen.start_temperature, TEMPERATURE, "specimen.start_temperature", "293.15 K"),
        quantity(specimen.rest, {"s": 1.0}, "specimen.rest", "2700 s", zero=True),
    )
    molar_mass = GRAMS_PER_MOLE.get(str(specimen.isotope).strip().lower()) or quantity(
        specimen.isotope,
        {"g/mol": 1.0, "amu": 1.0},
        'specimen.isotope, if not "H", "D" or "T",',
        "2.014 g/mol",
    )
    # One wppm of a specimen of 1 g/cm³ is 1 g/m³.
    wppm = np.nan
    if material.density is not None:
        wppm = quantity(material.density, {"g/cm^3": 1.0}, "material.density", "7.87 g/cm^3") / molar_mass
    amount = {**AMOUNT, **({"wppm": wppm} if wppm > 0 else {})}
    rate = {f"{unit}/s": size for unit, size in {**AMOUNT, "wppm": wppm}.items()}
    # A flux counts one face, and so drains half the thickness.
    rate |= {f"{unit}/s".replace("^3", "^2"): 2 * size / plate.thickness for unit, size in AMOUNT.items()}
    given, key = specimen.initial_concentration, "specimen.initial_concentration"
    if isinstance(given, list | tuple):
        concentration = _range(given, amount, key, "0.06 mol/m^3")
    else:
        concentration = (quantity(given, amount, key, "0.06 mol/m^3"),) * 2
    if concentration[1] >= plate.lattice_sites:
        raise InputError(f"{key} exceeds material.lattice_sites. Check the units of both.")
    return Setup(plate, concentration, amount, rate)


def _range(given: Any, kind: Kind, key: str, example: str, zero: bool = False) -> tuple[float, float]:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(f'{key} must be [low, high], each written like "{example}", not {given!r}.')
    low, high = (quantity(entry, kind, key, example, zero) for entry in given)
    if low >= high:
        raise InputError(f"{key} is {given!r}. Put the lower value first, and make the two differ.")
    return low, high


def _with_lists(value: Any) -> Any:
    """Python's tuples, ranges and paths in the forms that TOML has."""
    if isinstance(value, Mapping):
        return {key: _with_lists(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_with_lists(entry) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
