"""Quantities and column headers, as laboratories write them, in SI units through Pint."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.constants import Avogadro

from pcksurrogate.errors import InputError
from pcksurrogate.tables import registry, spellings

# A kind of quantity maps each unit that it may be measured in to the factor that gives the working unit.
Kind = Mapping[str, float]
ENERGY: Kind = {"J/mol": 1.0, "J": Avogadro}
AMOUNT: Kind = {"mol/m^3": 1.0, "1/m^3": 1 / Avogadro}
FLUX: Kind = {"mol/m^2/s": 1.0, "1/m^2/s": 1 / Avogadro}
TEMPERATURE: Kind = {"K": 1.0}
TIME: Kind = {"s": 1.0}
LENGTH: Kind = {"m": 1.0}
# Atoms a second. Only a unit that names atoms or molecules is that, since counts and ppm are plain numbers too.
COUNTED = "1/second"
# A kind has NaN for a unit that needs one of these keys, which was not given.
NEEDS = {"wppm": ("material.density", "7.87 g/cm^3"), "hostshare": ("material.host_atoms", "6.3e28 1/m^3")}
AREA = "specimen.area", "1.8 cm^2"
# Shares of the host's atoms.
FRACTIONS = {
    r"at(?:om(?:ic)?)?\.? ?fr(?:ac(?:tion)?)?\.?": "hostshare",
    r"at(?:om(?:ic)?)?\.? ?%": "centihostshare",
    r"a(?:t\.?|tomic)? ?ppm": "microhostshare",
}
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
MOLECULES = r"(?<![A-Za-z])(?:H2|D2|T2|HD|DT|HT|molec(?:ules?)?)(?![A-Za-z\d])"
ATOMS = r"(?<![A-Za-z])(?:H|D|T|atoms?|at\.?|sites?|traps?)(?![A-Za-z\d])"
# Pint takes a particle, a molec and a molecule for one thing, and prints each as a particle.
PARTICLES = r"(?i)\bparticles?\b"
# Words that may come before a unit in a header without brackets, as in "rate_wppm_per_s".
NAME_WORDS = r"(?i)^(?:(?:t|j|temp\.?|temperature|rate|flux|desorption|desorbed|release|hydrogen|deuterium|signal|sample|specimen|in|[hdt]2(?=[\s_]+(?:rate|flux|desor|release|signal)))(?:[\s_,/]+|$))+"  # noqa: E501


def convert(values: Any, unit: str, kind: Kind) -> Any:
    """`values`, given in `unit`, in the kind's working unit; None if `unit` cannot measure that kind."""
    text = unit.translate(str.maketrans("_₂", " 2"))
    text = re.sub(r"(?i)\b(?:wt?\.? ?-?|mass |weight )ppm\b|\bppm ?(?:w|wt)\b", "wppm", text)
    for spelling, name in FRACTIONS.items():
        text = re.sub(rf"(?i)\b{spelling}(?![A-Za-z])", f"{name} ", text)
    if re.search(PARTICLES, text):
        return None
    molecular = re.search(MOLECULES, text) is not None
    # "eV/atom" and "D/m^2/s" lose their slash or keep it, as the atoms stand after it or before it.
    text = re.sub(rf"(?:/|\bper\b)\s*(?:{MOLECULES}|{ATOMS})(?:\s*(?:{ATOMS}))?(?=\s*(?:/|$))", " ", text)
    scale, options = spellings(re.sub(rf"(?:{MOLECULES}|{ATOMS})(?:⁻¹|\^?-1)?", " ", text))
    for spelling in options:
        for target, size in kind.items():
            if target == COUNTED and not (
                counts_what(unit) and re.fullmatch(r"1? ?/ *\w+|\w+\*\*-1", spelling)
            ):
                continue
            try:
                quantity = registry().Quantity(values, registry().parse_units(spelling))
                return (
                    quantity.to(target).magnitude
                    * size
                    * scale
                    * (2.0 ** _atoms_in(target) if molecular else 1)
                )
            except Exception:  # Pint's parser raises errors of many types.
                continue
    return None


def _atoms_in(unit: str) -> int:
    """The power to which a working unit counts atoms. A gram of H₂ is a gram of H, and an energy is per atom."""
    return -1 if unit.startswith("J") else int(unit.startswith(("mol/", "1/")))


def counts_what(text: str) -> str | None:
    """Whether a unit or a column's name speaks of "molecules" or of "atoms"."""
    text = text.replace("₂", "2").replace("_", " ")
    return "molecules" if re.search(f"(?i){MOLECULES}", text) else "atoms" if re.search(ATOMS, text) else None


def require_counted(unit: str, key: str) -> None:
    """Refuse a unit that could count atoms or molecules."""
    if re.search(PARTICLES, unit):
        raise InputError(
            f"{key} counts particles, which may be atoms or molecules; Pint calls a molecule a particle too. Write "
            'it as a text that says "atoms" or "molecules".'
        )


def require_known_size(unit: str, kind: Kind) -> None:
    """Refuse a unit of this kind that only a missing key could convert."""
    for target in (target for target, size in kind.items() if np.isnan(size)):
        if convert(1.0, unit, {target: 1.0}) is not None:
            key, example = NEEDS.get(target.partition("/")[0], AREA)
            raise InputError(f'{key} is missing, and {unit!r} needs it. Give it like "{example}".')


def quantity(
    given: Any, kind: Kind, key: str, example: str, zero: bool = False, signed: bool = False
) -> float:
    """Read a text such as "6.3 mm", or a Pint quantity. It must be positive, unless it may be `zero` or `signed`."""
    if hasattr(given, "magnitude"):
        given = f"{float(given.magnitude)!r} {given.units:~C}".replace("Δ", "")
    # A bare power of ten, as in "10¹⁹ D/m²/s", is left for the unit.
    text = re.sub(r"^\s*(?=10(?:\^|\*\*|[⁻⁺⁰¹²³⁴-⁹]))", "1 ", str(given).replace("−", "-"))
    found = re.fullmatch(rf"\s*({NUMBER})\s*(.*?)\s*", text)
    if found is None or re.match(r",\d", found[2]):
        raise InputError(
            f'{key} is {given!r}. Write a number, with a decimal point, and a unit, such as "{example}".'
        )
    if not found[2]:
        raise InputError(f'{key} has no unit. Write it in quotes with one, such as "{example}".')
    require_counted(found[2], key)
    value = convert(float(found[1]), found[2], kind)
    if value is None:
        raise InputError(f'{key} cannot be measured in {found[2]!r}. Write it like "{example}".')
    require_known_size(found[2], kind)
    if not np.isfinite(value) or not (signed or value > 0 or (value == 0 and zero)):
        raise InputError(f'{key} must be positive, such as "{example}", but is {given!r}.')
    return float(value)


def header_unit(labels: list[str], kind: Kind) -> str | None:
    """The unit that a column's header gives, if it gives one of this kind and nothing casts doubt on it."""
    for label in reversed(labels):
        bracket = re.fullmatch(r"([^(\[/]*)[(\[](.*)[)\]]\s*", label)
        if bracket and re.search(r"10\s*[\^*⁻⁰¹²³⁴-⁹]|\d[eE][-+]?\d|[x×*]\s*10", bracket[1]):
            return None  # A scale factor outside the brackets might multiply or divide.
        unit = bracket[2] if bracket else re.sub(NAME_WORDS, "", label)
        # A header typed all in one case has lost that of its unit.
        for spelling in (unit, unit.swapcase() if unit.isupper() or unit.strip("° ") in ("k", "c") else unit):
            if convert(1.0, spelling, kind) is not None:
                return re.sub(r"\s*\bper\b\s*", "/", spelling.replace("_", " ")).strip()
    return None
