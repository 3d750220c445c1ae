"""The standard calibration model: uniform priors and Gaussian errors around a surrogate."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions import transforms

from pcksurrogate.errors import InputError
from pcksurrogate.space import Domain
from pcksurrogate.surrogate import Surrogate
from pymc_ext.model.observations import OBSERVATION, Observations
from pymc_ext.model.op import SurrogateOp

DATA = "y"
Function = TypeVar("Function", bound=Callable[..., Any])


def in_doubles(function: Function) -> Function:
    """Decorate a function whose variables must be doubles, whatever PyTensor's ``floatX`` is set to."""

    @wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with pytensor.config.change_flags(floatX="float64"):
            return function(*arguments, **options)

    return cast(Function, wrapped)


@in_doubles
def calibration_model(
    surrogate: Surrogate,
    observed: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    surrogate_variance: bool = True,
) -> pm.Model:
    """Build a PyMC model with uniform priors on the surrogate's bounds and a Gaussian likelihood.

    Parameters
    ----------
    surrogate : MultiElementPCK or SparsePCE
    observed : array
        One value for each of the surrogate's outputs, or any number of repeats for a scalar
        surrogate. NaN marks a gap, which is left out.
    sigma : float or array, optional
        The errors' standard deviation, or one for each observation. By default one is inferred,
        as ``sigma``, with a log-uniform prior from a millionth of the data's range to ten times
        their largest magnitude.
    surrogate_variance : bool
        Add the surrogate's own variance to the errors'. This suppresses false modes where the
        surrogate is unsure. False is the paper's likelihood, and is faster.

    Returns
    -------
    pymc.Model
        One variable for each input, uniform in the logarithm where it is marked "log", and the
        observed variable ``y`` along ``observation``.
    """
    op = SurrogateOp(surrogate)
    with pm.Model() as model:
        standard_model(op, op.packed.domain, Observations.read(observed, sigma), surrogate_variance)
    return model


def standard_model(
    op: SurrogateOp, domain: Domain, data: Observations, surrogate_variance: bool = True
) -> None:
    """Add the priors and the likelihood to the model in context."""
    data.require_usable_names(domain.names)
    outputs, present = op.packed.outputs, data.present
    if outputs not in (1, len(data.values)):
        raise InputError(f"observed has {len(data.values)} values, but the surrogate has {outputs} outputs.")
    x = uniform_priors(domain)
    mean, variance = op.mean_and_variance(x) if surrogate_variance else (op(x), None)
    if outputs > len(present):
        mean, variance = mean[present], None if variance is None else variance[present]
    if data.sigma is None:
        noises = data.noises()
        sigmas = [log_uniform(name, *data.sigma_bounds(rows)) for name, rows in noises]
        owners = np.repeat(np.arange(len(noises)), [len(rows) for _, rows in noises])
        sigma = sigmas[0] if len(sigmas) == 1 else pt.stack(sigmas)[owners]
    else:
        # One number spares the density a logarithm for each observation.
        given = data.sigma[present]
        sigma = as_data(given if np.ptp(given) else given[0])
    pm.modelcontext(None).add_coord(OBSERVATION, present)
    name = DATA if DATA not in domain.names else f"{DATA}_observed"
    observed = as_data(data.values[present])
    noise = sigma if variance is None else pt.sqrt(sigma**2 + variance)
    pm.Normal(name, mean, noise, observed=observed, dims=OBSERVATION)


def uniform_priors(domain: Domain) -> Any:
    """Add one variable for each input, and return them stacked."""
    variables = []
    for name, low, high, log in zip(domain.names, domain.low, domain.high, domain.log, strict=True):
        if low == high:
            variables.append(pm.Deterministic(name, pt.as_tensor(low, dtype="float64")))
        else:
            variables.append(
                log_uniform(name, low, high) if log else pm.Uniform(name, as_data(low), as_data(high))
            )
    return pt.stack(variables)


def log_uniform(name: str, low: float, high: float) -> Any:
    """A variable uniform in its logarithm, which samplers see on that scale too."""
    transform = transforms.Chain([transforms.log, transforms.Interval(bounds_fn=limits_among)])
    limits = as_data(np.log(low)), as_data(np.log(high))
    # With its own logp it is not inlined, so the transform always finds the limits among its inputs.
    parts = {"dist": _exp_uniform, "logp": _log_uniform_density, "support_point": _geometric_middle}
    return pm.CustomDist(name, *limits, **parts, default_transform=transform, class_name="LogUniform")


class ReusableModel(pm.Model):
    """A model whose numbers are inputs of its compiled code, so that other numbers reuse that code.

    It must not reach users: PyMC's posterior predictive would take such numbers for changed data,
    and draw the parameters from their prior.
    """


def as_data(values: Any) -> Any:
    """Numbers for the model in context: a shared variable in a `ReusableModel`, and otherwise a constant."""
    values = np.array(values, dtype=float)
    if isinstance(pm.modelcontext(None), ReusableModel):
        return pytensor.shared(values, shape=values.shape)
    return pt.as_tensor(values)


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
