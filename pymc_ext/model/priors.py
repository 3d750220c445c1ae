"""The parameters' priors as PyMC variables."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from scipy.special import logit

from pcksurrogate.space import Array
from pymc_ext.model.parameters import Bell, Parameters
from pymc_ext.model.vectors import Vector

# In a `ReusableModel`, the name of the one variable that stands for all inputs.
LOGITS = "logits of the inputs"


def add_priors(parameters: Parameters) -> Any:
    """Add one variable for each input to the model in context, and return them stacked."""
    if isinstance(pm.modelcontext(None), ReusableModel):
        return _add_logits(parameters)
    domain, variables = parameters.domain, []
    for name, at in parameters.variables.items():
        first, low, high = np.min(at), domain.low[at], domain.high[at]
        prior, log, vector = (
            parameters.priors.get(domain.names[first]),
            domain.log[first],
            parameters.vectors.get(name),
        )
        if np.all(low == high):
            variables.append(pm.Deterministic(name, pt.as_tensor(low, dtype="float64")))
        elif prior is None:
            variables.append(uniform(name, low, high, log))
        elif vector is None or vector.correlation is None:
            variables.append(_cut_bell(name, prior, low, high, log))
        else:
            variables.append(_correlated_bell(name, prior, vector, low, high, log))
    return pt.concatenate(list(map(pt.atleast_1d, variables))) if parameters.vectors else pt.stack(variables)


def uniform(name: str, low: Any, high: Any, log: bool) -> Any:
    return log_uniform(name, low, high) if log else pm.Uniform(name, as_data(low), as_data(high))


def log_uniform(name: str, low: Any, high: Any) -> Any:
    """A variable uniform in its logarithm, which samplers see on that scale too."""
    transform = transforms.Chain([transforms.log, transforms.Interval(bounds_fn=limits_among)])
    limits = as_data(np.log(low)), as_data(np.log(high))
    # With its own logp it is not inlined, so the transform always finds the limits among its inputs.
    parts = {"dist": _exp_uniform, "logp": _log_uniform_density, "support_point": _geometric_middle}
    return pm.CustomDist(name, *limits, **parts, default_transform=transform, class_name="LogUniform")


class ReusableModel(pm.Model):
    """A model whose numbers are inputs of its compiled code, so that other numbers reuse that code.

    It must not reach users: PyMC's posterior predictive would take such numbers for changed data,
    and draw the parameters from their prior. If it has the variable `LOGITS`, `inputs` has the index among the
    simulator's inputs of each variable that this stands for.
    """

    inputs: dict[str, Any]


def as_data(values: Any) -> Any:
    """Numbers for the model in context: a shared variable in a `ReusableModel`, and otherwise a constant."""
    values = np.array(values, dtype=float)
    if isinstance(pm.modelcontext(None), ReusableModel):
        return pytensor.shared(values, shape=values.shape)
    return pt.as_tensor(values)


def _add_logits(parameters: Parameters) -> Any:
    """The same priors, as one vector of the values that samplers see. Its graph does not grow with the inputs."""
    domain, free = parameters.domain, parameters.domain.free
    rows = []
    for i in free:
        low, high, log = domain.low[i], domain.high[i], domain.log[i]
        if prior := parameters.priors.get(domain.names[i]):
            rows.append((log, True, prior.log, *_bell_numbers(prior, low, high, log)))
        else:
            ends = np.log([low, high]) if log else (low, high)
            rows.append((log, False, False, *ends, 0, 1, 0, np.exp(np.mean(ends)) if log else np.mean(ends)))
    log, has_bell, lognormal, low, high, centre, sd, log_mass, start = np.array(rows, float).T
    start = logit((np.log(start, out=start, where=log > 0) - low) / (high - low))
    shifts = np.log(high - low) - np.log(sd * np.sqrt(2 * np.pi)) - log_mass
    scale = list(map(as_data, (log, low, high)))
    whitener = None
    for name, vector in parameters.vectors.items():
        if vector.correlation is not None:
            at, prior = parameters.variables[name], parameters.priors[vector.names[0]]
            own, whitener = np.searchsorted(free, at), np.eye(len(free)) if whitener is None else whitener
            whitener[np.ix_(own, own)] = vector.whitener
            shifts[own] += log_mass[own] + _joint_shifts(prior, vector, domain.low[at], domain.high[at])
    bells = map(as_data, (has_bell, lognormal, centre, sd, shifts)) if parameters.priors else ()
    pm.modelcontext(None).inputs = {
        name: at for name, at in parameters.variables.items() if np.min(at) in free
    }
    logits = pm.CustomDist(
        LOGITS,
        as_data(start),
        *scale,
        *bells,
        logp=partial(_logits_density, None if whitener is None else as_data(whitener)),
        support_point=lambda _variable, _size, start, *_: start,
        shape=len(free),
    )
    x = _from_logits(logits, *scale)
    return x if len(free) == len(domain.names) else pt.set_subtensor(as_data(domain.low)[free], x)


def _from_logits(logits: Any, log: Any, low: Any, high: Any) -> Any:
    between = pt.sigmoid(logits) * high + pt.sigmoid(-logits) * low
    return pt.switch(log, pt.exp(log * between), between)


def _logits_density(
    whitener: Any, logits: Any, _start: Any, log: Any, low: Any, high: Any, *bells: Any
) -> Any:
    density = -pt.softplus(logits) - pt.softplus(-logits)
    if not bells:
        return density
    (has_bell, lognormal, centre, sd, shifts), x = bells, _from_logits(logits, log, low, high)
    log_x = pt.log(pt.switch(log + lognormal, x, 1))
    scores = (pt.switch(lognormal, log_x, x) - centre) / sd
    if whitener is not None:
        scores = whitener @ (scores * has_bell)
    bell = -0.5 * scores**2 + (log - lognormal) * log_x + shifts
    return density + pt.switch(has_bell, bell, 0)


def _bell_numbers(prior: Bell, low: float, high: float, log: bool) -> tuple[float, ...]:
    """Its ends on the samplers' scale, its centre and sd, its log mass within the bounds, and the chains' start."""
    low = max(low, 0.0) if prior.log else low
    ends = np.log([low, high]) if log else np.array([low, high])
    # The chains start at its centre, or as near to it as is well within the bounds.
    scores = prior.scores([low, high])
    inset = min(0.5, np.ptp(scores) / 2)
    start = prior.centre + prior.sd * np.clip(0, scores[0] + inset, scores[1] - inset)
    return *ends, prior.centre, prior.sd, np.log(prior.mass(low, high)), np.exp(start) if prior.log else start


def _cut_bell(name: str, prior: Bell, low: Any, high: Any, log: bool, **parts: Any) -> Any:
    """The prior within the bounds, which samplers see in the logarithm if the bounds are marked `log`."""
    # With a function for `random`, the generator comes before the size.
    interval = transforms.Interval(
        bounds_fn=(lambda *inputs: inputs[2:4]) if "random" in parts else limits_among
    )
    numbers = np.vectorize(partial(_bell_numbers, prior), otypes="dddddd")(low, high, log)
    return pm.CustomDist(
        name,
        *map(as_data, numbers),
        **parts
        or {"dist": partial(_draw_bell, prior.log, log), "logp": partial(_bell_density, prior.log, log)},
        support_point=lambda variable, _size, *numbers: pt.full_like(variable, numbers[-1]),
        default_transform=transforms.Chain([transforms.log, interval]) if log else interval,
        class_name="TruncatedLogNormal" if prior.log else "TruncatedNormal",
    )


def _correlated_bell(name: str, prior: Bell, vector: Vector, low: Array, high: Array, log: bool) -> Any:
    """Each element's log-density is that given the elements before it, so that their sum is the joint one."""
    shifts = _joint_shifts(prior, vector, low, high)

    def logp(value: Any, low: Any, high: Any, centre: Any, sd: Any, _log_mass: Any, start: Any) -> Any:
        return _bell_density(prior.log, log, value, low, high, centre, sd, -shifts, start, vector.whitener)

    def random(*_numbers: Any, rng: np.random.Generator, size: Any) -> Array:
        shape = tuple(size) if size is not None and len(size) else low.shape
        scores = vector.draw(prior.scores(low), prior.scores(high), math.prod(shape[:-1]), rng)
        return prior.values(scores.reshape(shape))

    return _cut_bell(name, prior, low, high, log, logp=logp, random=random)


def _joint_shifts(prior: Bell, vector: Vector, low: Array, high: Array) -> Array:
    """Each element's share of the constant that normalises the correlated prior within the bounds."""
    return np.log(np.diag(vector.whitener)) - vector.log_mass(prior.scores(low), prior.scores(high)) / len(
        low
    )


def _draw_bell(lognormal: bool, log: bool, low: Any, high: Any, centre: Any, sd: Any, *rest: Any) -> Any:
    convert = (lambda end: end) if lognormal == log else pt.log if lognormal else pt.exp
    shares = [(1 + pt.erf((convert(end) - centre) / sd / np.sqrt(2))) / 2 for end in (low, high)]
    value = centre + sd * np.sqrt(2) * pt.erfinv(2 * pm.Uniform.dist(*shares, size=rest[-1]) - 1)
    return pt.exp(value) if lognormal else value


def _bell_density(
    lognormal: bool,
    log: bool,
    value: Any,
    low: Any,
    high: Any,
    centre: Any,
    sd: Any,
    log_mass: Any,
    _start: Any,
    whitener: Array | None = None,
) -> Any:
    inside = (value >= pt.exp(low)) & (value <= pt.exp(high)) if log else (value >= low) & (value <= high)
    own = pt.log(value) if lognormal else value
    scores = (own - centre) / sd if whitener is None else (own - centre) / sd @ whitener.T
    density = -0.5 * scores**2 - pt.log(sd * np.sqrt(2 * np.pi)) - log_mass
    return pt.switch(inside, density - own if lognormal else density, -np.inf)


def _exp_uniform(low: Any, high: Any, size: Any) -> Any:
    return pt.exp(pm.Uniform.dist(low, high, size=size))


def _log_uniform_density(value: Any, low: Any, high: Any) -> Any:
    inside = (value >= pt.exp(low)) & (value <= pt.exp(high))
    return pt.switch(inside, -pt.log(value) - pt.log(high - low), -np.inf)


def _geometric_middle(variable: Any, _size: Any, low: Any, high: Any) -> Any:
    return pt.full_like(variable, pt.exp((low + high) / 2))


def limits_among(*inputs: Any) -> tuple[Any, Any]:
    """The first two parameters of a `CustomDist`, which come after its size."""
    return inputs[1], inputs[2]
