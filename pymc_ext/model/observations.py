"""Measurements and their errors, checked so that nothing is ever broadcast by accident."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError, some, warn
from pcksurrogate.simulators import Expected, aligned, labels_of
from pcksurrogate.space import Array
from pymc_ext.errors import CalibrationWarning

NOISE, OBSERVATION = "sigma", "observation"


@dataclass(frozen=True)
class Observations:
    """(k,) values with NaN for gaps, and their (k,) standard deviations, or None to infer them.

    One σ is inferred for each of the named `columns`, which are equally long, or else one for all. `labels`
    and `abscissa` say which output goes with which value, as in `Expected`.
    """

    values: Array
    sigma: Array | None
    labels: list[Any] | None = None
    columns: tuple[str, ...] = ()
    abscissa: tuple[str, Array] | None = None

    @classmethod
    def read(cls, observed: Any, sigma: Any) -> Observations:
        values, labels = _vector("observed", observed), labels_of(observed)
        sigma = aligned(sigma, labels, "sigma")
        if np.isinf(values).any():
            raise InputError(
                f"observed is infinite at {some(np.flatnonzero(np.isinf(values)).tolist())}. Use NaN for a gap."
            )
        gaps = np.flatnonzero(np.isnan(values))
        if len(gaps) == len(values):
            raise InputError("observed holds no numbers.")
        if len(gaps):
            warn(
                f"observed has gaps at {some(gaps.tolist())} (counting from 0). They are left out.",
                CalibrationWarning,
            )
        if sigma is None:
            if len(values) - len(gaps) < 2:
                raise InputError("sigma cannot be inferred from one observation. Give it.")
            return cls(values, None, labels)
        errors = (
            np.full(len(values), _vector("sigma", sigma)[0])
            if np.size(sigma) == 1
            else _vector("sigma", sigma)
        )
        if errors.shape != values.shape:
            raise InputError(
                f"sigma has {len(errors)} values and observed has {len(values)}. Give one, or one for each."
            )
        bad = np.flatnonzero(~((errors > 0) & np.isfinite(errors)) & ~np.isnan(values))
        if len(bad):
            raise InputError(
                f"sigma must be positive and finite, but is {errors[bad[0]]} at {some(bad.tolist())}."
            )
        return cls(values, errors, labels)

    @property
    def present(self) -> Array:
        """Indices of the values that are not gaps."""
        return np.flatnonzero(~np.isnan(self.values))

    def noises(self) -> list[tuple[str, Array]]:
        """The name of each σ that may be inferred, and the indices of the values that it serves."""
        if len(self.columns) < 2:
            return [(NOISE, self.present)]
        parts = np.split(np.arange(len(self.values)), len(self.columns))
        return [
            (f"{NOISE}_{name}", rows[~np.isnan(self.values[rows])])
            for name, rows in zip(self.columns, parts, strict=True)
        ]

    def expected(self) -> Expected:
        """What a run must give, to be compared with these."""
        sizes = np.abs(self.values) if self.sigma is None else np.fmax(np.abs(self.values), self.sigma)
        magnitude = float(sizes[self.present].max()) or 1.0
        return Expected(len(self.values), magnitude, np.isnan(self.values), None, self.labels, self.abscissa)

    def require_usable_names(self, names: Sequence[str]) -> None:
        """Refuse parameter names that the model, PyMC, ArviZ or netCDF keep for themselves."""
        for name in names:
            if self.sigma is None and name in dict(self.noises()):
                raise InputError(
                    f"{name!r} is the name of the inferred noise. Rename that parameter, or give sigma."
                )
            if (
                name in ("chain", "draw", OBSERVATION, "")
                or "/" in name
                or "::" in name
                or name.endswith("__")
            ):
                raise InputError(
                    f"{name!r} cannot be a variable's name in PyMC and ArviZ. Rename that parameter."
                )

    def sigma_bounds(self, rows: Array | None = None) -> tuple[float, float]:
        """The range of an inferred σ's log-uniform prior: far below the data's spread to far above their size."""
        values = self.values[self.present if rows is None else rows]
        size = float(np.abs(values).max()) or 1.0
        return 1e-6 * (float(np.ptp(values)) or size), 10 * size


def _vector(name: str, given: Any) -> Array:
    try:
        values = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if values.size != max(values.shape, default=1) or values.size == 0:
        raise InputError(
            f"{name} must be one value for each simulator output, but it is shaped {values.shape}."
        )
    return np.array(values).ravel()
