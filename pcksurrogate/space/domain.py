"""The box of inputs, and its map to the unit cube."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcksurrogate.errors import InputError, some

Array = NDArray[Any]
Bounds = Mapping[str, Sequence[Any]] | ArrayLike
# With more inputs than this, no affordable number of runs or draws shows every direction. The few that matter are
# then learned, and the rest are taken as plain.
MANY_INPUTS = 40
MOST_DESCRIBED = 20


@dataclass(frozen=True, eq=False)
class Domain:
    """Named bounds. An input whose bounds are equal is held fixed and has no unit coordinate.

    Those in `whole` were fixed at an integer, and a program is given them as one.
    """

    names: tuple[str, ...]
    low: Array
    high: Array
    log: Array
    whole: frozenset[str] = frozenset()

    @classmethod
    def from_bounds(cls, bounds: Any) -> Domain:
        """Read a dict of ``(low, high)`` or ``(low, high, "log")``, or a (d, 2) array."""
        if isinstance(bounds, Domain):
            return bounds
        if isinstance(bounds, Mapping):
            entries = {str(name): entry for name, entry in bounds.items()}
        elif np.iterable(bounds) and not isinstance(bounds, str):
            entries = {f"x{i}": entry for i, entry in enumerate(bounds)}
        else:
            entries = {}
        if not entries:
            raise InputError('bounds must be a dict such as {"k": (0, 1)}, or an array shaped (d, 2).')
        low, high, log = zip(*(_read_entry(name, entry) for name, entry in entries.items()), strict=True)
        if low == high:
            raise InputError(
                "Every input is fixed (equal bounds, or a constant column). Let at least one vary."
            )
        fixed = (name for name, start, end in zip(entries, low, high, strict=True) if start == end)
        whole = frozenset(name for name in fixed if isinstance(next(iter(entries[name])), Integral))
        return cls(tuple(entries), np.array(low), np.array(high), np.array(log), whole)

    @cached_property
    def free(self) -> Array:
        """Indices of the inputs that vary."""
        return np.flatnonzero(self.high > self.low)

    @property
    def free_names(self) -> list[str]:
        return [self.names[i] for i in self.free]

    @property
    def dimension(self) -> int:
        """The number of inputs that vary."""
        return len(self.free)

    def frame(self) -> tuple[Array, Array]:
        """Origin and width of each free input, in the logarithm where it is marked so."""
        return self._frame

    @cached_property
    def _frame(self) -> tuple[Array, Array]:
        origin = self.warped(self.low)
        return origin, self.warped(self.high) - origin

    def to_unit(self, X: Array) -> Array:
        """Map (..., d) points to the unit cube of the free inputs."""
        origin, width = self.frame()
        return (self.warped(X) - origin) / width

    def from_unit(self, unit: Array) -> Array:
        """Map points of the unit cube to (..., d) points inside the bounds."""
        origin, width = self.frame()
        values = origin + unit * width
        log = self.log[self.free]
        values[..., log] = np.exp(values[..., log])
        X = np.broadcast_to(self.low, (*unit.shape[:-1], len(self.names))).copy()
        X[..., self.free] = values
        return np.clip(X, self.low, self.high)

    def outside(self, X: Array) -> Array:
        """Mark the entries of X that lie beyond their bounds by more than single-precision rounding."""
        slack = self.slack()
        return (self.low - slack[0] > X) | (self.high + slack[1] < X)

    def slack(self) -> Array:
        """How far beyond the lower and upper bounds a value may lie by rounding, shaped (2, d)."""
        return 1.2e-7 * np.abs([self.low, self.high])

    def as_dict(self) -> dict[str, tuple[Any, ...]]:
        """The bounds in the form that users write."""
        return {
            name: (float(low), float(high), "log") if log else (float(low), float(high))
            for name, low, high, log in zip(self.names, self.low, self.high, self.log, strict=True)
        }

    def describe(self, x: Array) -> str:
        """One point, for a message."""
        return some(
            [f"{name}={value:.6g}" for name, value in zip(self.names, x, strict=True)], MOST_DESCRIBED
        )

    def warped(self, X: Array) -> Array:
        """The free inputs of (..., d) points, in the logarithm where they are marked so."""
        values = np.array(X[..., self.free], dtype=float)
        log = self.log[self.free]
        values[..., log] = np.log(np.maximum(values[..., log], np.finfo(float).tiny))
        return values


def require_finite(name: str, values: Array) -> None:
    """Refuse NaN and infinite entries."""
    bad = np.flatnonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
    if len(bad):
        raise InputError(
            f"{name} contains NaN or infinity in rows {some(bad.tolist())} (counting from 0). "
            "Remove or correct those rows."
        )


def _read_entry(name: str, entry: Any) -> tuple[float, float, bool]:
    try:
        low, high, *rest = entry
        low, high = float(low), float(high)
        readable = not isinstance(entry, str) and rest in ([], ["log"])
    except (TypeError, ValueError):
        readable = False
    if not readable:
        raise InputError(f'The bounds of {name!r} must be (low, high) or (low, high, "log"), not {entry!r}.')
    if not np.isfinite(high - low):
        raise InputError(f"The bounds of {name!r} are ({low}, {high}). Give two finite numbers.")
    if low > high:
        raise InputError(f"The bounds of {name!r} are ({low:g}, {high:g}). Put the lower bound first.")
    if rest and low <= 0:
        raise InputError(
            f'{name!r} is marked "log", but its bounds reach {low:g}. Use a lower bound above 0.'
        )
    return low, high, bool(rest)
