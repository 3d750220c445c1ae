"""Set a job up: build the model around a stand-in for the simulator, and learn from it what a run must give."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array, mipt
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.posterior import (
    Landscape,
    Prior,
    Target,
    constraints,
    model_of_any_length,
    never_negative,
)
from pymc_ext.calibration.table import Table
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait
from pymc_ext.samplers import Cloud


@dataclass(eq=False)
class Setup:
    """The number of outputs, whether the simulator returns a number rather than an array, and the prior's draws."""

    outputs: int
    scalar: bool
    prior: Cloud


@dataclass(eq=False)
class CountOutputs(Task):
    """The user's own model does not say how many outputs it takes, so one point after another is run until one does.

    If the prior may rule some points out, they are drawn from it, and kept in `allowed`.
    """

    context: Context
    rng: np.random.Generator
    allowed: Array | None = None

    def start(self, _: object = None) -> Step:
        context, domain = self.context, self.context.domain
        if outputs_shown(context) is not None or context.left <= 0:
            return None
        if self.allowed is None:
            self.allowed = self._draws_of_prior()
        if self.allowed is not None and len(self.allowed):
            x, self.allowed = np.clip(self.allowed[-1:], domain.low, domain.high), self.allowed[:-1]
        else:
            tried = np.reshape(list(context.log.points.values()), (-1, len(domain.names)))
            tried = tried[~domain.outside(tried).any(axis=1)]
            x = mipt(domain.as_dict(), 1, existing=tried, random_state=self.rng)
        return Wait(Batch(x, "search"), self.start)

    def _draws_of_prior(self) -> Array | None:
        """None while nothing suggests that they are needed."""
        context = self.context
        model = model_of_any_length(context.question.builder, context.domain)
        if model is None or not (context.spent or constraints(model)):
            return None
        # If it is the user's mistake, it is reported once the whole model is built.
        with suppress(Exception):
            prior = Prior(model, context.domain)
            return prior.inputs(prior.draw_prior(self.rng, context.options).points)
        return np.empty((0, len(context.domain.names)))


def outputs_shown(context: Context) -> int | None:
    """A run with some NaN shows their number too, since those may be unused. A lone NaN only stands for failure."""
    log = context.log
    log.learn_size(runs := log.finished())
    outputs = (log.run(run).output for run in runs)
    return log.expected.size or next(
        (o.size for o in outputs if o is not None and np.isfinite(o).any()), None
    )


def set_up(context: Context, outputs: int, rng: np.random.Generator) -> Setup:
    """Draw from the prior, and complete the context."""
    runs = map(context.log.run, context.log.finished())
    is_array = any(run.output is not None and run.output.ndim for run in runs if not run.failed)
    scalar = outputs == 1 and not is_array
    target = Target.around_stand_in(context.question.builder, context.domain, outputs, scalar)
    if context.question.data is None:
        # Before the prior is drawn, since a wrong order may also leave it outside the bounds.
        near = target.flat(target.start) + np.random.default_rng(0).uniform(-0.5, 0.5, (3, target.size))
        target.require_order(near)
    setup = Setup(outputs, scalar, target.draw_prior(rng, context.options))
    _complete(context, setup, target)
    return setup


def set_up_again(context: Context, setup: Setup) -> bool:
    """Complete the context from a stored setup. Return False if the model has other variables now."""
    target = Target.around_stand_in(context.question.builder, context.domain, setup.outputs, setup.scalar)
    if fits := target.size == setup.prior.points.shape[1]:
        _complete(context, setup, target)
    return fits


def _complete(context: Context, setup: Setup, target: Target) -> None:
    context.builder, expected = context.question.builder, context.log.expected
    if context.question.data is None:
        expected.size, expected.magnitude = setup.outputs, target.magnitude()
        expected.unused, expected.counts = target.roles(setup.prior.points[0])
        if expected.counts.any():
            context.builder = never_negative(context.builder, expected.counts)
            target = Target.around_stand_in(context.builder, context.domain, setup.outputs, setup.scalar)
    context.landscape = Landscape(target, setup.prior.points, context.options)
    context.table, context.scalar, context.prior = (
        Table.empty(context.domain, setup.outputs),
        setup.scalar,
        setup.prior,
    )
    context.is_set_up = True
