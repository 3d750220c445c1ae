"""The runs that a calibration needs with Jacobians or a coarse model, beside those without.

Central differences stand in for an adjoint solver, and their own runs are not counted.

Run: python -m benchmarks.cheaper [PROBLEM...]
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
from numba import njit

from benchmarks import published
from benchmarks.common import is_exact, is_wrong, seeds, show, timed, trials
from benchmarks.problems import available, drawdown, problem as named_problem
from benchmarks.tungsten import coarse_tungsten, tungsten

HELP = {
    "bruno": ("none", "Jacobian"),
    "aquifer": ("none", "Jacobian", "coarse", "nonsense"),
    "boehm": ("none", "coarse"),
    "tungsten": ("none", "coarse"),
    "modes": ("none", "nonsense", "lacks a mode"),
}


def problem(name):
    return tungsten() if name == "tungsten" else named_problem(name)


def with_jacobian(simulator, bounds):
    widths = np.array([0 if "log" in own else own[1] - own[0] for own in bounds.values()])

    def both(x):
        steps = 1e-6 * np.where(widths > 0, widths, x)
        changes = [simulator(x + step) - simulator(x - step) for step in np.diag(steps)]
        return simulator(x), np.transpose(changes) / (2 * steps)

    return both


@njit(cache=True)
def _implicit_euler(slope, start, times, rates):
    """One step from each time to the next, by Newton's method."""
    state, now, path = start.copy(), 0.0, np.empty((len(start), len(times)))
    for i, time in enumerate(times):
        before = state.copy()
        for _ in range(12):
            here, matrix = slope(state, time, rates), np.eye(len(state))
            for j in range(len(state)):
                moved = state.copy()
                moved[j] += 1e-5
                matrix[:, j] -= (time - now) * (slope(moved, time, rates) - here) / 1e-5
            state = np.maximum(state - np.linalg.solve(matrix, state - before - (time - now) * here), 0)
        path[:, i], now = state, time
    return path


def coarse_model(name, kind):
    own = problem(name)
    if kind == "nonsense":
        mixing = np.random.default_rng(0).normal(size=(len(own.observed), len(own.bounds)))
        return lambda x: own.observed * (1 + np.sin(mixing @ np.arcsinh(x)))
    if kind == "lacks a mode":
        # Below the middle of the first parameter, it stays as it is there.
        middle = np.mean(next(iter(own.bounds.values()))[:2])
        return lambda x: own.simulator(np.append(max(x[0], middle), x[1:]))
    if name == "tungsten":
        return coarse_tungsten()
    if name == "boehm":
        return published.boehm(
            lambda slope, start, times, rates: _implicit_euler(slope, start, times.copy(), rates)
        )[0]
    return partial(drawdown, mean=lambda first, second: np.sqrt(first * second))


def trial(name, kind, seed):
    own, options = problem(name), {}
    if kind == "Jacobian":
        own, options = replace(own, simulator=with_jacobian(own.simulator, own.bounds)), {"jacobian": True}
    elif kind != "none":
        options = {"coarse": coarse_model(name, kind)}
    result, seconds = timed(lambda: own.calibrate(seed, progress=False, **options))
    errors, trusted = own.errors(result.idata.posterior), result.check.trusted
    return {
        "Problem": name,
        "Help": kind,
        "Trials": 1,
        "Exact and trusted": trusted and is_exact(*errors),
        "Wrong and trusted": trusted and is_wrong(*errors),
        "Runs": result.runs.sizes["run"],
        "Seconds": seconds,
    }


def bias(name):
    """How far the coarse model's own posterior lies from the simulator's, in sds."""
    own = replace(problem(name), simulator=coarse_model(name, "coarse"))
    return {
        "Problem": name,
        "Worst mean, in sds": own.errors(own.calibrate(0, progress=False).idata.posterior)[0],
    }


def main(names):
    names = available(names)
    jobs = [(name, kind, seed) for seed in seeds(10) for name in names for kind in HELP[name]]
    figures = dict.fromkeys(["Trials", "Exact and trusted", "Wrong and trusted"], "sum")
    table = trials(trial, jobs).groupby(["Problem", "Help"], sort=False)
    show("Cheaper knowledge", table.agg(figures | {"Runs": "median", "Seconds": "median"}).reset_index())
    show("The coarse models alone", trials(bias, [(name,) for name in names if "coarse" in HELP[name]]))


if __name__ == "__main__":
    main(sys.argv[1:] or list(HELP))
