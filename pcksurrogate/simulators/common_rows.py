"""A request without places of its own takes the rows that all the runs share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.simulators.causes import Cause
from pcksurrogate.simulators.matching import match
from pcksurrogate.simulators.request import INDEX, Columns, Request, Unmatched
from pcksurrogate.space import Array
from pcksurrogate.tables import Column


@dataclass(frozen=True)
class CommonRows:
    """The first `size` rows of each run, or the `places` if the runs have an x. The longest had `most` rows."""

    size: int
    places: Column | None
    most: int

    @classmethod
    def of(cls, request: Request, columns: Columns) -> CommonRows:
        """One run's rows, up to its last number. It raises `Unmatched` if the run does not answer the request."""
        found = match(request := _along_names(request, columns), columns)
        size = len(found.values) - int(np.argmax(np.isfinite(found.values[::-1])))
        places = found.positions(request)
        return cls(size, None if places is None else places[:size], size)

    def shared_with(self, other: CommonRows) -> CommonRows:
        """Those of its rows that the other reaches. If that is none, the other is left to fail."""
        if self.places is None or other.places is None:
            kept = np.arange(min(self.size, other.size))
        elif self.places.kind == "label":
            kept = np.flatnonzero(np.isin(self.places.texts(), other.places.texts()))
        elif self._starts_as(other):
            kept = np.arange(min(self.size, other.size))
        else:
            x, reached = self.places.values, other.places.in_terms_of(self.places.heading)
            kept = np.flatnonzero((x >= np.nanmin(reached)) & (x <= np.nanmax(reached)))
        if not len(kept):
            return self
        places = None if self.places is None else self.places[kept]
        return CommonRows(len(kept), places, max(self.most, other.most))

    def values(self, request: Request, columns: Columns) -> Array:
        """A run's values in these rows."""
        found = match(request := _along_names(request, columns), columns)
        own = CommonRows(len(found.values), found.positions(request), 0)
        if self.places is not None and not (own.size >= self.size and self._starts_as(own)):
            wanted = replace(request, x=self.places.values, x_heading=self.places.heading, needs_x=True)
            return match(wanted, columns).values
        if own.size < self.size:
            raise Unmatched(f"gave only {own.size} of {self.size} rows", Cause.STOPPED_SHORT)
        return found.values[: self.size]

    def _starts_as(self, other: CommonRows) -> bool:
        """Whether the shorter of the two has the first places of the longer."""
        if self.places is None or other.places is None or self.places.heading != other.places.heading:
            return False
        rows = slice(min(self.size, other.size))
        return np.array_equal(self.places.values[rows], other.places.values[rows], equal_nan=True)


def _along_names(request: Request, columns: Columns) -> Request:
    """If it has no x, the names of a Series serve as that."""
    index = columns.get(name := request.column_name(request.output) + INDEX)
    is_named = index is not None and index.kind == "label" and request.x_name is None and request.file is None
    return replace(request, x_name=name) if is_named else request
