"""Read a study file: the bounds, data and simulator that it describes."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcksurrogate.errors import InputError
from pcksurrogate.simulators import Command, Previous, Request, Script, Simulator, UMBridge
from pcksurrogate.space import Array, Domain
from pcksurrogate.surrogate import require_few_inputs
from pymc_ext.model import Observations, Parameters, numbered, read_forecasts
from pymc_ext.study.data import read_data, read_previous
from pymc_ext.study.schema import SimulatorSettings, StudyFile
from pymc_ext.study.settings import existing_file, read_toml, unquoted_within, validate

if TYPE_CHECKING:
    from pymc_ext.calibration import Question

ONLY_FOR = dict.fromkeys(["templates", "copy", "output_file", "output_column"], "command")
ONLY_FOR |= {"model": "umbridge", "config": "umbridge"}


@dataclass(frozen=True)
class Study:
    """A checked study. `forecasts` are as `calibrate` takes them, and `notes` say which rows were left out."""

    path: Path
    text: str
    file: StudyFile
    parameters: Parameters
    data: Observations
    forecasts: list[dict[str, Any]]
    previous: Previous | None
    notes: list[str]

    @property
    def domain(self) -> Domain:
        return self.parameters.domain

    @property
    def observed(self) -> Array:
        return self.data.values

    @property
    def runs(self) -> int:
        return self.file.run.runs

    @property
    def timeout(self) -> float | None:
        return None if self.file.simulator is None else self.file.simulator.timeout

    def arguments(self) -> dict[str, Any]:
        """What `calibrate` and `Calibration` are asked."""
        run = self.file.run
        return {
            "bounds": self.parameters,
            "data": self.data,
            "forecasts": self.forecasts,
            "previous": self.previous,
            "random_seed": run.seed,
            **run.model_dump(include={"runs", "sampler", "exact", "draws", "workers", "asynchronous"}),
        }

    def question(self) -> Question:
        from pymc_ext.calibration import Question

        return Question.read(**self.arguments())

    def forecast_requests(self) -> dict[str, Request]:
        return read_forecasts(self.forecasts, self.domain, self.data.requests, "forecast")

    def simulator(self, out: Path) -> Simulator:
        settings, folder = self.file.simulator, self.path.parent
        if settings is None:
            raise InputError(
                f"{self.path} has no [simulator]. Add one, or make the runs yourself, with pck ask and pck tell."
            )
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
            return Command(
                arguments, folder=folder, copy=settings.copied, logs=out / "logs", **options
            ).for_parameters(self.domain.names)
        except InputError as error:
            raise InputError(f"{self.path}: simulator.{_kinds(settings)[0]}: {error}") from None


def read_study(path: Path) -> Study:
    """Read a study and its data, and refuse it if anything is amiss."""
    content, text = read_toml(path)
    file = validate(StudyFile, content, path)
    try:
        if file.simulator is not None:
            _check_simulator(file.simulator)
            _check_outputs(file, _kinds(file.simulator)[0])
        parameters = _parameters(file.parameters)
        data, notes = read_data(file.data, path.parent, parameters.domain)
        data.require_usable_names(parameters.domain.names)
        forecasts = [unquoted_within(entry.model_dump(), "set", "at") for entry in file.forecast]
        previous = None
        if file.run.previous is not None:
            previous, more = read_previous(
                path.parent, file.run.previous, parameters.domain, len(data.values)
            )
            notes += more
        study = Study(path, text, file, parameters, data, forecasts, previous, notes)
        study.forecast_requests()
        return study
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
    for key in sorted(settings.model_dump(by_alias=True, exclude_unset=True)):
        if ONLY_FOR.get(key, kinds[0]) != kinds[0]:
            raise InputError(f"simulator.{key} goes with {ONLY_FOR[key]}, not with {kinds[0]}. Remove it.")


def _check_outputs(file: StudyFile, kind: str) -> None:
    """Refuse what this kind of simulator cannot give."""
    tables = [*numbered(file.data, "data"), *numbered(file.forecast, "forecast")]
    for key, table in tables:
        if table.output_file is not None and kind != "command":
            raise InputError(f"{key}.output_file goes with command, not with {kind}. Remove it.")
        if table.output is not None and kind == "umbridge":
            raise InputError(f"{key}.output names an output, but a server's have no names. Remove it.")
        named = [other for _, other in tables if other.set == table.set and other.output is not None]
        if table.output is None and named and kind == "python":
            raise InputError(
                f"{key}.output is missing, though another table of the same set names its output."
            )


def _parameters(given: dict[str, Any]) -> Parameters:
    if not given:
        raise InputError("[parameters] is empty. Give each as name = [low, high].")
    entries = {}
    for name, written in given.items():
        entry = unquoted_within(
            written if isinstance(written, dict) else {"bounds": written}, "bounds", "normal", "lognormal"
        )
        bounds = entry.get("bounds", 0)
        values = bounds if isinstance(bounds, list) else [bounds, bounds]
        if (
            not all(type(value) in (int, float) for value in values[:2])
            or values[2:] not in ([], ["log"])
            or len(values) < 2
        ):
            key = f"parameters.{name}.bounds" if isinstance(written, dict) else f"parameters.{name}"
            raise InputError(
                f'{key} must be [low, high], [low, high, "log"] or one fixed number, not {bounds!r}.'
            )
        entries[name] = entry | ({"bounds": tuple(values)} if "bounds" in entry else {})
    try:
        parameters = Parameters.read(entries, "parameters")
        require_few_inputs(parameters.domain)
        return parameters
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith("parameters.") else f"[parameters]: {error}"
        ) from None
