"""The spectra that could be measured next: those that an experiment lists, or else other rates and holds."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.models import Programme
from pymc_ext.model import numbered
from pymc_ext.tds.heating import read_heating
from pymc_ext.tds.schema import CandidateSettings, SpectrumSettings
from pymc_ext.tds.specimen import HOTTEST, Setup
from pymc_ext.tds.spectra import FEWEST_POINTS, MOST_POINTS, Spectrum
from pymc_ext.tds.units import quantity

# Unless the file lists its own, the heating rates are these multiples of the first spectrum's. The holds are where
# these shares of its hydrogen have left.
RATES, HOLDS = (0.1, 1 / 3, 1, 3, 10), (0.25, 0.6)
# A ramp rises by at least so many kelvin, even if the first spectrum was taken at one temperature.
LEAST_RISE = 100.0
# Holds multiply the points by at most the inverse of this.
LEAST_HEATED = 0.2


def read_further(
    tables: list[CandidateSettings], spectra: list[Spectrum], folder: Path, setup: Setup
) -> list[Spectrum]:
    """Each is like a measured one, whose `rates` it keeps, but for its name, programme, times and sigma."""
    if not tables:
        return _usual(spectra[0])
    found = [
        _listed(settings, key, spectra, folder, setup) for key, settings in numbered(tables, "candidate")
    ]
    if len({own.name for own in found}) < len(found):
        raise InputError("Two [[candidate]] tables have the same name. Give each a name of its own.")
    return found


def _listed(
    settings: CandidateSettings, key: str, spectra: list[Spectrum], folder: Path, setup: Setup
) -> Spectrum:
    if not (alike := [data for data in spectra if settings.specimen in (None, data.specimen)]):
        known = some(list(dict.fromkeys(data.specimen for data in spectra if data.specimen))) or "none"
        raise InputError(
            f"{key}.specimen is {settings.specimen!r}, which no spectrum has. Choose among theirs ({known})."
        )
    like, heating = alike[0], settings.model_dump(include={"heating_rate", "programme", "end_temperature"})
    programme = read_heating(SpectrumSettings(**heating), key, folder, setup.start_temperature)
    if programme.temperatures[-1] > HOTTEST:
        end = _end_of_ramp(like, programme.temperatures[0])
        programme = programme.until(float(np.interp(end, programme.temperatures, programme.times)))
    found = _under(like, settings.name or str(settings.heating_rate or key), programme)
    if settings.sigma is None:
        return found
    # A flux is that of the same faces as in the measured spectrum.
    units = setup.signal(like.flux_faces)
    return replace(
        found, sigma=quantity(settings.sigma, units, f"{key}.sigma", f"1e-5 {like.unit}") / like.size
    )


def _usual(like: Spectrum) -> list[Spectrum]:
    times, kelvin = like.programme.times, like.programme.temperatures
    start, end, seconds = kelvin[0], _end_of_ramp(like, kelvin[0]), np.ptp(times)
    rate, found = (end - start) / seconds, []
    for factor in RATES:
        ramp = Programme(np.array([0, seconds / factor]), np.array([start, end]))
        found.append(_under(like, _rate(factor * rate, rate), ramp))
    released = np.cumsum(np.maximum(like.rates, 0) * np.gradient(like.times))
    for held in np.unique(np.round(like.programme.at(np.interp(HOLDS, released / released[-1], like.times)))):
        if start + 1 < held < end - 1:
            reached = (held - start) / rate
            corners = (
                np.array([0, reached, reached + seconds, 2 * seconds]),
                np.array([start, held, held, end]),
            )
            name = f"{_rate(rate, rate)}, held at {held:.0f} K for {_duration(seconds)}"
            found.append(_under(like, name, Programme(*corners)))
    return found


def _end_of_ramp(like: Spectrum, start: float) -> float:
    return float(max(like.programme.temperatures.max(), start + LEAST_RISE))


def _under(like: Spectrum, name: str, programme: Programme) -> Spectrum:
    """While it is heated it has as many points as the measured one, and holds add points at the same interval."""
    count = int(
        np.clip(len(like.times) * _heated(like.programme) / _heated(programme), FEWEST_POINTS, MOST_POINTS)
    )
    times = np.linspace(programme.times[0], programme.times[-1], count + 1)[1:]
    return replace(like, name=name, programme=programme, times=times, sigma=None, background=())


def _heated(programme: Programme) -> float:
    """The share of its time in which the temperature changes."""
    share = np.diff(programme.times)[np.diff(programme.temperatures) != 0].sum() / np.ptp(programme.times)
    return max(float(share), LEAST_HEATED)


def _rate(per_second: float, usual: float) -> str:
    """In the unit that suits the `usual` rate."""
    size, unit = (1, "s") if usual >= 0.5 else (60, "min") if usual >= 0.25 else (3600, "h")
    return f"{float(f'{per_second * size:.2g}'):g} K/{unit}"


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"
