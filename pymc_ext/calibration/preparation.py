"""Set a job up: build the model around a stand-in for the simulator, and learn from it what a run must give."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pcksurrogate.errors import InputError, some
from pcksurrogate.space import MANY_INPUTS, Array, Domain, mipt
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.posterior import (
    Centring,
    Density,
    Landscape,
    Prior,
    Target,
    constraints,
    model_of_any_length,
    never_negative,
    prior_draws,
)
from pymc_ext.calibration.table import Table
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait
from pymc_ext.samplers import Cloud

# A model with several rows has this many draws of its prior. It is surveyed at so many of their rows, at least and at
# most, less this share in each tail of each input.
PRIOR_DRAWS, FEWEST_ROWS, MOST_ROWS, TAIL = 1000, 20, 3000, 0.005


@dataclass(eq=False)
class Setup:
    """The number of outputs, whether the simulator returns a number rather than an array, and the prior's draws.

    For a model with several rows those are plain `draws` of z, and `is_proper` says if all variables could be drawn.
    """

    outputs: int
    scalar: bool
    prior: Cloud | None
    draws: Array | None = None
    is_proper: bool = True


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
            if not prior.rows.is_vector:
                return _rows_to_survey(prior, prior_draws(prior, PRIOR_DRAWS, self.rng)[0], context.domain)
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
    target = Target.around_stand_in(
        context.question.builder, context.domain, outputs, scalar, context.has_rows
    )
    if not target.rows.is_vector:
        setup = Setup(outputs, scalar, None, *prior_draws(target, PRIOR_DRAWS, rng))
        _complete(context, setup, target)
        return setup
    if context.question.data is None:
        # Before the prior is drawn, since a wrong order may also leave it outside the bounds.
        near = target.flat(target.start) + np.random.default_rng(0).uniform(-0.5, 0.5, (3, target.size))
        target.require_order(near)
    # Annealing serves any prior, but is slow and too narrow with many variables.
    parameters, options = context.question.parameters, context.options
    try:
        if context.question.data is not None and (
            parameters.vectors or context.domain.dimension > MANY_INPUTS
        ):
            setup = Setup(outputs, scalar, target.draws_with(parameters.draw(options.prior_draws, rng), rng))
        else:
            setup = Setup(outputs, scalar, target.draw_prior(rng, options))
    except InputError:
        # The funnel of a centred hierarchy can defeat even that.
        if not (context.question.may_have_rows and Centring(target).is_linked.any()):
            raise
        context.has_rows = True
        return set_up(context, outputs, rng)
    _complete(context, setup, target)
    return setup


def set_up_again(context: Context, setup: Setup) -> bool:
    """Complete the context from a stored setup. Return False if the model has other variables now."""
    if setup.prior is None and not context.question.may_have_rows:
        return False
    target = Target.around_stand_in(
        context.question.builder, context.domain, setup.outputs, setup.scalar, setup.prior is None
    )
    if fits := target.rows.is_vector == (setup.prior is not None) and target.size == _draws(setup).shape[1]:
        _complete(context, setup, target)
    return fits


def _complete(context: Context, setup: Setup, target: Target) -> None:
    context.builder, expected = context.question.builder, context.log.expected
    if context.question.data is None:
        expected.size, expected.magnitude = setup.outputs, target.magnitude()
        expected.unused, expected.counts = target.roles(
            _draws(setup)[0] if setup.prior else np.median(_draws(setup), 0)
        )
        if expected.counts.any():
            context.builder = never_negative(context.builder, expected.counts)
            target = Target.around_stand_in(
                context.builder, context.domain, setup.outputs, setup.scalar, setup.prior is None
            )
    context.target, context.prior_draws, context.scalar = target, _draws(setup), setup.scalar
    if setup.prior is None:
        _complete_for_rows(context, setup)
    else:
        context.prior, tempered = setup.prior, target.tempered(context.tempering)
        context.landscape = Landscape(tempered, setup.prior.points, context.options)
        context.landscape.known_jacobian = lambda unit: context.table.jacobian_at(unit)
        context.landscape.coarse = context.coarse
    context.table, context.is_set_up = (
        Table.empty(context.domain, setup.outputs, context.question.jacobian and setup.prior is not None),
        True,
    )


def _complete_for_rows(context: Context, setup: Setup) -> None:
    question, target = context.question, context.target
    for name, is_asked in (
        ("exact", question.exact),
        ("forecasts", question.forecasts),
        ("candidates", question.candidates),
        ("coarse", question.coarse),
    ):
        if is_asked:
            raise InputError(
                f"{name} needs a model that calls the simulator at one vector, and this one calls it at "
                f"{target.rows.count} rows. Leave it out."
            )
    context.prior_rows = _rows_to_survey(target, context.prior_draws, context.domain)
    target.domain = context.domain = question.parameters.limits
    context.density, context.has_rows, context.is_proper = Density(target), True, setup.is_proper
    context.density.function  # noqa: B018  A model without a gradient is refused before its runs.


def _draws(setup: Setup) -> Array:
    draws = setup.draws if setup.prior is None else setup.prior.points
    assert draws is not None
    return draws


def _rows_to_survey(prior: Prior, z: Array, domain: Domain) -> Array:
    """Rows of these draws of the prior that lie in the box, without those far out in a tail."""
    z = z[allowed] if (allowed := prior.uncut(z) > -np.inf).any() else z
    rows = prior.row_inputs(z).reshape(-1, len(domain.names))
    rows = rows[np.isfinite(rows).all(axis=1) & ~domain.outside(rows).any(axis=1)]
    if len(rows) < FEWEST_ROWS or not np.ptp(rows, axis=0).any():
        raise InputError(
            "The model's prior puts next to no mass within the bounds, or leaves the inputs no freedom. Pass the Op "
            f"its parameters in the order {some(domain.names)}, and widen the bounds to cover the prior."
        )
    rows = rows[np.random.default_rng(0).permutation(len(rows))[:MOST_ROWS]]
    low, high = np.quantile(rows, [TAIL, 1 - TAIL], axis=0)
    # An input that is known may have a rare value, as one experiment's temperature does.
    is_known = np.array([len(np.unique(column)) <= prior.rows.count for column in rows.T])
    return np.clip(rows[np.all(is_known | ((rows >= low) & (rows <= high)), axis=1)], domain.low, domain.high)
