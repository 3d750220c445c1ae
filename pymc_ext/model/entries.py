"""Checks that the tables of a study, and the dicts that stand for them in Python, have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from numbers import Real
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictInt, StrictStr

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators import Request, require_inside
from pcksurrogate.space import Array, Domain
from pcksurrogate.tables import as_days
from pymc_ext.validation import validated

Column = Annotated[
    Annotated[StrictStr, Field(min_length=1)] | StrictInt | None,
    Field(description="a name, or a column's number"),
]
Flag = Annotated[bool | None, Field(description="True or False")]


class Entry(BaseModel):
    """The keys of a dict. Arrays, and whatever depends on other keys, are checked where they are used."""

    model_config = ConfigDict(extra="forbid")

    @classmethod
    def read(cls, given: Any, key: str) -> Self:
        if not isinstance(given, Mapping):
            raise InputError(
                f"{key} must be a dict with keys among {', '.join(cls.model_fields)}, not {type(given).__name__}."
            )
        return validated(cls, dict(given), prefix=f"{key}.")


class RequestEntry(Entry):
    name: Any = None
    set: Any = None
    output: Column = None
    output_x: Column = None
    output_file: Any = None
    x: Any = None


class ForecastEntry(RequestEntry):
    at: Any = None


class DataEntry(RequestEntry):
    observed: Any = None
    sigma: Any = None
    transform: Literal["log", "sqrt"] | None = Field(None, description='"log" or "sqrt"')
    correlated: Flag = None
    robust: Flag = None


class ParameterEntry(Entry):
    bounds: Any = None
    normal: Any = None
    lognormal: Any = None
    unit: str = Field("", description="a text")


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(value) < 1e308  # type: ignore[operator]


def numbered(entries: Any, key: str) -> list[tuple[str, Any]]:
    """One entry or several, each with what messages call it."""
    entries = list(entries) if isinstance(entries, list | tuple) else [entries]
    return [(f"{key} number {i}" if len(entries) > 1 else key, entry) for i, entry in enumerate(entries, 1)]


def vector(name: str, given: Any) -> Array:
    try:
        values: Array = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if values.size != max(values.shape, default=1) or values.size == 0:
        raise InputError(
            f"{name} must be one value for each simulator output, but it is shaped {values.shape}."
        )
    return np.array(values).ravel()


def positions(name: str, given: Any) -> Array:
    """Numbers, or dates as days since 1970."""
    return vector(name, given) if (days := as_days(np.ravel(given))) is None else days


def read_request(entry: RequestEntry, key: str, domain: Domain, **rest: Any) -> Request:
    """The conditions and the output that an entry names. The `rest` is as in `Request`."""
    if (file := entry.output_file) is not None:
        try:
            require_inside(file := str(file))
        except InputError as error:
            raise InputError(f"{key}.output_file: {error}") from None
    conditions = _conditions(entry.set or {}, f"{key}.set", domain)
    return Request(key, conditions=conditions, output=entry.output, file=file, **rest)


def read_forecasts(
    entries: Any, domain: Domain, data: Sequence[Request], key: str = "forecasts"
) -> dict[str, Request]:
    """The forecasts by their names. One without an x takes that of the `data`, if they have one and it does too."""
    usual = {request.x_name for request in data if request.x_name is not None}
    forecasts: dict[str, Request] = {}
    for number, (place, given) in enumerate(numbered(entries, key), 1):
        entry = ForecastEntry.read(given, place)
        at, x_name = entry.at, entry.output_x or entry.x
        if x_name is not None and type(x_name) not in (str, int):
            raise InputError(f"{place}.x must be the name of the simulator's column. Give its values as at.")
        if at is not None and x_name is None:
            raise InputError(
                f"{place}.at needs x, the name of the simulator's column that holds those values."
            )
        if at is not None and not (np.size(at) and np.isfinite(at := positions(f"{place}.at", at)).all()):
            raise InputError(f"{place}.at must be one or more finite numbers. Leave it out to get every row.")
        name = str(entry.name or entry.output or f"forecast_{number}")
        if name in forecasts:
            raise InputError(f"{place}.name: two forecasts are called {name!r}. Give each a name of its own.")
        along = x_name or (next(iter(usual)) if len(usual) == 1 else None)
        request = read_request(
            entry, place, domain, x_name=along, x=at, interpolate=True, needs_x=bool(x_name)
        )
        forecasts[name] = replace(request, key=f"the forecast {name}")
    return forecasts


def _conditions(given: Any, key: str, domain: Domain) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must give values to fixed parameters by their names, not {given!r}.")
    fixed = [name for name in domain.names if name not in domain.free_names]
    for name, value in given.items():
        if name in domain.free_names:
            raise InputError(
                f"{key}.{name} is being inferred, and set can change only a fixed parameter. Fix it at its usual "
                "value among the parameters, or remove it here."
            )
        if name not in fixed:
            near = get_close_matches(str(name), fixed, 1)
            hint = f"Did you mean {near[0]}?" if near else "Add it to the parameters, with its usual value."
            raise InputError(
                f"{key}.{name} is not among the fixed parameters ({some(fixed) or 'none'}). {hint}"
            )
        if not is_number(value):
            raise InputError(f"{key}.{name} must be one finite number, not {value!r}.")
    return {name: float(value) for name, value in given.items()}
