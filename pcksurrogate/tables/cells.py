"""Read one cell: a number in any common spelling, a gap, or text."""

import re
from functools import lru_cache

GAPS = frozenset(("", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none", "-", "--", "–", "—", "?"))
_SIDES = dict.fromkeys("<≤＜", -1) | dict.fromkeys(">≥＞", 1)
_TIDY = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\u200b": ""}
    # East Asian keyboards write digits and signs at full width.
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}
)
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_EXPONENT = r"(?:[eEdD](?P<exponent>[+-]?\d+)|(?<=\d{3})(?P<bare>[+-]\d{3}))?"
# Nearly every cell is spelt like this, and is told from text many times over.
_PLAIN = re.compile(r"-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?", re.ASCII)
_PATTERNS = {
    decimal: re.compile(
        rf"(?P<sign>[+-]?)(?=[{decimal}]?\d)(?P<whole>\d*|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+)"
        rf"(?:[{decimal}](?P<part>\d*))?{_EXPONENT}",
        re.ASCII,
    )
    for decimal, grouping in ((".", ","), (",", "."))
}


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_number(cell: str) -> bool:
    """A limit, such as "<0.5", is one too."""
    return _PLAIN.fullmatch(cell) is not None or readings(split_limit(cell)[1]) != (None, None)


def split_limit(cell: str) -> tuple[int, str]:
    """-1 for "<0.5", 1 for ">100" and 0 for any other cell; and the cell without that sign."""
    side = _SIDES.get(cell[:1], 0)
    return (side, rest) if side and not is_gap(rest := cell[1:].removeprefix("=").lstrip()) else (0, cell)


def value_of(cell: str) -> float:
    """With a decimal point if it can have one. It is NaN for text."""
    return next((value for value in readings(cell) if value is not None), float("nan"))


@lru_cache(maxsize=1 << 16)
def readings(cell: str) -> tuple[float | None, float | None]:
    """The cell's value with a decimal point, and with a decimal comma; None where it has none."""
    cell = cell.translate(_TIDY).strip().removeprefix("'")
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    if re.fullmatch(r"\d[\d.,]*-", cell):
        cell = f"-{cell[:-1]}"  # As some instruments and business software write it.
    return _value(_PATTERNS["."].fullmatch(cell)), _value(_PATTERNS[","].fullmatch(cell))


def _value(match: re.Match[str] | None) -> float | None:
    if match is None or (match["bare"] and match["part"] is None):
        return None
    whole, exponent = re.sub(r"\D", "", match["whole"]), match["exponent"] or match["bare"]
    if exponent and whole != match["whole"]:
        return None  # Nobody groups thousands before an exponent.
    return float(f"{match['sign']}{whole or 0}.{match['part'] or 0}e{exponent or 0}")
