"""One measured column, with its errors and the output that it is compared with."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators import Request, Unmatched, in_order_of
from pcksurrogate.space import Array, Domain
from pcksurrogate.tables import Column, Heading, index_of
from pymc_ext.model.entries import DataEntry, read_column, read_numbers, read_request
from pymc_ext.model.sigmas import on_scale_of_errors

TRANSFORMS = {"log": np.log, "sqrt": np.sqrt}


@dataclass(frozen=True)
class Caption:
    """What plots and messages say of a series. `rows` are the numbers of its rows in `file`.

    `x_heading` says what x means.
    """

    quantity: str = "data"
    x_name: str = "data row"
    x: Array | None = None
    x_heading: Heading = field(default_factory=Heading)
    title: str = ""
    file: str = ""
    rows: Array | None = None

    def place(self, index: int) -> float | str:
        """A datum's x, or its number."""
        if self.x is None:
            return float(index + 1)
        return float(self.x[index]) if self.x_heading.kind == "number" else self.x_heading.text(self.x[index])


@dataclass(frozen=True)
class Source:
    """What a file adds to a measured column: a `caption`, its other columns, and the names in `where` it lacks."""

    caption: Caption
    keys: tuple[Column, ...]
    lacks: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Series:
    """(k,) values with NaN for gaps, and their (k,) standard deviations, or None to infer one.

    With a `transform`, the errors are on that scale. `correlated` errors follow an autoregression from row to
    row; or, if they lie `along` rising positions, they fade with distance, and sigma is their whole sd.
    The `suffix` tells its variables from those of other series, and `variable` names its observed variable
    and that variable's dimension, if it is not to share the usual one. `sides` are -1 where a value is only an upper
    limit, and 1 where it is a lower one. `notes` say how its rows and its errors were read.
    """

    values: Array
    sigma: Array | None = None
    suffix: str = ""
    transform: str | None = None
    correlated: bool = False
    robust: bool = False
    along: Array | None = None
    variable: tuple[str, str] | None = None
    request: Request = field(default_factory=Request)
    caption: Caption = field(default_factory=Caption)
    sides: Array | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def read(cls, given: Any, key: str, domain: Domain, source: Source | None = None) -> Series:
        """Read a dict that has the keys of a study's table, with `observed` in place of the file and its column."""
        entry = DataEntry.read(given, key)
        if entry.observed is None:
            raise InputError(f"{key}.observed is missing. It must be the measured values.")
        observed, index = read_numbers(f"{key}.observed", entry.observed), index_of(entry.observed)
        sigma, notes = read_sigma(entry.sigma, observed, index, f"{key}.sigma", entry.transform)
        request = _request(entry, key, domain, observed, index, source)
        series = cls(
            observed.values,
            sigma,
            transform=entry.transform,
            correlated=bool(entry.correlated),
            robust=bool(entry.robust),
            request=request,
            caption=Caption(title=str(entry.name or key)) if source is None else source.caption,
            sides=observed.sides,
            notes=notes,
        )
        series.require_usable(key)
        return series

    @property
    def present(self) -> Array:
        """Indices of the values that are not gaps."""
        return np.flatnonzero(~np.isnan(self.values))

    @property
    def censored(self) -> Array:
        """For each present value, its side if it is a limit, and otherwise 0."""
        return np.zeros(len(self.present)) if self.sides is None else self.sides[self.present]

    def misses(self, outputs: Array, scaled: bool = True) -> Array:
        """How far each present value lies from these outputs at the same places. A limit that is kept is not missed."""
        values = self.values[self.present]
        misses = (self.scaled(values) if scaled else values) - outputs
        return np.where(self.censored * misses < 0, 0, misses)

    @property
    def sigma_name(self) -> str | None:
        return f"sigma{self.suffix}" if self.sigma is None else None

    @property
    def memory_name(self) -> str | None:
        """The variable that says how far its errors carry."""
        return (
            ("rho" if self.along is None else "correlation_length") + self.suffix if self.correlated else None
        )

    def scaled(self, values: Array) -> Array:
        """Data or outputs on the scale of the errors. A root takes a solver's undershoot for zero."""
        with np.errstate(divide="ignore"):
            return values if self.transform is None else TRANSFORMS[self.transform](np.maximum(values, 0))

    def unscaled(self, values: Array) -> Array:
        if self.transform is None:
            return values
        return np.exp(np.minimum(values, 700)) if self.transform == "log" else np.maximum(values, 0) ** 2

    def log_slopes(self) -> Array:
        """The logarithm of the transform's Jacobian at each datum. A root's is infinite at 0, and is left out."""
        # The probability of a limit is the same on every scale.
        values = np.where(self.censored, 0.25 if self.transform == "sqrt" else 1, self.values[self.present])
        if self.transform == "sqrt":
            return -np.log(np.where(values > 0, 2 * np.sqrt(values), 1))
        return -np.log(values) if self.transform == "log" else np.zeros(len(values))

    def sigma_bounds(self) -> tuple[float, float]:
        """The range of an inferred σ's log-uniform prior: far below the data's spread to far above their size."""
        values = self.scaled(self.values[self.present])
        size = float(np.abs(values).max()) or 1.0
        return 1e-6 * (float(np.ptp(values)) or size), 10 * size

    def where(self, indices: Any, values: bool = False) -> str:
        """Some of its data, for a message."""
        caption = self.caption
        numbers = np.arange(len(self.values)) if caption.rows is None else caption.rows
        listed = some([f"{numbers[i]} ({self.values[i]:g})" if values else f"{numbers[i]}" for i in indices])
        if caption.rows is not None:
            return f"row {listed} of {caption.file}"
        return f"observation {listed}{caption.title and f' of {caption.title}'}, counting from 0"

    def require_usable(self, key: str) -> None:
        if len(bad := np.flatnonzero(np.isinf(self.values))):
            raise InputError(f"{key} is infinite at {self.where(bad)}. Use NaN for a gap.")
        if not len(self.present):
            raise InputError(f"{key} holds no numbers.")
        if len(self.present) < 2 and (self.sigma is None or self.correlated):
            wanted = "sigma cannot be inferred" if self.sigma is None else "errors cannot be correlated"
            raise InputError(f"{key}: {wanted} from one observation. Give sigma, and independent errors.")
        below = self.values <= 0 if self.transform == "log" else self.values < 0
        if self.transform and len(bad := np.flatnonzero(below)):
            raise InputError(
                f"{key}.transform is {self.transform!r}, which cannot take {self.where(bad, values=True)}. Leave such "
                "a value out as a gap, or choose another scale. If it is below a detection limit, write it like <0.5."
            )
        x = self.request.x
        if (
            self.request.interpolate
            and x is not None
            and len(bad := self.present[~np.isfinite(x[self.present])])
        ):
            raise InputError(f"{key}.x has no value in {self.where(bad)}. Give it one, or remove that datum.")


def read_sigma(
    given: Any, observed: Column, index: Column | None, key: str, transform: str | None = None
) -> tuple[Array | None, tuple[str, ...]]:
    """Each datum's sd on the scale of the errors, and notes on how it was brought there."""
    if given is None:
        return None, ()
    sigma = read_numbers(key, given)
    sigma = (
        sigma[np.zeros(len(observed), int)]
        if len(sigma) == 1
        else _beside(sigma, given, observed, index, key)
    )
    if sigma.sides is not None:
        raise InputError(f"{key} must be numbers, and not limits.")
    if len(
        bad := np.flatnonzero(~((sigma.values > 0) & np.isfinite(sigma.values)) & ~np.isnan(observed.values))
    ):
        raise InputError(
            f"{key} must be positive and finite, but is {sigma.values[bad[0]]} at {some(bad.tolist())}."
        )
    return on_scale_of_errors(sigma, observed, transform, key)


def _beside(column: Column, given: Any, observed: Column, index: Column | None, key: str) -> Column:
    """Another column of the data, in the order of their labels if it has those too."""
    if len(column) != len(observed):
        raise InputError(
            f"{key} has {len(column)} values and observed has {len(observed)}. Give one for each."
        )
    try:
        return in_order_of(index, column, own := index_of(given))
    except Unmatched:
        assert own is not None and index is not None
        raise InputError(
            f"The labels of {key} are {some(own.texts())}, but those of observed are {some(index.texts())}. Give both "
            "the same labels, or use plain arrays in one order."
        ) from None


def _request(
    entry: DataEntry, key: str, domain: Domain, observed: Column, index: Column | None, source: Source | None
) -> Request:
    named, x_name, axis = entry.output is not None, entry.output_x, None
    if x_name is not None and not (named and entry.x is not None):
        raise InputError(f"{key}.output_x needs both x and output. Give them, or remove it.")
    rest: dict[str, Any] = {"needs_x": x_name is not None, "index": index}
    if source is not None:
        if (x := source.caption.x) is not None:
            x_name, axis = x_name or entry.x or source.caption.x_name, Column(x, source.caption.x_heading)
        rest |= {"keys": source.keys, "needs": source.lacks}
    elif entry.x is not None:
        axis = _beside(
            read_column(f"{key}.x", entry.x, entry.day_first), entry.x, observed, index, f"{key}.x"
        )
        x_name = x_name or getattr(entry.x, "name", None)
        if x_name is None or not named:
            raise InputError(f"{key}.x needs output and output_x, the names of the simulator's two columns.")
        if axis.sides is not None:
            raise InputError(f"{key}.x must be numbers, dates or names, and not limits.")
    # Nothing says that a column which merely has the same name means the same.
    interpolate = named and entry.x is not None
    request = read_request(
        entry, key, domain, size=len(observed), x_name=x_name, interpolate=interpolate, **rest
    )
    request = replace(request, headings=((observed.heading, len(observed)),))
    if axis is None:
        return request
    axis, gaps = axis.in_zone(entry.zone), np.isnan(observed.values)
    # A gap needs no row, unless it holds its place among the data at one x.
    x = np.where(interpolate & gaps & ~np.isin(axis.values, axis.values[~gaps]), np.nan, axis.values)
    return replace(request, x=x, x_heading=axis.heading)
