"""Compute spectra, and fit nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcksurrogate._support import folder_lock, write_table
from pcksurrogate.errors import InputError, SimulatorError, warn
from pcksurrogate.models import FACES, Desorption, Programme, Trap, Values
from pcksurrogate.space import Array
from pymc_ext.model import numbered
from pymc_ext.study import under, validate
from pymc_ext.tds.experiment import Experiment, read_conditions
from pymc_ext.tds.forward import Forward
from pymc_ext.tds.heating import read_heating
from pymc_ext.tds.schema import Conditions, SpectrumSettings
from pymc_ext.tds.specimen import HOTTEST, read_setup
from pymc_ext.tds.spectra import read_spectrum, require_faces, require_unit
from pymc_ext.tds.units import ENERGY, TEMPERATURE, convert, quantity

HEADER = "time_s", "temperature_K", "flux_mol_per_m2_per_s"
# A table has this many equal steps. It has the solver's too, if those would miss this share of the peak.
STEPS, RESOLVED = 1000, 0.01
# The grids are made this many times finer, until the curve changes by less than this share of its peak.
FINER, SETTLED = (1, 2, 4, 8, 16), 0.004


def simulate(
    material: Mapping[str, Any],
    specimen: Mapping[str, Any],
    traps: Sequence[tuple[Any, Any]],
    heating_rate: Any,
    temperatures: ArrayLike,
    units: Sequence[str],
) -> Array:
    """Compute a desorption spectrum.

    Parameters
    ----------
    material, specimen : dict
        The tables of those names in an experiment file. Values are texts with a unit, or Pint quantities.
    traps : list of (binding energy, density)
        Such as ``[("52 kJ/mol", "8.7 mol/m^3")]``. It may be empty.
    heating_rate : str or quantity
    temperatures : array
        Points on the ramp, in the first of `units`.
    units : (str, str)
        Of the temperatures and of the result. "wppm/s" and "mol/m^3/s" count both faces; a flux
        such as "mol/m^2/s" counts one.

    Returns
    -------
    array
        Shaped like `temperatures`.
    """
    setup = read_setup(
        validate(Conditions, {"material": dict(material), "specimen": dict(specimen)}, "simulate")
    )
    for unknown in (setup.initial, setup.recombination):
        if unknown.is_fitted:
            raise InputError(f"{unknown.key} must be one value here, not a range.")
    if isinstance(units, str) or len(units) != 2:
        raise InputError(f'units must be a pair such as ("K", "wppm/s"), not {units!r}.')
    for i, kind in enumerate((TEMPERATURE, setup.signal(1))):
        require_unit(units[i], kind, "units", i)
    ramp = read_heating(
        SpectrumSettings(heating_rate=heating_rate), "simulate", Path(), setup.start_temperature
    )
    kelvin = np.asarray(convert(np.asarray(temperatures, dtype=float), units[0], TEMPERATURE))
    if not (kelvin.size and np.all((kelvin >= ramp.temperatures[0]) & (kelvin < HOTTEST))):
        raise InputError(
            f"temperatures must lie on the ramp, between start_temperature and {HOTTEST:g} K. Check their unit."
        )
    values = Values(
        np.array([quantity(energy, ENERGY, "A trap's binding energy", "52 kJ/mol") for energy, _ in traps]),
        np.array([quantity(density, setup.amount, "A trap's density", "8 mol/m^3") for _, density in traps]),
        setup.initial.low,
        recombination=setup.recombination.low,
    )
    times = np.interp(np.append(kelvin, ramp.temperatures[0] + 1), ramp.temperatures, ramp.times)
    desorption = Desorption(setup.plate, setup.stages, ramp.until(times.max()), [Trap()] * len(traps))
    flux = np.maximum(desorption.sampler(times[:-1])(desorption.solve(values).fluxes.sum(axis=1)), 0)
    return flux.reshape(kelvin.shape) / (setup.plate.thickness * convert(1.0, units[1], setup.signal(1)))


def read_simulation(path: Path) -> tuple[Experiment, list[Programme]]:
    """An experiment in which nothing is to be fitted, and the programme of each of its spectra."""
    experiment = read_conditions(path)
    with under(experiment.place):
        ranges = [unknown.key for unknown in experiment.unknowns(experiment.counts[-1])]
        if ranges or len(experiment.counts) > 1:
            raise InputError(
                f"{[*ranges, 'traps.count'][0]} must be one value, since --simulate fits nothing."
            )
        return experiment, [
            _programme(experiment, *entry) for entry in numbered(experiment.file.spectrum, "spectrum")
        ]


def write_simulation(experiment: Experiment, programmes: list[Programme], out: Path) -> str:
    """Write a table for each spectrum, and say what is in it."""
    lines = []
    with folder_lock(out):
        for number, (settings, programme) in enumerate(
            zip(experiment.file.spectrum, programmes, strict=True), 1
        ):
            path = out / (f"simulated_{number}.csv" if len(programmes) > 1 else "simulated.csv")
            equal = np.linspace(programme.times[0], programme.times[-1], STEPS + 1)[1:]
            times = np.union1d(equal, _own_steps(experiment, programme, equal[0]))
            flux, kelvin = _settled_flux(experiment, settings, programme, times, path), programme.at(times)
            rows = np.isin(times, equal)
            if np.abs(np.interp(times, equal, flux[rows]) - flux).max() > RESOLVED * flux.max():
                rows[:] = True
            write_table(path, [HEADER, *np.column_stack([times, kelvin, flux])[rows].tolist()])
            lines.append(
                f"Wrote {path}. Its peak is {flux.max():.3g} mol/(m² s), at {kelvin[flux.argmax()]:.0f} K."
            )
    return "\n".join(lines)


def _own_steps(experiment: Experiment, programme: Programme, first: float) -> Array:
    """The solver's steps, from the `first` row or from when the temperature has begun to change.

    At the very start, the flux from a plate that is charged up to its faces is infinite.
    """
    times = Forward(experiment, experiment.counts[0]).desorption(programme).times
    change = np.cumsum(np.abs(np.diff(programme.at(times), prepend=programme.temperatures[0])))
    return np.asarray(times[(times >= first) | (change > change[-1] / STEPS)])


def _programme(experiment: Experiment, key: str, settings: SpectrumSettings) -> Programme:
    require_faces(settings, key, experiment.is_uneven)
    programme = read_heating(settings, key, experiment.folder, experiment.setup.start_temperature)
    if settings.programme is not None or settings.end_temperature is not None:
        return programme
    if settings.file is None:
        raise InputError(
            f'{key}.end_temperature is missing, and no file says where the ramp ends. Give it like "873 K".'
        )
    return read_spectrum(settings, key, experiment.folder, experiment.setup, experiment.is_uneven).programme


def _settled_flux(
    experiment: Experiment, settings: SpectrumSettings, programme: Programme, times: Array, path: Path
) -> Array:
    flux, change = np.zeros(len(times)), np.inf
    for finer in (
        finer for finer in FINER if finer <= 2 or finer * experiment.file.run.refinement <= FINER[-1]
    ):
        forward = Forward(experiment, experiment.counts[0], finer)
        desorption = forward.desorption(programme)
        fluxes = desorption.solve(forward.values({}, settings.specimen)).fluxes
        coarse, flux = (
            flux,
            np.maximum(desorption.sampler(times)(fluxes @ FACES[settings.faces or "front"]), 0),
        )
        if not np.isfinite(flux).all():
            raise SimulatorError(
                f"The solver did not converge for {path.name}. Check the units of the experiment."
            )
        change = np.abs(flux - coarse).max() / (flux.max() or 1)
        if finer > 1 and change < SETTLED:
            return flux
    warn(
        f"The curve in {path.name} still changed by {change:.1%} of its peak on the finest grid. Either it has a "
        "sudden step, or next to no hydrogen leaves through that face."
    )
    return flux
