"""The PyMC model of an experiment: ordered traps, and independent or correlated errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from pymc_ext.model import (
    Caption,
    Observations,
    Series,
    SurrogateOp,
    add_likelihood,
    as_data,
    limits_among,
    uniform,
)
from pymc_ext.tds.experiment import Experiment


def observations(experiment: Experiment) -> Observations:
    """The spectra as data. Correlated errors fade with the difference in temperature, or in time."""
    series = []
    for index, spectrum in enumerate(experiment.spectra):
        suffix, x = experiment.suffix(index), spectrum.place(spectrum.times)
        series.append(
            Series(
                spectrum.rates,
                None if spectrum.sigma is None else np.full(len(x), spectrum.sigma),
                suffix,
                correlated=experiment.file.errors.correlated,
                along=x,
                variable=(f"rate{suffix}", spectrum.x_name.split()[0] + suffix),
                caption=Caption(f"desorption ({spectrum.unit})", spectrum.x_name, x, title=spectrum.name),
            )
        )
    return Observations(series)


def trap_model(op: SurrogateOp, experiment: Experiment, count: int) -> None:
    """Add the priors and the likelihood to the model in context. Traps that are alike come weakest first."""
    ordered = [trap.energy.name for trap in experiment.traps(count)[len(experiment.listed) :]]
    variables, weaker = [], None
    for unknown in experiment.unknowns(count):
        name, low, high = unknown.name, unknown.low, unknown.high
        if name in ordered:
            lowest = as_data(low) if weaker is None else weaker
            variables.append(
                weaker := _lowest_of(name, lowest, as_data(high), len(ordered) - ordered.index(name))
            )
        else:
            variables.append(uniform(name, low, high, unknown.log))
    add_likelihood(op(pt.stack(variables)), observations(experiment))


def _lowest_of(name: str, low: Any, high: Any, count: int) -> Any:
    """The lowest of `count` uniform values. A chain of these is a sorted uniform sample, rightly normalised."""

    def dist(low: Any, high: Any, size: Any) -> Any:
        return low + (high - low) * pm.Beta.dist(1, count, size=size)

    def logp(value: Any, low: Any, high: Any) -> Any:
        density = np.log(count) + (count - 1) * pt.log(high - value) - count * pt.log(high - low)
        return pt.switch((value >= low) & (value < high), density, -np.inf)

    def support_point(variable: Any, _size: Any, low: Any, high: Any) -> Any:
        return pt.full_like(variable, low + (high - low) / (count + 1))

    transform = transforms.Interval(bounds_fn=limits_among)
    return pm.CustomDist(
        name, low, high, dist=dist, logp=logp, support_point=support_point, default_transform=transform
    )
