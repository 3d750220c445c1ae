"""Dates as days since 1970, and the zone of their clock, so that rows can be matched and plotted by them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.space import Array
from pcksurrogate.tables.cells import is_gap

DAY = 86400
# The hours ahead of UTC. Those that mean two zones, such as IST and BST, are left out.
ABBREVIATIONS = {
    name: hours
    for hours, names in {
        -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "MDT", -5: "EST CDT", -4: "EDT",
        0: "Z UTC GMT WET", 1: "CET MEZ WEST", 2: "CEST MESZ EET", 3: "EEST", 8: "AWST", 9: "JST KST",
        9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT",
    }.items()
    for name in names.split()
}  # fmt: skip
OFFSET = r"(?:(?i:UTC|GMT) ?)?([-+−])(\d\d?)(?::?(\d\d))?"
CLOCK = r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?P<packed>\d\d(?:\d\d)?))? ?(?P<half>[AaPp][Mm])?"  # noqa: E501
MOMENT = re.compile(
    r"(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    r"|\d\d?\.?[- /]?[A-Za-z]{3,9}\.?[- /]?(?:\d{4}|\d\d)|[A-Za-z]{3,9}\.?[- ]\d\d?,?[- ]\d{4}|\d{4}-[A-Za-z]{3}-\d\d?)"
    rf"(?:(?:T|_|,? +){CLOCK} ?(?P<zone>{OFFSET}|[A-Z]{{1,4}})?)?"
)
# For the pattern of a date's three parts, each order in which pandas may read them.
ORDERS = {
    r"\d+ \d+ \d{4}": ("%d %m %Y", "%m %d %Y"),
    r"\d\d? \d+ \d\d": ("%d %m %y", "%m %d %y"),
    r"\d\d? \D+ \d{4}": ("%d %b %Y",),
    r"\d\d? \D+ \d\d": ("%d %b %y",),
    r"\D+ \d+ \d{4}": ("%b %d %Y",),
    r"\d{4} \D+ \d+": ("%Y %b %d",),
}


def read_dates(cells: Sequence[str], day_first: bool | None = None) -> tuple[Array, float | None] | None:
    """Days since 1970 with NaN for a gap, and 0 if the cells state zones and the days are thus in UTC.

    It is None if the cells are not all dates. Dates whose day and month could be swapped are refused.
    """
    rows, moments = [], []
    for row, cell in enumerate(cells):
        if is_gap(cell) or cell == "NaT":
            continue
        if (moment := MOMENT.fullmatch(" ".join(cell.split()))) is None:
            return None
        rows.append(row)
        moments.append(moment)
    if not moments or (dates := _calendar_days([moment["date"] for moment in moments], day_first)) is None:
        return None
    seconds = dates * DAY + np.array(list(map(_seconds, moments)))
    offsets = _offsets([moment["zone"] or "" for moment in moments], seconds / DAY)
    days = np.full(len(cells), np.nan)
    days[rows] = (seconds if offsets is None else seconds - 3600 * offsets) / DAY
    return days, None if offsets is None else 0.0


def is_date(cell: str) -> bool:
    return MOMENT.fullmatch(cell) is not None


def is_clock(cell: str) -> bool:
    return ":" in cell and re.fullmatch(CLOCK, cell) is not None


def as_text(days: float) -> str:
    """A date, with as much of its time as is not zero."""
    text = str(np.datetime64(round(days * DAY * 1000), "ms")).replace("T", " ")
    return text.removesuffix(".000").removesuffix(":00").removesuffix(" 00:00")


def zone_of(text: str) -> tzinfo | None:
    """The zone that the whole text names: an offset, an abbreviation, or a name such as Europe/Berlin."""
    if text.upper() in ABBREVIATIONS:
        return timezone(timedelta(hours=ABBREVIATIONS[text.upper()]))
    if found := re.fullmatch(OFFSET, text):
        hours = (int(found[2]) + int(found[3] or 0) / 60) * (1 if found[1] == "+" else -1)
        return timezone(timedelta(hours=hours)) if abs(hours) <= 14 else None
    try:
        return ZoneInfo(text) if re.fullmatch(r"[A-Za-z]+(/[\w+-]+){1,2}", text) else None
    except (KeyError, OSError, ValueError):
        return None


def zone_within(text: str) -> str | None:
    """The zone that a header states among other words, as in "Date Time, GMT-04:00" or "time_utc"."""
    pattern = (
        rf"(?<![A-Za-z])(?:(?=(?i:UTC|GMT)){OFFSET}|[A-Z][a-z]+/[\w/]+|(?i:utc|gmt)|[A-Z]{{3,4}})(?![A-Za-z])"
    )
    return next((found[0] for found in re.finditer(pattern, text) if zone_of(found[0])), None)


def localized(days: Array, zones: str | Sequence[str]) -> tuple[Array, float | None]:
    """Local dates, with one zone or one for each, on the clock of the first; and that clock's hours ahead of UTC."""
    known = np.isfinite(days)
    offsets = _offsets(np.broadcast_to(np.array(zones), days.shape)[known].tolist(), days[known])
    if offsets is None:
        return days, None
    moved = np.array(days)
    moved[known] -= (offsets - offsets[0]) / 24
    return moved, float(offsets[0])


def _offsets(zones: list[str], days: Array) -> Array | None:
    """The hours ahead of UTC of these local dates; None if they have no zone, or one that is unknown."""
    import pandas as pd

    found = {name: zone_of(name) if name else None for name in dict.fromkeys(zones)}
    if "CDT" in found and "CST" in found:
        found["CST"] = zone_of("-06:00")
    if len(found) < 2 and not any(found.values()):
        return None
    offsets, names = np.empty(len(days)), np.array(zones)
    for name, zone in found.items():
        if zone is None:
            raise InputError(
                f"the dates have several zones, and {f'{name!r} is not known' if name else 'some have none'}. Give "
                "each its offset from UTC, as in 2024-07-01 12:00-04:00."
            )
        rows = names == name
        if (fixed := zone.utcoffset(None)) is not None:
            offsets[rows] = fixed.total_seconds() / 3600
            continue
        local = pd.to_datetime(np.round(days[rows] * DAY), unit="s")
        try:
            utc = local.tz_localize(zone, ambiguous="infer").tz_convert(None)
        except Exception as error:  # The type depends on the version of pandas.
            raise InputError(
                f"a date lies in the hour that {name} skips or repeats for summer time ({error}). If the clock was "
                'never changed, give its offset, such as "+01:00".'
            ) from None
        offsets[rows] = (local - utc).total_seconds() / 3600
    return offsets


def _seconds(moment: re.Match[str]) -> float:
    """The time of day."""
    hour, packed = int(moment["hour"] or 0), moment["packed"] or ""
    minute, second = moment["minute"] or packed[:2], moment["second"] or packed[2:]
    if moment["half"]:
        hour = hour % 12 + 12 * (moment["half"].upper() == "PM")
    seconds = 3600 * hour + 60 * int(minute or 0) + float(second.replace(",", ".") or 0)
    if seconds > DAY or int(minute or 0) > 59:
        raise InputError(f"{moment[0]!r} has no possible time of day. Correct it.")
    return seconds


def _calendar_days(dates: list[str], day_first: bool | None) -> Array | None:
    import pandas as pd

    distinct, places = np.unique(dates, return_inverse=True)
    parts = [re.findall(r"\d+|[A-Za-z]+", re.sub(r"(?<=[A-Za-z]{3})[a-zA-Z]+", "", d)) for d in distinct]
    if all(len(own[0]) == 4 and own[1].isdigit() for own in parts):
        try:
            # Unlike pandas 2, NumPy takes the years of a climate model.
            days = np.array([f"{year}-{month:0>2}-{day:0>2}" for year, month, day in parts], "datetime64[D]")
        except ValueError as error:
            raise InputError(f"a date does not exist ({error}). Correct it.") from None
        return days.astype(float)[places]
    texts = list(map(" ".join, parts))
    orders = next((own for pattern, own in ORDERS.items() if re.fullmatch(pattern, texts[0])), ())
    readings = [pd.to_datetime(texts, format=order, errors="coerce") for order in orders]
    if not (possible := [reading for reading in readings if not reading.hasnans]):
        return None
    if day_first is None and not possible[0].equals(possible[-1]):
        example = np.flatnonzero(possible[0] != possible[-1])[0]
        first, second = (f"{reading[example]:%Y-%m-%d}" for reading in possible)
        raise InputError(
            f"in {str(distinct[example])!r} the day and the month could be swapped, since it may be {first} or "
            f"{second}. Write the dates in that form, or set day_first to true or false."
        )
    return possible[0 if day_first else -1].to_numpy().astype("datetime64[D]").astype(float)[places]
