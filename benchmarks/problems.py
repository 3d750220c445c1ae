"""Calibration problems with known posteriors, shared by the benchmarks and the tests."""

import json
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from numba import njit
from scipy.linalg import solveh_banded

from benchmarks import harder, pitfalls, published
from pcksurrogate.models import tds

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
# Other people's measurements are not part of this repository. See docs/benchmarks/data.md.
DATA = Path(os.environ.get("PCK_DATA", ROOT.parent / "shared" / "data"))
TDS_BOUNDS = {"dH1": (-40, -10), "dH2": (-40, -10), "logN1": (-7, -2), "logN2": (-7, -2)}


@dataclass
class Problem:
    """`exact` maps each compared quantity to its mean and sd; `arrange` turns draws into those quantities."""

    simulator: Callable
    bounds: dict
    observed: np.ndarray | None
    sigma: float | None
    runs: int
    model: Callable | None = None
    exact: dict | None = None
    log_evidence: float | None = None
    arrange: Callable = dict
    mode: Callable | None = None

    def calibrate(self, seed, runs=None, **options):
        import pymc_ext as px

        arguments = self.simulator, self.bounds, self.observed, self.sigma, runs or self.runs
        return px.calibrate(*arguments, random_seed=seed, model=self.model, **options)

    def job(self, seed, runs=None, **options):
        import pymc_ext as px

        arguments = self.bounds, self.observed, self.sigma, runs or self.runs
        return px.Calibration(*arguments, random_seed=seed, model=self.model, **options)

    def errors(self, draws):
        """The worst error of a mean, in sds, and the worst relative error of an sd."""
        draws = self.arrange({name: np.ravel(draws[name]) for name in draws})
        means = [abs(draws[name].mean() - mean) / sd for name, (mean, sd) in self.exact.items()]
        return max(means), max(abs(draws[name].std() / sd - 1) for name, (_, sd) in self.exact.items())


def two_traps(x):
    return tds.flux(x[:2], x[2:])


def order_traps(draws):
    swap = draws["dH1"] > draws["dH2"]
    pairs = [("dH1", "dH2"), ("dH2", "dH1"), ("logN1", "logN2"), ("logN2", "logN1")]
    return {name: np.where(swap, draws[other], draws[name]) for name, other in pairs}


def first_trap_is_deeper(draws):
    return draws["dH1"] < draws["dH2"]


def paper_experiment(case):
    observed = np.loadtxt(REFERENCE / f"tds_{case}_observed.csv", delimiter=",", skiprows=1)[:, 1]
    known = json.loads((REFERENCE / f"tds_{case}_posterior.json").read_text())
    exact = {name: (entry["mean"], entry["sd"]) for name, entry in known["posterior"].items()}
    problem = Problem(
        two_traps, TDS_BOUNDS, observed, known["sigma"], 500, None, exact, known["log_evidence"]
    )
    problem.arrange, problem.mode = order_traps, first_trap_is_deeper
    return problem


@njit(cache=True)
def _integrate(system, rates, state, times, steps):
    """Classical Runge–Kutta for the two systems below, with `steps` steps between output times."""

    def slope(s):
        if system == 0:
            first, second, third = rates[0] * s[0] * s[1], rates[1] * s[0] * s[2], rates[2] * s[0] * s[3]
            return np.array([-first - second - third, -first, first - second, second - third])
        return np.array([rates[0] - rates[1] * np.exp(s[1]), rates[3] * np.exp(s[0]) - rates[2]])

    path = np.empty((len(times), len(state)))
    path[0] = state
    for i in range(1, len(times)):
        dt = (times[i] - times[i - 1]) / steps
        for _ in range(steps):
            a = slope(state)
            b = slope(state + dt / 2 * a)
            c = slope(state + dt / 2 * b)
            state = state + dt / 6 * (a + 2 * b + 2 * c + slope(state + dt * c))
        path[i] = state
    return path


def himmelblau():
    times, observed = np.loadtxt(DATA / "himmelblau" / "data.csv", delimiter=",", skiprows=1).T.copy()

    def kinetics(rates):
        return _integrate(0, rates, np.array([0.0209, 0.0209 / 3, 0, 0]), times, 60)[:, 0]

    bounds = {"k1": (5, 30), "k2": (0.5, 4), "k3": (0.05, 1)}
    exact = {"k1": (14.47, 0.70), "k2": (1.5659, 0.0395), "k3": (0.29135, 0.0135)}
    return Problem(kinetics, bounds, observed, 1.48e-4, 100, exact=exact)


def lynx_hare():
    import pymc as pm

    table = np.loadtxt(DATA / "lynx_hare" / "data.csv", delimiter=",", skiprows=1)

    def log_populations(x):
        return _integrate(1, x[:4], np.log(x[4:]), table[:, 0] - 1900, 40).ravel()

    def model(op):
        rates = [
            pm.TruncatedNormal(name, mean, sd, lower=0)
            for name, mean, sd in [
                ("alpha", 1, 0.5),
                ("beta", 0.05, 0.05),
                ("gamma", 1, 0.5),
                ("delta", 0.05, 0.05),
            ]
        ]
        starts = [pm.LogNormal(name, np.log(10), 1) for name in ("u0", "v0")]
        sigma = pm.math.stack([pm.LogNormal(name, -1, 1) for name in ("sigma_hare", "sigma_lynx")])
        pm.LogNormal("pelts", op(rates + starts).reshape((-1, 2)), sigma, observed=table[:, 1:])

    rate, coupling, start = (0.05, 3, "log"), (0.002, 0.25, "log"), (0.5, 200, "log")
    bounds = {"alpha": rate, "beta": coupling, "gamma": rate, "delta": coupling, "u0": start, "v0": start}
    means = 0.54686, 0.027747, 0.8001, 0.024086, 34.035, 5.9359, 0.24806, 0.25102
    sds = 0.06305, 0.004155, 0.08937, 0.003528, 2.917, 0.5306, 0.04326, 0.04359
    exact = dict(zip([*bounds, "sigma_hare", "sigma_lynx"], zip(means, sds, strict=True), strict=True))
    return Problem(log_populations, bounds, None, None, 2000, model, exact)


def synthetic(simulator, bounds, truth, sigma, infer_sigma=False, **options):
    clean = simulator(np.array(truth, dtype=float))
    observed = clean + sigma * np.random.default_rng(7).standard_normal(len(clean))
    return Problem(simulator, bounds, observed, None if infer_sigma else sigma, 1000, **options)


T = np.linspace(0, 1, 30)


def sharp_traps():
    truth = [-20, -32, -2.6, -2.8]
    sigma = 0.05 * two_traps(np.array(truth)).max()
    return synthetic(two_traps, TDS_BOUNDS, truth, sigma, arrange=order_traps, mode=first_trap_is_deeper)


def tiny():
    """Logistic growth on a drift; the posterior fills far less than a millionth of the prior."""
    bounds = {"height": (0.1, 10, "log"), "rate": (1, 30), "middle": (0, 1), "drift": (-2, 2)}
    return synthetic(
        lambda x: x[0] / (1 + np.exp(-x[1] * (T - x[2]))) + x[3] * T, bounds, [2, 12, 0.4, 0.5], 0.005
    )


def ridge():
    """The data fix a² + b² and little else: a thin arc."""

    def simulator(x):
        return np.exp(-(x[0] ** 2 + x[1] ** 2) * T) + 0.01 * x[0] * T + x[2] * T**2

    return synthetic(simulator, {"a": (-2, 2), "b": (0, 2), "c": (-1, 1)}, [0.6, 1.0, 0.2], 0.005)


def modes():
    """Two narrow, distant modes, one about twice as wide as the other and so twice as heavy."""

    def simulator(x):
        folded = np.logaddexp(8 * x[0], -16 * x[0]) / 8
        return np.sin(folded * (1 + T)) + folded * T / 2 + x[1] * T**2 + np.exp(-x[2] * T)

    bounds = {"a": (-2, 3), "b": (-2, 2), "c": (0.5, 8)}
    return synthetic(simulator, bounds, [2.0, 0.5, 3], 0.01, mode=lambda draws: draws["a"] > 0)


def unseen():
    """A damped oscillation, with two parameters that do nothing, and σ unknown."""
    bounds = {
        "height": (0.2, 3),
        "damping": (0, 5),
        "frequency": (3, 12),
        "idle_1": (0, 1),
        "idle_2": (1, 100, "log"),
    }
    return synthetic(
        lambda x: x[0] * np.exp(-x[1] * T) * np.cos(x[2] * T), bounds, [1.5, 2, 8, 0.5, 5], 0.03, True
    )


def kink():
    """A kink along a + b + c = 1.5, which follows no axis and runs through the posterior."""

    def simulator(x):
        return x[0] * np.sin(3 * T) + np.exp(-2 * x[1] * T) + x[2] * T**2 + abs(x.sum() - 1.5) * np.cos(5 * T)

    return synthetic(simulator, dict.fromkeys("abc", (0, 1)), [0.6, 0.4, 0.5], 0.03)


def _stepped(step, level):
    def simulator(x):
        return x[0] * np.sin(3 * T) + np.exp(-2 * x[1] * T) + x[2] * T**2 + (x @ [1, 0.8, 0.6] > level) * step

    return synthetic(simulator, dict.fromkeys("abc", (0, 1)), [0.6, 0.4, 0.5], 0.03)


def jump():
    """A slanted jump of a few σ that runs through the posterior, which has mass on both sides of it."""
    return _stepped(0.03 * np.sin(3 * T) + 0.025 * np.cos(9 * T), 1.16)


def cliff():
    """A slanted jump of many σ, which cuts the posterior off."""
    return _stepped(0.5 * np.cos(5 * T), 1.22)


def failing():
    """A solver that fails in 40% of the box, up to an edge that cuts the posterior."""

    def simulator(x):
        if x[0] + 0.5 * x[1] > 3.06:
            raise ArithmeticError("the solver diverged")
        return x[0] * np.exp(-x[1] * T)

    return synthetic(simulator, {"a": (0, 4), "k": (0.1, 5)}, [2, 2], 0.05)


def eight():
    """Two peaks on a sloping baseline, with σ unknown."""
    axis = np.linspace(0, 1, 60)

    def simulator(x):
        peaks = x[0:6:3, None] * np.exp(-0.5 * ((axis - x[1:6:3, None]) / x[2:6:3, None]) ** 2)
        return peaks.sum(axis=0) + x[6] + x[7] * axis

    bounds = {
        "h1": (0.2, 3),
        "c1": (0.1, 0.5),
        "w1": (0.04, 0.2),
        "h2": (0.2, 3),
        "c2": (0.5, 0.9),
        "w2": (0.04, 0.2),
    }
    bounds |= {"base": (-1, 1), "slope": (-1, 1)}
    return synthetic(simulator, bounds, [1.5, 0.3, 0.08, 1.0, 0.65, 0.1, 0.2, -0.3], 0.04, True)


def drawdown(zones, mean=lambda first, second: 2 / (1 / first + 1 / second)):
    """Steady groundwater flow, -div(k grad h) = q, with the conductivity k given in each of 4 by 5 zones.

    Six wells are pumped in turn, and the drawdown h is read in the middle of every zone. It is zero at the rim.
    Between two cells, k is this `mean` of theirs.
    """
    rows, columns = 12, 15
    cell = np.arange(rows * columns).reshape(rows, columns)
    wells = (cell.reshape(-1, 1) == cell[[2, 2, 2, 9, 9, 9], [2, 8, 12, 3, 6, 11]]).astype(float)
    k = np.pad(np.kron(zones.reshape(4, 5), np.ones((3, 3))), 1, "edge")
    down, right = mean(k[1:, 1:-1], k[:-1, 1:-1]), mean(k[1:-1, 1:], k[1:-1, :-1])
    # The rim is half a cell away.
    down[[0, -1]] *= 2
    right[:, [0, -1]] *= 2
    bands = np.zeros((columns + 1, rows, columns))
    bands[0] = down[1:] + down[:-1] + right[:, 1:] + right[:, :-1]
    bands[1, :, :-1], bands[-1, :-1] = -right[:, 1:-1], -down[1:-1]
    return solveh_banded(bands.reshape(columns + 1, -1), wells, lower=True)[cell[1::3, 1::3]].ravel()


def aquifer():
    """The `drawdown`, with every zone's conductivity unknown."""
    bounds = {f"k{i}": (0.03, 30, "log") for i in range(1, 21)}
    return synthetic(drawdown, bounds, np.exp(np.random.default_rng(1).normal(0, 0.7, 20)), 0.002)


def decay():
    """The README's example. Its reference is a grid."""
    t = np.linspace(0, 4, 20)

    def simulator(x):
        return x[..., :1] * np.exp(-x[..., 1:] * t)

    observed = simulator(np.array([2, 0.7])) + np.random.default_rng(0).normal(0, 0.05, 20)
    grid = np.stack(np.meshgrid(np.linspace(1.8, 2.3, 200), np.geomspace(0.6, 0.87, 200)), axis=-1).reshape(
        -1, 2
    )
    weights = np.exp(-0.5 * np.sum((simulator(grid) - observed) ** 2, axis=1) / 0.05**2)
    mean = np.average(grid, 0, weights)
    exact = dict(
        zip("ak", zip(mean, np.average((grid - mean) ** 2, 0, weights) ** 0.5, strict=True), strict=True)
    )
    return Problem(simulator, {"a": (0, 5), "k": (0.01, 10, "log")}, observed, 0.05, 1000, exact=exact)


def field():
    """46 parameters, which 14 data cannot fix. It has no reference."""
    mixing = np.random.default_rng(2).normal(0, 0.4, (14, 46))
    bounds = {f"k{i}": (0.1, 10, "log") for i in range(46)}
    return synthetic(
        lambda k: np.tanh(mixing @ np.log(k)) + np.sqrt(mixing**2 @ k), bounds, np.ones(46), 0.01
    )


def fifty():
    """Fifty parameters, all of which the data fix. It has no reference."""
    matrix = np.random.default_rng(0).normal(size=(100, 50))
    return synthetic(
        lambda x: matrix @ np.sin(x), {f"x{i}": (-1, 1) for i in range(50)}, np.full(50, 0.2), 0.1
    )


def published_problem(name):
    """Its reference gives the logarithms of the parameters whose prior is uniform in those."""
    simulator, bounds, observed, sigma = (
        harder.published(name) if name in harder.DATA else published.MODELS[name]()
    )
    known = json.loads((ROOT / "benchmarks" / "published_posteriors.json").read_text())[name]

    def arrange(draws):
        draws = harder.by_rate(draws) if name == "lanczos3" else draws
        return {key: np.log10(draws[key]) if "log" in bounds[key] else draws[key] for key in bounds}

    exact = dict(zip(bounds, zip(known["mean"], known["sd"], strict=True), strict=True))
    runs = 3000 if name in ("enso", "rahman") else harder.BUDGETS.get(name, 1000)
    return Problem(simulator, bounds, observed, sigma, runs, exact=exact, arrange=arrange)


def kirby2_rounded():
    """As if a program printed its outputs to four digits."""
    whole = problem("kirby2")
    return replace(whole, simulator=lambda x: np.char.mod("%.4g", whole.simulator(x)).astype(float), runs=400)


def kirby2_no_sigma():
    """With 146 degrees of freedom, inferring σ widens the reference posterior by under 1%."""
    return replace(problem("kirby2"), sigma=None, runs=400)


def by_name(*makers):
    return {maker.__name__: maker for maker in makers}


SYNTHETIC = by_name(sharp_traps, tiny, ridge, modes, unseen, kink, jump, cliff, failing, eight, aquifer)
OTHERS = by_name(himmelblau, lynx_hare, kirby2_rounded, kirby2_no_sigma, decay, field, fifty)
# Each of the first group probes one difficulty. The second is like the models that users bring.
PROBES = [
    "EI",
    "EII",
    "EII_noisy",
    "himmelblau",
    "lynx_hare",
    *(name for name in SYNTHETIC if name != "aquifer"),
]
REALISTIC = [*published.MODELS, "kirby2_rounded", "kirby2_no_sigma", "aquifer"]


def available(names):
    """Those of the problems whose measurements are here. It says which are left out."""
    missing = {
        name: "PCK_DATA" for name in ("himmelblau", "lynx_hare", "novak_4340") if not (DATA / name).is_dir()
    }
    if not published.FOLDER.is_dir():
        missing |= dict.fromkeys(
            {*REALISTIC, *harder.DATA} - {*SYNTHETIC, "refraction", "shear"}, "PCK_PROBLEMS"
        )
    for name in filter(missing.get, names):
        print(
            f"{name} is left out: set {missing[name]} to its data, as docs/benchmarks/data.md says.",
            file=sys.stderr,
        )
    return [name for name in names if name not in missing]


@cache
def problem(name):
    """The named problem. A synthetic one's exact posterior is stored by `references.py`."""
    if name in published.MODELS or name in harder.DATA:
        return published_problem(name)
    if name in pitfalls.MAKERS:
        return Problem(runs=1000, **pitfalls.MAKERS[name]())
    if name not in SYNTHETIC:
        return OTHERS[name]() if name in OTHERS else paper_experiment(name)
    found, stored = SYNTHETIC[name](), REFERENCE / "synthetic_posteriors.json"
    if known := stored.exists() and json.loads(stored.read_text()).get(name):
        found.exact, found.log_evidence = known["posterior"], known["log_evidence"]
    return found
