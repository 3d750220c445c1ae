"""Read a study file: the bounds, data and simulator that it describes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcksurrogate.errors import InputError
from pcksurrogate.simulators import Command, Expected, Previous, Request, Script, Simulator, UMBridge, bind
from pcksurrogate.space import Array, Domain
from pymc_ext.model import (
    Observations,
    Parameters,
    numbered,
    read_candidates,
    read_conditions,
    read_forecasts,
)
from pymc_ext.study.data import read_data, read_previous
from pymc_ext.study.parameters import read_parameters
from pymc_ext.study.schema import CoarseSettings, SimulatorSettings, StudyFile
from pymc_ext.study.settings import existing_file, read_toml, unquoted_within, validate

if TYPE_CHECKING:
    from pymc_ext.calibration import Coarse, Question

ONLY_FOR = dict.fromkeys(["templates", "copy", "output_file", "output_column"], "command")
ONLY_FOR |= {"model": "umbridge", "config": "umbridge"}


@dataclass(frozen=True)
class Study:
    """A checked study. `forecasts` and `candidates` are as `calibrate` takes them. `notes` name rows left out."""

    path: Path
    text: str
    file: StudyFile
    parameters: Parameters
    data: Observations
    forecasts: list[dict[str, Any]]
    candidates: list[dict[str, Any]]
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

    @property
    def has_jacobian(self) -> bool:
        return self.file.simulator is not None and self.file.simulator.jacobian

    def expected(self) -> Expected:
        requests = [*self.forecast_requests().values(), *self.candidate_requests()]
        return replace(self.data.expected(requests), jacobian=self.has_jacobian)

    def arguments(self, out: Path) -> dict[str, Any]:
        """What `calibrate` and `Calibration` are asked."""
        run = self.file.run
        return {
            "bounds": self.parameters,
            "data": self.data,
            "forecasts": self.forecasts,
            "candidates": self.candidates,
            "previous": self.previous,
            "coarse": self.coarse(out),
            "random_seed": run.seed,
            "jacobian": self.has_jacobian,
            **run.model_dump(include={"runs", "sampler", "exact", "draws", "workers", "asynchronous"}),
            **run.model_dump(include={"log_likelihood", "posterior_predictive"}),
        }

    def question(self, out: Path) -> Question:
        from pymc_ext.calibration import Question

        return Question.read(**self.arguments(out))

    def forecast_requests(self) -> dict[str, Request]:
        return read_forecasts(self.forecasts, self.domain, self.data.requests, "forecast")

    def candidate_requests(self) -> list[Request]:
        found = read_candidates(
            self.candidates, self.domain, self.data, self.forecast_requests(), "candidate"
        )
        return [candidate.request for candidate in found.values()]

    def simulator(self, out: Path) -> Simulator:
        if self.file.simulator is None:
            raise InputError(
                f"{self.path} has no [simulator]. Add one, or make the runs yourself, with pck ask and pck tell."
            )
        return self._built(self.file.simulator, "simulator", out)

    def coarse(self, out: Path) -> Coarse | None:
        if (settings := self.file.coarse) is None:
            return None
        from pymc_ext.calibration import Coarse

        key, own = ("coarse", settings) if _kinds(settings) else ("simulator", self.file.simulator)
        assert own is not None
        simulator, timeout = self._built(own, key, out), own.timeout if own.python else None
        return Coarse(
            simulator, settings.runs, _coarse_conditions(settings, self.domain), own.jacobian, timeout
        )

    def _built(self, settings: SimulatorSettings, key: str, out: Path) -> Simulator:
        folder = self.path.parent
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
            command = Command(arguments, folder=folder, copy=settings.copied, logs=out / "logs", **options)
            return bind(command, self.domain, replace(self.expected(), jacobian=False))
        except InputError as error:
            raise InputError(f"{self.path}: {key}.{_kinds(settings)[0]}: {error}") from None


def read_study(path: Path) -> Study:
    """Read a study and its data, and refuse it if anything is amiss."""
    content, text = read_toml(path)
    file = validate(StudyFile, content, path)
    try:
        if file.simulator is not None:
            _check_simulator(file.simulator, "simulator")
            _check_outputs(file, _kinds(file.simulator)[0])
        parameters = read_parameters(file.parameters, path.parent)
        if file.coarse is not None:
            _check_coarse(file, file.coarse)
            _coarse_conditions(file.coarse, parameters.domain)
        data, notes = read_data(file.data, path.parent, parameters.domain)
        data.require_usable_names(parameters.names_taken)
        forecasts, candidates = (
            [unquoted_within(entry.model_dump(), "set", "at") for entry in tables]
            for tables in (file.forecast, file.candidate)
        )
        previous = None
        if file.run.previous is not None:
            previous, more = read_previous(
                path.parent, file.run.previous, parameters.domain, len(data.values)
            )
            notes += more
        study = Study(path, text, file, parameters, data, forecasts, candidates, previous, notes)
        study.expected()
        return study
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _kinds(settings: SimulatorSettings) -> list[str]:
    return [kind for kind in ("command", "python", "umbridge") if getattr(settings, kind) is not None]


def _check_simulator(settings: SimulatorSettings, table: str) -> None:
    kinds = _kinds(settings)
    if len(kinds) != 1:
        raise InputError(
            f"[{table}] needs one of command, python and umbridge, but has {' and '.join(kinds) or 'none'}."
        )
    for key in sorted(settings.model_dump(by_alias=True, exclude_unset=True)):
        if ONLY_FOR.get(key, kinds[0]) != kinds[0]:
            raise InputError(f"{table}.{key} goes with {ONLY_FOR[key]}, not with {kinds[0]}. Remove it.")
    if settings.jacobian and kinds == ["command"]:
        raise InputError(f"{table}.jacobian goes with python or umbridge. Wrap the program in a function.")


def _check_coarse(file: StudyFile, settings: CoarseSettings) -> None:
    if _kinds(settings):
        _check_simulator(settings, "coarse")
        _check_outputs(file, _kinds(settings)[0])
    elif not (settings.set and file.simulator):
        raise InputError(
            "[coarse] needs one of command, python and umbridge, or else a [simulator] and a set that makes it cheap."
        )
    elif others := sorted(settings.model_dump(by_alias=True, exclude_unset=True).keys() - {"set", "runs"}):
        raise InputError(f"coarse.{others[0]} needs one of command, python and umbridge beside it.")


def _coarse_conditions(settings: CoarseSettings, domain: Domain) -> dict[str, float]:
    conditions = read_conditions(unquoted_within(settings.model_dump(), "set")["set"], "coarse.set", domain)
    for name, value in conditions.items():
        if isinstance(value, str):
            raise InputError(f"coarse.set.{name} must be a number, not {value!r}.")
    return {name: float(value) for name, value in conditions.items()}


def _check_outputs(file: StudyFile, kind: str) -> None:
    """Refuse what this kind of simulator cannot give."""
    tables = [*numbered(file.data, "data"), *numbered(file.forecast, "forecast")]
    tables += numbered(file.candidate, "candidate")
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
