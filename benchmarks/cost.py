"""What `calibrate` and `fit` cost in runs and in time, beside other methods and an earlier release.

Run: python -m benchmarks.cost [least_squares] [vbmc] [against_runs] [own_time] [fit_time]
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np
from matplotlib.figure import Figure

import pcksurrogate as pck
import pymc_ext as px
from benchmarks import direct, published
from benchmarks.common import RESULTS, main, show, trials
from benchmarks.own_time import FITTED
from benchmarks.problems import REALISTIC, ROOT, available, problem
from pymc_ext.diagnostics.regions import scalar_draws

RELEASED = "6a0e21c"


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


def time_in(folder, release, task, name):
    data = {"PCK_PROBLEMS": str(published.FOLDER.resolve()), "PYTHONPATH": str(folder)}
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.own_time", task, name]
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | data)
    return {"problem": name, "release": release} | json.loads(printed)


def in_both_releases(task, names):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASED], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        shutil.copytree(ROOT / "benchmarks", f"{folder}/benchmarks", dirs_exist_ok=True)
        releases = [(folder, RELEASED), (ROOT, "this")]
        return trials(time_in, [(*release, task, name) for name in names for release in releases])


def own_time():
    table = in_both_releases("calibration", available(published.MODELS))
    show("Time apart from the simulator's, with a budget of 1,000", table)
    show("In all", table.groupby("release").agg({"seconds": "sum", "GB": "max"}).reset_index())


def fit_time():
    show("An automatic fit where no break is slanted", in_both_releases("fit", FITTED))


if __name__ == "__main__":
    main(least_squares, vbmc, against_runs, own_time, fit_time)
