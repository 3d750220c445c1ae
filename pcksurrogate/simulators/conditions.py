"""One run may take several calls of the simulator: one under the conditions of each experiment."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.simulators.call import Run
from pcksurrogate.simulators.expected import Expected
from pcksurrogate.simulators.matching import Match, match
from pcksurrogate.simulators.request import JACOBIAN, Request, Unmatched
from pcksurrogate.space import Array, Domain
from pcksurrogate.tables import Column, Heading

# In units of the last place. It is more than replicates differ by.
MARK = 64


@dataclass(frozen=True)
class Part:
    """A request, and the `places` that its values take among a run's outputs."""

    request: Request
    places: Array


class Conditions:
    """Translates between a run at a point, and its calls, each of which has its own conditions.

    A call is a `Run` too, whose x is what the simulator was given. It keeps the outputs as they came,
    so that it can be matched to other data later.
    """

    def __init__(self, domain: Domain, expected: Expected) -> None:
        self._domain, self._expected, self._fixed = domain, expected, domain.low == domain.high
        every = [*expected.requests, *expected.forecasts]
        self._links = np.array(sorted({pair for own in every for pair in self._links_of(own)}), int).reshape(
            -1, 2
        )
        self._parts: dict[bytes, list[Part]] = {}
        start = 0
        for request in expected.requests or [Request()]:
            parts = self._parts.setdefault(self._setting(self.call_for(request, domain.low)), [])
            add_part(parts, Part(request, np.arange(start, start := start + (request.size or 0))))
        # A run has the id of its first call, so no other run may share that one.
        self._parts = dict(
            sorted(self._parts.items(), key=lambda item: self._hides_input(item[1][0].request))
        )
        if self._hides_input(first := self.parts[0].request):
            raise InputError(
                f"Every experiment's set replaces a free parameter, as in {first.describe_conditions()}. Fix the "
                "parameters that are replaced at any value, and give each experiment an unknown of its own for them."
            )

    @property
    def parts(self) -> list[Part]:
        return [part for parts in self._parts.values() for part in parts]

    @property
    def sources(self) -> list[str]:
        """The parameters that some `set` takes a value from. The simulator need not be given them by their names."""
        return [self._domain.names[source] for source in self._links[:, 1]]

    def call_for(self, request: Request, x: Array) -> Array:
        """The point x under the request's conditions."""
        call, names = np.array(x, float), self._domain.names
        for name, value in request.conditions.items():
            if not isinstance(value, str):
                call[names.index(name)] = value
        for target, source in self._links_of(request):
            call[target], call[source] = x[source], _marked(x[source])
        return call

    def calls_at(self, x: Array) -> list[Array]:
        """The calls that make up the run at x."""
        return [self.call_for(parts[0].request, x) for parts in self._parts.values()]

    def point_of(self, x: Array) -> Array | None:
        """The point whose run needs the call at x; None if no experiment has those conditions, or several runs may."""
        if not (parts := self._parts.get(self._setting(x))) or self._hides_input(request := parts[0].request):
            return None
        point = np.where(np.isin(self._domain.names, list(request.conditions)), self._domain.low, x)
        for target, source in self._links_of(request):
            point[source] = x[target]
        return point

    def requests_of(self, x: Array) -> list[Request]:
        """All that is wanted of the call at x, forecasts included."""
        forecasts = [request for request in self.requests_at(x) if request in self._expected.forecasts]
        return [part.request for part in self._parts.get(self._setting(x), [])] + forecasts

    def requests_at(self, x: Array) -> list[Request]:
        """The same, but each as the user wrote it, and in that order."""
        low, setting = self._domain.low, self._setting(x)
        every = [*self._expected.requests, *self._expected.forecasts]
        return [request for request in every if self._setting(self.call_for(request, low)) == setting]

    def serves(self, call: Run) -> bool:
        """Whether a stored call has kept all that today's data need."""
        parts = self._parts.get(self._setting(call.x), [])
        return call.output is None or all(part.request.is_kept_in(call.columns()) for part in parts)

    def matched(self, call: Run) -> Run:
        """The call with only the outputs that the data need, or failed for the lack of them."""
        parts = self._parts.get(self._setting(call.x))
        if not parts or call.output is None:
            return call
        if self._is_whole(call):
            return self._expected.judged(call)
        try:
            columns = call.columns()
            values = np.concatenate([match(part.request, columns).values for part in parts])
        except Unmatched as error:
            return replace(call.with_fault(str(error), error.cause), output=None, layout=())
        places = np.concatenate([part.places for part in parts]) if parts[0].request.size else slice(None)
        return replace(call.with_fault(self._expected.fault(values, places)), output=values, layout=())

    def judged(self, call: Run) -> Run:
        """The call as it came, failed or not as it deserves by today's data."""
        matched = self.matched(call)
        return replace(call, message=matched.message, cause=matched.cause)

    def joined(self, x: Array, calls: Sequence[Run]) -> Run:
        """The run that these `calls_at` x make up."""
        calls, seconds = list(map(self.matched, calls)), sum(call.seconds for call in calls)
        if len(self.parts) == 1:
            return replace(calls[0], x=x)
        output = np.empty(sum(len(part.places) for part in self.parts))
        for call, parts in zip(calls, self._parts.values(), strict=True):
            if call.failed:
                given = parts[0].request.describe_conditions()
                message = f"{call.message} (with {given})" if given else call.message
                return Run(x, None, message, seconds, cause=call.cause)
            output[np.concatenate([part.places for part in parts])] = call.output
        return Run(x, output, "", seconds)

    def matches(self, calls: Sequence[Run]) -> list[tuple[Part, Match]]:
        """How the data are matched to the `calls_at` a point, all of which have worked."""
        return [
            (part, match(part.request, call.columns()))
            for call, parts in zip(calls, self._parts.values(), strict=True)
            for part in parts
        ]

    def jacobian(self, calls: Sequence[Run]) -> Array | None:
        """The (m, d) derivatives of the run that these calls make up, by its point; None if a call gave none."""
        inputs, blocks, places = len(self._domain.names), [], []
        for call, parts in zip(calls, self._parts.values(), strict=True):
            columns = call.columns()
            for request in (part.request for part in parts):
                if (given := columns.get(request.column_name(request.output) + JACOBIAN)) is None:
                    return None
                found = match(request, columns)
                block = np.array(
                    [found.factors * found.rows.values(own) for own in given.values.reshape(-1, inputs).T]
                )
                for target, source in self._links_of(request):
                    block[source] += block[target]
                    block[target] = 0
                blocks.append(block.T)
            places += [part.places for part in parts]
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)[np.argsort(np.concatenate(places))]

    def is_plain(self, calls: Iterable[Run]) -> bool:
        """Whether each of these calls is a whole run, with the same point and the same outputs."""
        return not self.parts[0].request.conditions and all(map(self._is_whole, calls))

    def _is_whole(self, call: Run) -> bool:
        """Whether its outputs are the run's as they stand."""
        first, *others = self.parts
        return (
            not (others or call.layout)
            and first.request.output is None
            and not (first.request.needs_x or first.request.needs)
        )

    def _setting(self, x: Array) -> bytes:
        """What tells the call at x from those of other experiments: the links that it has, and its fixed values."""
        if not len(self._links):
            return (x[self._fixed] + 0.0).tobytes()
        targets, sources = self._links.T
        is_linked, values = x[sources] == _marked(x[targets]), x + 0.0
        values[targets[is_linked]] = 0
        return values[self._fixed].tobytes() + is_linked.tobytes()

    def _links_of(self, request: Request) -> list[tuple[int, int]]:
        """The index of each parameter that takes another's value, with that of the other."""
        index = self._domain.names.index
        return [
            (index(name), index(value))
            for name, value in request.conditions.items()
            if isinstance(value, str)
        ]

    def _hides_input(self, request: Request) -> bool:
        """Whether its calls lack the value of a free parameter."""
        return any(not self._fixed[target] for target, _ in self._links_of(request))


def _marked(value: Any) -> Any:
    """A source's own entry in a call that takes its value. Only the last digits differ, and they identify the call."""
    return value + MARK * np.spacing(value)


def add_part(parts: list[Part], new: Part) -> None:
    """Requests that name no output take one file's outputs in turn, so they are asked for as one.

    Those that pick rows which the simulator must mark are found by that instead.
    """
    for i, old in enumerate(parts):
        first, second = old.request, new.request
        if (
            first.output is None
            and second.output is None
            and first.file == second.file
            and not (first.needs or second.needs)
        ):
            both = _one_after_another(first, second, len(old.places), len(new.places))
            parts[i] = Part(both, np.concatenate([old.places, new.places]))
            return
    parts.append(new)


def _one_after_another(first: Request, second: Request, *sizes: int) -> Request:
    def joined(one: Column | None, other: Column | None) -> Column | None:
        try:
            return None if one is None or other is None else one.followed_by(other)
        except InputError:
            return None

    def keys(request: Request, size: int) -> dict[str, Column]:
        picked = {name: value[np.zeros(size, int)] for name, value in request.where.items()}
        return {column.heading.name: column for column in request.keys} | picked

    axis = joined(first.axis, second.axis) if first.x_name == second.x_name else None
    ours, others = map(keys, (first, second), sizes)
    return replace(
        first,
        key=first.key if first.key == second.key else f"{first.key} and {second.key}",
        size=sum(sizes),
        x_name=None if axis is None else first.x_name,
        x=None if axis is None else axis.values,
        x_heading=Heading() if axis is None else axis.heading,
        headings=tuple(
            entry
            for request, size in zip((first, second), sizes, strict=True)
            for entry in request.headings or [(Heading(), size)]
        ),
        keys=tuple(filter(None, (joined(column, others.get(name)) for name, column in ours.items()))),
        index=joined(first.index, second.index),
        where={},
    )
