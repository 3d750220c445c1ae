"""Read an experiment file: the specimen, traps and spectra that it describes."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcksurrogate._support import PathLike
from pcksurrogate.errors import InputError
from pcksurrogate.models import faces_differ
from pymc_ext.model import numbered
from pymc_ext.study import read_toml, under, validate
from pymc_ext.tds.further import read_further
from pymc_ext.tds.schema import ExperimentFile
from pymc_ext.tds.specimen import Setup, read_setup
from pymc_ext.tds.spectra import Spectrum, read_spectrum
from pymc_ext.tds.traps import TrapPrior, read_trap, require_specimens
from pymc_ext.tds.unknowns import Unknown

MOST_TRAPS = 8


@dataclass(frozen=True)
class Experiment:
    """A checked experiment. It has the `listed` traps, and as many that are `alike` as make up one of the `counts`."""

    place: str
    folder: Path
    text: str
    file: ExperimentFile
    setup: Setup
    listed: list[TrapPrior]
    alike: TrapPrior | None
    counts: list[int]
    spectra: list[Spectrum]
    # Those that could be measured next.
    further: list[Spectrum] = field(default_factory=list)

    @property
    def title(self) -> str:
        return f"Hydrogen traps: {Path(self.place).name}" if Path(self.place).is_file() else "Hydrogen traps"

    @property
    def is_uneven(self) -> bool:
        """Whether its two faces differ."""
        return faces_differ(self.setup.stages, [trap.form for trap in self.traps(self.counts[-1])])

    def suffix(self, index: int) -> str:
        """What ends the names of the variables that belong to the spectrum at this index."""
        return f"_{index + 1}" if len(self.file.spectrum) > 1 else ""

    def traps(self, count: int) -> list[TrapPrior]:
        traps = self.listed + ([] if self.alike is None else [self.alike]) * (count - len(self.listed))
        return [trap.numbered(number) for number, trap in enumerate(traps, 1)]

    def unknowns(self, count: int) -> list[Unknown]:
        """What is fitted, in the order in which the solver takes it."""
        of_traps = [
            unknown for trap in self.traps(count) for unknown in (trap.energy, *trap.densities.values())
        ]
        setup, backgrounds = self.setup, [unknown for data in self.spectra for unknown in data.background]
        return [
            entry
            for entry in (*of_traps, setup.initial, *setup.charged, setup.recombination, *backgrounds)
            if entry.is_fitted
        ]

    def bounds(self, count: int) -> dict[str, tuple[Any, ...]]:
        return {unknown.name: unknown.bounds() for unknown in self.unknowns(count)}


def read_experiment(source: PathLike | Mapping[str, Any]) -> Experiment:
    """Read a TOML file, or a dict of the same tables whose paths are relative to the working folder."""
    experiment = read_conditions(source)
    with under(experiment.place):
        _require_fittable(experiment)
        spectra = [
            read_spectrum(
                entry, key, experiment.folder, experiment.setup, experiment.is_uneven, experiment.suffix(i)
            )
            for i, (key, entry) in enumerate(numbered(experiment.file.spectrum, "spectrum"))
        ]
        further = read_further(experiment.file.candidate, spectra, experiment.folder, experiment.setup)
    return replace(experiment, spectra=spectra, further=further)


def read_conditions(source: PathLike | Mapping[str, Any]) -> Experiment:
    """The same, without the measured spectra."""
    if isinstance(source, Mapping):
        content, text, place, folder = _with_lists(source), repr(source), "The experiment", Path()
    else:
        (content, text), place, folder = read_toml(Path(source)), str(source), Path(source).parent
    file = validate(ExperimentFile, content, place)
    with under(place):
        tables = [*numbered(file.trap, "trap"), *([] if file.traps is None else [("traps", file.traps)])]
        setup = read_setup(file, any(settings.filled for _, settings in tables))
        traps = [read_trap(settings, key, setup) for key, settings in tables]
        require_specimens(traps, {key: entry.specimen for key, entry in numbered(file.spectrum, "spectrum")})
        listed, alike = traps[: len(file.trap)], next(iter(traps[len(file.trap) :]), None)
        return Experiment(place, folder, text, file, setup, listed, alike, _counts(file), [])


def _counts(file: ExperimentFile) -> list[int]:
    """The numbers of traps in all."""
    if (listed := len(file.trap)) > MOST_TRAPS:
        raise InputError(f"There are {listed} [[trap]] tables, and the limit is {MOST_TRAPS}.")
    counts = [0] if file.traps is None else sorted(set(np.atleast_1d(file.traps.count).tolist()))
    least, most = int(not listed), MOST_TRAPS - listed
    if file.traps is not None and (not counts or counts[0] < least or counts[-1] > most):
        raise InputError(f"traps.count must lie between {least} and {most}, not {file.traps.count}.")
    return [listed + count for count in counts]


def _require_fittable(experiment: Experiment) -> None:
    if not experiment.unknowns(experiment.counts[0]):
        what = "[[trap]] or [traps] is missing" if not experiment.counts[-1] else "Every value is fixed"
        when = " with the lowest traps.count" if len(experiment.counts) > 1 else ""
        raise InputError(
            f"{what}, so there is nothing to fit{when}. Give "
            "a trap's energy or density as [low, high], or compute the spectrum with --simulate."
        )
    alike = experiment.alike
    if (
        alike is not None
        and not alike.energy.is_fitted
        and experiment.counts[-1] > len(experiment.listed) + 1
    ):
        raise InputError(
            f"{alike.energy.key} is one value, so these traps could not be told apart. Give it as [low, high], or "
            "write a [[trap]] for each."
        )


def _with_lists(value: Any) -> Any:
    """Python's tuples, ranges and paths in the forms that TOML has."""
    if isinstance(value, Mapping):
        return {key: _with_lists(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_with_lists(entry) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
