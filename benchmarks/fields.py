"""Fields of 45, 100 and 200 parameters with a spatial prior, beside an ensemble smoother with as many runs.

Each seed draws another true field, other wells and other errors.

Run: python -m benchmarks.fields [PARAMETERS...]
"""

import sys

import numpy as np

from benchmarks.common import is_exact, is_wrong, peak_gigabytes, seeds, show, timed, trials
from benchmarks.field_problems import Aquifer

# The zones along each side, and the budget.
SIZES = {45: ((5, 9), 1500), 100: ((10, 10), 3000), 200: ((10, 20), 5000)}


def trial(size, seed):
    import pymc_ext as px

    shape, budget = SIZES[size]
    own = Aquifer(shape, seed=seed)
    arguments = own, own.bounds, own.observed, own.sigma, budget
    result, seconds = timed(lambda: px.calibrate(*arguments, random_seed=seed, progress=False))
    errors = own.errors(np.log(result.idata.posterior["k"].to_numpy().reshape(-1, size)))
    runs, trusted = result.runs.sizes["run"], result.check.trusted
    peer = own.errors(own.ensemble_smoother(runs, np.random.default_rng(seed)))
    return {
        "Parameters": size,
        "Trials": 1,
        "Exact and trusted": trusted and is_exact(*errors),
        "Wrong and trusted": trusted and is_wrong(*errors),
        "Runs": runs,
        "Seconds": seconds - float(result.runs["seconds"].sum()),
        "GB": peak_gigabytes(),
        **dict(
            zip(
                ["Mean's error", "Sd's error", "Smoother's mean", "Smoother's sd"],
                [*errors, *peer],
                strict=True,
            )
        ),
    }


def main(sizes):
    table = trials(trial, [(size, seed) for seed in seeds(10) for size in sizes])
    figures = {
        name: "sum" if "rusted" in name or name == "Trials" else "median" for name in table.columns[1:]
    }
    show("Fields", table.groupby("Parameters").agg(figures | {"GB": "max"}).reset_index())


if __name__ == "__main__":
    main(list(map(int, sys.argv[1:])) or list(SIZES))
