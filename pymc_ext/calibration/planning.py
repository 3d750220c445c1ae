"""Turn the stages' batches into calls, and finished calls into the batches' outputs."""

from __future__ import annotations

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.table import replicate_of
from pymc_ext.calibration.tasks import Attempt, Batch


def plan(context: Context, batch: Batch, room: int, cohort: int, skip_unpaid: bool) -> int:
    """Plan up to `room` of the batch's next points, and return their number.

    A point that the budget does not pay for is skipped, or else it and the rest are left unplanned.
    """
    before = len(batch.attempts)
    for row in range(before, min(before + room, len(batch.x))):
        allowed = batch.allowed is None or batch.allowed[row]
        paid = context.left > batch.reserve or context.log.run_at(batch.x[row]) is not None
        if allowed and not paid and not skip_unpaid:
            break
        batch.attempts.append([_attempt(context, batch, batch.x[row], cohort)] if allowed and paid else [])
    return len(batch.attempts) - before


def calls_of(context: Context, attempt: Attempt) -> list[int]:
    return [*context.log.calls_of(attempt.run), *([] if attempt.call is None else [attempt.call])]


def awaited(context: Context, batch: Batch) -> list[int]:
    """The rows that have been planned, and have no answer yet."""
    return [
        row for row, attempts in enumerate(batch.attempts) if attempts and _answer(context, attempts) is None
    ]


def can_go_on(context: Context, batch: Batch, without_stragglers: bool) -> bool:
    if batch.unplanned:
        return False
    spare = round((1 - batch.needed) * len(batch.x), 6) if without_stragglers else 0
    return len(awaited(context, batch)) <= spare


def fill_in(context: Context, batch: Batch) -> None:
    """Give the batch its answers and outputs."""
    batch.answers = [_answer(context, attempts) for attempts in batch.attempts]
    if context.is_set_up:
        batch.outputs = np.full((len(batch.x), context.table.outputs.shape[1]), np.nan)
        batch.outputs[batch.arrived] = context.outputs_of([answer.run for answer in batch.answers if answer])


def duplicate_stragglers(context: Context, batch: Batch, room: int, cohort: int) -> int:
    """Plan a second attempt at up to `room` points whose calls are overdue or lone, and return their number.

    Leaving such a call out would bias a check, since the run time may depend on the parameters. A duplicate ends
    sooner only if the delay was the worker's or chance. These are the backup tasks of Dean and Ghemawat (2008).
    """
    log, options, count = context.log, context.options, 0
    for row in awaited(context, batch) if not batch.unplanned else ():
        last = batch.attempts[row][-1]
        begun, running = (
            log.last_id + 1 - last.cohort,
            sum(number >= last.cohort for number in log.unfinished),
        )
        overdue = begun - running >= max(options.quorum * begun, options.fewest_overtaking)
        # Nothing overtakes a lone call, such as a descent's step, and all of its task waits for it.
        is_lone = context.has_many_workers and len(batch.x) == len(batch.attempts[row]) == 1
        if (overdue or is_lone) and count < room and context.left > batch.reserve and last.run in log.points:
            log_decision("Run %d is duplicated.", last.run)
            batch.attempts[row].append(
                _attempt(context, batch, replicate_of(log.points[last.run], context.domain), cohort)
            )
            count += 1
    return count


def _attempt(context: Context, batch: Batch, x: Array, cohort: int) -> Attempt:
    run, call = context.log.plan(x.copy(), batch.purpose), None
    if batch.forecast is not None:
        call = context.log.plan_call(context.question.predictions[batch.forecast], x, batch.purpose)
    return Attempt(run, call, cohort)


def _answer(context: Context, attempts: list[Attempt]) -> Attempt | None:
    outcomes = context.log.outcomes
    return next(
        (one for one in attempts if all(number in outcomes for number in calls_of(context, one))), None
    )
