"""Units as people write them in headers, and the conversion between two of them, through Pint."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from typing import Any

from pcksurrogate.errors import InputError

SUPERSCRIPTS = str.maketrans("⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹", "-+0123456789")
BRACKETED = re.compile(r"(?:^|(?<=[^(\[（]))[(\[（]((?:[^()\[\]]|\([^()]*\))*)[)\]）]\s*$")
# Without brackets, a last word is a unit only where it can hardly be anything else: "flow_in" is not in inches.
SUFFIXED = re.compile(
    r"(?i:t|time|elapsed(?:[\s_]time)?|duration)(?:[\s_/,]+in)?[\s_/,]+"
    r"((?i:[mu]?s|sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d|days?|weeks?|yrs?|years?))"
    r"|.+?_([^\W_]+(?:_per_[^\W_]+)+)|.+? / (\S+)"
)
# What stands in brackets in place of a unit.
REMARK = re.compile(
    r"(?i)|\d+|obs(?:erved)?|meas(?:ured)?|exp(?:eriment(?:al)?)?|data|sim(?:ulat(?:ed|ion))?|model(?:l?ed)?|fit(?:ted)?"
    r"|calc(?:ulated)?|computed|pred(?:icted)?|mean|avg|average|raw|total|a\.? ?u\.?|arb\.?(?: units?)?|[txyz]"
)
# Other readings of a whole unit, which count only if the usual one does not fit the other side.
OTHERWISE = {
    "F": "degF", "deg F": "degF", "k": "K", "c": "degC", "y": "year", "-": "dimensionless",
    "S": "s", "H": "h", "D": "day", "M": "m",
}  # fmt: skip
DEFINITIONS = (
    "cfs = foot ** 3 / second",
    "cumec = meter ** 3 / second",
    "ppb = 1e-9",
    # Only a specimen's density and its isotope turn these into an amount.
    "wppm = [mass_fraction]",
    "hostshare = [host_fraction]",
)


@dataclass(frozen=True)
class Conversion:
    """New values are ``factor * old + shift``. It is `doubtful` if a part of a unit was not understood."""

    factor: float = 1.0
    shift: float = 0.0
    doubtful: bool = False

    @property
    def changes_values(self) -> bool:
        return (self.factor, self.shift) != (1, 0)


@cache
def registry() -> Any:
    import pint

    units: Any = pint.UnitRegistry()
    for definition in DEFINITIONS:
        units.define(definition)
    return units


def unit_in_name(name: str) -> str:
    """The unit that a column's name states, as in "c (mg/L)" or "time_s"; empty if it states none."""
    if found := BRACKETED.search(name):
        return "" if REMARK.fullmatch(unit := found[1].strip()) else unit
    found = SUFFIXED.fullmatch(name.strip())
    return (found[1] or found[2] or found[3]).replace("_per_", "/") if found else ""


def spellings(unit: str) -> tuple[float, list[str]]:
    """A leading power of ten, and the rest in the ways in which Pint might read it."""
    text = re.sub("[⁻⁺⁰¹²³⁴-⁹]+", lambda found: f"^{found[0].translate(SUPERSCRIPTS)} ", unit)
    text = text.translate(str.maketrans("−·⋅_º", "-** °")).replace("℃", "°C").replace("°K", "K")
    text = re.sub(r"(?i)(?:°|\bdeg(?:rees?)?\.?) ?C(?:elsius)?\b|\bcelsius\b|(?-i:\bC\b)", "degC", text)
    text, scale = text.replace("°F", "degF").replace("°", "degree").replace("%", " percent"), 1.0
    if factor := re.match(r"\s*[x×*]?\s*(?:10(?:\^|\*\*)([-+]?\d\d?)|(1[eE][-+]?\d\d?|10{2,9}))\s", text):
        scale, text = float(factor[2] or f"1e{factor[1]}"), text[factor.end() :]
    text = re.sub(r"\bper\b", "/", text)
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)?\{?(-?\d)\}?(?!\d)", r"**\1 ", text)
    text = " ".join(re.sub(r"(?<=[A-Za-z\d ])\.(?=[A-Za-z])", " ", text).split())
    text = re.sub(r"^(?=/)", "1", text)
    # Pint evaluates what it is given, so a tower of powers would never end.
    if not re.fullmatch(r"1?(?:[A-Za-zµμÅΩ/() ]|\*\*-?\d |\*\*-?\d$|\*(?!\*)){1,80}", text):
        return scale, []
    top, _, bottom = text.partition("/")
    # "mol/m2 s" is commonly written for mol/(m² s).
    return scale, [text, f"{top}/({bottom.replace('/', ' ')})"] if bottom else [text]


def is_unit(text: str) -> bool:
    return bool(_readings(text))


@lru_cache(maxsize=256)
def conversion(source: str, target: str) -> Conversion:
    """From one unit to another. Nothing changes unless both are stated, and units that disagree are refused."""
    if not (source and target) or source == target:
        return Conversion()
    if (found := _between(source, target)) is not None:
        return found
    if _letters(source) == _letters(target):
        return Conversion()
    # As in "m asl", or "mg/L as N".
    first_words = (
        re.sub(r"[\s,][^/]*$", "", unit) if not is_unit(unit) else unit for unit in (source, target)
    )
    if (found := _between(*first_words)) is not None:
        return Conversion(found.factor, found.shift, doubtful=True)
    if not (is_unit(source) or is_unit(target) or "/" in source + target):
        return Conversion(doubtful=True)
    raise InputError(f"{source!r} cannot be converted to {target!r}")


def _letters(unit: str) -> str:
    return "".join(unit.split()).casefold()


def _between(source: str, target: str) -> Conversion | None:
    units = registry()
    for (scale, old), (other, new) in product(_readings(source), _readings(target)):
        # Pint takes a radian for a plain number, and so would equate Hz and rad/s.
        if units.get_root_units(old)[1] == units.get_root_units(new)[1]:
            try:
                shift = units.Quantity(0.0, old).to(new).magnitude / other
                factor = units.get_root_units(old)[0] / units.get_root_units(new)[0] * scale / other
            except TypeError:  # Pint's own errors, as for a temperature and a difference of two.
                continue
            return Conversion(float(f"{factor:.14g}"), float(f"{shift:.14g}"))
    return None


@lru_cache(maxsize=1024)
def _readings(unit: str) -> list[tuple[float, Any]]:
    """Each scale and Pint unit that the text may mean, the likeliest first."""
    # A header that was typed in capitals has lost the case of its unit.
    texts = [unit, OTHERWISE.get(unit, ""), unit.lower() if unit.isupper() and len(unit) > 1 else ""]
    found = []
    for scale, options in map(spellings, filter(None, texts)):
        for text in options:
            try:
                parsed = registry().parse_units(text)
            except Exception:  # Pint's parser raises errors of many types.
                continue
            # No factor converts decibels.
            if not re.search(r"decibel|neper|octave|decade", str(parsed)):
                found.append((scale, parsed))
    return found
