"""`sample`: a PyMC model with a `SimulatorOp` in, checked posterior out."""

from __future__ import annotations

from typing import Any

import pymc as pm

from pcksurrogate.errors import InputError, some
from pymc_ext.calibration.driver import calibrate
from pymc_ext.calibration.posterior import OwnModel, parameters_from_prior
from pymc_ext.calibration.result import Result
from pymc_ext.model import in_doubles, model_or_context

# Arguments of `pm.sample` and of `calibrate` that have no place here, each with what to do instead.
ELSEWHERE = {
    "tune": "The samplers tune themselves.",
    "chains": "There are always four.",
    "cores": "Use workers, for the simulator's runs.",
    "step": "Use sampler.",
    "nuts_sampler": "Use sampler.",
    "target_accept": "It is raised by itself where NUTS diverges.",
    "progressbar": "Use progress.",
    "idata_kwargs": "Use log_likelihood.",
    "bounds": "Give them to the SimulatorOp, as its inputs.",
}


def sample(*, model: pm.Model | None = None, **options: Any) -> Result:
    """Sample a PyMC model that holds a `SimulatorOp`, with few runs, and check the posterior on the simulator.

    A surrogate takes the Op's place. If the Op is applied to many rows, as to the specimens of a hierarchy, one
    surrogate serves them all. The model itself is not changed.

    Parameters
    ----------
    model : pymc.Model, optional
        By default it is the one in context. Its free variables must be continuous.
    **options
        Those of `calibrate`, such as ``runs``, ``random_seed``, ``draws``, ``workers``, ``store`` and ``previous``. A
        run is one call of the simulator. ``exact``, ``forecasts`` and ``candidates`` need a model that calls it at
        one vector.

    Returns
    -------
    Result
        Its ``idata`` has the model's variables, dims and coords, as from ``pm.sample``.

    Examples
    --------
    >>> with pm.Model():
    ...     k = pm.LogNormal("k", 0, 1, shape=2)
    ...     pm.Normal("y", SimulatorOp(simulator, inputs=2, outputs=20)(k), 0.05, observed=y)
    ...     result = sample(runs=300, random_seed=0)
    >>> result.check.trusted
    True
    """
    if foreign := [name for name in options if name in ELSEWHERE]:
        raise InputError(f"sample takes no {some(foreign)}. {' '.join(ELSEWHERE[name] for name in foreign)}")
    with in_doubles():
        own = OwnModel(model_or_context(model))
        parameters = parameters_from_prior(own)
    return calibrate(own.op.simulator, parameters, model=own, **options)
