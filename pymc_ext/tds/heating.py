"""Read how a spectrum's temperature runs: along a ramp, or through a programme."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.models import Programme
from pcksurrogate.space import Array
from pcksurrogate.tables import read_table
from pymc_ext.study import existing_file
from pymc_ext.tds.schema import SpectrumSettings
from pymc_ext.tds.specimen import HOTTEST, temperature
from pymc_ext.tds.units import TEMPERATURE, TIME, convert, header_unit, quantity

MOST_CORNERS = 20_000


def read_heating(settings: SpectrumSettings, key: str, folder: Path, start: float | None) -> Programme:
    """The temperatures up to any ``end_temperature``. A ramp without one goes on for as long as any solid does."""
    if (settings.heating_rate is None) == (settings.programme is None):
        has = "neither" if settings.programme is None else "both"
        raise InputError(f"{key} needs one of heating_rate and programme, but has {has}.")
    if settings.programme is not None:
        programme = _programme(settings.programme, f"{key}.programme", folder)
    elif start is None:
        raise InputError(
            f'specimen.start_temperature is missing, and {key}.heating_rate needs it. Give it like "293.15 K".'
        )
    else:
        rate = quantity(settings.heating_rate, {"K/s": 1.0}, f"{key}.heating_rate", "200 K/h")
        programme = Programme(np.array([0, (HOTTEST + 1 - start) / rate]), np.array([start, HOTTEST + 1]))
    if settings.end_temperature is None:
        return programme
    end, kelvin = temperature(settings.end_temperature, f"{key}.end_temperature"), programme.temperatures
    if end <= kelvin[0]:
        raise InputError(
            f"{key}.end_temperature must lie above the {kelvin[0]:g} K at which the heating starts."
        )
    if not len(beyond := np.flatnonzero(kelvin > end)):
        return programme
    piece = slice(beyond[0] - 1, beyond[0] + 1)
    return programme.until(float(np.interp(end, kelvin[piece], programme.times[piece])))


def time_unit(labels: list[str]) -> str | None:
    """The unit of time that a column's header gives, if any."""
    return header_unit([re.sub(r"(?i)^(elapsed[\s_]+)?time[\s_/]+", "", label) for label in labels], TIME)


def _programme(given: Any, key: str, folder: Path) -> Programme:
    times, kelvin, places = (
        _from_file(given, key, folder) if isinstance(given, str) else _from_pairs(given, key)
    )
    if not 2 <= len(times) <= MOST_CORNERS:
        raise InputError(f"{key} has {len(times)} points, and needs 2 to {MOST_CORNERS}.")
    if len(bad := np.flatnonzero(~((kelvin > 0) & (kelvin <= HOTTEST) & np.isfinite(times)))):
        raise InputError(
            f"{key}: {places[bad[0]]} needs a time, and a temperature between 0 and {HOTTEST:g} K."
        )
    if len(bad := np.flatnonzero(np.diff(times) <= 1e-12 * np.abs(times).max())):
        raise InputError(
            f"{key}: the time does not rise at {places[bad[0] + 1]}. Give times on one clock, not durations, and "
            "let a jump in temperature take a second."
        )
    return Programme(times, kelvin)


def _from_pairs(given: Any, key: str) -> tuple[Array, Array, list[str]]:
    if not isinstance(given, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in given):
        raise InputError(
            f'{key} must be a file\'s name, or pairs such as [["0 s", "300 K"], ["10 min", "450 K"]].'
        )
    places = [f"point {number}" for number in range(1, len(given) + 1)]
    times = [
        quantity(time, TIME, f"{key}, {place},", "10 min", signed=True)
        for (time, _), place in zip(given, places, strict=True)
    ]
    kelvin = [temperature(heat, f"{key}, {place},") for (_, heat), place in zip(given, places, strict=True)]
    return np.array(times), np.array(kelvin), places


def _from_file(name: str, key: str, folder: Path) -> tuple[Array, Array, list[str]]:
    table = read_table(existing_file(folder, name, key))
    columns = []
    for what, kind, unit_of in (
        ("time", TIME, time_unit),
        ("temperature", TEMPERATURE, lambda labels: header_unit(labels, TEMPERATURE)),
    ):
        found = [(i, unit) for i in table.numeric_columns() if (unit := unit_of(table.labels[i]))]
        if len(found) != 1:
            raise InputError(
                f"{key}: the header of {table.place} has {len(found)} columns with a unit of {what}, and needs one. "
                'Name the columns like "time (s)" and "temperature (K)".'
            )
        columns.append(convert(table.column(found[0][0] + 1), found[0][1], kind))
    if table.notes:
        raise InputError(f"{key}: {table.notes[0]} A programme must be whole, so correct or remove that.")
    return columns[0], columns[1], [f"row {row.number} of {name}" for row in table.rows]
