"""What the benchmarks share: timing, running trials on all cores, and printing tables."""

import os
import resource
import sys
import time
import warnings

import joblib
import pandas as pd

from benchmarks.problems import ROOT

RESULTS = ROOT / "benchmarks" / "results"


def seeds(count, first=0):
    """This many seeds, unless PCK_SEEDS asks for another number."""
    return range(first, first + int(os.environ.get("PCK_SEEDS", count)))


def is_exact(mean_error, sd_error):
    """The errors are those of the worst mean, in sds, and of the worst sd, as a share. They may be columns."""
    return (mean_error < 0.2) & (sd_error < 0.15)


def is_wrong(mean_error, sd_error):
    return (mean_error > 0.5) | (sd_error > 0.4)


def timed(function, *arguments, repeats=1):
    """The function's result, and its shortest time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*arguments)
        times.append(time.perf_counter() - start)
    return result, min(times)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_turns(functions, rounds, repeats=1):
    """`timed` for a dict of rivals. They take turns, so that a busy spell of the machine hits all alike.

    A short call needs `repeats` within its turn, since the last rival's idle threads still spin at first.
    """
    best = {}
    for _ in range(rounds):
        for name, function in functions.items():
            result, seconds = timed(function, repeats=repeats)
            best[name] = result, min(seconds, best[name][1]) if name in best else seconds
    return best


def trials(function, jobs):
    """A table of ``function(*job)``, each job on one core. Set LOKY_MAX_CPU_COUNT to use fewer cores."""
    pool = joblib.Parallel(-1, batch_size=1, return_as="generator")
    rows = []
    for row in pool(joblib.delayed(_quietly)(function, job) for job in jobs):
        print(row, file=sys.stderr, flush=True)
        rows.append(row)
    return pd.DataFrame(rows)


def _quietly(function, job):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*job)


def show(title, table):
    """Print a table as Markdown."""
    table = pd.DataFrame(table)
    cells = [
        [f"{value:.3g}" if isinstance(value, float) else str(value) for value in row]
        for row in table.astype(object).values
    ]
    lines = (
        f"| {' | '.join(row)} |" for row in [list(map(str, table.columns)), ["---"] * table.shape[1], *cells]
    )
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)


def main(*parts):
    """Run the parts named on the command line, or all of them."""
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"There is no part {', '.join(unknown)}. The parts are {', '.join(known)}.")
    RESULTS.mkdir(exist_ok=True)
    for name in sys.argv[1:] or known:
        known[name]()
