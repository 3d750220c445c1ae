"""How long a job takes with many workers, on a simulated clock that counts in mean run lengths.

Run: python -m benchmarks.workers [asynchronous] [batches] [lockstep] [resume]
"""

import heapq
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import pymc_ext as px
from benchmarks.common import main, seeds, show, trials
from benchmarks.problems import ROOT, available, problem
from pymc_ext.diagnostics.regions import scalar_draws

SEEDS = seeds(10, 100)


def on_simulated_clock(job, simulator, workers, duration):
    """Drive the job, and return the time at which it is done. Its own time counts as nothing."""
    now, running = 0.0, []
    while not job.done:
        for call in job.ask(workers - len(running)):
            heapq.heappush(running, (now + duration(call), call.id, call))
        if running:
            now = running[0][0]
        while running and running[0][0] == now:
            call = heapq.heappop(running)[2]
            job.tell(call.id, simulator(call.x))
    return now


def attempt(name, workers, seed, log_sd, asynchronous):
    """Run times are lognormal, with a mean of 1."""
    known, rng = problem(name), np.random.default_rng(seed)
    job = known.job(seed, workers=workers, asynchronous=asynchronous)
    clock = on_simulated_clock(
        job, known.simulator, workers, lambda _: rng.lognormal(-(log_sd**2) / 2, log_sd)
    )
    result = job.result()
    mean_error, sd_error = known.errors(scalar_draws(result.idata))
    return {
        "problem": name,
        "workers": workers,
        "time": clock,
        "runs": result.runs.sizes["run"],
        "exact and trusted": bool(result.check.trusted and mean_error < 0.2 and sd_error < 0.15),
    }


def compare(title, cases, log_sd, asynchronous):
    names = available(list(cases))
    jobs = [
        (name, count, seed, log_sd, asynchronous) for name in names for count in cases[name] for seed in SEEDS
    ]
    summary = (
        trials(attempt, jobs)
        .groupby(["problem", "workers"], sort=False)
        .agg(
            exact_and_trusted=("exact and trusted", "sum"),
            median_time=("time", "median"),
            least=("time", "min"),
            most=("time", "max"),
            median_runs=("runs", lambda runs: round(runs.median())),
        )
    )
    show(title, summary.reset_index())


def asynchronous():
    compare(
        "Asynchronous, with a log-sd of 1", {"decay": (1, 8, 64, 500), "bruno": (1, 8, 32, 128)}, 1.0, True
    )


def batches():
    compare("Batches by hand: the time is their number", {"decay": (50, 500), "bruno": (100,)}, 0.0, False)


def lockstep():
    compare("The default, with a log-sd of 1", {"decay": (8, 64, 500)}, 1.0, False)


def until_a_new_run(name, store):
    """In a process of its own: resume, and leave at the first call after the one that tests the store."""
    known, calls = problem(name), []

    def simulator(x):
        if calls:
            os._exit(0)
        calls.append(x)
        return known.simulator(x)

    px.calibrate(simulator, known.bounds, known.observed, known.sigma, 3000, store=store, progress=False)


def seconds_to_resume(name):
    known = problem(name)
    with tempfile.TemporaryDirectory() as folder:
        job, made = known.job(0, 3000, store=(store := Path(folder) / "runs.sqlite")), 0
        while made < 1000:
            for call in job.ask(1000 - made):
                job.tell(call.id, known.simulator(call.x))
                made += 1
        code, start = (
            f"from benchmarks.workers import *; until_a_new_run({name!r}, {str(store)!r})",
            time.time(),
        )
        subprocess.run([sys.executable, "-W", "ignore", "-c", code], cwd=ROOT, check=True)
        return {"problem": name, "seconds": time.time() - start, "store (MB)": store.stat().st_size / 1e6}


def resume():
    rows = [seconds_to_resume(name) for name in available(["rahman", "field"])]
    show("From the start of Python to the first new run, with 1,000 stored runs", rows)


if __name__ == "__main__":
    main(asynchronous, batches, lockstep, resume)
