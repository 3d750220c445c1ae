"""The PyMC model of an experiment: ordered traps, and independent or correlated errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from pymc_ext.model import Observations, SurrogateOp, as_data, limits_among, log_uniform
from pymc_ext.tds.experiment import Experiment


def suffixes(experiment: Experiment) -> list[str]:
    """What tells each spectrum's variables apart."""
    count = len(experiment.spectra)
    return [""] if count == 1 else [f"_{i + 1}" for i in range(count)]


def trap_model(op: SurrogateOp, experiment: Experiment, count: int) -> None:
    """Add the priors and the likelihood to the model in context."""
    variables, (weaker, highest) = [], map(as_data, experiment.energies)
    for name, (low, high, *log) in experiment.bounds(count).items():
        if log:
            variables.append(log_uniform(name, low, high))
        else:
            weaker = _lowest_of(name, weaker, highest, count - len(variables) // 2)
            variables.append(weaker)
    means = op(pt.stack(variables))
    start = 0
    for spectrum, suffix in zip(experiment.spectra, suffixes(experiment), strict=True):
        part = slice(start, start := start + len(spectrum.rates))
        mean, observed = means[part], as_data(spectrum.rates)
        if spectrum.sigma is None:
            sigma = log_uniform(f"sigma{suffix}", *Observations(spectrum.rates, None).sigma_bounds())
        else:
            sigma = as_data(spectrum.sigma)
        if experiment.correlated:
            # Errors whose correlation falls as exp(-ΔT / length): each is predicted from the one before.
            # Errors that reach beyond a quarter of the spectrum could not be told from the traps' own peaks.
            span = np.ptp(spectrum.temperatures)
            length = log_uniform(f"correlation_length{suffix}", 0.1 * span / len(spectrum.rates), span / 4)
            # Just below 1, so that two points at one temperature may still differ.
            carried = 0.999 * pt.exp(-as_data(np.diff(spectrum.temperatures, prepend=-1e3 * span)) / length)
            mean = mean + carried * pt.concatenate([pt.zeros(1), (observed - mean)[:-1]])
            sigma = sigma * pt.sqrt(1 - carried**2)
        pm.modelcontext(None).add_coord(f"temperature{suffix}", spectrum.temperatures)
        pm.Normal(f"rate{suffix}", mean, sigma, observed=as_data(spectrum.rates), dims=f"temperature{suffix}")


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
