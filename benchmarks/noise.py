"""Calibrate simulators whose outputs carry noise of their own, and compare with the posterior of their mean outputs.

Run: python -m benchmarks.noise [PROBLEM...]
"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.common import is_exact, is_wrong, seeds, show, timed, trials
from benchmarks.problems import available, problem

OTHERS = "tiny kink jump cliff failing ridge modes unseen eight sharp_traps himmelblau kirby2 thurber boehm"
# The noise's sd as a share of sigma, its kind, and the budget.
CASES = {
    "decay": [
        (0.1, "normal", 300),
        (0.3, "normal", 3000),
        (1.0, "normal", 3000),
        (1.0, "skewed", 3000),
        (1.0, "correlated", 3000),
        (3.0, "normal", 3000),
    ]
} | {name: [(0.5, "normal", 3000)] for name in OTHERS.split()}
KINDS = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "skewed": lambda rng, size: rng.exponential(size=size) - 1,
    "correlated": lambda rng, size: (rng.standard_normal(size) + rng.standard_normal()) / np.sqrt(2),
}


def trial(name, share, kind, runs, seed):
    own, rng = problem(name), np.random.default_rng([seed, 1])
    sigma = own.exact["sigma"][0] if own.sigma is None else np.asarray(own.sigma)

    def simulator(x):
        mean = own.simulator(x)
        return None if mean is None else mean + share * sigma * KINDS[kind](rng, np.shape(mean))

    result, seconds = timed(lambda: replace(own, simulator=simulator).calibrate(seed, runs, progress=False))
    errors, trusted = own.errors(result.idata.posterior), result.check.trusted
    return {
        "Problem": name,
        "Noise": f"{share:g} sigma, {kind}",
        "Trials": 1,
        "Exact": is_exact(*errors),
        "Trusted": trusted,
        "Exact and trusted": trusted and is_exact(*errors),
        "Wrong and trusted": trusted and is_wrong(*errors),
        "Worst trusted mean": errors[0] if trusted else np.nan,
        "Runs": result.runs.sizes["run"],
        "Seconds": seconds,
    }


def main(names):
    jobs = [(name, *case, seed) for seed in seeds(10) for name in available(names) for case in CASES[name]]
    figures = dict.fromkeys(["Trials", "Exact", "Trusted", "Exact and trusted", "Wrong and trusted"], "sum")
    figures |= {"Worst trusted mean": "max", "Runs": "median", "Seconds": "median"}
    show(
        "Noisy simulators",
        trials(trial, jobs).groupby(["Problem", "Noise"], sort=False).agg(figures).reset_index(),
    )


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
