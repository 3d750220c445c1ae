"""Build the user's model around a stand-in for the simulator, and learn from it what a run must give."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pcksurrogate.simulators import Runner
from pcksurrogate.space import Array, mipt
from pymc_ext.calibration.anatomy import Builder, constraints, never_negative
from pymc_ext.calibration.prior import Prior, model_of_any_length
from pymc_ext.calibration.target import Target
from pymc_ext.samplers import Cloud


def prepare(
    runner: Runner, builder: Builder, own: bool, streams: list[np.random.Generator]
) -> tuple[Builder, Target, Cloud] | None:
    """The builder to use from now on, its target and draws of its prior; None if no run gives any outputs.

    The user's `own` model does not say how many outputs it takes, so that costs the first run.
    """
    if (size := runner.outputs or _count_outputs(runner, builder, streams[0])) is None:
        return None
    scalar = size == 1 and runner.scalar
    target = Target.around_stand_in(builder, runner.domain, size, scalar)
    if own:
        # Before the prior is drawn, since a wrong order may also leave it outside the bounds.
        near = target.flat(target.start) + np.random.default_rng(0).uniform(-0.5, 0.5, (3, target.size))
        target.require_order(near)
    cloud = target.draw_prior(streams[1])
    if own:
        expected = runner.expected
        expected.size, expected.magnitude = size, target.magnitude()
        expected.unused, expected.counts = target.roles(cloud.points[0])
        runner.judge_again()
        if expected.counts.any():
            builder = never_negative(builder, expected.counts)
            target = Target.around_stand_in(builder, runner.domain, size, scalar)
    return builder, target, cloud


def _count_outputs(runner: Runner, builder: Builder, rng: np.random.Generator) -> int | None:
    """Run one point after another. If the prior may rule some out, they are drawn from it."""
    domain, model = runner.domain, model_of_any_length(builder, runner.domain)
    allowed: list[Array] | None = None
    while runner.left and _size_shown(runner) is None:
        if allowed is None and model is not None and (runner.runs or constraints(model)):
            allowed = []
            with suppress(
                Exception
            ):  # If it is the user's mistake, it is reported once the whole model is built.
                prior = Prior(model, domain)
                allowed = list(prior.inputs(prior.draw_prior(rng).points))
        if allowed:
            runner.run(np.clip(allowed.pop(), domain.low, domain.high)[None])
        else:
            runner.run(mipt(domain.as_dict(), 1, existing=runner.table()[0], random_state=rng))
    return _size_shown(runner)


def _size_shown(runner: Runner) -> int | None:
    """A run with some NaN shows it too, since those outputs may be unused. A lone NaN only stands for failure."""
    partly = (run.output for run in runner.runs if run.output is not None and np.isfinite(run.output).any())
    return runner.outputs or next((output.size for output in partly), None)
