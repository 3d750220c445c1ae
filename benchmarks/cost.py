"""What `calibrate` costs in runs and in time, beside other methods.

Run: python -m benchmarks.cost [least_squares] [vbmc] [against_runs] [own_time]
"""

import time

import numpy as np
from matplotlib.figure import Figure

import pcksurrogate as pck
import pymc_ext as px
from benchmarks import direct
from benchmarks.common import RESULTS, main, peak_gigabytes, show, timed, trials
from benchmarks.problems import REALISTIC, available, problem
from pymc_ext.diagnostics.regions import scalar_draws


def peer_attempt(method, name, seed):
    known = problem(name)
    start = time.process_time()
    draws, runs, converged = method(known, seed)
    seconds = time.process_time() - start
    mean_error, sd_error = map(float, known.errors(draws)) if draws else (np.nan, np.nan)
    row = {"problem": name, "runs": runs, "mean_error": mean_error, "sd_error": sd_error, "seconds": seconds}
    return row | ({} if converged is None else {"converged": converged})


def least_squares():
    jobs = [(direct.laplace_draws, name, 0) for name in available(REALISTIC)]
    show("Least squares from the centre, with Laplace's approximation", trials(peer_attempt, jobs))


def vbmc():
    # The smallest problems, since its own time grows quickly with the runs that larger ones need.
    jobs = [(direct.vbmc_draws, name, 0) for name in available(["kirby2", "boehm"])]
    show("PyVBMC, one seed", trials(peer_attempt, jobs))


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


def own_seconds(name):
    """The time that is not the simulator's. A first, short call fills the caches of compiled code."""
    known = problem(name)
    known.calibrate(0, 4 * len(known.bounds) + 40, progress=False)
    result, seconds = timed(lambda: known.calibrate(0, 1000, progress=False))
    row = {"problem": name, "parameters": len(known.bounds), "runs": result.runs.sizes["run"]}
    return row | {"seconds": seconds - float(result.runs["seconds"].sum()), "GB": peak_gigabytes()}


def own_time():
    names = available(["kirby2", "boehm", "refraction", "rahman", "hbv", "bruno", "theoph", "fifty"])
    show(
        "Time apart from the simulator's, with a budget of 1,000",
        trials(own_seconds, [(name,) for name in names]),
    )


if __name__ == "__main__":
    main(least_squares, vbmc, against_runs, own_time)
