"""Other ways to a posterior: least squares, PyVBMC, and PyMC's gradient-free samplers on the simulator."""

from functools import lru_cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op
from scipy.optimize import least_squares

from pcksurrogate.space.domain import Domain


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


class Residuals:
    """The scaled residuals at a point of the unit cube, with a count of the runs. A failed run fits very badly."""

    def __init__(self, problem):
        self.problem, self.domain, self.runs = problem, Domain.from_bounds(problem.bounds), 0

    def __call__(self, unit):
        self.runs += 1
        try:
            outputs = self.problem.simulator(self.domain.from_unit(np.ravel(unit)))
        except ArithmeticError:
            outputs = np.nan
        residuals = (outputs - self.problem.observed) / (
            1 if self.problem.sigma is None else self.problem.sigma
        )
        return np.nan_to_num(residuals, nan=1e6).clip(-1e6, 1e6)

    def named(self, unit):
        return dict(zip(self.problem.bounds, self.domain.from_unit(unit).T, strict=True))


def laplace(problem):
    """SciPy's least squares from the centre: the fit and its covariance in the unit cube, and the runs."""
    residuals, size = Residuals(problem), len(problem.bounds)
    fit = least_squares(residuals, np.full(size, 0.5), bounds=(0, 1), max_nfev=problem.runs // (size + 1))
    variance = 2 * fit.cost / (len(fit.fun) - size) if problem.sigma is None else 1
    # The flat prior's own precision keeps directions that the data do not fix within the bounds.
    return fit.x, np.linalg.inv(fit.jac.T @ fit.jac / variance + 12 * np.eye(size)), residuals.runs


def laplace_draws(problem, seed):
    """Draws of that Gaussian, the runs, and no verdict."""
    centre, covariance, runs = laplace(problem)
    unit = np.random.default_rng(seed).multivariate_normal(centre, covariance, 20_000, method="eigh")
    return Residuals(problem).named(unit.clip(0, 1)), runs, None


def vbmc_draws(problem, seed):
    """PyVBMC's draws from the centre, or None if it breaks down; the runs; and whether it says that it converged."""
    from pyvbmc import VBMC

    np.random.seed(seed)  # noqa: NPY002  It takes no generator.
    residuals, ones = Residuals(problem), np.ones((1, len(problem.bounds)))
    limits = (share * ones for share in (0.5, 0, 1, 0.16, 0.84))
    options = {"display": "off", "max_fun_evals": min(problem.runs, 50 * (2 + ones.size))}
    fit = VBMC(lambda unit: -0.5 * np.sum(residuals(unit) ** 2), *limits, options)
    try:
        posterior, report = fit.optimize()
    except np.linalg.LinAlgError:
        return None, residuals.runs, False
    return residuals.named(posterior.sample(20_000)[0]), residuals.runs, bool(report["success_flag"])
