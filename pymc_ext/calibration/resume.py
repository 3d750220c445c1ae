"""Store a job's state, and find the state from which a job can go on.

A state serves only for the posterior that it was made for, and only while the runs that it has seen still stand.
Otherwise the job begins anew, and the runs count as earlier ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.checkpoint import Checkpoint, UnusableCheckpoint, decode, encode
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.planning import calls_of
from pymc_ext.calibration.posterior import Tempering
from pymc_ext.calibration.preparation import Setup, set_up_again
from pymc_ext.calibration.state import State

# The titles of a checkpoint's documents. The last is the state from before the latest streak of failures, to which
# the job goes back if they turn out to have been an outage's.
HEADER, STATE, BEFORE_FAILURES = "header", "state", "before_failures"
# A model is known again by its values at this many draws of the prior, and its likelihood at the first few of them.
SIGNED_DRAWS, SIGNED_LIKELIHOODS = 200, 4


@dataclass(eq=False)
class Header:
    """What a state rests on. It changes when the job is set up, and when inputs without bounds outgrow their `box`.

    It gets a `tempering` when the simulator turns out to be noisy.
    """

    seed: int
    posterior_digest: str
    setup: Setup | None = None
    box: Array | None = None
    tempering: Tempering | None = None


def encode_header(header: Header) -> Checkpoint:
    return encode(HEADER, header, {})


def encode_state(state: State, title: str = STATE) -> Checkpoint:
    context = state.context
    if context.is_set_up:
        outputs = _outputs_to_sign(context)
        state.scale = None if context.has_rows else context.landscape.scale
        state.signature = outputs, _signature(context, outputs)
    return encode(title, state, _external(context))


def copy_of(state: State) -> State:
    return decode(STATE, encode_state(state), _external(state.context))


def resume(context: Context, stored: Mapping[str, bytes]) -> tuple[Header, State]:
    """The state in the `stored` checkpoint, or else that of a previous result, or else a new one."""
    question, seed = context.question, context.question.seed
    sources: list[tuple[Mapping[str, bytes], Array | None]] = [(stored, None)]
    if question.continued is not None:
        sources.append((question.continued[1], question.continued[0]))
    for checkpoint, points in sources:
        try:
            header = decode(HEADER, checkpoint, {})
        except UnusableCheckpoint:
            continue
        seed = header.seed if seed is None else seed
        if (header.seed, header.posterior_digest) == (seed, question.posterior_digest()):
            for state in _usable_states(context, header, checkpoint, points):
                log_decision("Resuming, with %d runs seen.", len(state.runs))
                return header, state
    context.reset()
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    log_decision("Beginning with seed %d, and %d earlier runs.", seed, len(context.log.finished()))
    return Header(seed, question.posterior_digest()), State.beginning(context, seed)


def still_stands(state: State) -> bool:
    """Whether every failure that the state has seen is still one."""
    log = state.context.log
    return all(log.is_finished(run) and log.run(run).failed for run, failed in state.runs.items() if failed)


def cancel_unwanted_calls(state: State) -> None:
    """Drop the queued calls for which no batch waits."""
    context = state.context
    attempts = (one for batch in state.batches for row in batch.attempts for one in row)
    wanted = {number for one in attempts for number in calls_of(context, one)}
    context.log.cancel(call.id for call in context.log.queued if call.id not in wanted)


def _usable_states(
    context: Context, header: Header, checkpoint: Mapping[str, bytes], points: Array | None
) -> Iterator[State]:
    """If the runs have new ids, `points` has theirs, in the order in which the state saw them."""
    context.reset(header.box, tempering=header.tempering)
    if header.setup is not None and not set_up_again(context, header.setup):
        return
    for title in (STATE, BEFORE_FAILURES):
        try:
            state = decode(title, checkpoint, _external(context))
        except UnusableCheckpoint:
            continue
        if points is not None:
            _renumber(state, points)
        if state.has_begun == (header.setup is not None) and _has_its_runs(state) and _has_its_model(state):
            if state.scale is not None:
                context.landscape.scale = state.scale
            if header.setup is not None:
                context.add_to_table(list(state.runs))
            yield state


def _renumber(state: State, points: Array) -> None:
    """Find the runs of a previous result in this job's log. Its forecasts' calls are not among them."""
    log = state.context.log
    ids: dict[int, Any] = {old: log.run_at(x) for old, x in zip(state.runs, points, strict=False)}
    state.runs = {ids.get(old): failed for old, failed in state.runs.items()}  # type: ignore[misc]
    state.forget_forecasts()
    for one in (one for batch in state.batches for row in batch.attempts for one in row):
        one.run = ids.get(one.run)  # type: ignore[assignment]


def _has_its_runs(state: State) -> bool:
    log = state.context.log
    attempts = [one for batch in state.batches for row in batch.attempts for one in row]
    calls = [one.call for one in attempts if one.call is not None]
    return (
        all(log.is_finished(run) and (log.run(run).failed == failed) for run, failed in state.runs.items())
        and all(one.run in log.points for one in attempts)
        and all(call in log.outcomes or call in log.unfinished for call in calls)
    )


def _has_its_model(state: State) -> bool:
    if state.signature is None:
        return True
    outputs, values = state.signature
    if len(outputs) != state.context.target.width:
        return False
    now = _signature(state.context, outputs)
    return now.shape == values.shape and bool(np.allclose(now, values, rtol=1e-9, atol=0, equal_nan=True))


def _outputs_to_sign(context: Context) -> Array:
    """They must differ from row to row, or exchanging two specimens' data would not show."""
    best, table, width = context.best_run(), context.table, context.target.width
    if best is not None:
        return best.outputs
    return (
        np.linspace(0.5, 1, width) if table.failed.all() else np.resize(table.outputs[~table.failed], width)
    )


def _signature(context: Context, outputs: Array) -> Array:
    count = SIGNED_LIKELIHOODS if context.has_rows else SIGNED_DRAWS
    target, z = context.target, context.prior_draws[:count]
    likelihoods = target.terms(z[:SIGNED_LIKELIHOODS], outputs)[1]
    # A logarithm near zero has no relative accuracy, so each is moved away from there.
    logs = np.concatenate([target.log_prior(z), likelihoods])
    inputs = target.inputs(z) if context.has_rows else target.unit(z) + 1
    limits = context.question.parameters.outer
    ends = [] if limits is None else [limits.low, limits.high]
    return np.concatenate([inputs.ravel(), *ends, logs + np.copysign(1, logs)])


def _external(context: Context) -> dict[str, Any]:
    has_landscape = context.is_set_up and not context.has_rows
    return {"context": context} | ({"landscape": context.landscape} if has_landscape else {})
