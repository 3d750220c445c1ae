"""Read a study file: the bounds, data and simulator that it describes."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.simulators import Command, Script, Simulator, UMBridge
from pcksurrogate.space import Array, Domain
from pcksurrogate.tables import Table, is_number, read_table
from pymc_ext.report import Series
from pymc_ext.study.schema import DataSettings, SimulatorSettings, StudyFile
from pymc_ext.study.settings import (
    existing_file,
    read_toml,
    validate,
)

ONLY_FOR = {"templates": "command", "output_file": "command", "output_column": "command"}
ONLY_FOR |= {"model": "umbridge", "config": "umbridge"}


@dataclass(frozen=True)
class Study:
    """A checked study. `sigma` is None, or has one value for each observation."""

    path: Path
    text: str
    file: StudyFile
    domain: Domain
    series: list[Series]
    sigma: Array | None

    @property
    def observed(self) -> Array:
        return np.concatenate([series.observed for series in self.series])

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
                return UMBridge(
                    settings.umbridge, settings.model, config=settings.config, version=settings.version
                )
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
        values = entry if isinstance(entry, list) else [entry, entry]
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
        return Domain.from_bounds(bounds)
    except InputError as error:
        raise InputError(f"[parameters]: {error}") from None


def _data(settings: DataSettings, folder: Path) -> tuple[list[Series], Array | None]:
    columns = settings.column if isinstance(settings.column, list) else [settings.column]
    if not columns:
        raise InputError("data.column is an empty list. Name the measured column.")
    table = read_table(
        existing_file(folder, settings.file, "data.file"), columns[0], settings.sheet, settings.decimal
    )

    def read(key: str, column: str | int) -> Array:
        try:
            return table.column(column)
        except InputError as error:
            hint = " Write a number without quotes." if key == "sigma" and is_number(str(column)) else ""
            raise InputError(f"data.{key}: {error}{hint}") from None

    values = [read("column", column) for column in columns]
    sigma = None
    if isinstance(settings.sigma, str):
        sigma = read("sigma", settings.sigma)
        if len(bad := np.flatnonzero(~(sigma > 0) & ~np.isnan(values).all(axis=0))):
            raise InputError(
                f"data.sigma: {table.place}, row {table.rows[bad[0]].number}, column {settings.sigma!r} must be "
                f"positive, but is {sigma[bad[0]]}."
            )
    elif settings.sigma is not None:
        if settings.sigma <= 0:
            raise InputError(f"data.sigma must be positive, not {settings.sigma}. Leave it out to infer it.")
        sigma = np.full(len(table.rows), settings.sigma)
    if settings.x is None:
        x_name, x = _abscissa(table, [*columns, *[settings.sigma] * isinstance(settings.sigma, str)])
    else:
        x, x_name = read("x", settings.x), table.name(table.find(settings.x))
    series = [
        Series(table.name(table.find(column)), y, x_name, x)
        for column, y in zip(columns, values, strict=True)
    ]
    return series, None if sigma is None else np.tile(sigma, len(columns))


def _abscissa(table: Table, used: list[Any]) -> tuple[str, Array]:
    """For the plots only: the first column if it is free and rises or falls throughout, or else the row."""
    try:
        if 0 not in map(table.find, used) and abs(np.sign(np.diff(x := table.column(1))).sum()) == len(x) - 1:
            return table.name(0), x
    except InputError:
        pass
    return "data row", np.arange(1.0, len(table.rows) + 1)
