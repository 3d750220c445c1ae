"""Make runs, and decide whose failure each failure is.

A run fails because of its parameters, or because of the world: a lost worker, a signal, a licence
server. Only the first kind is evidence, so only the first is kept. Two experiments tell them apart.

- A *disturbed* run lost its process or its server. It is made again, apart from others if it could
  take them down. It has failed only if that keeps happening, while another run succeeds.
- After a *streak* of failures, a point that worked before is run again, and then one of the streak.
  If the first fails, there is an outage. If the second works, there was one. Either way the streak
  is void.

Runs that are repeated for these experiments are not recorded, and so never change a result.
Where a run of the budget takes several calls, a run here is one of those.
"""

from __future__ import annotations

import re
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace

from pcksurrogate.errors import SimulatorError
from pcksurrogate.simulators.call import Run
from pcksurrogate.simulators.log import GIVE_UP_AFTER
from pcksurrogate.simulators.store import RunStore
from pcksurrogate.simulators.venues import Venue
from pcksurrogate.space import Array, Domain

# The disturbances after which a point has failed. A killed process is cheap to replace, and a busy machine may
# kill the same point twice. A server may need restarting by hand, and Dask has made its own attempts.
STRIKES, STRIKES_IF_ISOLATED = 2, 4
# This many failures in a row are doubted. A simulator that fails in 40% of the box gives that once in 100 runs.
STREAK = 5
# Once a kind of failure has proved to be the parameters', it takes this many of that kind.
LONGEST_STREAK = 20
# Seconds between the attempts to outwait an outage. A longer one stops the job, which can resume.
PAUSES = 1.0, 2.0, 4.0
# A batch system signals a job's processes in any order, and a program may answer with an ordinary error.
# Failures within this many seconds of the job's own interruption are therefore not kept.
SHUTDOWN = 2.0


class _Abandoned(Exception):
    """The job has ended, and needs none of the runs under way."""


class Dispatcher:
    """Hands each point's run to `deliver`. Failures that prove void go to `retract`, and are made again.

    `good` is a run that is known to have worked, and `in_flight` counts the runs that are still to come back.
    """

    def __init__(
        self,
        venue: Venue,
        store: RunStore | None,
        judged: Callable[[Run], Run],
        domain: Domain,
        deliver: Callable[[Run], None],
        retract: Callable[[list[Run]], None],
    ) -> None:
        self._venue, self._store, self._judged = venue, store, judged
        self._domain, self._deliver, self._retract = domain, deliver, retract
        self.good: Run | None = None
        self._void: set[bytes] = set()
        self.in_flight = 0
        self._successes, self._last_worked = 0, False
        self._proved: set[str] = set()
        self._arrivals: dict[bytes, float] = {}
        self._streak: list[Run] = []
        self._recent: deque[Run] = deque(maxlen=1000)
        # Each point that was disturbed, with the count of successes at the first time.
        self._suspects = dict.fromkeys(store.marked("suspects") if store else [], 0)
        self._strikes = Counter(self._suspects.keys())
        self._deferred: deque[Array] = deque()

    def make(self, points: Iterable[Array], more: Callable[[int], list[Array] | None]) -> None:
        """Make the runs at these points, and at those that `more` gives when it is told how many are under way.

        If it gives None, the runs under way are abandoned.
        """
        fresh: deque[Array] = deque()

        def add(points: Iterable[Array]) -> None:
            for x in points:
                (self._deferred if x.tobytes() in self._suspects else fresh).append(x)

        def paused() -> bool:
            return self._in_doubt() or self._only_disturbed()

        def refill(busy: int) -> None:
            # A run that could take others down must be made alone, so the workers are left to run dry for it.
            if self._venue.isolated:
                fresh.extend(self._deferred)
                self._deferred.clear()
            if not paused() and not self._deferred:
                if (points := more(busy + len(fresh))) is None:
                    raise _Abandoned
                add(points)

        add(points)
        with suppress(_Abandoned):
            while fresh or self._deferred or self._in_doubt():
                if self._in_doubt():
                    fresh.extend(self._settle_streak())
                elif fresh and not self._only_disturbed():
                    self._flow(fresh, self._venue.width, paused, refill)
                elif self._venue.isolated:
                    again, self._deferred = self._deferred, deque()
                    self._flow(again, self._venue.width)
                else:
                    # Alone, and straight after a run that worked, it has nothing else to blame.
                    if not self._last_worked and self.good is not None:
                        self.repeat(self.good)
                    self._flow(deque([self._deferred.popleft()]), 1)

    def repeat(self, good: Run) -> Run:
        """Run a point that worked before. If it now fails, the streak is void, and the job waits or stops."""
        for pause in (*PAUSES, None):
            if not (run := self._once(good.x)).failed:
                self._successes, self._last_worked = self._successes + 1, True
                return run
            self._forget(self._streak)
            if pause is not None:
                time.sleep(pause)
        dropped = f" The last {len(self._streak)} failures are not kept or counted." if self._streak else ""
        raise SimulatorError(
            f"The simulator now fails at {self._domain.describe(good.x)}, where it worked before: {run.message}\n"
            f"So the cause is not the parameters. It may be a licence, a server or a disk, or a change to the "
            f"simulator.{dropped} Mend it, and start again."
        )

    def review(self, stored: list[Run]) -> None:
        """Retract a streak at the end of the stored runs, if an outage caused it. A streak is tested only once."""
        assert self._store is not None
        streak = stored[max((i + 1 for i, run in enumerate(stored) if not run.failed), default=0) :]
        if len(streak) < STREAK or self.good is None or streak[-1].key in self._store.marked("tested"):
            return
        if not self._successes:
            self.repeat(self.good)
        if (again := self._once(_typical(streak).x)).failed:
            self._store.mark("tested", [streak[-1].key])
        else:
            self._retract(streak)
            self._deliver(again)

    def interrupted(self) -> None:
        """The job is being stopped from outside, which may be why its last runs failed."""
        if self._venue.isolated or self._venue.width > 1:
            self._forget(
                [run for run in self._recent if time.monotonic() - self._arrivals[run.key] < SHUTDOWN]
            )

    def _flow(
        self,
        queue: deque[Array],
        width: int,
        paused: Callable[[], bool] = lambda: False,
        refill: Callable[[int], None] = lambda _: None,
    ) -> None:
        """Keep `width` runs going until the queue is empty or `paused`. `refill` may add to the queue."""
        pending: dict[Future[Run], Array] = {}
        try:
            while pending or (queue and not paused()):
                while queue and len(pending) < width and not paused():
                    if pending and self.good is None and len(self._streak) >= GIVE_UP_AFTER:
                        break
                    x = queue.popleft()
                    pending[self._venue.submit(x)] = x
                for future in self._venue.finished(pending):
                    self.in_flight = len(pending) - 1
                    self._take(self._judged(self._venue.outcome(future, pending[future])))
                    del pending[future]
                refill(len(pending))
        except (SimulatorError, KeyboardInterrupt, _Abandoned):
            for future in pending:
                finished = future.done() and not future.cancelled() and future.exception() is None
                if finished and not (run := self._judged(future.result())).failed:
                    self._take(run)
            raise
        finally:
            for future in pending:
                future.cancel()

    def _take(self, run: Run) -> None:
        self._last_worked = not run.failed
        self._strikes[run.key] += run.disturbed
        if run.disturbed and self._strikes[run.key] < (
            STRIKES_IF_ISOLATED if self._venue.isolated else STRIKES
        ):
            self._suspects.setdefault(run.key, self._successes)
            self._note_suspects()
            self._deferred.append(run.x)
            return
        if run.disturbed and self._suspects.get(run.key) == self._successes and self.good is not None:
            self.repeat(self.good)
            self._last_worked = False
        run, now = replace(run, disturbed=False), time.monotonic()
        self._void.discard(run.key)
        if run.failed:
            self._streak.append(run)
            self._arrivals[run.key] = now
            if run.output is None:
                self._recent.append(run)
        else:
            self._successes += 1
            self.good = run if self.good is None or run.seconds < self.good.seconds else self.good
            if not self._in_doubt():
                # It shows that all was well when it began, and may have outlasted the start of an outage.
                self._streak = [
                    other for other in self._unproved() if self._arrivals[other.key] > now - run.seconds
                ]
            if self._suspects.pop(run.key, None) is not None:
                self._note_suspects()
        self._deliver(run)

    def _in_doubt(self) -> bool:
        return self.good is not None and (
            len(self._streak) >= LONGEST_STREAK or len(self._unproved()) >= STREAK
        )

    def _unproved(self) -> list[Run]:
        return [run for run in self._streak if _kind(run) not in self._proved]

    def _only_disturbed(self) -> bool:
        return self.good is None and len(self._deferred) >= GIVE_UP_AFTER

    def _settle_streak(self) -> list[Array]:
        """Return the points that must be run again."""
        assert self.good is not None
        self.repeat(self.good)
        sample = _typical(self._unproved() if len(self._unproved()) >= STREAK else self._streak)
        streak, self._streak = self._streak, []
        if streak[0].key in self._void:
            return [run.x for run in streak]
        if (again := self._once(sample.x)).failed:
            self._proved.add(_kind(sample))
            if self._store is not None:
                self._store.mark("tested", [streak[-1].key])
            return []
        self._forget(streak)
        self._take(again)
        return [run.x for run in streak if run.key != again.key]

    def _once(self, x: Array) -> Run:
        (future,) = self._venue.finished([self._venue.submit(x)])
        return self._judged(self._venue.outcome(future, x))

    def _forget(self, runs: list[Run]) -> None:
        self._void |= {run.key for run in runs}
        for run in runs:
            self._suspects.pop(run.key, None)
            del self._strikes[run.key]
        if runs:
            self._retract(runs)
            self._note_suspects()

    def _note_suspects(self) -> None:
        if self._store is not None:
            self._store.mark("suspects", self._suspects)


def _kind(run: Run) -> str:
    """Its message without what differs from run to run."""
    return re.sub(r"\(logs in .*|[-+\d.]+(e[-+]?\d+)?", "", run.message)


def _typical(streak: list[Run]) -> Run:
    """The middle one of the commonest kind of failure. A real failure may stand at either end of an outage."""
    kinds = list(map(_kind, streak))
    commonest = Counter(kinds).most_common(1)[0][0]
    alike = [run for run, kind in zip(streak, kinds, strict=True) if kind == commonest]
    return alike[len(alike) // 2]
