"""Parts of a job on their own, for tests that give them a simulator directly."""

import numpy as np

from pcksurrogate.simulators import RunLog, run_once
from pymc_ext.calibration import Question, planning
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.preparation import set_up


def context_of(bounds, outputs, workers=1, **arguments):
    question = Question.read(bounds, **arguments)
    context = Context(question, RunLog(question.domain, question.expected()), Options(), workers)
    set_up(context, outputs, np.random.default_rng(0))
    return context


def carry_out(stage, context, simulator, most_runs=np.inf):
    """Make the stage's runs until it has ended, or has had this many."""
    log = context.log
    while context.spent < most_runs and (batches := stage.propose(context.batch_size) or stage.batches):
        before = len(log.points)
        for batch in batches:
            planning.plan(context, batch, len(batch.x), 0, skip_unpaid=True)
        for made in log.hand_out(len(log.queued)):
            log.record(made.id, log.conditions.judged(run_once(simulator, made.x)))
        context.add_to_table(log.finished()[before:])
        for batch in batches:
            planning.fill_in(context, batch)
            stage.update(batch)
