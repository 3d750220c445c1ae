"""`calibrate` against exact posteriors: accuracy, the verdict's honesty, coverage and cost.

Run: python -m benchmarks.calibration [exact] [starved] [coverage] [against_runs] [workers]
"""

import resource
import time
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import pcksurrogate as pck
import pymc_ext as px
from benchmarks import direct
from benchmarks.common import RESULTS, main, show, timed, trials
from benchmarks.problems import DATA, PROBES, T, problem
from pymc_ext.diagnostics.regions import scalar_draws

AVAILABLE = [name for name in PROBES if name not in ("himmelblau", "lynx_hare") or (DATA / name).is_dir()]
# Budgets around those at which each problem starts to be solved, where the verdict is hardest.
STARVED = {
    "EI": (60, 350),
    "EII": (50, 300),
    "EII_noisy": (50, 300),
    "himmelblau": (20, 70),
    "lynx_hare": (100, 600),
    "sharp_traps": (80, 450),
    "tiny": (45, 200),
    "ridge": (40, 150),
    "modes": (40, 200),
    "unseen": (45, 200),
    "kink": (40, 150),
    "failing": (30, 120),
    "eight": (60, 400),
}


def attempt(name, seed, runs=None):
    known = problem(name)
    result, seconds = timed(known.calibrate, seed, runs)
    draws = scalar_draws(result.idata)
    mean_error, sd_error = known.errors(draws)
    return {
        "problem": name,
        "seed": seed,
        "budget": runs or known.runs,
        "runs": result.runs.sizes["run"],
        "trusted": result.check.trusted,
        "mean_error": float(mean_error),
        "sd_error": float(sd_error),
        "evidence_error": abs(result.log_evidence - (known.log_evidence or np.nan)),
        "mode": float(known.mode(draws).mean()) if known.mode else np.nan,
        "seconds": seconds,
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def exact():
    table = trials(attempt, [(name, seed) for seed in range(10) for name in AVAILABLE])
    table["good"] = table["trusted"] & (table["mean_error"] < 0.15) & (table["sd_error"] < 0.15)
    summary = table.groupby("problem", sort=False).agg(
        budget=("budget", "max"),
        exact_and_trusted=("good", "sum"),
        median_runs=("runs", lambda runs: round(runs.median())),
        **{f"worst_{name}": (name, "max") for name in ("mean_error", "sd_error", "evidence_error")},
        least_mode=("mode", "min"),
        most_mode=("mode", "max"),
        median_seconds=("seconds", "median"),
        most_seconds=("seconds", "max"),
        GB=("GB", "max"),
    )
    show("Ten seeds of each problem", summary.reset_index())


def starved():
    budgets = {name: np.geomspace(*STARVED[name], 16).astype(int).tolist() for name in AVAILABLE}
    table = trials(attempt, [(name, 100 + i, budgets[name][i]) for i in range(16) for name in AVAILABLE])
    table["wrong"] = (table["mean_error"] > 0.5) | (table["sd_error"] > 0.4)
    worst = {f"worst_{name}": (name, "max") for name in ("mean_error", "sd_error")}
    summary = table.groupby("trusted").agg(trials=("wrong", "size"), wrong=("wrong", "sum"), **worst)
    show("Starved of runs", summary.reset_index())


def covers(seed):
    def simulator(x):
        return x[0] * np.exp(-x[1] * T) * np.cos(x[2] * T)

    rng, bounds = np.random.default_rng(seed), {"height": (0.5, 3), "damping": (0, 4), "frequency": (2, 8)}
    truth = rng.uniform(*np.transpose(list(bounds.values())))
    result = px.calibrate(
        simulator, bounds, simulator(truth) + rng.normal(0, 0.1, len(T)), 0.1, random_seed=seed
    )
    ranks = [
        np.mean(draws < value)
        for draws, value in zip(scalar_draws(result.idata).values(), truth, strict=True)
    ]
    inside = {name: bool(0.05 < rank < 0.95) for name, rank in zip(bounds, ranks, strict=True)}
    return inside | {"trusted": result.check.trusted, "runs": result.runs.sizes["run"]}


def coverage():
    show(
        "Share of 100 data sets whose 90% interval holds the truth",
        [trials(covers, [(i,) for i in range(100)]).mean()],
    )


def error_after(method, runs, seed):
    known = problem("EI")
    if method == "calibrate":
        result = known.calibrate(seed, runs)
        draws, used = scalar_draws(result.idata), result.runs.sizes["run"]
    elif method == "space-filling design":
        options = {"adaptive": False, "kernel": "matern52", "element_size": 160}  # The best for these curves.
        surrogate = pck.train(known.simulator, known.bounds, runs, random_state=seed, **options)
        model = px.calibration_model(surrogate, known.observed, known.sigma)
        table = px.compare_samplers(model, ["smc"], draws=1000, chains=1, random_seed=seed)
        draws, used = scalar_draws(table.attrs["idata"]["smc"]), runs
    else:
        draws, used = direct.sample(known, method, runs, seed)
    return {"method": method, "budget": runs, "runs": used, "error": float(max(known.errors(draws)))}


def against_runs():
    budgets = {
        "calibrate": (125, 250, 500),
        "space-filling design": (250, 1000, 3000),
        "DEMetropolisZ": (500, 2000, 8000),
        "SMC": (500, 2000, 8000),
    }
    table = trials(
        error_after,
        [(method, runs, seed) for method in budgets for runs in budgets[method] for seed in range(3)],
    )
    medians = table.groupby(["method", "budget"], sort=False).median().reset_index()
    show("EI: the worst error of a mean (in sds) or of an sd (relative); median of 3 seeds", medians)
    figure = Figure((6.5, 4), layout="constrained")
    ax = figure.subplots()
    for method, rows in medians.groupby("method", sort=False):
        (line,) = ax.loglog(rows["runs"], rows["error"], "o-", label=method)
        ax.plot(
            *table.loc[table["method"] == method, ["runs", "error"]].T.values,
            ".",
            color=line.get_color(),
            alpha=0.4,
        )
    ax.axhline(0.15, color="0.4", linestyle="--", linewidth=0.8, label="exact, within 0.15")
    ax.set(xlabel="simulator runs", ylabel="worst error of a mean or sd, in sds", title="Experiment EI")
    ax.set_xticks([125, 250, 500, 1000, 2000, 4000, 8000])
    ax.set_yticks([0.1, 0.3, 1, 3])
    ax.minorticks_off()
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:,g}")
    ax.legend(frameon=False, fontsize="small")
    figure.savefig(RESULTS / "error_against_runs.png", dpi=110)


def workers():
    known, rows = problem("kink"), []

    def slow(x):
        time.sleep(1)
        return simulator(x)

    simulator, arguments = known.simulator, (known.bounds, known.observed, known.sigma, 320)
    px.calibrate(simulator, *arguments, random_seed=0)  # Loads the compiled code.
    for count in (16, 1):
        result, seconds = timed(partial(px.calibrate, slow, *arguments, random_seed=0, workers=count))
        rows.append({"workers": count, "runs": result.runs.sizes["run"], "seconds": seconds})
    show("A simulator that sleeps for a second", rows)


if __name__ == "__main__":
    main(exact, starved, coverage, against_runs, workers)
