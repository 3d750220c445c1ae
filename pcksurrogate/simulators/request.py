"""What is wanted of a simulator, and the columns that a call gave."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pcksurrogate.errors import some
from pcksurrogate.simulators.causes import MISMATCH, Cause
from pcksurrogate.space import Array
from pcksurrogate.tables import Column, Heading, columns_called

# The end of the name under which the labels of a Series are kept.
INDEX = "#index"
# The end of the name under which an output's derivatives are kept, one row after another.
JACOBIAN = "#jacobian"


class Columns(dict[str, Column]):
    """A call's outputs by name. One that was looked for in vain is empty, and those without a name are "".

    The columns of a program's further files are named ``file|column``.
    """


class Unmatched(Exception):
    """The outputs do not answer a request. The message completes "The simulator ..."."""

    def __init__(self, message: str, cause: Cause = Cause.MISMATCH) -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(frozen=True, eq=False)
class Request:
    """`size` values of one `output`, from a call in which some parameters have other values: the `conditions`.

    Each of those is a number, or the name of the free parameter whose value it takes.

    If the simulator gives the column `x_name`, its rows are matched to `x`: exactly, or by linear interpolation if the
    request may `interpolate`. It is an error to give none if the request `needs_x`. A NaN in `x` marks a value that is
    not needed. `key` is what the user calls the request.

    The values are wanted in the units of the `headings`, each of which stands for a number of them, or with 0 for all.
    `x_heading` says what `x` means. The data's other columns, and their `index`, are `keys` if the simulator has them
    too. Only rows with the values in `where` count, and the simulator must have the columns that it `needs`. Dates are
    read with the `day_first` or not, and those without a zone have `zone`.
    """

    key: str = ""
    size: int | None = None
    conditions: Mapping[str, float | str] = field(default_factory=dict)
    output: str | int | None = None
    file: str | None = None
    x_name: str | int | None = None
    x: Array | None = None
    interpolate: bool = False
    needs_x: bool = False
    x_heading: Heading = field(default_factory=Heading)
    headings: tuple[tuple[Heading, int], ...] = ()
    keys: tuple[Column, ...] = ()
    index: Column | None = None
    where: Mapping[str, Column] = field(default_factory=dict)
    needs: tuple[str, ...] = ()
    day_first: bool | None = None
    zone: str | None = None

    @property
    def axis(self) -> Column | None:
        return None if self.x is None else Column(self.x, self.x_heading)

    @property
    def has_meaning(self) -> bool:
        """Whether the labels or the unit of a plain array of outputs could matter to it."""
        has_unit = any(heading.unit for heading, _ in self.headings)
        return has_unit or bool(self.keys or self.where) or self.index is not None or self.x is not None

    @property
    def for_key(self) -> str:
        return f" for {self.key}" if self.key else ""

    def describe_conditions(self) -> str:
        return ", ".join(
            f"{name} = {value:{'' if isinstance(value, str) else 'g'}}"
            for name, value in self.conditions.items()
        )

    def describe_rows(self) -> str:
        return ", ".join(f"{name} = {value.texts()[0]}" for name, value in self.where.items())

    def meaning(self) -> list[Any]:
        """All that it says beyond its numbers and names, for a hash. It is empty if that is nothing."""
        named = [*self.keys, *filter(None, [self.index])]
        units = [heading.unit for heading, _ in self.headings]
        parts = self.x_heading.unit, self.x_heading.offset, self.x_heading.labels, any(units) and units
        rest = [column.texts() for column in named], self.describe_rows(), self.day_first, self.zone
        return [part for part in (*parts, *rest) if part]

    def column_name(self, column: str | int | None) -> str:
        """What a column of its file is called among the `Columns`."""
        name = "" if column is None else f"#{column}" if isinstance(column, int) else column
        return name if self.file is None else f"{self.file}|{name}"

    def is_kept_in(self, columns: Columns) -> bool:
        """Whether a stored call can say what the simulator gave for this."""
        if self.told_name in columns:
            return True
        if set(columns) - {JACOBIAN} == {""}:
            return self.column_name(self.output) == ""
        wanted = [self.output] if self.x_name is None else [self.output, self.x_name]
        names = [[name] for name in columns]
        return all(self.column_name(column) in columns for column in wanted) and all(
            columns_called([self.column_name(name)], names) for name in self.where
        )

    @cached_property
    def told_name(self) -> str:
        """The name of values that the user has matched to these very rows."""
        rows = hashlib.sha256(np.asarray(self.x, float).tobytes() + repr(self.meaning()).encode())
        return f"{self.column_name(self.output)}#told {rows.hexdigest()[:16]}"

    def output_in(self, columns: Columns) -> Column:
        if not len(column := columns.get(self.column_name(self.output), Column())):
            wanted = "no outputs without a name" if self.output is None else f"no output {self.output!r}"
            raise Unmatched(f"gave {wanted}. {self.choices(columns, 'output')}")
        if column.kind == "label":
            raise Unmatched(
                f"gave text such as {column.heading.labels[:1]} as {column.heading.name!r}. "
                + self.choices(columns, "output")
            )
        return column

    def beside(self, columns: Columns) -> Columns:
        """The other columns of the output's table, by their own names."""
        prefix, output = self.column_name(None), self.column_name(self.output)
        return Columns(
            (name.removeprefix(prefix), column.in_zone(self.zone))
            for name, column in columns.items()
            if name != output and name.startswith(prefix) and len(column) == len(columns[output])
            if not name.endswith(JACOBIAN)
            if ("|" not in name or prefix) and (not name.endswith(INDEX) or name == output + INDEX)
        )

    def choices(self, columns: Columns, setting: str) -> str:
        names = [
            repr(name)
            for name, column in columns.items()
            if name and len(column) and not name.endswith((INDEX, JACOBIAN))
        ]
        offer = f"choose among {some(names)}" if names else "let it return a dict or a table with names"
        return f"{MISMATCH}: correct {setting}{self.for_key}, and {offer}."
