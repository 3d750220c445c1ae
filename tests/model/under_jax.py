"""Run by test_jax.py in a process of its own, since JAX's threads would endanger the forks of other tests."""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.sampling.jax import get_jaxified_graph

import pcksurrogate as pck
import pymc_ext as px
from pcksurrogate.element import Samples
from pcksurrogate.space import Domain, Ellipsoid
from pcksurrogate.surrogate import GroupFitter, patched_surrogate, plan_groups

STORED = Path(__file__).parents[1] / "stored"


def surrogates():
    bounds = {"a": (1, 3, "log"), "fixed": (2, 2), "b": (-1, 1)}
    X = pck.mipt(bounds, 120, random_state=0)
    y = np.column_stack([np.sin(3 * X[:, 0] + X[:, 2]), np.abs(X[:, 2] - 0.3) * X[:, 0]])
    yield "blended boxes", pck.MultiElementPCK(bounds, splits=(2, 1, 2), kernel="matern52").fit(X, y)
    yield "the defaults", pck.MultiElementPCK(bounds).fit(X, y[:, 1])
    yield "an expansion", pck.SparsePCE(bounds).fit(X, y)
    for name in ("v3/curved_break", "v5/several_breaks", "v5/sparse_trend", "v5/surrogate"):
        yield name, pck.load(STORED / f"{name}.nc")
    yield "groups of outputs", grouped()


def grouped():
    """One group is warped. The outputs are wavy, which keeps the Kriging's weights and their rounding small."""
    unit = np.random.default_rng(0).random((40, 4))
    waves = np.sin(9 * unit[:, ::2]) * np.cos(7 * unit[:, 1::2])
    outputs = np.column_stack([np.exp(4 * waves[:, 0] + 4), waves[:, 1]])
    samples, region = Samples(unit, outputs, np.ones(2)), Ellipsoid.around(np.full(4, 0.5), np.eye(4), 0.8)
    fit = GroupFitter(samples, region, outputs[0], 1e4).fit(
        plan_groups(np.repeat(np.eye(2, dtype=bool), 2, 1))
    )
    assert sorted(plan.knees.any() for plan in fit.plans) == [False, True]
    return patched_surrogate(Domain.from_bounds([(0, 1)] * 4), unit, outputs, [fit], 0.0)


def differences(surrogate):
    """The largest in the mean, the variance and their gradients, each as a share of that one's size."""
    low, high = np.transpose([entry[:2] for entry in surrogate.bounds_.values()])
    rng = np.random.default_rng(0)
    near = surrogate.X_train_[rng.integers(len(surrogate.X_train_), size=(2, 100))]
    at = np.vstack(
        [rng.uniform(low, high + 0.7 * (high - low), (100, len(low))), 0.8 * near[0] + 0.2 * near[1]]
    )
    x, op = pt.matrix(), px.SurrogateOp(surrogate)
    moments = [op(x), op.mean_and_variance(x)[1]]
    graphs = [*moments, *(pytensor.grad(moment.sum(), x) for moment in moments)]
    by_numba = pytensor.function([x], graphs, mode="NUMBA")(at)
    # NumPyro and BlackJAX let JAX differentiate the values, and nutpie may use the Op's own gradient.
    mean = get_jaxified_graph([x], moments[:1])
    by_jax = [
        *pytensor.function([x], graphs, mode="JAX")(at),
        jax.jit(jax.grad(lambda v: mean(v)[0].sum()))(at),
    ]
    pairs = zip([*by_numba, by_numba[2]], by_jax, strict=True)
    return [float(np.abs(ours - theirs).max() / (np.abs(ours).max() + 1e-300)) for ours, theirs in pairs]


def sampled(sampler):
    """The means and sds of a linear model's posterior, and its verdict."""
    surrogate = pck.train(lambda x: np.array([x[0] + x[1], x[0] - x[1]]), [(-5, 5)] * 2, 20, random_state=0)
    with pm.Model():
        pm.Normal("y", px.SurrogateOp(surrogate)(pm.Normal("x", shape=2)), 0.5, observed=[1.0, 0.0])
        options = {"progressbar": False, "random_seed": 0, "compute_convergence_checks": False}
        idata = pm.sample(1000, tune=300, chains=2, nuts_sampler=sampler, **options)
        check = px.check_posterior(idata, lambda x: np.array([x[0] + x[1], x[0] - x[1]]), random_seed=0)
    x = idata.posterior["x"].to_numpy().reshape(-1, 2)
    return {"mean": x.mean(axis=0).tolist(), "sd": x.std(axis=0).tolist(), "trusted": check.trusted}


if __name__ == "__main__":
    found = {sampler: sampled(sampler) for sampler in sys.argv[1:]}
    print(json.dumps(found | {"differences": {name: differences(own) for name, own in surrogates()}}))
