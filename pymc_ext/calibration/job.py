"""A calibration as a job: it plans calls, takes their outcomes from its log, and stores its state with each batch.

By default it moves on only when every planned call has ended, so that neither their order nor their timing bears on
the result. An asynchronous job moves on whenever a worker is free.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pcksurrogate._support import one_blas_thread
from pcksurrogate.errors import InputError
from pcksurrogate.simulators import GIVE_UP_AFTER, Call, RunLog
from pymc_ext.calibration import planning, resume
from pymc_ext.calibration.checkpoint import Checkpoint, only
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import Options, log_decision
from pymc_ext.calibration.preparation import CountOutputs, outputs_shown, set_up
from pymc_ext.calibration.question import Question
from pymc_ext.calibration.result import Result, conclude, conclude_specimens
from pymc_ext.calibration.search import Search
from pymc_ext.calibration.specimens import ShareSurrogate
from pymc_ext.calibration.state import State
from pymc_ext.calibration.status import Status
from pymc_ext.calibration.tasks import Stage
from pymc_ext.model import in_doubles
from pymc_ext.samplers import NoMass

AFTER_FAILURES = " Once you have mended it, set retry_failed, or --retry-failed."


class Job:
    """The calls that it plans go to its `log`, where whoever makes them records their outcomes."""

    options = Options()

    def __init__(
        self, question: Question, log: RunLog, workers: int, placement: Mapping[str, Any] | None = None
    ) -> None:
        self.log, self.workers = log, workers
        self._context = Context(question, log, self.options, workers, placement)
        self._asynchronous = question.asynchronous
        self._state: State | None = None
        self._header: resume.Header
        self._header_parts: Checkpoint = {}
        self._before_failures: Checkpoint = {}
        self._unsaved = False

    @property
    def done(self) -> bool:
        with self._working() as state:
            self._advance(state, self.workers - len(self.log.pending))
            return state.done

    def ask(self, count: int) -> list[Call]:
        """Up to `count` new calls."""
        with self._working() as state:
            self._advance(state, count)
            calls = [] if state.done else self.log.hand_out(count)
            self._unsaved |= bool(calls)
            return calls

    def status(self) -> Status:
        with self._working() as state:
            return self._status(state)

    def result(self) -> Result:
        """The result; before the job is done, the answer so far."""
        with self._working() as state:
            if not state.done:
                return self._answer_so_far(state)
            checkpoint = self._header_parts | resume.encode_state(state)
            if state.specimens is not None and state.specimens.answer is not None:
                return conclude_specimens(
                    self._context, state.specimens.answer, self._all_runs(state), state.seed, checkpoint
                )
            assert state.inference is not None and state.inference.answer is not None
            forecasts = {task.name: task.predicted() for task in state.forecasts or ()}
            answer, summary = state.inference.answer, state.inference.findings.summary
            return conclude(
                self._context, answer, summary, self._all_runs(state), state.seed, forecasts, checkpoint
            )

    def release_coarse(self) -> None:
        if self._context.coarse is not None:
            self._context.coarse.release()

    def close(self) -> None:
        self.release_coarse()
        if self.log.store is not None:
            self.log.store.close()

    @contextmanager
    def _working(self) -> Iterator[State]:
        """Yield the state, and store it afterwards. After an error it may be half changed, so it is loaded again."""
        try:
            with one_blas_thread(), in_doubles():
                if self._state is None or not resume.still_stands(self._state):
                    self._state = self._load()
                yield self._state
                if self._unsaved and self.log.store is not None:
                    parts = self._header_parts | self._before_failures | resume.encode_state(self._state)
                    self.log.save_job(parts, self._status(self._state).to_json())
                self._unsaved = False
        except BaseException:
            self._state = None
            raise

    def _load(self) -> State:
        store = self.log.store
        stored = self._header_parts | self._before_failures if store is None else store.state()
        self._header, state = resume.resume(self._context, stored)
        self._header_parts = resume.encode_header(self._header)
        self._before_failures = only(resume.BEFORE_FAILURES, stored) if state.runs else {}
        if (settings := self._context.question.changeable()) != state.settings:
            state.adapt(settings)
        resume.cancel_unwanted_calls(state)
        self._unsaved = True
        return state

    def _advance(self, state: State, free: int) -> None:
        """Go on until the job must wait for outputs, or has planned calls for these `free` workers."""
        context, log = self._context, self.log
        while True:
            self._begin_anew_if_needed(state)
            if state.done or (log.unfinished and not self._asynchronous):
                break
            moved = self._take_in(state) | self._hand_back(state, without_stragglers=False)
            if moved and self._begin_anew_if_needed(state):
                continue
            room = context.batch_size
            if self._asynchronous:
                room = -(-(free - len(log.queued)) // context.calls_per_run)
            planned, room = self._plan(state, room)
            if self._asynchronous and room > 0 and not (moved or planned or log.queued):
                planned = self._hand_back(state, without_stragglers=True) or self._duplicate(state, room)
            if not (moved or planned):
                break
            self._unsaved = True

    def _begin_anew_if_needed(self, state: State) -> bool:
        """Search a larger box or a tempered posterior, or let chains replace the descents.

        All runs so far then count as earlier ones.
        """
        box, has_funnel, tempering = state.outgrown_box(), state.has_met_funnel(), state.noise.tempering
        if box is None and not has_funnel and tempering is None:
            return False
        box = self._header.box if box is None else box
        tempering = None if has_funnel else tempering or self._header.tempering
        log_decision(
            "Beginning anew, %s.",
            "with chains" if has_funnel else "tempered" if tempering else "in a larger box",
        )
        self._context.reset(box, has_funnel, tempering)
        self._header = replace(self._header, setup=None, box=box, tempering=tempering)
        self._header_parts, self._before_failures = resume.encode_header(self._header), {}
        self._unsaved = True
        vars(state).update(vars(State.beginning(self._context, state.seed)))
        resume.cancel_unwanted_calls(state)
        return True

    def _take_in(self, state: State) -> bool:
        """Show the stages the runs that have ended."""
        context, log = self._context, self.log
        new = sorted((run for run in log.finished() if run not in state.runs), key=lambda run: max(run, 0))
        log.learn_size(new)
        failed = [log.run(run).failed for run in new]
        if any(failed):
            patience = GIVE_UP_AFTER * (self.workers if log.pending else 1)
            log.require_hope(context.question.runs, patience, AFTER_FAILURES)
            if not (all(failed) and next(reversed(state.runs.values()), False)):
                self._before_failures = resume.encode_state(state, resume.BEFORE_FAILURES)
        state.runs |= zip(new, failed, strict=True)
        state.earlier = len(new) if state.earlier is None else state.earlier
        if context.is_set_up:
            context.add_to_table(new)
        return bool(new)

    def _hand_back(self, state: State, without_stragglers: bool) -> bool:
        """Let each task go on whose batch has ended."""
        ready = [
            (stage, batch)
            for stage in state.stages
            for batch in stage.batches
            if planning.can_go_on(self._context, batch, without_stragglers)
        ]
        for stage, batch in ready:
            planning.fill_in(self._context, batch)
            try:
                stage.update(batch)
            except NoMass:
                state.give_up_refining()
        return bool(ready)

    def _plan(self, state: State, room: int) -> tuple[bool, int]:
        """Give `room` runs to the stages, the search first. Return whether anything happened, and the room left."""
        context, cohort = self._context, self.log.last_id + 1
        planned = 0

        def plan(stage: Stage, most: int, skip_unpaid: bool = True) -> int:
            nonlocal planned
            before = planned
            for batch in stage.propose(most) if most > 0 else ():
                planned += planning.plan(context, batch, most - (planned - before), cohort, skip_unpaid)
            return planned - before

        if not state.has_begun:
            moved, starved = self._set_up(state), False
        elif state.search is not None and state.findings is None:
            room -= plan(state.search, room, skip_unpaid=False)
            batches = state.search.batches
            unpaid = room > 0 and any(batch.unplanned for batch in batches)
            starved = (
                unpaid and not planned and not any(planning.awaited(context, batch) for batch in batches)
            )
            moved = state.move_on(starved, has_room=room > 0 and not unpaid)
        else:
            moved = state.move_on(search_is_starved=False, has_room=True)
        plan(state.errands, sys.maxsize)
        if state.findings is None and state.specimens is None:
            allowance = int(context.options.overlap_share * context.question.runs) - state.overlap_runs
            state.overlap_runs += plan(state.refining, min(room, allowance))
        else:
            plan(state.refining, sys.maxsize)
            plan(state.forecasting, sys.maxsize)
        return moved or bool(planned), room

    def _duplicate(self, state: State, room: int) -> bool:
        cohort, left = self.log.last_id + 1, room
        for stage in state.stages:
            for batch in stage.batches:
                left -= planning.duplicate_stragglers(self._context, batch, left, cohort)
        return left < room

    def _set_up(self, state: State) -> bool:
        """Begin the search, once the number of outputs is known."""
        context = self._context
        if state.errands.waiting:
            return False
        if (outputs := outputs_shown(context)) is None:
            if context.left <= 0:
                raise state.too_few_runs()
            state.errands.begin(CountOutputs(context, state.streams[0]))
            return True
        self._header.setup = set_up(context, outputs, state.streams[1])
        self._header_parts, self._before_failures = resume.encode_header(self._header), {}
        # What counts as a failure depends on the model, which is known only now.
        state.runs = {run: self.log.run(run).failed for run in state.runs}
        if context.has_rows:
            context.add_to_table(list(state.runs))
            state.begin_specimens(ShareSurrogate.beginning(context, state.rng))
            return True
        context.add_to_table(list(state.runs)[: state.earlier])
        state.search = Search.beginning(context, len(context.table.x), state.streams[2])
        context.add_to_table(list(state.runs)[state.earlier :])
        return True

    def _all_runs(self, state: State) -> list[int]:
        return list(dict.fromkeys([*state.runs, *self.log.finished()]))

    def _status(self, state: State) -> Status:
        unseen = self._all_runs(state)[len(state.runs) :]
        return Status.of(self._context, unseen, state.describe_stage(), state.verdict(), state.done)

    def _answer_so_far(self, state: State) -> Result:
        """It works on a copy of the state and the table, so that asking for it changes nothing."""
        context, runs, error = self._context, self._all_runs(state), _no_answer_yet(self.log)
        if not state.has_begun:
            raise error
        table, copy = context.table, resume.copy_of(state)
        try:
            context.add_to_table(runs[len(state.runs) :])
            if copy.specimens is not None:
                if (so_far := copy.specimens.answer_so_far()) is None:
                    raise error
                return conclude_specimens(context, so_far, runs, state.seed, None)
            assert copy.search is not None
            findings = copy.findings or copy.search.findings()
            if findings is None or np.sum(~context.table.failed) < 3:
                raise error
            refinement = None if copy.inference is None else copy.inference.refinement
            answer = copy.new_inference(findings, refinement).answer_so_far()
            return conclude(context, answer, findings.summary, runs, state.seed, {}, None)
        except NoMass:
            raise error from None
        finally:
            context.table = table
            if state.scale is not None:
                context.landscape.scale = state.scale


def _no_answer_yet(log: RunLog) -> InputError:
    return InputError(
        f"There is no answer yet, after {len(log.finished())} runs. At least three must have worked, and one must "
        "give the data a likelihood. Tell more runs, and ask for it again."
    )
