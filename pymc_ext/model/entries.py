"""Checks that the tables of a study, and the dicts that stand for them in Python, have in common."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictInt, StrictStr

from pcksurrogate.errors import InputError, name_hint, some
from pcksurrogate.simulators import Request, require_inside
from pcksurrogate.space import Domain
from pcksurrogate.tables import Column, as_column, zone_of
from pymc_ext.validation import validated

ColumnName = Annotated[
    Annotated[StrictStr, Field(min_length=1)] | StrictInt | None,
    Field(description="a name, or a column's number"),
]
Flag = Annotated[bool | None, Field(description="True or False")]
Transform = Annotated[Literal["log", "sqrt"] | None, Field(description='"log" or "sqrt"')]
OWN_UNKNOWN = (
    'To give this experiment an unknown of its own, add {0}_2 to the parameters, and set {0} = "{0}_2" here.'
)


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
    output: ColumnName = None
    output_x: ColumnName = None
    output_file: Any = None
    x: Any = None
    where: Any = None
    day_first: Flag = None
    zone: StrictStr | None = Field(None, description="a time zone's name")


class ForecastEntry(RequestEntry):
    kind: ClassVar[str] = "forecast"
    at: Any = None


class CandidateEntry(ForecastEntry):
    kind: ClassVar[str] = "candidate"
    sigma: Any = None
    transform: Transform = None


Prediction = TypeVar("Prediction", bound=ForecastEntry)


class DataEntry(RequestEntry):
    observed: Any = None
    sigma: Any = None
    transform: Transform = None
    correlated: Flag = None
    robust: Flag = None


class ParameterEntry(Entry):
    bounds: Any = None
    normal: Any = None
    lognormal: Any = None
    count: Any = None
    positions: Any = None
    length: Any = None
    correlation: Any = None
    unit: str = Field("", description="a text")


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(value) < 1e308  # type: ignore[operator]


def numbered(entries: Any, key: str) -> list[tuple[str, Any]]:
    """One entry or several, each with what messages call it."""
    entries = list(entries) if isinstance(entries, list | tuple) else [entries]
    return [(f"{key} number {i}" if len(entries) > 1 else key, entry) for i, entry in enumerate(entries, 1)]


def read_column(key: str, given: Any, day_first: bool | None = None) -> Column:
    """Numbers, dates or labels."""
    try:
        if len(column := as_column(given, day_first=day_first)):
            return column
    except InputError as error:
        raise InputError(f"{key} {error}.") from None
    raise InputError(f"{key} is empty.")


def read_numbers(key: str, given: Any) -> Column:
    """One number for each output."""
    shape = np.shape(given) if hasattr(given, "shape") else None
    if shape is not None and not 0 < np.prod(shape) == max(shape, default=1):
        raise InputError(f"{key} must be one value for each simulator output, but it is shaped {shape}.")
    if (column := read_column(key, given)).kind != "number":
        raise InputError(f"{key} must be numbers, but it has {some(list(map(repr, column.texts())), 4)}.")
    return column


def read_where(given: Any, key: str, day_first: bool | None = None) -> dict[str, Column]:
    """Each column's name, with its wanted value as a column of one row."""
    if not isinstance(given, Mapping):
        raise InputError(f'{key} must give a value for each column by its name, as in {{ station = "B" }}.')
    for name, value in given.items():
        if np.ndim(value) or isinstance(value, Mapping) or value is None or value == "":
            raise InputError(f"{key}.{name} must be one name, number or date, not {value!r}.")
    # A name such as NA is no gap here.
    read = {name: read_column(f"{key}.{name}", [_plain(value)], day_first) for name, value in given.items()}
    return {
        str(name): column if np.isfinite(column.values[0]) else Column.of_labels([str(given[name])])
        for name, column in read.items()
    }


def read_request(entry: RequestEntry, key: str, domain: Domain, **rest: Any) -> Request:
    """The conditions, the output and the rows that an entry names. The `rest` is as in `Request`."""
    if (file := entry.output_file) is not None:
        try:
            require_inside(file := str(file))
        except InputError as error:
            raise InputError(f"{key}.output_file: {error}") from None
    if entry.zone is not None and zone_of(entry.zone) is None:
        raise InputError(
            f'{key}.zone is {entry.zone!r}, which is no known time zone. Write it like "UTC", "-04:00" or '
            '"Europe/Berlin".'
        )
    conditions = read_conditions(entry.set or {}, f"{key}.set", domain)
    where = read_where(entry.where or {}, f"{key}.where", entry.day_first)
    rest = {"needs": tuple(where), "day_first": entry.day_first, "zone": entry.zone} | rest
    return Request(key, conditions=conditions, output=entry.output, file=file, where=where, **rest)


def read_forecasts(
    entries: Any, domain: Domain, data: Sequence[Request], key: str = "forecasts"
) -> dict[str, Request]:
    """The forecasts by their names."""
    read = read_predictions(ForecastEntry, entries, domain, data, key)
    return {name: request for name, (_, _, request) in read.items()}


def read_predictions(
    form: type[Prediction], entries: Any, domain: Domain, data: Sequence[Request], key: str
) -> dict[str, tuple[str, Prediction, Request]]:
    """By the name of each: what messages call it, its keys, and what it asks of the simulator."""
    found = {}
    for number, (place, given) in enumerate(numbered(() if entries is None else entries, key), 1):
        entry = form.read(given, place)
        name = str(entry.name or entry.output or f"{form.kind}_{number}")
        if name in found:
            raise InputError(
                f"{place}.name: two {form.kind}s are called {name!r}. Give each a name of its own."
            )
        found[name] = (
            place,
            entry,
            replace(_forecast(entry, place, domain, data), key=f"the {form.kind} {name}"),
        )
    return found


def _forecast(entry: ForecastEntry, key: str, domain: Domain, data: Sequence[Request]) -> Request:
    """Without an x it takes that of the `data`. Data along the same x, or of the same output, lend their units."""
    usual, x_name = {request.x_name for request in data} - {None}, entry.output_x or entry.x
    if x_name is not None and type(x_name) not in (str, int):
        raise InputError(f"{key}.x must be the name of the simulator's column. Give its values as at.")
    along = x_name or (next(iter(usual)) if len(usual) == 1 else None)
    model = next((request for request in data if along is not None and request.x_name == along), Request())
    entry.zone, heading, x = entry.zone or model.zone, model.x_heading, None
    entry.day_first = model.day_first if entry.day_first is None else entry.day_first
    if entry.at is not None:
        if along is None:
            raise InputError(f"{key}.at needs x, the name of the simulator's column that holds those values.")
        at = read_column(f"{key}.at", entry.at, entry.day_first) if np.size(entry.at) else Column()
        if not (len(at) and np.isfinite(at.values).all() and at.sides is None):
            raise InputError(f"{key}.at must be one or more finite numbers. Leave it out to get every row.")
        if at.kind != heading.kind or at.kind == "label" or at.heading.unit or at.heading.offset is not None:
            heading = at.in_zone(entry.zone).heading
        x = at.in_zone(entry.zone).in_terms_of(heading)
    alike = [
        r.headings[0][0]
        for r in data
        if r.headings and (r.output, r.file) == (entry.output, entry.output_file)
    ]
    return read_request(
        entry,
        key,
        domain,
        x_name=along,
        x=x,
        x_heading=heading,
        headings=((alike[0], 0),) if alike else (),
        interpolate=True,
        needs_x=bool(x_name) or x is not None,
    )


def _plain(value: Any) -> Any:
    return str(value) if isinstance(value, bool) else value


def read_conditions(given: Any, key: str, domain: Domain) -> dict[str, float | str]:
    """The values that a `set` gives: numbers, or the names of free parameters."""
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must give values to parameters by their names, not {given!r}.")
    fixed = [name for name in domain.names if name not in domain.free_names]
    for name, value in given.items():
        if name not in domain.names:
            hint = name_hint(str(name), fixed) or "Add it to the parameters, with its usual value."
            raise InputError(
                f"{key}.{name} is not among the fixed parameters ({some(fixed) or 'none'}). {hint}"
            )
        if isinstance(value, str):
            _require_source(value, given.keys() - {name}, f"{key}.{name}", domain)
        elif name in domain.free_names:
            raise InputError(
                f"{key}.{name} is being inferred, and a number can change only a fixed parameter. Fix it at its usual "
                f"value among the parameters, or remove it here. {OWN_UNKNOWN.format(name)}"
            )
        elif not is_number(value):
            raise InputError(
                f"{key}.{name} must be one finite number, not {value!r}. {OWN_UNKNOWN.format(name)}"
            )
    return {
        name: value if isinstance(value, str) else float(value)
        for name, value in given.items()
        if not (isinstance(value, str) and value == name)
    }


def _require_source(name: str, changed: Collection[str], key: str, domain: Domain) -> None:
    if name not in domain.free_names:
        hint = (
            name_hint(name, domain.free_names)
            or "Give a number, or add it to the parameters, with its bounds."
        )
        hint = "It is fixed, so give its number here." if name in domain.names else hint
        raise InputError(f"{key} is {name!r}, which is no free parameter ({some(domain.free_names)}). {hint}")
    if name in changed:
        raise InputError(
            f"{key} takes its value from {name}, which the same set changes. Name another parameter."
        )
