"""One measured column, with its errors and the output that it is compared with."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators import Request
from pcksurrogate.space import Array, Domain
from pymc_ext.model.entries import DataEntry, positions, read_request, vector

TRANSFORMS = {"log": np.log, "sqrt": np.sqrt}


@dataclass(frozen=True)
class Caption:
    """What plots and messages say of a series. `rows` are the numbers of its rows in `file`.

    If it has `dates`, x is in days since 1970.
    """

    quantity: str = "data"
    x_name: str = "data row"
    x: Array | None = None
    dates: bool = False
    title: str = ""
    file: str = ""
    rows: Array | None = None

    def place(self, index: int) -> float | str:
        """A datum's x, or its number."""
        if self.x is None:
            return float(index + 1)
        if self.dates and np.isfinite(self.x[index]):
            return str(np.datetime64(round(self.x[index] * 86400), "s")).removesuffix("T00:00:00")
        return float(self.x[index])


@dataclass(frozen=True, eq=False)
class Series:
    """(k,) values with NaN for gaps, and their (k,) standard deviations, or None to infer one.

    With a `transform`, the errors are on that scale. `correlated` errors follow an autoregression from row to
    row; or, if they lie `along` rising positions, they fade with distance, and sigma is their whole sd.
    The `suffix` tells its variables from those of other series, and `variable` names its observed variable
    and that variable's dimension, if it is not to share the usual one.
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

    @classmethod
    def read(cls, given: Any, key: str, domain: Domain, caption: Caption | None = None) -> Series:
        """Read a dict that has the keys of a study's table, with `observed` in place of the file and its column.

        A `caption` says where the values came from. Its x is matched to a table's rows if the entry has no x.
        """
        entry = DataEntry.read(given, key)
        if entry.observed is None:
            raise InputError(f"{key}.observed is missing. It must be the measured values.")
        values = vector(f"{key}.observed", entry.observed)
        series = cls(
            values,
            read_sigma(entry.sigma, values, f"{key}.sigma"),
            transform=entry.transform,
            correlated=bool(entry.correlated),
            robust=bool(entry.robust),
            request=_request(entry, key, domain, values, caption),
            caption=caption or Caption(title=str(entry.name or key)),
        )
        series.require_usable(key)
        return series

    @property
    def present(self) -> Array:
        """Indices of the values that are not gaps."""
        return np.flatnonzero(~np.isnan(self.values))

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
        values = self.values[self.present]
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
                "a value out as a gap, or choose another scale."
            )
        x = self.request.x
        if (
            self.request.interpolate
            and x is not None
            and len(bad := self.present[~np.isfinite(x[self.present])])
        ):
            raise InputError(f"{key}.x has no value in {self.where(bad)}. Give it one, or remove that datum.")


def read_sigma(given: Any, values: Array, key: str) -> Array | None:
    if given is None:
        return None
    sigma = np.full(len(values), vector(key, given)[0]) if np.size(given) == 1 else vector(key, given)
    if sigma.shape != values.shape:
        raise InputError(
            f"{key} has {len(sigma)} values and observed has {len(values)}. Give one, or one for each."
        )
    if len(bad := np.flatnonzero(~((sigma > 0) & np.isfinite(sigma)) & ~np.isnan(values))):
        raise InputError(
            f"{key} must be positive and finite, but is {sigma[bad[0]]} at {some(bad.tolist())}."
        )
    return sigma


def _request(entry: DataEntry, key: str, domain: Domain, values: Array, caption: Caption | None) -> Request:
    named, x, x_name = entry.output is not None, entry.x, entry.output_x
    if x_name is not None and not (named and x is not None):
        raise InputError(f"{key}.output_x needs both x and output. Give them, or remove it.")
    needs_x = x_name is not None
    if caption is not None:
        x_name = x_name or x or (None if caption.x is None or caption.dates else caption.x_name)
        x = None if x_name is None else caption.x
    elif x is not None:
        x_name, x = x_name or getattr(x, "name", None), positions(f"{key}.x", x)
        if x_name is None or not named:
            raise InputError(f"{key}.x needs output and output_x, the names of the simulator's two columns.")
        if len(x) != len(values):
            raise InputError(
                f"{key}.x has {len(x)} values and observed has {len(values)}. Give one for each."
            )
    # Nothing says that a column which merely has the same name is in the same unit.
    interpolate = named and entry.x is not None
    x = np.where(np.isnan(values), np.nan, x) if interpolate and x is not None else x
    return read_request(
        entry, key, domain, size=len(values), x_name=x_name, x=x, interpolate=interpolate, needs_x=needs_x
    )
