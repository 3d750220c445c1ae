"""Maximum-likelihood length scales and nugget.

The likelihood has a wide plateau at short length scales, where the Kriging term vanishes and a
gradient search stalls. A coarse scan over one shared length finds the basin first.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.optimize import differential_evolution, minimize

from pcksurrogate.element.correlation import KERNELS
from pcksurrogate.element.kriging import Problem, Solution
from pcksurrogate.space import Array

OPTIMIZERS = ("scan", "genetic")
LOG_LENGTHS = (np.log(2e-3), np.log(1e3))
LOG_NUGGETS = (np.log(1e-12), np.log(1e3))


def most_likely(problem: Problem, nugget: float | None, optimizer: str, seed: int) -> Solution:
    """Maximise the likelihood. A `nugget` of None is fitted too."""
    if optimizer == "genetic":
        return descend(_evolve(problem, nugget, seed), nugget is None)
    nuggets = (1e-7, 1e-4, 1e-2, 1.0) if nugget is None else (nugget,)
    return descend(scan(problem, nuggets, 4 if nugget is None else 7), nugget is None)


def scan(problem: Problem, nuggets: Iterable[float], count: int) -> Solution:
    """The best of `count` shared lengths, from below the points' spacing to beyond the element."""
    size, dimension = problem.points.shape
    lengths = np.geomspace(size ** (-1 / dimension), 2.5 * np.sqrt(dimension), count)
    trials = (Solution(problem, np.full(dimension, length), t) for t in nuggets for length in lengths)
    return min(trials, key=lambda solution: solution.cost)


def descend(start: Solution, fit_nugget: bool) -> Solution:
    """L-BFGS from `start`, with the analytic gradient. Returns the best solution that it saw."""
    problem, best = start.problem, start
    size, dimension = problem.points.shape
    first = np.log(np.append(start.length_scales, start.nugget) if fit_nugget else start.length_scales)
    # The cost is much flatter in the log nugget than in the log lengths. These units even that
    # out, and make L-BFGS's first step, of length one, a cautious one.
    units = np.array([0.5] * dimension + [2.0] * fit_nugget)
    limits = np.array(_limits(dimension, fit_nugget))
    scale = max(float(np.linalg.norm(start.gradient()[: len(first)] * units)), 1e-3)
    history = [start.cost]

    def objective(steps: Array) -> tuple[float, Array]:
        nonlocal best
        nugget = None if fit_nugget else start.nugget
        solution = _solve(first + units * steps, problem, nugget) if steps.any() else start
        if solution.cost < best.cost:
            best = solution
        return (solution.cost - start.cost) / scale, solution.gradient()[: len(steps)] * units / scale

    def stop_when_flat(_steps: Array) -> None:
        # A fraction of a nat is far inside the length scales' own uncertainty.
        history.append(best.cost)
        if len(history) > 3 and history[-3] - history[-1] < 0.02 + 2e-4 * size:
            raise StopIteration

    minimize(
        objective,
        np.zeros(len(first)),
        jac=True,
        method="L-BFGS-B",
        bounds=(limits - first[:, None]) / units[:, None],
        callback=stop_when_flat,
        options={"maxfun": 40 + 3 * dimension, "maxls": 6, "gtol": 0.02 / scale},
    )
    return best


def with_noise_if_present(interpolant: Solution) -> Solution:
    """Return a fit with a nugget if the data look noisy, and `interpolant` otherwise.

    A nugget also raises the likelihood of a kink, or of a design too coarse for its function.
    Those keep their interpolant: noise must be spread over all points, and leave a signal.
    """
    problem = interpolant.problem
    size, dimension = problem.points.shape
    if size < 20:
        return interpolant
    probes = [Solution(problem, interpolant.length_scales, nugget) for nugget in (1e-8, 1e-5, 1e-2)]
    start = min([*probes, scan(problem, (1e-3, 0.3), 3)], key=lambda solution: solution.cost)
    if start.cost > interpolant.cost + 5 + dimension:
        return interpolant
    noisy = descend(start, fit_nugget=True)
    trend_alone = Solution(problem, np.full(dimension, np.exp(LOG_LENGTHS[0])), 1e6)
    if trend_alone.cost < noisy.cost + 1:
        noisy = Solution(problem, np.ones(dimension), np.exp(LOG_NUGGETS[1]))
    only_trend = trend_alone.cost < interpolant.cost + 2 + dimension
    well_sampled = size >= max(30, 12 * dimension, 5 * problem.trend.shape[1])
    if noisy.cost > interpolant.cost - 3 and not (only_trend and well_sampled):
        return interpolant
    errors = np.linalg.norm(noisy.leave_one_out, axis=1)
    spread_out = np.median(errors) > 0.45 * np.sqrt(np.mean(errors**2))
    mostly_nugget = np.median(noisy.nugget * noisy.precision_diagonal) > 0.4
    leaves_signal = 1e-10 < np.sum(errors**2) / np.sum(problem.scores**2) < 0.55
    if not (spread_out and mostly_nugget and leaves_signal):
        return interpolant
    # A function that is merely rough is likelier under a rough kernel without any noise.
    rough = replace(problem, kernel=KERNELS.index("matern52"))
    rival = descend(Solution(rough, interpolant.length_scales, 0.0), fit_nugget=False)
    return noisy if noisy.cost < rival.cost + (2 + dimension) * only_trend else interpolant


def _evolve(problem: Problem, nugget: float | None, seed: int) -> Solution:
    found = differential_evolution(
        lambda logs: _solve(logs, problem, nugget).cost,
        _limits(problem.points.shape[1], nugget is None),
        popsize=12,
        maxiter=40,
        tol=0,
        atol=0.05,
        polish=False,
        rng=seed,
    )
    return _solve(found.x, problem, nugget)


def _limits(dimension: int, fit_nugget: bool) -> list[tuple[float, float]]:
    return [LOG_LENGTHS] * dimension + [LOG_NUGGETS] * fit_nugget


def _solve(logs: Array, problem: Problem, nugget: float | None) -> Solution:
    values = np.exp(logs)
    return Solution(problem, values[: problem.points.shape[1]], values[-1] if nugget is None else nugget)
