"""PyMC's gradient-free samplers run on the simulator itself, without a surrogate."""

from functools import lru_cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op


class Simulate(Op):
    itypes, otypes = (pt.dvector,), (pt.dvector,)

    def __init__(self, simulator):
        # A Metropolis step evaluates both its ends. Only the new one is counted as a run.
        self.simulator = lru_cache(8)(lambda x: simulator(np.array(x)))

    def perform(self, node, inputs, outputs):
        outputs[0][0] = self.simulator(tuple(inputs[0])).copy()


def sample(problem, method, runs, seed):
    """Draws by "SMC" or "DEMetropolisZ" with about this many runs, and the number really made."""
    op = Simulate(problem.simulator)
    options = {
        "chains": 1,
        "cores": 1,
        "random_seed": seed,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    with pm.Model():
        x = pt.stack([pm.Uniform(name, *limits) for name, limits in problem.bounds.items()])
        pm.Normal("y", op(x), problem.sigma, observed=problem.observed)
        if method == "SMC":
            idata = pm.sample_smc(max(runs // 40, 12), **options)
        else:
            idata = pm.sample(runs // 2, tune=runs // 2, step=pm.DEMetropolisZ(), **options)
    return {
        name: np.ravel(idata.posterior[name]) for name in problem.bounds
    }, op.simulator.cache_info().misses
