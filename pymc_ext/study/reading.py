"""Read a study file: the bounds, data and simulator that it describes."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.simulators import Command, Script, Simulator, UMBridge
from pcksurrogate.space import Array, Domain
from pcksurrogate.surrogate import MAX_OUTPUTS, require_few_inputs
from pcksurrogate.tables import Table, lines_with_digits, read_table
from pymc_ext.model import Observations
from pymc_ext.report import Series
from pymc_ext.study.schema import DataSettings, SimulatorSettings, StudyFile
from pymc_ext.study.settings import (
    existing_file,
    read_toml,
    unquoted,
    validate,
)

BY_ROW = "data row"
ONLY_FOR = {"templates": "command", "output_file": "command", "output_column": "command"}
ONLY_FOR |= {"model": "umbridge", "config": "umbridge"}


@dataclass(frozen=True)
class Study:
    """A checked study. `sigma` is None, or has one value for each observation.

    `abscissa` is the column that the data are plotted against, and `notes` say which rows were left out.
    """

    path: Path
    text: str
    file: StudyFile
    domain: Domain
    series: list[Series]
    sigma: Array | None
    abscissa: tuple[str, Array] | None
    notes: list[str]

    @property
    def observed(self) -> Array:
        return np.concatenate([series.observed for series in self.series])

    def observations(self) -> Observations:
        columns = tuple(series.noise.removeprefix("sigma_") for series in self.series)
        data = replace(Observations.read(self.observed, self.sigma), columns=columns, abscissa=self.abscissa)
        data.require_usable_names(self.domain.names)
        return data

    @property
    def runs(self) -> int:
        return self.file.run.runs

    def simulator(self, out: Path) -> Simulator:
        settings, folder = self.file.simulator, self.path.parent
        try:
            if settings.python is not None:
                name, function = settings.python.rsplit(":", 1)
                return Script(existing_file(folder, name, "file"), function, folder, settings.version)
            if settings.umbridge is not None:
                options = settings.model_dump(include={"model", "config", "timeout", "version"})
                return UMBridge(settings.umbridge, **options)
            options = settings.model_dump(
                include={"templates", "output_file", "output_column", "timeout", "version"}
            )
            arguments = [str(argument) for argument in settings.command or []]
            return Command(arguments, folder=folder, logs=out / "logs", **options).for_parameters(
                self.domain.names
            )
        except InputError as error:
            raise InputError(f"{self.path}: simulator.{_kinds(settings)[0]}: {error}") from None


def read_study(path: Path) -> Study:
    """Read a study and its data, and refuse it if anything is amiss."""
    content, text = read_toml(path)
    file = validate(StudyFile, content, path)
    try:
        _check_simulator(file.simulator)
        return Study(path, text, file, _domain(file.parameters), *_data(file.data, path.parent))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _kinds(settings: SimulatorSettings) -> list[str]:
    return [kind for kind in ("command", "python", "umbridge") if getattr(settings, kind) is not None]


def _check_simulator(settings: SimulatorSettings) -> None:
    kinds = _kinds(settings)
    if len(kinds) != 1:
        raise InputError(
            f"[simulator] needs one of command, python and umbridge, but has {' and '.join(kinds) or 'none'}."
        )
    for key in sorted(settings.model_fields_set):
        if ONLY_FOR.get(key, kinds[0]) != kinds[0]:
            raise InputError(f"simulator.{key} goes with {ONLY_FOR[key]}, not with {kinds[0]}. Remove it.")


def _domain(parameters: dict[str, Any]) -> Domain:
    if not parameters:
        raise InputError("[parameters] is empty. Give each as name = [low, high].")
    bounds = {}
    for name, entry in parameters.items():
        values = list(map(unquoted, entry if isinstance(entry, list) else [entry, entry]))
        if (
            not all(type(value) in (int, float) for value in values[:2])
            or values[2:] not in ([], ["log"])
            or len(values) < 2
        ):
            raise InputError(
                f'parameters.{name} must be [low, high], [low, high, "log"] or one fixed number, not {entry!r}.'
            )
        bounds[name] = tuple(values)
    try:
        require_few_inputs(domain := Domain.from_bounds(bounds))
        return domain
    except InputError as error:
        raise InputError(f"[parameters]: {error}") from None


def _data(
    settings: DataSettings, folder: Path
) -> tuple[list[Series], Array | None, tuple[str, Array] | None, list[str]]:
    columns = settings.column if isinstance(settings.column, list) else [settings.column]
    if not columns:
        raise InputError("data.column is an empty list. Name the measured column.")
    path = existing_file(folder, settings.file, "data.file")
    # A file that is far too long is refused before the seconds that reading it would take.
    if (rough := lines_with_digits(path)) > 2 * MAX_OUTPUTS:
        _require_few_observations(rough, len(columns), path)
    table = read_table(path, columns[0], settings.sheet, settings.decimal)

    def read(key: str, column: str | int) -> Array:
        try:
            return table.column(column)
        except InputError as error:
            raise InputError(f"data.{key}: {error}") from None

    def errors(given: float | str, values: Array) -> Array:
        given = given if isinstance(given, str) and table.has(given) else unquoted(given)
        if not isinstance(given, str):
            if given <= 0:
                raise InputError(f"data.sigma must be positive, not {given}. Leave it out to infer it.")
            return np.full(len(values), float(given))
        sigma = read("sigma", given)
        if len(bad := np.flatnonzero(~(sigma > 0) & ~np.isnan(values))):
            raise InputError(
                f"data.sigma: {table.place}, row {table.rows[bad[0]].number}, column {given!r} must be "
                f"positive, but is {sigma[bad[0]]}."
            )
        return sigma

    _require_few_observations(len(table.rows), len(columns), path)
    values = [read("column", column) for column in columns]
    sigmas = settings.sigma if isinstance(settings.sigma, list) else [settings.sigma] * len(columns)
    if len(sigmas) != len(columns):
        raise InputError(
            f"data.sigma lists {len(sigmas)} for {len(columns)} column(s). Give one for each, or one for all."
        )
    sigma = None if settings.sigma is None else np.concatenate(list(map(errors, sigmas, values)))  # type: ignore[arg-type]
    if settings.x is None:
        x_name, x = _abscissa(
            table, [*columns, *(entry for entry in sigmas if isinstance(entry, str) and table.has(entry))]
        )
    else:
        x, x_name = read("x", settings.x), table.name(table.find(settings.x))
    names = [table.name(table.find(column)) for column in columns]
    series = [
        Series(*entry[:2], x_name, x, entry[2])
        for entry in zip(names, values, _noise_names(names), strict=True)
    ]
    # A program's table may name the column as the study does, or as the data file does.
    key = settings.x if isinstance(settings.x, str) else x_name
    return series, sigma, None if x_name == BY_ROW else (key, np.tile(x, len(columns))), table.notes


def _require_few_observations(rows: int, columns: int, path: Path) -> None:
    if rows * columns > MAX_OUTPUTS:
        raise InputError(
            f"{path} gives {rows * columns} observations, and the limit is {MAX_OUTPUTS}. Average neighbouring rows, "
            "or keep fewer."
        )


def _noise_names(columns: list[str]) -> list[str]:
    """The names of the columns' inferred σ, in a form that PyMC and netCDF take."""
    plain = [re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", name)).strip("_") for name in columns]
    distinct = all(plain) and len(set(plain)) == len(plain)
    return (
        ["sigma"]
        if len(plain) == 1
        else [f"sigma_{name if distinct else i}" for i, name in enumerate(plain, 1)]
    )


def _abscissa(table: Table, used: list[Any]) -> tuple[str, Array]:
    """The first column if it is free and rises or falls throughout, or else the row."""
    try:
        if 0 not in map(table.find, used) and abs(np.sign(np.diff(x := table.column(1))).sum()) == len(x) - 1:
            return table.name(0), x
    except InputError:
        pass
    return BY_ROW, np.arange(1.0, len(table.rows) + 1)
