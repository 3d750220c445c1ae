"""All the measurements of a calibration, checked so that nothing is ever broadcast by accident."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some, warn
from pcksurrogate.simulators import Expected, Request
from pcksurrogate.space import Array, Domain
from pcksurrogate.tables import index_of
from pymc_ext.errors import CalibrationWarning
from pymc_ext.model.entries import numbered, read_numbers
from pymc_ext.model.series import Series, read_sigma

OBSERVATION = "observation"
# The variable that stands for the errors behind limits, where errors are correlated.
HIDDEN = "censored_error"
# Under an upper limit, an output is kept above this share of it before its logarithm is taken.
LEAST_SHARE_OF_LIMIT = 1e-6


@dataclass(frozen=True, eq=False)
class Observations:
    """A run's outputs are those of the `series`, one after another."""

    series: Sequence[Series]

    @classmethod
    def read(cls, observed: Any, sigma: Any) -> Observations:
        """One series with independent, normal errors."""
        column, index = read_numbers("observed", observed), index_of(observed)
        values = column.values
        if np.isinf(values).any():
            raise InputError(
                f"observed is infinite at {some(np.flatnonzero(np.isinf(values)).tolist())}. Use NaN for a gap."
            )
        gaps = np.flatnonzero(np.isnan(values))
        if 0 < len(gaps) < len(values):
            warn(
                f"observed has gaps at {some(gaps.tolist())} (counting from 0). They are left out.",
                CalibrationWarning,
            )
        request = Request(headings=((column.heading, len(column)),), index=index)
        sds, notes = read_sigma(sigma, column, index, "sigma")
        series = Series(values, sds, request=request, sides=column.sides, notes=notes)
        series.require_usable("observed")
        return cls([series])

    @classmethod
    def from_entries(cls, entries: Any, domain: Domain) -> Observations:
        """Read one dict, or a list of them, as `Series.read` does."""
        if isinstance(entries, Observations):
            return entries
        if not (listed := numbered(entries, "data")):
            raise InputError("data is an empty list. Give a dict for each measured column.")
        series = [Series.read(entry, key, domain) for key, entry in listed]
        require_distinct_names([entry.get("name") for _, entry in listed])
        names = [entry.get("name") or entry.get("output") or i for i, (_, entry) in enumerate(listed, 1)]
        return cls.named(series, list(map(str, names)))

    @classmethod
    def named(cls, series: Sequence[Series], names: Sequence[str]) -> Observations:
        """Give each series its name, in a form that PyMC and netCDF take. Names that repeat are numbered."""
        names = [name if _is_usable(name) else _plain(name) for name in names]
        while len(set(names)) < len(names):
            counts = Counter(names)
            names = [
                f"{name}_{names[: i + 1].count(name)}" if counts[name] > 1 else name
                for i, name in enumerate(names)
            ]
        suffixes = [f"_{name}" if len(names) > 1 else "" for name in names]
        return cls([replace(part, suffix=suffix) for part, suffix in zip(series, suffixes, strict=True)])

    @cached_property
    def values(self) -> Array:
        """The measurements, with NaN for gaps."""
        return np.concatenate([part.values for part in self.series])

    @cached_property
    def present(self) -> Array:
        """Indices of the values that are not gaps."""
        return np.flatnonzero(~np.isnan(self.values))

    @property
    def sigma(self) -> Array:
        """Each value's given sd, or NaN."""
        return np.concatenate(
            [np.nan * part.values if part.sigma is None else part.sigma for part in self.series]
        )

    @cached_property
    def censored(self) -> Array:
        """For each present value: -1 if it is only an upper limit, 1 if it is a lower one, and otherwise 0."""
        return np.concatenate([part.censored for part in self.series])

    @property
    def labels(self) -> list[str] | None:
        """What the user calls each value, if all came with an index."""
        indices = [part.request.index for part in self.series]
        return None if None in indices else [text for index in indices if index for text in index.texts()]

    @property
    def requests(self) -> list[Request]:
        return [replace(part.request, size=len(part.values)) for part in self.series]

    @property
    def noise_names(self) -> list[str]:
        """The variables that describe the errors."""
        return [name for part in self.series for name in (part.sigma_name, part.memory_name) if name]

    @property
    def has_hidden_errors(self) -> bool:
        """Whether a limit hides an error that its neighbours depend on."""
        return any(part.correlated and part.censored.any() for part in self.series)

    def split(self, outputs: Array) -> list[Array]:
        """Each series' part of (..., m) outputs."""
        return np.split(outputs, np.cumsum([len(part.values) for part in self.series])[:-1], axis=-1)

    def scaled(self, outputs: Array) -> Array:
        """(..., m) data or outputs, each on the scale of its errors."""
        if not any(part.transform for part in self.series):
            return outputs
        if self._may_vanish.any():
            floors = LEAST_SHARE_OF_LIMIT * np.nan_to_num(self.values)
            outputs = np.where(self._may_vanish, np.hypot(np.maximum(outputs, 0), floors), outputs)
        return np.concatenate(
            [s.scaled(v) for s, v in zip(self.series, self.split(outputs), strict=True)], axis=-1
        )

    def unscaled(self, values: Array) -> Array:
        """(..., m) values on the scale of the errors, back on that of the data."""
        return np.concatenate(
            [s.unscaled(v) for s, v in zip(self.series, self.split(values), strict=True)], axis=-1
        )

    @cached_property
    def _may_vanish(self) -> Array:
        """Mark the upper limits of logarithms. An output of zero keeps those."""
        return np.concatenate(
            [
                part.sides < 0
                if part.transform == "log" and part.sides is not None
                else np.zeros(len(part.values), bool)
                for part in self.series
            ]
        )

    def log_slopes(self) -> Array:
        """What to add to each present datum's log-density on its scale, to make it that of the datum itself."""
        return np.concatenate([part.log_slopes() for part in self.series])

    def expected(self, forecasts: Sequence[Request] = ()) -> Expected:
        """What a run must give, to be compared with these."""
        magnitude = float(np.fmax(np.abs(self.values), self.sigma)[self.present].max()) or 1.0
        gaps = np.isnan(self.values)
        scales = np.repeat(
            [str(part.transform) for part in self.series], [len(s.values) for s in self.series]
        )
        return Expected(
            len(self.values),
            magnitude,
            gaps,
            counts=((scales == "sqrt") | self._may_vanish) & ~gaps,
            positive=(scales == "log") & ~gaps & ~self._may_vanish,
            requests=self.requests,
            forecasts=forecasts,
        )

    def fingerprint(self) -> list[bytes | str]:
        """All that bears on the likelihood."""
        parts: list[bytes | str] = [self.values.tobytes(), self.sigma.tobytes()]
        for part, request in ((part, part.request) for part in self.series):
            errors = len(part.values), part.transform, part.correlated, part.robust
            outputs = sorted(request.conditions.items()), request.output, request.file, request.x_name
            parts += [repr((errors, outputs)), np.asarray(request.x, float).tobytes()]
            parts += map(repr, request.meaning())
            parts += [] if part.sides is None else [part.sides.tobytes()]
        return parts

    def require_usable_names(self, names: Sequence[str]) -> None:
        """Refuse parameter names that the model, PyMC, ArviZ or netCDF keep for themselves."""
        for name in names:
            if name in self.noise_names:
                cure = "give sigma" if name.startswith("sigma") else "leave the errors independent"
                raise InputError(
                    f"{name!r} is the name of the inferred noise. Rename that parameter, or {cure}."
                )
            if (
                name in ("chain", "draw", OBSERVATION, "")
                or (name == HIDDEN and self.has_hidden_errors)
                or "/" in name
                or "::" in name
                or name.endswith("__")
            ):
                raise InputError(
                    f"{name!r} cannot be a variable's name in PyMC and ArviZ. Rename that parameter."
                )


def require_distinct_names(names: Sequence[Any]) -> None:
    """Refuse a name that the user gave to two tables."""
    for number, name in enumerate(names, 1):
        if name is not None and name in names[: number - 1]:
            raise InputError(
                f"data number {number}.name: two tables are called {name!r}. Give each its own name."
            )


def _is_usable(name: str) -> bool:
    return name.isprintable() and not re.search(r"/|::|__$|\s$|^$", name)


def _plain(name: str) -> str:
    return re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", name)).strip("_") or "data"
