"""Run: python -m benchmarks.yardstick [quick] [tuning] [set_aside] [larger_budget] [ablation] [larger_ablation]

`quick` takes about ten minutes on two cores. Tune on it and on `tuning`, and never on `set_aside`.
"""

import sys

import numpy as np
from scipy.stats import kstest

from benchmarks import published
from benchmarks.common import main, seeds, show
from benchmarks.yardstick.ablation import WITH_REFERENCE, ablate, with_all_rules
from benchmarks.yardstick.record import continued, label
from benchmarks.yardstick.trial import FIRST_SEED_ASIDE, KIND, NEED_TABLES, SET_ASIDE, run_trial, scored

BUDGET, LARGER_BUDGET = 1000, 3000
# No rule was written for the seeds that begin at these.
FIRST_SEED_TO_ABLATE, FIRST_LARGER_SEED = 100, 2300


def jobs(numbers, aside=False):
    names = [name for name in KIND if aside or name not in SET_ASIDE]
    if not published.FOLDER.is_dir():
        print(f"{', '.join(NEED_TABLES)} are left out: set PCK_PROBLEMS to their data.", file=sys.stderr)
        names = [name for name in names if name not in NEED_TABLES]
    return [(name, seed, BUDGET) for seed in numbers for name in names]


def report(title, table):
    table = scored(table)
    for by in ("model", "kind"):
        sums = {name: (name, "sum") for name in ("trusted", "exact", "wrong", "missed")}
        means = {name: (name, lambda values: round(values.mean())) for name in ("runs", "seconds")}
        show(title, table.groupby(by, sort=False).agg(trials=("seed", "size"), **sums, **means).reset_index())
    if len(ranks := table["ranks"].dropna()) > 1:
        # The ranks within a trial are not independent, so each trial gives one parameter's.
        rng = np.random.default_rng(0)
        samples = {
            "a parameter": [rng.choice(row[:-1]) for row in ranks],
            "likelihood": [r[-1] for r in ranks],
        }
        chances = {name: kstest(values, "uniform").pvalue for name, values in samples.items()}
        show("The p-value of uniform ranks, among the trusted trials", [chances])


def quick_jobs(numbers, aside=False, budget=BUDGET):
    """A trial of theoph takes as long as ten others."""
    return [(name, seed, budget) for name, seed, _ in jobs(numbers, aside) if name != "theoph"]


def quick():
    report("Four seeds of the quick tuning models", continued(label(), run_trial, quick_jobs(range(4))))


def tuning():
    report("Eight seeds of the tuning models", continued(label(), run_trial, jobs(range(8))))


def set_aside():
    every = jobs(seeds(12, FIRST_SEED_ASIDE), aside=True)
    table = continued(label(), run_trial, [job for job in every if job[0] != "theoph" or job[1] % 3 == 0])
    report("The seeds and models that are set aside", table)


def larger_jobs():
    return quick_jobs(seeds(12, FIRST_LARGER_SEED), aside=True, budget=LARGER_BUDGET)


def larger_budget():
    report("Further seeds, with a larger budget", with_all_rules(larger_jobs()))


def ablation():
    show("Each rule switched off", ablate(quick_jobs(seeds(4, FIRST_SEED_TO_ABLATE)), WITH_REFERENCE))


def larger_ablation():
    show("Each rule switched off, with the larger budget", ablate(larger_jobs(), {}))


if __name__ == "__main__":
    main(quick, tuning, set_aside, larger_budget, ablation, larger_ablation)
