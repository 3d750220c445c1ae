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
    log_uniform,
)
from pymc_ext.tds.experiment import Experiment


def observations(experiment: Experiment) -> Observations:
    """The spectra as data. Correlated errors fade with the difference in temperature."""
    series = []
    for number, spectrum in enumerate(experiment.spectra, 1):
        suffix = f"_{number}" * (len(experiment.spectra) > 1)
        caption = Caption(
            f"desorption ({spectrum.unit})", "temperature (K)", spectrum.temperatures, title=spectrum.name
        )
        series.append(
            Series(
                spectrum.rates,
                None if spectrum.sigma is None else np.full(len(spectrum.rates), spectrum.sigma),
                suffix,
                correlated=experiment.correlated,
                along=spectrum.temperatures,
                variable=(f"rate{suffix}", f"temperature{suffix}"),
                caption=caption,
            )
        )
    return Observations(series)


def trap_model(op: SurrogateOp, experiment: Experiment, count: int) -> None:
    """Add the priors and the likelihood to the model in context."""
    variables, (weaker, highest) = [], map(as_data, experiment.energies)
    for name, (low, high, *log) in experiment.bounds(count).items():
        if log:
            variables.append(log_uniform(name, low, high))
        else:
            weaker = _lowest_of(name, weaker, highest, count - len(variables) // 2)
            variables.append(weaker)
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
