"""The standard calibration model: the priors and the likelihood around a surrogate."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import pymc as pm
import pytensor
from numpy.typing import ArrayLike

from pcksurrogate.errors import InputError
from pcksurrogate.surrogate import Surrogate
from pymc_ext.model.likelihood import add_likelihood
from pymc_ext.model.observations import Observations
from pymc_ext.model.op import SurrogateOp
from pymc_ext.model.parameters import Parameters
from pymc_ext.model.priors import add_priors


@contextmanager
def in_doubles() -> Iterator[None]:
    """Within it, variables are doubles, whatever PyTensor's ``floatX`` is set to."""
    with pytensor.config.change_flags(floatX="float64"):
        yield


def model_or_context(model: pm.Model | None) -> pm.Model:
    """The model that is given, or else the one in context."""
    found = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(found, pm.Model):
        raise InputError(
            "There is no PyMC model. Call this inside `with model:`, or pass the model as model=."
        )
    return found


@in_doubles()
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
    op, data = SurrogateOp(surrogate), Observations.read(observed, sigma)
    data.require_usable_names(op.packed.domain.names)
    if (outputs := op.packed.outputs) not in (1, len(data.values)):
        raise InputError(f"observed has {len(data.values)} values, but the surrogate has {outputs} outputs.")
    with pm.Model() as model:
        standard_model(op, Parameters(op.packed.domain), data, surrogate_variance)
    return model


def standard_model(
    op: SurrogateOp, parameters: Parameters, data: Observations, surrogate_variance: bool = False
) -> None:
    """Add the priors and the likelihood to the model in context."""
    x = add_priors(parameters)
    mean, variance = op.mean_and_variance(x) if surrogate_variance else (op(x), None)
    add_likelihood(mean, data, parameters.names_taken, variance)
