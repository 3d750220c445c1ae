"""One run may take several calls of the simulator: one under the conditions of each experiment."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.simulators.call import Run
from pcksurrogate.simulators.expected import Expected
from pcksurrogate.simulators.request import Request, Unmatched
from pcksurrogate.space import Array, Domain


@dataclass(frozen=True)
class Part:
    """A request, and the `places` that its values take among a run's outputs."""

    request: Request
    places: Array


class Conditions:
    """Translates between a run at a point, and its calls, each of which has its own fixed parameters.

    A call is a `Run` too, whose x is what the simulator was given. It keeps the outputs as they came,
    so that it can be matched to other data later.
    """

    def __init__(self, domain: Domain, expected: Expected) -> None:
        self._domain, self._expected, self._fixed = domain, expected, domain.low == domain.high
        self._parts: dict[bytes, list[Part]] = {}
        start = 0
        for request in expected.requests or [Request()]:
            parts = self._parts.setdefault(self._setting(self.call_for(request, domain.low)), [])
            add_part(parts, Part(request, np.arange(start, start := start + (request.size or 0))))

    @property
    def parts(self) -> list[Part]:
        return [part for parts in self._parts.values() for part in parts]

    def call_for(self, request: Request, x: Array) -> Array:
        """The point x under the request's conditions."""
        given = request.conditions
        return np.array([given.get(name, value) for name, value in zip(self._domain.names, x, strict=True)])

    def calls_at(self, x: Array) -> list[Array]:
        """The calls that make up the run at x."""
        return [self.call_for(parts[0].request, x) for parts in self._parts.values()]

    def point_of(self, x: Array) -> Array | None:
        """The point whose run needs the call at x; None if no experiment has those conditions."""
        if not (parts := self._parts.get(self._setting(x))):
            return None
        return np.where(np.isin(self._domain.names, list(parts[0].request.conditions)), self._domain.low, x)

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
            values = np.concatenate([part.request.values(call.columns()) for part in parts])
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
                given = ", ".join(
                    f"{name} = {value:g}" for name, value in parts[0].request.conditions.items()
                )
                message = f"{call.message} (with {given})" if given else call.message
                return Run(x, None, message, seconds, cause=call.cause)
            output[np.concatenate([part.places for part in parts])] = call.output
        return Run(x, output, "", seconds)

    def is_plain(self, calls: Iterable[Run]) -> bool:
        """Whether each of these calls is a whole run, with the same point and the same outputs."""
        return not self.parts[0].request.conditions and all(map(self._is_whole, calls))

    def _is_whole(self, call: Run) -> bool:
        """Whether its outputs are the run's as they stand."""
        first, *others = self.parts
        return not (others or call.layout) and first.request.output is None and not first.request.needs_x

    def _setting(self, x: Array) -> bytes:
        return (x[self._fixed] + 0.0).tobytes()


def add_part(parts: list[Part], new: Part) -> None:
    """Requests that name no output take one file's outputs in turn, so they are asked for as one."""
    for i, old in enumerate(parts):
        first, second = old.request, new.request
        if first.output is None and second.output is None and first.file == second.file:
            same_x = first.x_name == second.x_name and first.x is not None and second.x is not None
            both = replace(
                first,
                key=first.key if first.key == second.key else f"{first.key} and {second.key}",
                size=len(old.places) + len(new.places),
                x_name=first.x_name if same_x else None,
                x=np.concatenate([first.x, second.x]) if same_x else None,
            )
            parts[i] = Part(both, np.concatenate([old.places, new.places]))
            return
    parts.append(new)
