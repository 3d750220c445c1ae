"""A cheap, biased version of the simulator. The job runs it itself, at once, and on a budget of its own.

It lends the descents its Jacobians and the patches their shape. Every step, optimum and check is still the simulator's.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from pcksurrogate.errors import InputError, SimulatorError, whole_number
from pcksurrogate.simulators import Request, Run, RunLog, Runner, Simulator
from pcksurrogate.space import Array, Domain
from pcksurrogate.surrogate import output_scale
from pymc_ext.calibration.options import Options, log_decision
from pymc_ext.calibration.table import Table

MISLEADS = (
    "The coarse model does not follow the simulator, so the job went on without it. Check that it takes the same "
    "parameters and gives the same outputs, or make it less coarse."
)


@dataclass(frozen=True)
class Coarse:
    """The `simulator`, under these `conditions` in every call, for at most so many `runs`.

    It may return a `jacobian` too, and a function may have a `timeout`.
    """

    simulator: Simulator
    runs: int
    conditions: Mapping[str, float] = field(default_factory=dict)
    jacobian: bool = False
    timeout: float | None = None

    @classmethod
    def read(cls, given: Any, runs: Any) -> Coarse | None:
        if given is None or isinstance(given, Coarse):
            return given
        if not callable(given):
            raise InputError(f"coarse must be a function like the simulator, not {type(given).__name__}.")
        return cls(given, whole_number("coarse_runs", runs, 1))


def coarse_store(store: Any) -> Path | None:
    """Its runs are kept beside the simulator's."""
    return None if store is None else Path(store).with_suffix(f".coarse{Path(store).suffix}")


class _Context(Protocol):
    """What it needs of the job that holds it."""

    options: Options
    domain: Domain
    log: RunLog
    table: Table

    def scaled_outputs(self, made: Sequence[Run]) -> Array: ...


class CoarseModel:
    """`placement` says where its runs are made. If it has broken down, `failure` says how."""

    def __init__(self, context: _Context, coarse: Coarse, placement: Mapping[str, Any]) -> None:
        self._context, self._coarse, self._placement = context, coarse, placement
        self._store = coarse_store(context.log.store and context.log.store.path)
        self._runner: Runner | None = None
        self._follows: tuple[bytes, bool] = b"", True
        self.failure = ""

    @property
    def is_useful(self) -> bool:
        """Whether it varies as the simulator does among that one's first runs. It is taken to until they are made."""
        options, table = self._context.options, self._context.table
        rows = np.flatnonzero(~table.failed)[: options.coarse_trial]
        if len(rows) == options.coarse_trial and self._follows[0] != (key := table.x[rows].tobytes()):
            real = table.outputs[rows]
            sizes, misses = (
                np.linalg.norm((own - np.median(own, axis=0)) / output_scale(real), axis=1)
                for own in (real, np.nan_to_num(self.outputs(table.x[rows]) - real, nan=1e100))
            )
            self._follows = key, bool(np.median(misses) <= options.coarse_trial_miss * np.median(sizes))
            log_decision(
                "The coarse model %s the simulator.", "follows" if self._follows[1] else "does not follow"
            )
        return self._follows[1] and not self.failure

    def outputs(self, x: Array, share: float = 1.0) -> Array:
        """On the scale of the errors, with NaN for a failure, and for a new run beyond this `share` of its budget."""
        outputs = np.full((len(x), self._context.table.outputs.shape[1]), np.nan)
        if self.failure:
            return outputs
        with self._running() as runner:
            is_new = np.array([runner.log.run_at(point) is None for point in x], bool)
            paid = ~is_new | (len(runner.log.points) + np.cumsum(is_new) <= share * self._coarse.runs)
            if paid.any():
                outputs[paid] = self._context.scaled_outputs(runner.run(x[paid]))
        return outputs

    def changes(self, unit: Array, offsets: Array) -> Array:
        """For a descent: how its outputs change by each of these steps in the unit cube."""
        x = self._context.domain.from_unit(np.vstack([unit, unit + offsets]))
        outputs = self.outputs(x, self._context.options.coarse_search_share)
        return outputs[1:] - outputs[0]

    def release(self) -> None:
        """Close its store and its workers. Runs that are in no store are kept, for a job that goes on."""
        if self._runner is not None and (self._store is not None or self._placement):
            self._runner.close()
            self._runner = None

    @contextmanager
    def _running(self) -> Iterator[Runner]:
        """A model that never works is done without. One that does not answer the data is the user's to mend."""
        try:
            if self._runner is None:
                self._runner = self._open()
            yield self._runner
        except InputError as error:
            raise type(error)(f"The coarse model: {error}") from None
        except SimulatorError as error:
            if self._runner is None:
                raise
            self.failure = f"The coarse model broke down, so the job went on without it. {error}"

    def _open(self) -> Runner:
        coarse, expected = self._coarse, self._context.log.expected
        requests = [
            replace(request, conditions={**request.conditions, **coarse.conditions})
            for request in expected.requests or ([Request()] if coarse.conditions else [])
        ]
        expected = replace(expected, requests=requests, forecasts=(), jacobian=coarse.jacobian)
        options = {"expected": expected, "store": self._store, "timeout": coarse.timeout, **self._placement}
        return Runner(coarse.simulator, self._context.log.domain, sys.maxsize, **options)
