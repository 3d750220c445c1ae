"""Compare the heating that an experiment file states with the times and temperatures in a spectrum's own file."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.models import Programme
from pcksurrogate.space import Array
from pcksurrogate.tables import Table
from pymc_ext.tds.heating import time_unit
from pymc_ext.tds.ramp import FEWEST_ROWS, on_first_ramp
from pymc_ext.tds.schema import SpectrumSettings
from pymc_ext.tds.units import TEMPERATURE, TIME, convert, header_unit

# Densities are off by the same share as the heating rate. Beyond the first it is reported, and the second refused.
NOTED, REFUSED = 0.01, 0.05


class Log(NamedTuple):
    seconds: Array
    kelvin: Array


def log_in(table: Table, taken: Collection[int], x: Array, by_time: bool) -> Log | None:
    """The times and temperatures, if a column that is not `taken` has whichever of the two `x` is not."""
    for i in (i for i in table.numeric_columns() if i not in taken):
        labels = table.labels[i]
        if unit := header_unit(labels, TEMPERATURE) if by_time else time_unit(labels):
            try:
                other = convert(table.column(i + 1), unit, TEMPERATURE if by_time else TIME)
            except InputError:
                continue
            whole = np.isfinite(x + other)
            log = Log(x[whole], other[whole]) if by_time else Log(other[whole], x[whole])
            # A dwell time is no clock.
            if whole.sum() > FEWEST_ROWS and np.all(np.diff(log.seconds) >= 0) and np.ptp(log.seconds):
                return log
    return None


def compare_heating(
    log: Log, programme: Programme, settings: SpectrumSettings, name: str, key: str
) -> list[str]:
    """Refuse a large difference in the heating rate, and describe any other."""
    if settings.programme is not None:
        return _against_programme(log, programme, name, key)
    on_ramp = on_first_ramp(log.kelvin) & (log.kelvin <= programme.temperatures[-1])
    if on_ramp.sum() < FEWEST_ROWS:
        return []
    # A furnace lags at both ends of its ramp.
    low, high = log.kelvin[on_ramp].min() + np.array([0.1, 0.9]) * np.ptp(log.kelvin[on_ramp])
    middle = on_ramp & (log.kelvin >= low) & (log.kelvin <= high)
    if middle.sum() < 2 or not np.ptp(log.seconds[middle]):
        return []
    measured = np.polyfit(log.seconds[middle] - log.seconds[0], log.kelvin[middle], 1)[0]
    stated = np.ptp(programme.temperatures) / np.ptp(programme.times)
    finding = (
        f"the times and temperatures in {name} rise at {60 * measured:.4g} K/min, but {key}.heating_rate is "
        f"{60 * stated:.4g} K/min"
    )
    cure = "Give the rate that the specimen had, or name that file as the programme. Remove times that are wrong."
    if (difference := abs(measured / stated - 1)) > REFUSED:
        raise InputError(f"{finding}. {cure}")
    return (
        [f"The densities may be off by {difference:.0%}, since {finding}. {cure}"]
        if difference > NOTED
        else []
    )


def _against_programme(log: Log, programme: Programme, name: str, key: str) -> list[str]:
    within = (log.seconds >= programme.times[0]) & (log.seconds <= programme.times[-1])
    misses = np.abs(log.kelvin - programme.at(log.seconds))[within]
    if not within.any() or (usual := np.quantile(misses, 0.75)) <= max(
        NOTED * np.ptp(programme.temperatures), 2
    ):
        return []
    return [
        f"The temperatures in {name} often differ from those of {key}.programme by {usual:.0f} K or more. If they are "
        "the specimen's, name that file as the programme."
    ]
