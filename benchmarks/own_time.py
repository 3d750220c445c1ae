"""Single timings for `cost`. They also run on the earlier release, so they use only public names."""

import json
import sys

import numpy as np

import pcksurrogate as pck
from benchmarks.common import peak_gigabytes, timed
from benchmarks.functions import FUNCTIONS, kink
from benchmarks.problems import TDS_BOUNDS, problem, two_traps
from pcksurrogate.models.analytic import dropwave

# What is fitted: each function of many points, with its bounds and its number of runs.
FITTED = {name: (function, [(0, 1)] * size, 600) for name, (function, size) in FUNCTIONS.items()} | {
    "Drop-Wave": (dropwave, [(-10, 10)] * 2, 2880),
    "desorption": (lambda X: np.array(list(map(two_traps, X))), list(TDS_BOUNDS.values()), 600),
}
del FITTED["oblique jump"]


def calibration(name):
    """The time that is not the simulator's. A first, short call fills the caches of compiled code."""
    known = problem(name)
    known.calibrate(0, 60)
    result, seconds = timed(known.calibrate, 0, 1000)
    row = {"seconds": seconds - float(result.runs["seconds"].sum()), "GB": peak_gigabytes()}
    return row | {"runs": result.runs.sizes["run"], "trusted": result.check.trusted}


def fit(name):
    """The mean time of an automatic fit to three designs, and its median error."""
    function, bounds, runs = FITTED[name]
    X = pck.mipt([(0, 1)] * 3, 200, random_state=0)
    pck.MultiElementPCK([(0, 1)] * 3, n_jobs=1).fit(X, kink(X))
    at, rows = np.random.default_rng(0).uniform(*np.transpose(bounds), (2000, len(bounds))), []
    true = function(at)
    for seed in range(3):
        X = pck.mipt(bounds, runs, random_state=seed)
        fitted, seconds = timed(pck.MultiElementPCK(bounds, n_jobs=1).fit, X, function(X))
        rows.append((seconds, pck.metrics.relative_mse(true, fitted.predict(at))))
    seconds, errors = np.transpose(rows)
    return {"seconds": seconds.mean(), "error": np.median(errors)}


if __name__ == "__main__":
    print(json.dumps({"calibration": calibration, "fit": fit}[sys.argv[1]](sys.argv[2])))
