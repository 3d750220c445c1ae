"""Read what is known of the traps beforehand."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.constants import Avogadro

from pcksurrogate.errors import InputError, some
from pcksurrogate.models import Plate, Trap
from pymc_ext.tds.schema import TrapSettings
from pymc_ext.tds.specimen import Setup, depth_in
from pymc_ext.tds.units import ENERGY, LENGTH, quantity
from pymc_ext.tds.unknowns import Unknown

KILOJOULES = {unit: size / 1e3 for unit, size in ENERGY.items()}


@dataclass(frozen=True)
class TrapPrior:
    """A trap's `form`, its `energy` as the file gave it, and its `densities` by specimen, or by None for all.

    The energy exceeds the binding energy by `offset`, in kJ/mol.
    """

    form: Trap
    energy: Unknown
    offset: float
    densities: Mapping[str | None, Unknown]

    def numbered(self, number: int) -> TrapPrior:
        """The same, with its number in the names of its unknowns."""
        densities = {
            specimen: replace(density, name="_".join(filter(None, ["density", str(number), specimen])))
            for specimen, density in self.densities.items()
        }
        return replace(
            self, energy=replace(self.energy, name=f"{self.energy.name}_{number}"), densities=densities
        )

    def density(self, specimen: str | None) -> Unknown:
        return self.densities[None if None in self.densities else specimen]

    def binding(self, values: Mapping[str, Any]) -> Any:
        """Its binding energy in kJ/mol, given the values of all that is fitted."""
        return self.energy.among(values) - self.offset


def read_trap(settings: TrapSettings, key: str, setup: Setup) -> TrapPrior:
    plate = setup.plate
    given = [name for name in ("binding_energy", "detrapping_energy") if getattr(settings, name) is not None]
    if len(given) != 1:
        raise InputError(
            f"{key} needs one of binding_energy and detrapping_energy, but has {'both' if given else 'neither'}. "
            "The second is the first plus material.activation_energy."
        )
    (name,) = given
    energy = Unknown.read(
        getattr(settings, name), name, f"{key}.{name}", KILOJOULES, "52 kJ/mol", unit="kJ/mol", log=False
    )
    offset = plate.activation_energy / 1e3 * (name == "detrapping_energy")
    if energy.low < offset * (1 - 1e-9):
        raise InputError(
            f"{key}.detrapping_energy reaches below material.activation_energy, where the trap would not bind. Raise "
            "it, or call it binding_energy if that is what it is."
        )
    form = Trap(*_profile(settings, key, plate), *_kinetics(settings, key, plate), settings.filled)
    return TrapPrior(form, energy, offset, _densities(settings.density, f"{key}.density", setup))


def require_specimens(traps: list[TrapPrior], specimens: Mapping[str, str | None]) -> None:
    """Refuse densities that do not suit the `specimens`, which are given by their spectra's keys."""
    for trap in (trap for trap in traps if None not in trap.densities):
        place = next(iter(trap.densities.values())).key.rpartition(".density")[0]
        for key, specimen in specimens.items():
            if specimen not in trap.densities:
                raise InputError(
                    f"{key}.specimen is {'missing' if specimen is None else repr(specimen)}, but {place}.density is "
                    f"given for {some(list(map(repr, trap.densities)))}. Name one of those, or add its density there."
                )
        for specimen, density in trap.densities.items():
            if density.is_fitted and specimen not in specimens.values():
                raise InputError(
                    f"{density.key} is a range, but no spectrum has that specimen. Remove it, or add one."
                )


def _densities(given: Any, key: str, setup: Setup) -> dict[str | None, Unknown]:
    found = {}
    for specimen, entry in (given if isinstance(given, Mapping) and given else {None: given}).items():
        place = key if specimen is None else f"{key}.{specimen}"
        if specimen is not None and not (
            str(specimen).isprintable()
            and str(specimen).strip("_") == specimen != ""
            and not {"/", ":"} & set(specimen)
        ):
            raise InputError(
                f"{place}: a specimen's name cannot be empty, hold / or :, or start or end with _. Rename it."
            )
        found[specimen] = Unknown.read(entry, "density", place, setup.amount, "0.1 mol/m^3")
    return found


def _profile(settings: TrapSettings, key: str, plate: Plate) -> tuple[float, float]:
    if settings.depth is None:
        if settings.edge is not None:
            raise InputError(f"{key}.edge needs {key}.depth. Give that too, or remove it.")
        return np.inf, 0.0
    depth = depth_in(plate, settings.depth, f"{key}.depth", "2.5 um", whole=True)
    edge = (
        0.0 if settings.edge is None else quantity(settings.edge, LENGTH, f"{key}.edge", "0.5 um", zero=True)
    )
    return (depth if edge or depth < plate.thickness * (1 - 1e-9) else np.inf), edge


def _kinetics(settings: TrapSettings, key: str, plate: Plate) -> tuple[float, float]:
    if settings.detrapping_prefactor is None:
        for name in ("trapping_prefactor", "filled"):
            if getattr(settings, name) is not None:
                raise InputError(
                    f"{key}.{name} needs {key}.detrapping_prefactor, without which the trap is always in equilibrium. "
                    'Give it like "1e13 1/s".'
                )
        return np.inf, 1.0
    release = quantity(settings.detrapping_prefactor, {"1/s": 1.0}, f"{key}.detrapping_prefactor", "1e13 1/s")
    if settings.trapping_prefactor is None:
        return release, 1.0
    kind = {"1/s": 1.0, "m^3/s": plate.lattice_sites * Avogadro, "m^3/mol/s": plate.lattice_sites}
    return release, quantity(
        settings.trapping_prefactor, kind, f"{key}.trapping_prefactor", "1e13 1/s"
    ) / release
