"""A column that knows what it holds. Files, DataFrames, Series and programs' output all become this type."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

from pcksurrogate.space import Array
from pcksurrogate.tables.dates import as_text, localized
from pcksurrogate.tables.units import Conversion, conversion

# A difference of 1 °C is one of 1 K.
DIFFERENCE = re.compile(r"(?i)Δ|∆|delta|diff|rise|drop|change|increase|excess|anomaly|amplitude|(?-i:^dT)")


@dataclass(frozen=True)
class Heading:
    """What a column's values mean.

    Numbers may have a `unit`. Dates are days since 1970, on a clock that is `offset` hours ahead of UTC if their
    zone is known. Labels are indices into `labels`.
    """

    name: str = ""
    unit: str = ""
    kind: Literal["number", "date", "label"] = "number"
    offset: float | None = None
    labels: tuple[str, ...] = ()

    def text(self, value: float) -> str:
        """One value, as the user would write it."""
        if self.kind == "number" or not np.isfinite(value):
            return f"{value:.8g}"
        return as_text(value) if self.kind == "date" else self.labels[int(value)]

    def conversion_to(self, other: Heading) -> Conversion:
        """It raises an `InputError` if the units disagree. It is doubtful if only one of two dates has a zone."""
        if self.kind == other.kind == "date":
            if self.offset is None or other.offset is None:
                return Conversion(doubtful=self.offset != other.offset)
            return Conversion(shift=(other.offset - self.offset) / 24)
        found = conversion(self.unit, other.unit)
        return (
            replace(found, shift=0.0)
            if DIFFERENCE.search(self.name) or DIFFERENCE.search(other.name)
            else found
        )

    def to_json(self) -> dict[str, Any]:
        """The fields that differ from their defaults."""
        pairs = ((entry, getattr(self, entry.name)) for entry in fields(self))
        return {entry.name: value for entry, value in pairs if value != entry.default}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Heading:
        return replace(cls(**content), labels=tuple(content.get("labels", ())))


@dataclass(frozen=True, eq=False)
class Column:
    """(n,) `values` with NaN for a gap. `sides` are -1 where one is only an upper limit, and 1 for a lower one."""

    values: Array = field(default_factory=lambda: np.empty(0))
    heading: Heading = Heading()
    sides: Array | None = None

    @classmethod
    def of_labels(cls, texts: Iterable[str], name: str = "") -> Column:
        places: dict[str, int] = {}
        values = [np.nan if not text else places.setdefault(text, len(places)) for text in texts]
        return cls(np.array(values, float), Heading(name, kind="label", labels=tuple(places)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Column:
        return Column(self.values[rows], self.heading, None if self.sides is None else self.sides[rows])

    @property
    def kind(self) -> str:
        return self.heading.kind

    def texts(self) -> list[str]:
        """Each value as a label, which is empty for a gap."""
        text = "{:.15g}".format if self.kind == "number" else self.heading.text
        return ["" if np.isnan(value) else text(value) for value in self.values.tolist()]

    def in_terms_of(self, heading: Heading) -> Array:
        """Its values in the unit, or on the clock, of another column."""
        found = self.heading.conversion_to(heading)
        return found.factor * self.values + found.shift if found.changes_values else self.values

    def in_zone(self, zone: str | None) -> Column:
        """The same, with this zone for dates that have none."""
        if zone is None or self.kind != "date" or self.heading.offset is not None:
            return self
        days, offset = localized(self.values, zone)
        return Column(days, replace(self.heading, offset=offset))

    def followed_by(self, other: Column) -> Column:
        if "label" in (self.kind, other.kind):
            return Column.of_labels([*self.texts(), *other.texts()], self.heading.name)
        return Column(np.concatenate([self.values, other.in_terms_of(self.heading)]), self.heading)
