"""Read one measured spectrum, with its units, and keep the points that lie on the ramp."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.space import Array
from pcksurrogate.tables import Table, read_tables
from pymc_ext.study import existing_file
from pymc_ext.tds.ramp import on_first_ramp
from pymc_ext.tds.schema import SpectrumSettings
from pymc_ext.tds.units import TEMPERATURE, Kind, convert, counts_what, header_unit, quantity

FEWEST_POINTS, MOST_POINTS = 8, 5000
EXAMPLES = '"K" or "degC"', '"wppm/s", "mol/m^3/s" or "mol/m^2/s"'


@dataclass(frozen=True)
class Spectrum:
    """Rising temperatures in K, and rates in the file's `unit`, one of which is `size` mol/(m³ s)."""

    name: str
    heating_rate: float
    temperatures: Array
    rates: Array
    unit: str
    size: float
    sigma: float | None
    notes: tuple[str, ...]


def read_spectrum(settings: SpectrumSettings, key: str, folder: Path, rate: Kind, start: float) -> Spectrum:
    """`rate` is the kind of its second column, and `start` the temperature at which the ramp begins."""
    heating_rate = quantity(settings.heating_rate, {"K/s": 1.0}, f"{key}.heating_rate", "200 K/h")
    for i, unit in enumerate(settings.units or []):
        require_unit(unit, (TEMPERATURE, rate)[i], f"{key}.units", i)
    if settings.file is not None and settings.data is None:
        path = existing_file(folder, settings.file, f"{key}.file")
        kelvin, rates, unit, notes = _from_tables(
            read_tables(path, settings.sheet, settings.decimal), settings, key, rate
        )
    else:
        (kelvin, rates, unit), notes = _from_arrays(settings, key), []
    name, size = f"{settings.file or key} ({settings.heating_rate})", convert(1.0, unit, rate)
    end = np.inf
    if settings.end_temperature is not None:
        end = quantity(settings.end_temperature, TEMPERATURE, f"{key}.end_temperature", "873 K")
    gaps = np.isnan(kelvin + rates)
    notes += [f"{name}: {gaps.sum()} row(s) with a gap are left out."] * bool(gaps.any())
    heated = np.zeros(len(kelvin), bool)
    heated[~gaps] = on_first_ramp(kelvin[~gaps])
    if count := np.sum(~gaps & ~heated):
        first, last = np.flatnonzero(heated)[[0, -1]]
        notes.append(
            f"{name}: the temperature rises only from data row {first + 1} to {last + 1}, at {kelvin[last]:.1f} K. "
            f"The other {count} point(s), where the specimen is held or is cooling, are left out."
        )
    outside = heated & ((kelvin <= start) | (kelvin > end))
    if outside.any():
        places = some([f"{value:.1f}" for value in kelvin[outside]])
        notes.append(
            f"{name}: {outside.sum()} point(s) lie outside the ramp and are left out, at {places} K."
        )
    kept = np.flatnonzero(heated & ~outside)
    if not FEWEST_POINTS <= len(kept) <= MOST_POINTS:
        cure = (
            "Average neighbouring points."
            if len(kept) > MOST_POINTS
            else "Check its units, and start_temperature."
        )
        raise InputError(
            f"{name} has {len(kept)} points on the ramp, and needs {FEWEST_POINTS} to {MOST_POINTS}. {cure}"
        )
    if kelvin[kept].max() > 4000 or rates[kept].max() <= 0:
        raise InputError(
            f"{name} goes beyond 4000 K or has no positive rate. Check {key}.columns and {key}.units."
        )
    kept = kept[np.argsort(kelvin[kept], kind="stable")]
    sigma = (
        None
        if settings.sigma is None
        else quantity(settings.sigma, rate, f"{key}.sigma", f"1e-5 {unit}") / size
    )
    return Spectrum(name, heating_rate, kelvin[kept], rates[kept], unit, size, sigma, tuple(notes))


def require_unit(unit: str, kind: Kind, key: str, column: int) -> None:
    """Refuse an impossible unit for the temperature (0) or the rate (1). NaN marks one that needs the density."""
    size = convert(1.0, unit, kind)
    if size is None:
        raise InputError(
            f"{key}: {unit!r} is not a unit of {('temperature', 'desorption')[column]}. Use {EXAMPLES[column]}."
        )
    if np.isnan(size):
        raise InputError(f'material.density is missing, and {unit!r} needs it. Give it like "7.87 g/cm^3".')


def _from_arrays(settings: SpectrumSettings, key: str) -> tuple[Array, Array, str]:
    if settings.file is not None or settings.data is None or settings.units is None:
        raise InputError(f"{key} needs a file, or else data = (temperatures, rates) with units.")
    try:
        temperatures, rates = np.array(settings.data, dtype=float).reshape(2, len(settings.data[0]))
    except (TypeError, ValueError, LookupError):
        raise InputError(
            f"{key}.data must be two arrays of one length: the temperatures and the rates."
        ) from None
    return (
        convert(temperatures, settings.units[0], TEMPERATURE),
        np.where(np.isinf(rates), np.nan, rates),
        settings.units[1],
    )


def _from_tables(
    tables: list[Table], settings: SpectrumSettings, key: str, rate: Kind
) -> tuple[Array, Array, str, list[str]]:
    """A workbook may hold one spectrum several times, in different units. Different spectra need `sheet`."""
    found, errors = {}, []
    for table in tables:
        try:
            found[table.sheet] = _from_table(table, settings, key, rate)
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    first, *others = ([kelvin, rates * convert(1.0, unit, rate)] for kelvin, rates, unit, _ in found.values())
    if any(
        np.shape(other) != np.shape(first) or not np.allclose(other, first, 1e-4, 0, True) for other in others
    ):
        raise InputError(
            f"{settings.file} has different spectra in the sheets {some(list(found))}. Set {key}.sheet."
        )
    return next(iter(found.values()))


def _from_table(
    table: Table, settings: SpectrumSettings, key: str, rate: Kind
) -> tuple[Array, Array, str, list[str]]:
    kinds, numeric = (TEMPERATURE, rate), table.numeric_columns()
    marked = [[i for i in numeric if header_unit(table.labels[i], kind)] for kind in kinds]
    if settings.columns is not None:
        columns = [table.find(column) for column in settings.columns]
    elif len(marked[0]) == len(marked[1]) == 1:
        columns = marked[0] + marked[1]
    elif len(numeric) == 2:
        columns = numeric[::-1] if marked[0] == numeric[1:] or marked[1] == numeric[:1] else numeric
    else:
        names = some([table.name(i) for i in numeric])
        raise InputError(
            f"{table.place} has the columns {names}. Name the temperature and the rate in {key}.columns."
        )
    if header_unit(
        [re.sub(r"(?i)^time[\s_/]+", "", label) for label in table.labels[columns[0]]], {"s": 1.0}
    ):
        raise InputError(
            f"{key}.file: {table.name(columns[0])!r} in {table.place} is a time. Give the temperature."
        )
    units, notes = [], list(table.notes)
    for i, (column, kind) in enumerate(zip(columns, kinds, strict=True)):
        stated, given = header_unit(table.labels[column], kind), settings.units and settings.units[i]
        if not (unit := given or stated):
            raise InputError(
                f"{key}.units is needed, since the header of {table.place} gives no usable unit for "
                f'{table.name(column)!r}. Add, for example, units = ["K", "wppm/s"].'
            )
        require_unit(unit, kind, f"{key}.units", i)
        sizes = [convert(1.0, stated, kind)] if stated else []
        if i and stated and not counts_what(stated):
            # A header whose unit does not say what it counts leaves that to `units`.
            sizes.append(sizes[0] * (1 if "ppm" in stated.lower() else 2))
            if counts_what(" ".join(table.labels[column])) == "molecules" and sizes[0] != sizes[1]:
                doubt = (
                    f"{table.name(column)!r} in {table.place} names molecules, but its unit does not say so"
                )
                choice = 'with "H2" for molecules or "H" for atoms, as in ["K", "mol H2/m^2/s"] or ["K", "H/m^2/s"]'
                if not given:
                    raise InputError(f"{key}.units is needed: {doubt}. Give the units {choice}.")
                if not counts_what(given):
                    notes.append(
                        f"{doubt}, and {given!r} counts atoms. To be sure, give {key}.units {choice}."
                    )
        if sizes and not np.isclose(sizes, convert(1.0, unit, kind), 1e-9, 0).any():
            raise InputError(
                f"{key}.units says {unit!r}, but the header of {table.place} says {stated!r}. Correct one."
            )
        units.append(unit)
    return (
        convert(table.column(columns[0] + 1), units[0], TEMPERATURE),
        table.column(columns[1] + 1),
        units[1],
        notes,
    )
