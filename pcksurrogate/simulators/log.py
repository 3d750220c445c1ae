"""The record of a job's calls, finished or not, and of the runs that they make up. It makes none itself."""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from pcksurrogate.errors import InputError, MismatchError, SimulatorError
from pcksurrogate.simulators.call import EARLIER, Call, Run
from pcksurrogate.simulators.causes import Cause
from pcksurrogate.simulators.conditions import Conditions
from pcksurrogate.simulators.expected import Expected
from pcksurrogate.simulators.layout import packed
from pcksurrogate.simulators.records import Previous, to_dataset
from pcksurrogate.simulators.request import JACOBIAN, Columns, Request
from pcksurrogate.simulators.store import RunStore
from pcksurrogate.space import Array, Domain

if TYPE_CHECKING:
    import xarray as xr

# A job stops if this many runs have failed and none has worked. A simulator that fails in half of the box gets past
# that 999 times in 1,000.
GIVE_UP_AFTER = 10


class RunLog:
    """Every call has an id. A run is the calls at one point, one for each experiment, and has its first call's id.

    A call is *queued* when it is planned, *pending* once it has been asked for, and then finished. `previous` runs
    are not stored, and have negative ids. Failures that say nothing about the parameters are left out: all of
    them if `retry_failed`, and those that had less time than `timeout`.
    """

    def __init__(
        self,
        domain: Domain,
        expected: Expected,
        store: RunStore | None = None,
        previous: Previous | None = None,
        timeout: float | None = None,
        retry_failed: bool = False,
    ) -> None:
        self.domain, self.expected, self.store = domain, expected, store
        self.conditions = Conditions(domain, expected)
        # Outcomes are as the simulator gave them, and the points are those of the runs.
        self.outcomes: dict[int, Run] = {}
        self.unfinished: dict[int, Call] = {}
        self.asked: set[int] = set()
        self.points: dict[int, Array] = {}
        self._parts: dict[int, list[int]] = {}
        self._calls_at: dict[bytes, list[int]] = defaultdict(list)
        self._run_at: dict[bytes, int] = {}
        self._joined: dict[int, Run] = {}
        self.last_id, self._any_worked = 0, False

        def is_no_evidence(run: Run) -> bool:
            stale = run.had_less_time_than(timeout) or run.cause is Cause.LOST_BY_EXECUTOR
            return run.failed and (retry_failed or stale)

        if store is not None:
            if stale := [number for number, run in store.finished().items() if is_no_evidence(run)]:
                store.reopen(stale, asked=False, replayable=False)
            self._load(store)
        for run in () if previous is None else previous.calls:
            if not is_no_evidence(run) and self.conditions.serves(run) and not self._calls_at[run.key]:
                self.outcomes[_previous_id(run.x)] = replace(run, purpose=run.purpose or EARLIER)
                self._calls_at[run.key].append(_previous_id(run.x))
        self._group()
        for run in () if previous is None else previous.matched:
            if not is_no_evidence(run) and run.key not in self._run_at:
                self._add_run(number := _previous_id(run.x), run.x, [])
                self._joined[number] = replace(run, purpose=run.purpose or EARLIER)

    @property
    def pending(self) -> list[Call]:
        return [call for number, call in self.unfinished.items() if number in self.asked]

    @property
    def queued(self) -> list[Call]:
        return [call for number, call in self.unfinished.items() if number not in self.asked]

    def run_at(self, x: Array) -> int | None:
        """The id of a run at this very point, finished or not."""
        return self._run_at.get(x.tobytes())

    def plan(self, x: Array, purpose: str) -> int:
        """Queue the calls that the run at x still lacks, and return its id."""
        if (number := self.run_at(x)) is None:
            parts = [
                next(iter(self._calls_at[part.tobytes()]), None) or self._queue(part, purpose)
                for part in self.conditions.calls_at(x)
            ]
            self._add_run(number := parts[0], x, parts)
        return number

    def plan_call(self, request: Request, x: Array, purpose: str) -> int:
        """The id of a call that answers `request` at the point x. It is queued if there is none."""
        part = self.conditions.call_for(request, x)
        for number in self._calls_at[part.tobytes()]:
            made = self.outcomes.get(number)
            if made is None or made.output is None or request.is_kept_in(made.columns()):
                return number
        return self._queue(part, purpose)

    def calls_of(self, run: int) -> list[int]:
        return self._parts[run]

    def outcomes_at(self, x: Array) -> list[Run]:
        """The calls of the finished run at this point. One that came already matched to the data has none."""
        return [self.outcomes[number] for number in self._parts[self._run_at[x.tobytes()]]]

    def hand_out(self, count: int) -> list[Call]:
        calls = self.queued[:count]
        self.asked |= {call.id for call in calls}
        return calls

    def record(self, number: int, outcome: Run) -> None:
        """Finish a call. Its outcome is on disk when this returns."""
        if number in self.unfinished:
            outcome = replace(outcome, purpose=self.unfinished[number].purpose)
            if self.store is not None:
                self.store.add(number, outcome)
            self.outcomes[number] = outcome
            del self.unfinished[number]
            self.asked.discard(number)

    def reopen(self, numbers: Iterable[int]) -> None:
        """Make these calls pending again, since their failures were not the parameters'."""
        numbers = [number for number in numbers if number in self.outcomes]
        if self.store is not None:
            self.store.reopen(numbers, asked=True)
        for number in numbers:
            made = self.outcomes.pop(number)
            self.unfinished[number] = Call(number, made.x, made.purpose)
            self.asked.add(number)
        self._joined = {run: made for run, made in self._joined.items() if self.is_finished(run)}

    def cancel(self, numbers: Iterable[int]) -> None:
        """Drop these unfinished calls, and the runs that need them."""
        dropped = set(numbers)
        for number in dropped:
            self._calls_at[self.unfinished.pop(number).x.tobytes()].remove(number)
        self.asked -= dropped
        for run in [run for run, parts in self._parts.items() if dropped.intersection(parts)]:
            del self._parts[run], self._run_at[self.points.pop(run).tobytes()]

    def save_job(self, state: Mapping[str, bytes], status: str) -> None:
        """Store the unfinished calls together with the state that planned them."""
        if self.store is not None:
            calls = [(call, number in self.asked) for number, call in self.unfinished.items()]
            self.store.save_job(calls, self.last_id, state, status)

    def is_finished(self, run: int) -> bool:
        return run in self._parts and all(number in self.outcomes for number in self._parts[run])

    def finished(self) -> list[int]:
        """The ids of the finished runs, in the order in which they were planned."""
        return [run for run, parts in self._parts.items() if self.unfinished.keys().isdisjoint(parts)]

    def run(self, number: int) -> Run:
        """A finished run, with the outputs that the data need, and failed if they do not suit the data."""
        if number not in self._joined:
            calls = [self.outcomes[part] for part in self._parts[number]]
            joined = self.conditions.joined(self.points[number], calls)
            self._joined[number] = replace(joined, purpose=calls[0].purpose)
        return self.expected.sized(self._joined[number])

    def jacobian(self, number: int) -> Array | None:
        """The (m, d) derivatives of a run that has worked, if the simulator gave them."""
        calls = [self.outcomes[part] for part in self._parts[number]]
        return self.conditions.jacobian(calls) if calls and self.expected.jacobian else None

    def forget_jacobians(self) -> None:
        """Keep only the outputs of the finished calls, in the store too."""
        for number, call in self.outcomes.items():
            kept = Columns((name, own) for name, own in call.columns().items() if not name.endswith(JACOBIAN))
            if call.layout and len(kept) < len(call.layout):
                output, layout = packed(kept)
                self.outcomes[number] = replace(call, output=output, layout=layout)
                if self.store is not None and number > 0:
                    self.store.add(number, self.outcomes[number])

    def judged(self, call: Run) -> Run:
        """The call as it came, failed if its outputs do not suit the data, in their values or in their number."""
        call = self.conditions.judged(call)
        is_whole_run = self.conditions.is_plain([call]) and self.conditions.point_of(call.x) is not None
        return self.expected.sized(call) if is_whole_run else call

    def has_failed(self, number: int) -> bool:
        """Whether a finished run had failed when it ended. That is quicker than to match it to the data."""
        return any(self.outcomes[part].failed for part in self._parts[number])

    def learn_size(self, runs: Iterable[int]) -> None:
        """If the number of outputs is not known yet, take the commonest among these runs."""
        if self.expected.size is None:
            good = [run.output for run in map(self.run, runs) if not run.failed and run.output is not None]
            if sizes := Counter(output.size for output in good):
                self.expected.size = sizes.most_common(1)[0][0]

    def to_dataset(self, runs: Sequence[int]) -> xr.Dataset:
        self.learn_size(runs)
        calls = [[self.outcomes[part] for part in self._parts[run]] for run in runs]
        plain = self.conditions.is_plain(made for parts in calls for made in parts)
        return to_dataset(
            list(map(self.run, runs)), self.domain.names, self.expected.size, None if plain else calls
        )

    def require_within(self, budget: int) -> None:
        """Refuse earlier runs that exceed the budget, or that all have another length than the data."""
        runs = self.finished()
        if len(runs) > budget:
            raise InputError(
                f"There are already {len(runs)} runs, and runs={budget} counts them too. Raise it above {len(runs)}."
            )
        outputs = [run.output for run in map(self.run, runs) if run.output is not None]
        sizes = {output.size for output in outputs if not self.expected.fault(output)}
        if sizes and self.expected.size not in (None, *sizes):
            raise InputError(
                f"None of the earlier runs can be used: each returned {min(sizes)} outputs where "
                f"{self.expected.size} were expected."
            )

    def require_hope(self, budget: int, patience: int, cure: str = "") -> None:
        """Stop a job none of whose runs has worked. A plain failure takes `patience` runs to stop it."""
        runs = [] if self._any_worked else list(map(self.run, self.finished()))
        self._any_worked |= any(not run.failed for run in runs)
        if self._any_worked or not runs:
            return
        run = next((run for run in runs if run.cause is Cause.MISMATCH), runs[-1])
        where = self.domain.describe(run.x)
        if run.cause is Cause.MISMATCH:
            raise MismatchError(f"At {where}, the simulator {run.message}")
        # When every run has the wrong length, it is the data that need looking at.
        if run.cause is Cause.WRONG_LENGTH and len(runs) >= min(GIVE_UP_AFTER, budget):
            if run.output is None:
                raise MismatchError(f"At {where}, the simulator {run.message}")
            raise InputError(
                f"The simulator {run.message}, one for each observation. Make the lengths agree."
            )
        if len(runs) >= min(patience, budget):
            raise SimulatorError(
                f"The simulator failed on all of its first {len(runs)} runs. At {where}: {run.message}\n"
                "Either it is broken, or it runs in only a small part of the bounds. If the parameters must obey a "
                "constraint, such as an order, narrow the bounds, or state the constraint as a pm.Potential in model=."
                + cure
            )

    def _load(self, store: RunStore) -> None:
        self.outcomes, self.last_id = store.finished(), store.last_id()
        for call, asked in store.unfinished():
            self.unfinished[call.id] = call
            self.asked |= {call.id} if asked else set()
        serving = {number: run.x for number, run in self.outcomes.items() if self.conditions.serves(run)}
        serving |= {number: call.x for number, call in self.unfinished.items()}
        for number in sorted(serving):
            self._calls_at[serving[number].tobytes()].append(number)

    def _group(self) -> None:
        """Make a run of each point that has a call for every experiment."""
        for number in [numbers[0] for numbers in self._calls_at.values() if numbers]:
            x = self.conditions.point_of((self.outcomes.get(number) or self.unfinished[number]).x)
            if x is not None and self.run_at(x) is None:
                parts = [self._calls_at[part.tobytes()] for part in self.conditions.calls_at(x)]
                if all(parts):
                    self._add_run(parts[0][0], x, [numbers[0] for numbers in parts])

    def _add_run(self, number: int, x: Array, parts: list[int]) -> None:
        self.points[number], self._parts[number], self._run_at[x.tobytes()] = x, parts, number

    def _queue(self, x: Array, purpose: str) -> int:
        self.last_id += 1
        self.unfinished[self.last_id] = Call(self.last_id, x, purpose)
        self._calls_at[x.tobytes()].append(self.last_id)
        return self.last_id


def _previous_id(x: Array) -> int:
    """It stays the same when the user's table gains rows, or is sorted."""
    return -1 - int.from_bytes(hashlib.sha256(x.tobytes()).digest()[:7])
