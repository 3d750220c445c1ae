"""What a calibration is asked: the arguments that `calibrate` and `Calibration` share, checked."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, whole_number
from pcksurrogate.simulators import Expected, Previous, Request, digest, from_user
from pcksurrogate.space import Domain
from pcksurrogate.surrogate import require_few_outputs, require_few_parameters
from pymc_ext.calibration.checkpoint import Checkpoint
from pymc_ext.calibration.coarse import Coarse
from pymc_ext.calibration.limits import LEAST_CORRECTED_SIZE
from pymc_ext.calibration.posterior import Builder, OwnModel
from pymc_ext.model import (
    Candidate,
    Observations,
    Parameters,
    read_candidates,
    read_forecasts,
    standard_model,
)

SAMPLERS = ("auto", "dram", "nuts", "nutpie", "smc")
FEWEST_RUNS, MOST_DRAWS = 5, 250_000


@dataclass(frozen=True)
class Settings:
    """What may change while a job keeps its state: the budget, the sampler's settings, and a hash of the forecasts."""

    runs: int
    sampling: tuple[str, int, int]
    forecasts: str


@dataclass(frozen=True)
class Question:
    """Without `data`, the `builder` is the user's own model.

    Gaps in data that are `listed` as tables are only gaps. Among plain outputs they may stand for predictions.
    If `previous` is a result, `continued` has the points of its runs and its state.
    """

    parameters: Parameters
    data: Observations | None
    listed: bool
    builder: Builder
    forecasts: dict[str, Request]
    candidates: dict[str, Candidate]
    previous: Previous
    continued: tuple[np.ndarray, Checkpoint] | None
    runs: int
    sampler: str
    seed: int | None
    exact: int
    draws: int
    log_likelihood: bool | None
    posterior_predictive: bool | None
    workers: int | None
    asynchronous: bool
    jacobian: bool
    coarse: Coarse | None

    @classmethod
    def read(
        cls,
        bounds: Any,
        observed: Any = None,
        sigma: Any = None,
        runs: int = 1000,
        sampler: str = "auto",
        random_seed: Any = None,
        *,
        data: Any = None,
        forecasts: Any = (),
        candidates: Any = (),
        model: Builder | None = None,
        previous: Any = None,
        exact: int = 0,
        draws: int = 1000,
        log_likelihood: bool | None = None,
        posterior_predictive: bool | None = None,
        workers: int | None = None,
        asynchronous: bool = False,
        jacobian: bool = False,
        coarse: Any = None,
        coarse_runs: int = 5000,
    ) -> Question:
        parameters = Parameters.read(bounds)
        require_few_parameters(domain := parameters.domain)
        measured = _observations(parameters, observed, sigma, data, model)
        wanted = read_forecasts(forecasts, domain, measured.requests if measured else ())
        possible = read_candidates(candidates, domain, measured, wanted)
        runs, exact = whole_number("runs", runs, FEWEST_RUNS), whole_number("exact", exact, 0)
        if (draws := whole_number("draws", draws, 10)) > MOST_DRAWS:
            raise InputError(
                f"draws is {draws}, and the limit is {MOST_DRAWS} in each chain. A thousand usually do."
            )
        if sampler not in SAMPLERS:
            raise InputError(f"sampler must be one of {SAMPLERS}, not {sampler!r}.")
        if sampler == "nutpie" and find_spec("nutpie") is None:
            raise InputError('sampler="nutpie" needs that package. Install it, or use sampler="nuts".')
        if exact and not LEAST_CORRECTED_SIZE < exact <= runs - FEWEST_RUNS:
            raise InputError(
                f"exact must be above {LEAST_CORRECTED_SIZE} and leave some of the {runs} runs; it is {exact}."
            )
        for name, flag in (("asynchronous", asynchronous), ("jacobian", jacobian)):
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {flag!r}.")
        earlier = from_user(previous, domain, measured.labels if measured else None).without_empty_rows()
        checkpoint = getattr(previous, "checkpoint", None)
        return cls(
            parameters,
            measured,
            data is not None,
            model or partial(standard_model, parameters=parameters, data=measured),  # type: ignore[arg-type]
            wanted,
            possible,
            earlier,
            (previous.runs["x"].to_numpy(), checkpoint) if checkpoint else None,
            runs,
            sampler,
            _seed(random_seed, previous),
            exact,
            draws,
            log_likelihood,
            posterior_predictive,
            workers,
            bool(asynchronous),
            bool(jacobian),
            Coarse.read(coarse, coarse_runs),
        )

    @property
    def domain(self) -> Domain:
        return self.parameters.domain

    @property
    def may_have_rows(self) -> bool:
        """Whether the method for several rows could answer it."""
        return self.data is None and not (self.exact or self.predictions or self.coarse)

    @cached_property
    def predictions(self) -> dict[str, Request]:
        """The forecasts by their names, and the candidates' outputs, which are forecast too, by their keys."""
        return self.forecasts | {own.request.key: own.request for own in self.candidates.values()}

    def expected(self) -> Expected:
        """What a run must give."""
        requests = list(self.predictions.values())
        if self.data is not None:
            return replace(self.data.expected(requests), jacobian=self.jacobian)
        return Expected(
            math.prod(self.builder.op.shape) if isinstance(self.builder, OwnModel) else None,
            forecasts=requests,
            jacobian=self.jacobian,
        )

    def within(self, box: np.ndarray) -> Question:
        """The same, with the posterior sought between these (2, d) ends."""
        parameters = self.parameters.within(*box)
        if self.data is None:
            return replace(self, parameters=parameters)
        builder = partial(standard_model, parameters=parameters, data=self.data)
        return replace(self, parameters=parameters, builder=builder)

    def settings(self, seed: int) -> dict[str, Any]:
        """What a result keeps, so that it can be repeated."""
        settings = self.parameters.as_settings() | {"runs": self.runs, "sampler": self.sampler}
        settings |= {"random_seed": seed, "exact": self.exact, "draws": self.draws, "workers": self.workers}
        if self.data is None:
            settings["own_model"] = True
        if self.asynchronous:
            settings["asynchronous"] = True
        if self.jacobian:
            settings["jacobian"] = True
        if self.coarse is not None:
            settings["coarse_runs"] = self.coarse.runs
        if self.parameters.units:
            settings["units"] = self.parameters.units
        return settings

    def posterior_digest(self) -> str:
        """A hash of the priors and the data. The user's own model is code, and is compared by its values instead."""
        limits = self.parameters.limits
        # The limits of the user's own model come from its prior, and so may differ in the last digit.
        parameters = self.parameters.within(limits.low, limits.high)
        described = (
            parameters.domain.names if parameters.outer and self.data is None else parameters.as_settings()
        )
        parts = [repr(described), *(self.data.fingerprint() if self.data else [])]
        return digest([*parts, "jacobian"] if self.jacobian else parts)

    def changeable(self) -> Settings:
        described = (describe_request(*entry) for entry in self.predictions.items())
        return Settings(self.runs, (self.sampler, self.draws, self.exact), digest(described))


def describe_request(name: str, request: Request) -> str:
    """All that bears on a forecast."""
    outputs = (
        sorted(request.conditions.items()),
        request.output,
        request.file,
        request.x_name,
        request.needs_x,
    )
    return repr((name, *outputs, np.asarray(request.x).tolist(), *request.meaning()))


def _seed(given: Any, previous: Any) -> int | None:
    if given is None:
        given = getattr(previous, "settings", {}).get("random_seed")
    if isinstance(given, np.random.Generator):
        return int(given.integers(2**31))
    return None if given is None else whole_number("random_seed", given, 0)


def _observations(
    parameters: Parameters, observed: Any, sigma: Any, data: Any, model: Any
) -> Observations | None:
    """The checked measurements; None if they are inside the user's own model."""
    if model is not None:
        if observed is not None or sigma is not None or data is not None or parameters.priors:
            raise InputError(
                "With model, the priors, the data and their errors belong inside it. Leave out observed and sigma, "
                "data, and any normal or lognormal among the bounds."
            )
        if not callable(model) or hasattr(model, "free_RVs"):
            raise InputError(
                "model must be a function that takes the Op and adds variables to the model in context. For a PyMC "
                "model that holds a SimulatorOp, use sample."
            )
        return None
    if data is not None and (observed is not None or sigma is not None):
        raise InputError("With data, each dict holds its own observed and sigma. Leave out the arguments.")
    if data is None and observed is None:
        raise InputError("Give the measurements as observed or data, or your own likelihood as model.")
    found = (
        Observations.read(observed, sigma)
        if data is None
        else Observations.from_entries(data, parameters.domain)
    )
    require_few_outputs(len(found.values))
    found.require_usable_names(parameters.names_taken)
    return found
