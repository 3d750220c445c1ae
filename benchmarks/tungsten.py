"""Implanted tungsten with two traps as a problem for `calibrate`, and the same solver on coarser grids."""

from functools import cache
from unittest import mock

import numpy as np
from scipy.optimize import least_squares

from benchmarks.problems import Problem
from benchmarks.specimens import synthetic_tungsten
from benchmarks.study_problems import importance_sample, moments
from pcksurrogate.models import grids
from pymc_ext.tds.experiment import read_experiment
from pymc_ext.tds.forward import Forward

# The coarse solver keeps one in this many of the cells' edges and of the time steps.
THINNING = 6


@cache
def _experiment():
    return read_experiment(synthetic_tungsten(np.random.default_rng(0), specimens=1))


def coarse_tungsten():
    with mock.patch.object(grids, "refined", lambda grid, _: np.append(grid[:-1:THINNING], grid[-1])):
        return Forward(_experiment(), 2)


@cache
def tungsten():
    """Its reference is from importance sampling on the solver, about the least-squares fit."""
    forward, bounds, observed = (
        Forward(_experiment(), 2),
        _experiment().bounds(2),
        _experiment().spectra[0].rates,
    )
    sigma, ends = 0.02 * observed.max(), np.log([own[:2] for own in bounds.values()]).T
    is_linear = np.array(["log" not in own for own in bounds.values()])

    def residuals(logs):
        return (forward(np.exp(logs)) - observed) / sigma

    def log_density(logs):
        is_inside = np.all((ends[0] < logs) & (logs < ends[1]))
        return logs[is_linear].sum() - np.sum(residuals(logs) ** 2) / 2 if is_inside else -np.inf

    starts = np.random.default_rng(0).uniform(*ends, (6, len(bounds)))
    fit = min((least_squares(residuals, start, bounds=ends) for start in starts), key=lambda fit: fit.cost)
    logs, weights = importance_sample(log_density, fit.x, np.linalg.inv(fit.jac.T @ fit.jac), 3000)
    return Problem(
        forward,
        bounds,
        observed,
        sigma,
        1000,
        exact=dict(zip(bounds, moments(np.exp(logs), weights), strict=True)),
    )
