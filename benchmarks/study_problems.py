"""Study files with known posteriors, shared by the benchmarks and the tests.

The references use NumPy and SciPy on the simulator itself, and none of the package's likelihood.
"""

import json
import textwrap
from functools import cache

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from benchmarks.problems import DATA

# A turns into B, which decays. B is measured in units a million times smaller. The steps adapt to the rates.
REACTOR = """
import math

def simulate(x):
    rate, energy, order, temperature = x
    k = rate * math.exp(energy / 8.314e-3 * (1 / 300 - 1 / temperature) / 8)
    def slope(a, b):
        made = k * max(a, 0) ** order
        return -made, made - 0.004 * b
    t, a, b, step, table = 0.0, 1.0, 0.0, 0.01, {"time": [0.0], "A": [1.0], "B": [0.0]}
    while t < 400:
        step = min(step, 400 - t)
        da, db = slope(a, b)
        ea, eb = slope(a + step * da, b + step * db)
        error = step * max(abs(ea - da), abs(eb - db)) / 2e-4 + 1e-9
        if error < 1:
            t, a, b = t + step, a + step * (da + ea) / 2, b + step * (db + eb) / 2
            for name, value in (("time", t), ("A", a), ("B", 1e6 * b)):
                table[name].append(value)
        step *= min(2, 0.8 / math.sqrt(error))
    return table
"""
REACTOR_STUDY = """
[simulator]
python = "model.py:simulate"

[parameters]
rate = { bounds = [1e-3, 10, "log"], lognormal = [0.1, 3], unit = "1/s" }
energy = { bounds = [20, 90], normal = [55, 8], unit = "kJ/mol" }
order = [0.5, 2]
temperature = 300

[[data]]
name = "cold"
file = "cold.csv"
x = "time"
column = "A"
output = "A"

[[data]]
name = "hot"
file = "hot.csv"
set = { temperature = 350 }
x = "time"
column = "B"
output = "B"
transform = "log"
correlated = true

[[forecast]]
name = "plant"
set = { temperature = 450 }
x = "time"
at = [0.5, 100, 400]
output = "A"

[run]
runs = 300
"""
COLD_TIMES, HOT_TIMES = np.tile(np.linspace(40, 2, 10), 2), np.linspace(1, 60, 30)

HYMOD = """
import csv

with open("data.csv") as file:
    DAYS = [(row["date"], float(row["rain_mm"]), float(row["pet_mm"])) for row in csv.DictReader(file)]

def simulate(x):
    cmax, bexp, alpha, slow_rate, quick_rate = map(float, x)
    most, soil, slow, quick, flows = cmax / (1 + bexp), 0.0, 0.0, [0.0] * 3, []
    for _, rain, evaporation in DAYS:
        depth = cmax * (1 - abs(1 - soil / most) ** (1 / (1 + bexp)))
        wet = most * (1 - (1 - min(1, (depth + rain) / cmax)) ** (1 + bexp))
        runoff, soil = max(0, rain - (wet - soil)), max(0, wet * (1 - evaporation / most))
        slow += (1 - alpha) * runoff
        released, slow, passed = slow_rate * slow, (1 - slow_rate) * slow, alpha * runoff
        for i in range(3):
            passed, quick[i] = quick_rate * (quick[i] + passed), (1 - quick_rate) * (quick[i] + passed)
        flows.append((released + passed) * 1.783e6 / 86400)
    return {"date": [day[0] for day in DAYS], "discharge": flows}
"""
HYMOD_STUDY = """
[simulator]
python = "model.py:simulate"

[parameters]
cmax = { bounds = [1, 500], unit = "mm" }
bexp = [0.1, 2]
alpha = [0.1, 0.99]
Ks = { bounds = [0.001, 0.1], unit = "1/day" }
Kq = { bounds = [0.1, 0.99], unit = "1/day" }

[data]
file = "data.csv"
x = "date"
column = "discharge_l_per_s"
output = "discharge"
"""
# Means and sds from long Metropolis chains on the model itself.
HYMOD_CASES = {
    "A": (
        "",
        {
            "cmax": (194.81, 2.97),
            "bexp": (0.10248, 0.00234),
            "alpha": (0.4385, 0.0305),
            "Ks": (0.04592, 0.0057),
        }
        | {"Kq": (0.5268, 0.0138), "sigma": (7.525, 0.141)},
    ),
    "B": (
        'transform = "sqrt"\ncorrelated = true\n',
        {"cmax": (122.37, 5.33), "bexp": (0.1264, 0.0164), "alpha": (0.2778, 0.035), "Ks": (0.04099, 0.00538)}
        | {"Kq": (0.5636, 0.0188), "sigma": (0.4602, 0.0086), "rho": (0.8859, 0.0135)},
    ),
}

TIMES = np.linspace(0, 3, 24)
DECAY = f"import numpy as np\n\ndef simulate(x):\n    return x[0] * np.exp(-x[1] * np.linspace(0, 3, {len(TIMES)}))\n"
ERROR_MODELS = {
    "plain": {},
    "log": {"transform": "log"},
    "sqrt": {"transform": "sqrt"},
    "correlated": {"correlated": True},
    "robust": {"robust": True},
    "log, given sigma": {"transform": "log", "sigma": 0.08},
    "correlated, given sigma": {"correlated": True, "sigma": 0.05},
    "sqrt, correlated and robust": {"transform": "sqrt", "correlated": True, "robust": True},
}


def write(folder, **files):
    """Write files, whose names have _ for their dot, and return the study's path."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / ".".join(name.rsplit("_", 1))).write_text(textwrap.dedent(text), encoding="utf-8")
    return folder / "study.toml"


def as_table(header, *columns):
    rows = (
        ",".join("" if np.isnan(v) else repr(float(v)) for v in row) for row in zip(*columns, strict=True)
    )
    return "\n".join([header, *rows, ""])


def errors(summary, exact):
    """The worst error of a mean, in sds, and the worst relative error of an sd."""
    means = [abs(summary[name]["mean"] - mean) / sd for name, (mean, sd) in exact.items()]
    return max(means), max(abs(summary[name]["sd"] / sd - 1) for name, (_, sd) in exact.items())


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text())


def hymod(folder, case):
    data = (DATA / "hymod" / "data.csv").read_text()
    return write(
        folder, model_py=HYMOD, data_csv=data, study_toml=HYMOD_STUDY + HYMOD_CASES[case][0] + "[run]\n"
    )


def _autoregression(count, rho, rng):
    noise = rng.standard_normal(count)
    noise[0] /= np.sqrt(1 - rho**2)
    for i in range(1, count):
        noise[i] += rho * noise[i - 1]
    return noise


def _sigma_range(values):
    return np.log([1e-6 * np.ptp(values), 10 * np.abs(values).max()])


def reactor_curve(x, temperature, output, times):
    names = {}
    exec(_compiled(REACTOR), names)
    table = names["simulate"]([*x, temperature])
    return np.interp(times, table["time"], table[output])


@cache
def _compiled(source):
    return compile(source, "model.py", "exec")


@cache
def _reactor_data():
    rng, truth = np.random.default_rng(3), (0.06, 62, 1.3)
    cold = reactor_curve(truth, 300, "A", COLD_TIMES) + 0.015 * rng.standard_normal(len(COLD_TIMES))
    noise = 0.03 * _autoregression(len(HOT_TIMES), 0.6, rng)
    return cold, reactor_curve(truth, 350, "B", HOT_TIMES) * np.exp(noise)


def reactor(folder):
    cold, hot = _reactor_data()
    tables = {
        "cold_csv": as_table("time (s),A", COLD_TIMES, cold),
        "hot_csv": as_table("time (s),B", HOT_TIMES, hot),
    }
    return write(folder, model_py=REACTOR, study_toml=REACTOR_STUDY, **tables)


def reactor_reference(draws=8000):
    """The means and sds of the variables and of the forecast, by adaptive importance sampling."""
    cold, hot = _reactor_data()
    lags = np.abs(np.subtract.outer(*[np.arange(len(hot))] * 2))

    def log_density(point):
        log_rate, energy, order, log_cold, log_hot, rho = point
        if not (20 < energy < 90 and 0.5 < order < 2 and 0 < rho < 0.999):
            return -np.inf
        x = np.exp(log_rate), energy, order
        first = (cold - reactor_curve(x, 300, "A", COLD_TIMES)) / np.exp(log_cold)
        root = np.linalg.cholesky(np.exp(2 * log_hot) * rho**lags / (1 - rho**2))
        second = np.linalg.solve(root, np.log(hot / reactor_curve(x, 350, "B", HOT_TIMES)))
        priors = np.array([(log_rate - np.log(0.1)) / np.log(3), (energy - 55) / 8])
        squares = first @ first + second @ second + priors @ priors
        return -squares / 2 - len(cold) * log_cold - np.log(np.diag(root)).sum()

    centre, shape = np.array([-2.8, 60, 1.3, -4.2, -3.5, 0.6]), np.diag([0.05, 5, 0.1, 0.2, 0.2, 0.2]) ** 2
    points, weights = importance_sample(log_density, centre, shape, draws)
    points[:, [0, 3, 4]] = np.exp(points[:, [0, 3, 4]])
    forecast = np.array([reactor_curve(point[:3], 450, "A", [0.5, 100, 400]) for point in points])
    names = ["rate", "energy", "order", "sigma_cold", "sigma_hot", "rho_hot"]
    return dict(zip(names, moments(points, weights), strict=True)), moments(forecast, weights)


def importance_sample(log_density, centre, shape, draws):
    """Points and their weights, from a Student's t distribution that is fitted to the density in three rounds."""
    rng = np.random.default_rng(0)
    for count in (draws // 8, draws // 8, draws // 4, draws):
        proposal = stats.multivariate_t(centre, 1.2 * shape, df=5, seed=rng)
        points = proposal.rvs(count)
        logs = np.array(list(map(log_density, points))) - proposal.logpdf(points)
        points, weights = points[logs > -np.inf], np.exp(logs - logsumexp(logs))[logs > -np.inf]
        centre, shape = weights @ points, np.cov(points.T, aweights=weights)
    return points, weights


def moments(values, weights):
    mean = weights @ values
    return list(zip(mean, np.sqrt(weights @ (values - mean) ** 2), strict=True))


def _decay_data(settings):
    rng, clean = np.random.default_rng(5), 2 * np.exp(-0.7 * TIMES)
    noise = _autoregression(len(TIMES), 0.6 * settings.get("correlated", 0), rng)
    noise[[4, 15]] += 6 * settings.get("robust", 0)
    by_scale = {
        None: clean + 0.05 * noise,
        "log": clean * np.exp(0.08 * noise),
        "sqrt": (clean**0.5 + 0.03 * noise) ** 2,
    }
    return np.where(np.isin(np.arange(len(TIMES)), [7, 8, 20]), np.nan, by_scale[settings.get("transform")])


def decay(folder, settings):
    """A decay with gaps, with a log-normal prior on its height and a normal one on its rate that a bound cuts."""
    study = f"""
        simulator.python = "model.py:simulate"
        parameters.a = {{ bounds = [0, 5], lognormal = [1.5, 1.6] }}
        parameters.k = {{ bounds = [0.4, 4, "log"], normal = [0.5, 0.3] }}
        data = {{ file = "data.csv", column = "y"{"".join(f", {k} = {json.dumps(v)}" for k, v in settings.items())} }}
        [run]
    """
    return write(
        folder, model_py=DECAY, data_csv=as_table("t,y", TIMES, _decay_data(settings)), study_toml=study
    )


def decay_reference(settings, size=70):
    """The means and sds, and the log evidence, on a grid."""
    y = _decay_data(settings)
    rows = np.flatnonzero(~np.isnan(y))
    scale, slope = {
        None: (lambda v: v, np.ones_like),
        "log": (np.log, np.reciprocal),
        "sqrt": (np.sqrt, lambda v: 0.5 / v**0.5),
    }[settings.get("transform")]
    middles = (np.arange(size) + 0.5) / size
    a, k = (axis.ravel() for axis in np.meshgrid(0.9 + 2.2 * middles, 0.4 + 0.75 * middles))
    height, rate = stats.lognorm(np.log(1.6), scale=1.5), stats.truncnorm(-1 / 3, 3.5 / 0.3, 0.5, 0.3)
    prior = height.logpdf(a) - height.logcdf(5) + rate.logpdf(k) + np.log(2.2 * 0.75 / size**2)
    residuals = scale(y[rows]) - scale(a[:, None] * np.exp(-k[:, None] * TIMES[rows]))
    sigmas = np.array([settings["sigma"]]) if "sigma" in settings else np.geomspace(0.008, 0.4, 40)
    prior += (
        0
        if "sigma" in settings
        else np.log(np.log(sigmas[1] / sigmas[0]) / np.ptp(_sigma_range(scale(y[rows]))))
    )
    rhos = 0.999 * (np.arange(60) + 0.5) / 60 if settings.get("correlated") else np.zeros(1)
    logs = np.empty((len(rhos), len(sigmas), len(a)))
    for i, rho in enumerate(rhos):
        # The covariance of the whole autoregression, with the gaps' rows and columns struck out.
        root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(rows, rows)) / (1 - rho**2))
        white = np.linalg.solve(root, residuals.T) ** 2
        for j, sigma in enumerate(sigmas):
            if settings.get("robust"):
                densities = len(rows) * np.log(3 / 8) - 2.5 * np.log1p(white / sigma**2 / 4).sum(axis=0)
            else:
                densities = -len(rows) * np.log(2 * np.pi) / 2 - white.sum(axis=0) / sigma**2 / 2
            logs[i, j] = densities - np.log(sigma * np.diag(root)).sum() + prior - np.log(len(rhos))
    weights = np.exp(logs - logsumexp(logs))
    axes = {"a": (a, (0, 1)), "k": (k, (0, 1)), "sigma": (sigmas, (0, 2)), "rho": (rhos, (1, 2))}
    exact = {
        name: moments(v[:, None], weights.sum(axis=others))[0]
        for name, (v, others) in axes.items()
        if len(v) > 1
    }
    return exact, logsumexp(logs) + np.log(slope(y[rows])).sum()
