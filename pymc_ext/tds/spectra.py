"""Read one measured spectrum, with its units, and keep the points that lie on the ramp."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.models import Programme
from pcksurrogate.space import Array
from pcksurrogate.tables import Table, read_tables
from pymc_ext.study import existing_file
from pymc_ext.tds.background import background_at, background_unknowns
from pymc_ext.tds.clock import Log, compare_heating, log_in
from pymc_ext.tds.heating import read_heating, time_unit
from pymc_ext.tds.ramp import on_first_ramp
from pymc_ext.tds.schema import SpectrumSettings
from pymc_ext.tds.specimen import HOTTEST, Setup
from pymc_ext.tds.units import (
    FLUX,
    TEMPERATURE,
    TIME,
    Kind,
    convert,
    counts_what,
    header_unit,
    quantity,
    require_counted,
    require_known_size,
)
from pymc_ext.tds.unknowns import Unknown

FEWEST_POINTS, MOST_POINTS = 8, 5000
EXAMPLES = '"K" or "degC", or with a programme "s"', '"wppm/s", "mol/m^3/s", "mol/m^2/s" or "D/s"'


@dataclass(frozen=True)
class Spectrum:
    """Rates at rising `times` of the `programme`, which ends with them. They were measured `by_time` or by temperature.

    They are in the file's `unit`, one of which is `size` mol/(m³ s) lost through the `faces`. `background` has
    the unknowns of what the instrument adds. A flux is taken for that of one face, or of two `flux_faces`.
    """

    name: str
    programme: Programme
    times: Array
    by_time: bool
    rates: Array
    unit: str
    size: float
    faces: str
    specimen: str | None
    sigma: float | None
    notes: tuple[str, ...]
    background: tuple[Unknown, ...] = ()
    flux_faces: int = 1

    @property
    def x_name(self) -> str:
        return "time (s)" if self.by_time else "temperature (K)"

    def background_at(self, times: Array, fitted: Mapping[str, Any]) -> Array:
        return background_at(times, self.times, self.background, fitted)

    def place(self, times: Array) -> Array:
        """Where these times lie on the axis that it was measured along."""
        return times if self.by_time else self.programme.at(times)


@dataclass(frozen=True)
class _Points:
    """A file's two columns: seconds or kelvin, and rates in its `unit`."""

    x: Array
    by_time: bool
    rates: Array
    unit: str
    notes: list[str]
    log: Log | None = None


def read_spectrum(
    settings: SpectrumSettings, key: str, folder: Path, setup: Setup, uneven: bool, suffix: str = ""
) -> Spectrum:
    """The plate's two faces differ if it is `uneven`. The `suffix` ends the names of the spectrum's own unknowns."""
    programme = read_heating(settings, key, folder, setup.start_temperature)
    rate = setup.signal(flux_faces := 1 if settings.faces is None else 2)
    for i, unit in enumerate(settings.units or []):
        require_unit(unit, (_first_kind(settings), rate)[i], f"{key}.units", i)
    if settings.file is not None and settings.data is None:
        path = existing_file(folder, settings.file, f"{key}.file")
        points = _from_tables(read_tables(path, settings.sheet, settings.decimal), settings, key, rate)
    else:
        points = _from_arrays(settings, key)
    if convert(1.0, points.unit, FLUX) is not None:
        require_faces(settings, key, uneven)
    about = ", ".join(str(part) for part in (settings.specimen, settings.heating_rate) if part is not None)
    label = key if settings.file is None else Path(*Path(settings.file).parts[-2:]).as_posix()
    name, size = f"{label}{about and f' ({about})'}", convert(1.0, points.unit, rate)
    if not points.by_time and np.any(np.diff(programme.temperatures) <= 0):
        raise InputError(
            f"{key}.programme does not only rise, so a temperature does not say when a point was measured. Give the "
            "data's time in place of their temperature."
        )
    doubts = compare_heating(points.log, programme, settings, name, key) if points.log else []
    points = _on_programme(points, programme, name, key)
    times = points.x if points.by_time else np.interp(points.x, programme.temperatures, programme.times)
    sigma = (
        None
        if settings.sigma is None
        else quantity(settings.sigma, rate, f"{key}.sigma", f"1e-5 {points.unit}") / size
    )
    measured = programme.until(times[-1]), times, points.by_time, points.rates, points.unit, size
    background = background_unknowns(settings.background, suffix, key, points.rates, points.unit)
    notes = *doubts, *points.notes
    return Spectrum(
        name,
        *measured,
        settings.faces or "both",
        settings.specimen,
        sigma,
        notes,
        tuple(background),
        flux_faces,
    )


def require_faces(settings: SpectrumSettings, key: str, uneven: bool) -> None:
    """Refuse a flux that does not say which face it is of, if that matters."""
    if uneven and settings.faces is None:
        raise InputError(
            f"{key}.faces is missing. A stage or a trap's depth makes the two faces differ, so say whose flux this is: "
            '"front", "back", or "both" for their sum.'
        )


def require_unit(unit: str, kind: Kind, key: str, column: int) -> None:
    """Refuse an impossible unit for the temperature (0) or the rate (1)."""
    require_counted(unit, key)
    if convert(1.0, unit, kind) is None:
        raise InputError(
            f"{key}: {unit!r} is not a unit of {('temperature', 'desorption')[column]}. Use {EXAMPLES[column]}."
        )
    require_known_size(unit, kind)


def _first_kind(settings: SpectrumSettings) -> Kind:
    return TEMPERATURE if settings.programme is None else {**TEMPERATURE, **TIME}


def _on_programme(points: _Points, programme: Programme, name: str, key: str) -> _Points:
    """Keep the points that the heating covers, in order, and note the others."""
    x, rates, notes = points.x, points.rates, list(points.notes)
    gaps = np.isnan(x + rates)
    if gaps.any():
        notes.append(f"{name}: {gaps.sum()} row(s) with a gap are left out.")
    heated = ~gaps
    if not points.by_time:
        heated[~gaps] = on_first_ramp(x[~gaps])
    if count := np.sum(~gaps & ~heated):
        first, last = np.flatnonzero(heated)[[0, -1]]
        notes.append(
            f"{name}: the temperature rises only from data row {first + 1} to {last + 1}, at {x[last]:.1f} K. "
            f"The other {count} point(s), where the specimen is held or is cooling, are left out."
        )
    start, end = (programme.times if points.by_time else programme.temperatures)[[0, -1]]
    course, unit = ("programme", "s") if points.by_time else ("ramp", "K")
    if not points.by_time and end > HOTTEST and np.any(x[heated] > HOTTEST):
        raise InputError(f"{name} goes beyond {HOTTEST:g} K. Check {key}.columns and {key}.units.")
    outside = heated & ((x <= start) | (x > end + 1e-9 * (end - start)))
    if outside.any():
        places = some([f"{value:.1f}" for value in x[outside]])
        notes.append(
            f"{name}: {outside.sum()} point(s) lie outside the {course} and are left out, at {places} {unit}."
        )
    kept = np.flatnonzero(heated & ~outside)
    if not FEWEST_POINTS <= len(kept) <= MOST_POINTS:
        origin = f"the clock of {key}.programme" if points.by_time else "start_temperature"
        cure = (
            "Average neighbouring points." if len(kept) > MOST_POINTS else f"Check its units, and {origin}."
        )
        raise InputError(
            f"{name} has {len(kept)} points on the {course}, and needs {FEWEST_POINTS} to {MOST_POINTS}. {cure}"
        )
    if rates[kept].max() <= 0 or not np.ptp(x[kept]):
        raise InputError(
            f"{name} has no positive rate, or all its points at one place. Check {key}.columns and {key}.units."
        )
    kept = kept[np.argsort(x[kept], kind="stable")]
    return replace(points, x=x[kept], rates=rates[kept], notes=notes)


def _points(x: Array, rates: Array, units: list[str], notes: list[str]) -> _Points:
    by_time = convert(1.0, units[0], TIME) is not None
    x = convert(x, units[0], TIME if by_time else TEMPERATURE)
    return _Points(x, by_time, np.where(np.isinf(rates), np.nan, rates), units[1], notes)


def _from_arrays(settings: SpectrumSettings, key: str) -> _Points:
    if settings.file is not None or settings.data is None or settings.units is None:
        raise InputError(f"{key} needs a file, or else data = (temperatures, rates) with units.")
    try:
        temperatures, rates = np.array(settings.data, dtype=float).reshape(2, len(settings.data[0]))
    except (TypeError, ValueError, LookupError):
        raise InputError(
            f"{key}.data must be two arrays of one length: the temperatures and the rates."
        ) from None
    return _points(temperatures, rates, settings.units, [])


def _from_tables(tables: list[Table], settings: SpectrumSettings, key: str, rate: Kind) -> _Points:
    """A workbook may hold one spectrum several times, in different units. Different spectra need `sheet`."""
    found, errors = {}, []
    for table in tables:
        try:
            found[table.sheet] = _from_table(table, settings, key, rate)
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    first, *others = ([own.x, own.rates * convert(1.0, own.unit, rate)] for own in found.values())
    if any(
        np.shape(other) != np.shape(first) or not np.allclose(other, first, 1e-4, 0, True) for other in others
    ):
        raise InputError(
            f"{settings.file} has different spectra in the sheets {some(list(found))}. Set {key}.sheet."
        )
    return next(iter(found.values()))


def _from_table(table: Table, settings: SpectrumSettings, key: str, rate: Kind) -> _Points:
    def unit_in_header(column: int, place: int) -> str | None:
        clock = time_unit(table.labels[column]) if place == 0 and settings.programme is not None else None
        return clock or header_unit(table.labels[column], (TEMPERATURE, rate)[place])

    kinds, numeric = (_first_kind(settings), rate), table.numeric_columns()
    marked = [[i for i in numeric if unit_in_header(i, place)] for place in range(2)]
    # Of a log that has both, the time says more than the temperature.
    marked[0] = [i for i in marked[0] if time_unit(table.labels[i])] or marked[0]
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
    if settings.programme is None and time_unit(table.labels[columns[0]]):
        raise InputError(
            f"{key}.file: {table.name(columns[0])!r} in {table.place} is a time. Give the temperature, or a programme."
        )
    units, notes = [], list(table.notes)
    for i, (column, kind) in enumerate(zip(columns, kinds, strict=True)):
        stated, given = unit_in_header(column, i), settings.units and settings.units[i]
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
        alike = not stated or (convert(1.0, stated, TIME) is None) == (convert(1.0, unit, TIME) is None)
        if not alike or (sizes and not np.isclose(sizes, convert(1.0, unit, kind), 1e-9, 0).any()):
            raise InputError(
                f"{key}.units says {unit!r}, but the header of {table.place} says {stated!r}. Correct one."
            )
        units.append(unit)
    points = _points(table.column(columns[0] + 1), table.column(columns[1] + 1), units, notes)
    return replace(points, log=log_in(table, columns, points.x, points.by_time))
