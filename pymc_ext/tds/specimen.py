"""Read the material, the specimen and the stages that it goes through before it is measured."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.constants import Avogadro

from pcksurrogate.errors import InputError
from pcksurrogate.models import Plate, Stage
from pymc_ext.model import numbered
from pymc_ext.tds.schema import Conditions, Material, StageSettings
from pymc_ext.tds.units import AMOUNT, COUNTED, ENERGY, FLUX, LENGTH, TEMPERATURE, TIME, Kind, quantity
from pymc_ext.tds.unknowns import Unknown

GRAMS_PER_MOLE = {"h": 1.008, "hydrogen": 1.008, "d": 2.014, "deuterium": 2.014, "t": 3.016, "tritium": 3.016}
HOTTEST = 4000.0
# No solid's atoms are this close, in metres.
SHALLOWEST = 1e-11
MOST_STAGES = 50


@dataclass(frozen=True)
class Setup:
    """The plate and its `stages`, the rest included, with the concentration at which each is `charged`.

    `amount` has the units that its specimen allows for a density. `area` is NaN if it was not given.
    """

    plate: Plate
    stages: list[Stage]
    charged: list[Unknown]
    initial: Unknown
    recombination: Unknown
    start_temperature: float | None
    amount: Kind
    area: float

    def signal(self, flux_faces: int) -> Kind:
        """The units of a signal, each as the mol/(m³ s) that it drains. A flux is that of 1 or 2 `flux_faces`."""
        thickness = self.plate.thickness
        rates = {f"{unit}/s": size for unit, size in self.amount.items()}
        fluxes = {unit: 2 / flux_faces * size / thickness for unit, size in FLUX.items()}
        return rates | fluxes | {"mol/s": (whole := 1 / (self.area * thickness)), COUNTED: whole / Avogadro}


def read_setup(file: Conditions, has_filled_traps: bool = False) -> Setup:
    material, specimen = file.material, file.specimen
    if material.recombination is None and material.recombination_energy is not None:
        raise InputError(
            "material.recombination_energy needs material.recombination. Give that too, or remove it."
        )
    barrier = "0 eV" if material.recombination_energy is None else material.recombination_energy
    plate = Plate(
        quantity(material.diffusivity, {"m^2/s": 1.0}, "material.diffusivity", "7.23e-8 m^2/s"),
        quantity(material.activation_energy, ENERGY, "material.activation_energy", "5.69 kJ/mol", zero=True),
        quantity(material.lattice_sites, AMOUNT, "material.lattice_sites", "8.47e5 mol/m^3"),
        quantity(specimen.thickness, LENGTH, "specimen.thickness", "6.3 mm"),
        quantity(barrier, ENERGY, "material.recombination_energy", "1.2 eV", signed=True),
    )
    amount = _amount(material, specimen.isotope)
    if len(file.stage) > MOST_STAGES:
        raise InputError(f"There are {len(file.stage)} [[stage]] tables, and the limit is {MOST_STAGES}.")
    stages, charged = [], []
    for number, (key, settings) in enumerate(numbered(file.stage, "stage"), 1):
        stages.append(_stage(settings, key, plate))
        charged.append(
            _concentration(
                settings.concentration, f"concentration_{number}", f"{key}.concentration", amount, plate
            )
        )
    start = (
        None
        if specimen.start_temperature is None
        else temperature(specimen.start_temperature, "specimen.start_temperature")
    )
    if rest := quantity(specimen.rest, TIME, "specimen.rest", "2700 s", zero=True):
        if start is None:
            raise InputError(
                'specimen.start_temperature is missing, and rest needs it. Give it like "293.15 K".'
            )
        stages.append(Stage(rest, start))
    key = "specimen.initial_concentration"
    initial = _concentration(specimen.initial_concentration, "initial_concentration", key, amount, plate)
    supplied = any(stage.flux or level.high for stage, level in zip(stages, charged, strict=False))
    if not (initial.high or supplied or has_filled_traps):
        raise InputError(
            f"{key} is {'missing' if specimen.initial_concentration is None else 'zero'}, so the specimen never holds "
            'any hydrogen. Give it like "0.06 mol/m^3", or add a [[stage]] that charges or implants it.'
        )
    area = (
        np.nan
        if specimen.area is None
        else quantity(specimen.area, {"m^2": 1.0}, "specimen.area", "1.8 cm^2")
    )
    return Setup(plate, stages, charged, initial, _recombination(material), start, amount, area)


def temperature(given: Any, key: str) -> float:
    if (kelvin := quantity(given, TEMPERATURE, key, "293.15 K")) > HOTTEST:
        raise InputError(f"{key} is {given!r}, which is above {HOTTEST:g} K. Check it.")
    return kelvin


def depth_in(plate: Plate, given: Any, key: str, example: str, whole: bool = False) -> float:
    """A depth within the plate. It may be the `whole` thickness."""
    depth = quantity(given, LENGTH, key, example)
    if depth < SHALLOWEST or depth > plate.thickness * (1 + 1e-9 if whole else 1 - 1e-9):
        raise InputError(
            f"{key} is {given!r}. It must lie between 0.01 nm and specimen.thickness. Check the units."
        )
    return depth


def _amount(material: Material, isotope: Any) -> Kind:
    molar_mass = GRAMS_PER_MOLE.get(str(isotope).strip().lower()) or quantity(
        isotope, {"g/mol": 1.0, "amu": 1.0}, 'specimen.isotope, if not "H", "D" or "T",', "2.014 g/mol"
    )
    # One wppm of a specimen of 1 g/cm³ is 1 g/m³.
    wppm = host = np.nan
    if material.density is not None:
        wppm = quantity(material.density, {"g/cm^3": 1.0}, "material.density", "7.87 g/cm^3") / molar_mass
    if material.host_atoms is not None:
        host = quantity(material.host_atoms, AMOUNT, "material.host_atoms", "6.3e28 1/m^3")
    return {**AMOUNT, "wppm": wppm, "hostshare": host}


def _stage(settings: StageSettings, key: str, plate: Plate) -> Stage:
    duration = quantity(settings.duration, TIME, f"{key}.duration", "72 h")
    kelvin = temperature(settings.temperature, f"{key}.temperature")
    if settings.flux is not None and settings.concentration is not None:
        raise InputError(
            f"{key} has both flux and concentration. It either implants or charges, so keep one."
        )
    for given, needed in (("flux", "depth"), ("depth", "flux"), ("faces", "concentration")):
        if getattr(settings, given) is not None and getattr(settings, needed) is None:
            raise InputError(f"{key}.{given} needs {key}.{needed}. Give that too, or remove it.")
    if settings.flux is None:
        return Stage(
            duration, kelvin, faces=None if settings.concentration is None else settings.faces or "both"
        )
    flux = quantity(settings.flux, FLUX, f"{key}.flux", "2.5e19 D/m^2/s")
    return Stage(duration, kelvin, flux, depth_in(plate, settings.depth, f"{key}.depth", "4.5 nm"))


def _concentration(given: Any, name: str, key: str, amount: Kind, plate: Plate) -> Unknown:
    found = (
        Unknown(name, key, 0, 0) if given is None else Unknown.read(given, name, key, amount, "0.06 mol/m^3")
    )
    if found.high >= plate.lattice_sites:
        raise InputError(f"{key} exceeds material.lattice_sites. Check the units of both.")
    return found


def _recombination(material: Material) -> Unknown:
    name, key, kind = "recombination", "material.recombination", {"m^4/mol/s": 1.0, "m^4/s": Avogadro}
    if material.recombination is None:
        return Unknown(name, key, np.inf, np.inf)
    found = Unknown.read(material.recombination, name, key, kind, "3e-15 m^4/s", unit="m⁴/(mol s)")
    if not found.high:
        raise InputError(
            f"{key} is zero, so nothing would ever leave. Leave it out for faces that are no barrier."
        )
    return found
