"""Where the prior puts a simulator's inputs, if they have no bounds.

The first box holds nearly all of the prior. Moving the prior's draws ever further from their centre, in the model's
unconstrained variables, shows on which sides the prior's support ends.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pymc.initial_point import make_initial_point_fn

from pcksurrogate.errors import InputError
from pcksurrogate.space import Array, Domain
from pymc_ext.calibration.posterior.anatomy import build_model
from pymc_ext.calibration.posterior.own_model import OwnModel
from pymc_ext.calibration.posterior.prior import Prior, stand_in
from pymc_ext.model import Parameters, SurrogateOp, is_open

DRAWS = 1000
# The first box leaves this share out on each side, once the draws lie this many times as far from their centre. For a
# normal prior that is 4.6 sds. With a heavy tail it ends at this many times the distance of the 84% quantile.
TAIL, INFLATION, MOST_SDS = 0.001, 1.5, 6.0
# The support ends where these two inflations lead to the same place. A box this near that end reaches it.
FAR, NEAR = (60.0, 120.0), 0.05


def prior_draws(prior: Prior, count: int, rng: np.random.Generator) -> tuple[Array, bool]:
    """Draws of z that ignore bounds and Potentials, and whether all variables could be drawn.

    One that cannot, such as a flat one, lies at random within 1 of its initial value.
    """
    model, jittered = prior.model, set[Any]()

    def sampler(last: int) -> Any:
        drawn = {variable: "prior" for variable in model.free_RVs[:last] if variable not in jittered}
        function = make_initial_point_fn(model=model, overrides=drawn, jitter_rvs=jittered)
        function(0)
        return function

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            function = sampler(len(model.free_RVs))
        except Exception:
            for i, variable in enumerate(model.free_RVs, 1):
                try:
                    function = sampler(i)
                except Exception:  # Each distribution without a generator fails in a way of its own.
                    jittered.add(variable)
                    function = sampler(i)
        z = np.array([prior.flat(function(int(seed))) for seed in rng.integers(2**31, size=count)])
    return z[np.isfinite(z).all(axis=1)], not jittered


def parameters_from_prior(own: OwnModel) -> Parameters:
    """The bounds of its `SimulatorOp`, with a box from the prior for the inputs that have none."""
    op, entries = own.op, dict(own.op.bounds)
    model = build_model(own, SurrogateOp(stand_in(op.domain, op.shape)))
    own.require_visible(model)
    if not any(map(is_open, entries.values())):
        return Parameters.read(entries, "inputs")
    prior = Prior(model, op.domain, compiled=False)
    z = prior_draws(prior, DRAWS, np.random.default_rng(0))[0]
    centre, ends = np.median(z, axis=0), {}
    inputs = np.array([prior.row_inputs(centre + k * (z - centre)) for k in (1, INFLATION, *FAR)])
    for i, (name, given) in enumerate(op.bounds.items()):
        if is_open(given):
            entries[name], ends[name] = _box(name, inputs[..., i].reshape(len(inputs), -1), given)
    if all(np.ndim(entry) and entry[0] == entry[1] for entry in entries.values()):
        raise InputError("No free variable reaches the simulator's inputs. Run it once, and use pm.sample.")
    parameters = Parameters.read(entries, "inputs")
    domain = parameters.domain
    limits = np.transpose([ends.get(name, pair) for name, *pair in _sides(domain)])
    endless = parameters.opened(np.isinf(limits)).limits
    low, high = np.where(np.isinf(limits), [endless.low, endless.high], limits)
    return replace(parameters, outer=replace(domain, low=low, high=high))


def _sides(domain: Domain) -> Any:
    return zip(domain.names, domain.low, domain.high, strict=True)


def _box(name: str, values: Array, given: Any) -> tuple[tuple[Any, ...], Array]:
    """One input's first bounds and the ends of its support, from its values at each inflation."""
    plain, inflated, *far = (own[~np.isnan(own)] for own in values)
    if not len(plain := plain[np.isfinite(plain)]):
        raise InputError(
            f"The model's prior gives the simulator no finite value of {name!r}. Check its formula."
        )
    low, high, *marks = (-np.inf, np.inf) if given is None else given
    if not low < high or marks not in ([], ["log"]):
        raise InputError(f'The bounds of {name!r} must be (low, high) or (low, high, "log"), not {given!r}.')
    if not np.ptp(np.concatenate([plain, *far])):
        return (plain[0], plain[0]), plain[[0, 0]]
    if not len(plain := plain[(plain > low) & (plain < high)]):
        raise InputError(f"The model's prior puts next to no mass within the bounds of {name!r}. Widen them.")
    can_be_log = plain.min() > 0 and (low >= 0 or far[1].min(initial=0) >= 0)
    log = can_be_log and (bool(marks) or _skew(np.log(plain)) + 0.1 < _skew(plain))
    with np.errstate(all="ignore"):
        plain, inflated, *far, bounds = (
            np.log(np.maximum(own, 0)) if log else own
            for own in (plain, inflated, *far, np.array([low, high]))
        )
        quantiles = np.quantile(plain, [0.16, 0.5, 0.84])
        box = np.quantile(inflated, [TAIL, 1 - TAIL], method="nearest")
        if spread := np.diff(quantiles).max():
            box = np.clip(box, *(quantiles[1] + MOST_SDS * spread * np.array([-1, 1])))
        box = box if box[0] < box[1] else np.array([far[0].min(), far[0].max()])
        ends = np.array([[own.min(), own.max()] for own in far])
        support = np.where(np.abs(ends[0] - ends[1]) < 1e-6 * np.ptp(box), ends[1], [-np.inf, np.inf])
        support = np.clip(support, *bounds)
        box = np.clip(box, *support)
        box = np.where(np.abs(box - support) < NEAR * np.ptp(box), support, box)
    if not log:
        return tuple(box), support
    return (*np.exp(np.clip(box, -690, 690)), "log"), np.where(np.isinf(support), support, np.exp(support))


def _skew(values: Array) -> float:
    """How far one tail outreaches the other, as the logarithm of their ratio."""
    lower, upper = np.diff(np.quantile(values, [0.02, 0.5, 0.98])) + 1e-300
    return abs(float(np.log(upper) - np.log(lower)))
