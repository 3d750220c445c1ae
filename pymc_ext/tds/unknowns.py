"""A quantity of an experiment that is either fixed or fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pcksurrogate.errors import InputError
from pymc_ext.tds.units import Kind, quantity


@dataclass(frozen=True)
class Unknown:
    """The range of the setting `key`, in the `unit` of the results. It is fixed if both ends are equal.

    If it is fitted, it is called `name`, and its prior is uniform: in the logarithm if `log`.
    """

    name: str
    key: str
    low: float
    high: float
    unit: str = "mol/m³"
    log: bool = True

    @classmethod
    def read(cls, given: Any, name: str, key: str, kind: Kind, example: str, **form: Any) -> Unknown:
        """One value, which may be zero, or [low, high]."""
        if not isinstance(given, list | tuple):
            return cls(name, key, value := quantity(given, kind, key, example, zero=True), value, **form)
        if len(given) != 2:
            raise InputError(
                f'{key} must be one value or [low, high], written like "{example}", not {given!r}.'
            )
        low, high = (quantity(entry, kind, key, example, zero=not form.get("log", True)) for entry in given)
        if low >= high:
            raise InputError(f"{key} is {given!r}. Put the lower value first, and make the two differ.")
        return cls(name, key, low, high, **form)

    @property
    def is_fitted(self) -> bool:
        return self.low < self.high

    def bounds(self) -> tuple[Any, ...]:
        return (self.low, self.high, "log") if self.log else (self.low, self.high)

    def among(self, values: Mapping[str, Any]) -> Any:
        """Its value, given those of all that are fitted."""
        return values[self.name] if self.is_fitted else self.low
