"""`calibrate` against exact posteriors: accuracy, the verdict's honesty, coverage and cost.

Run: python -m benchmarks.calibration [exact] [realistic] [harder] [pitfalls] [starved] [starved_realistic] [coverage]
"""

import numpy as np

import pymc_ext as px
from benchmarks.common import is_wrong, main, peak_gigabytes, seeds, show, timed, trials
from benchmarks.pitfalls import MAKERS
from benchmarks.problems import PROBES, REALISTIC, T, available, problem
from benchmarks.yardstick.record import continued, label
from pymc_ext.diagnostics.regions import scalar_draws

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
    "jump": (50, 250),
    "cliff": (50, 250),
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
        "wrong": bool(is_wrong(mean_error, sd_error)),
        "evidence_error": float(abs(result.log_evidence - (known.log_evidence or np.nan))),
        "mode": float(known.mode(draws).mean()) if known.mode else np.nan,
        "seconds": seconds,
        "GB": peak_gigabytes(),
    }


def many_seeds(title, cases, mean_limit, count=10):
    """`cases` are problems, each with a budget or None. Errors are the worst among the trusted results.

    Trials are kept on disk, so a later call with more seeds goes on from them.
    """
    jobs = [(name, seed, runs) for seed in seeds(count) for name, runs in cases]
    table = continued(f"{label()}-references", attempt, jobs)
    table["right"] = (table["mean_error"] < mean_limit) & (table["sd_error"] < 0.15)
    table["good"] = table["trusted"] & table["right"]
    table["wrong"] &= table["trusted"]
    errors = ["mean_error", "sd_error", "evidence_error"]
    table[[*errors, "mode"]] = table[[*errors, "mode"]].where(table["trusted"])
    summary = table.groupby(["problem", "budget"], sort=False).agg(
        seeds=("seed", "size"),
        exact=("right", "sum"),
        trusted=("trusted", "sum"),
        exact_and_trusted=("good", "sum"),
        wrong_and_trusted=("wrong", "sum"),
        median_runs=("runs", lambda runs: round(runs.median())),
        **{f"worst_{name}": (name, "max") for name in errors},
        least_mode=("mode", "min"),
        most_mode=("mode", "max"),
        median_seconds=("seconds", "median"),
        GB=("GB", "max"),
    )
    show(title, summary.reset_index())


def exact():
    many_seeds("The probes", [("EI", 350), *((name, None) for name in available(PROBES))], 0.15)


def realistic():
    many_seeds("The realistic problems", [(name, None) for name in available(REALISTIC)], 0.2)


def harder():
    names = ["rat43", "mgh17", "refraction", "theoph", "shear", "lanczos3", "k2_24", "hbv"]
    many_seeds("The harder published problems", [(name, None) for name in available(names)], 0.2)


def pitfalls():
    many_seeds("Posteriors that are easily incomplete", [(name, None) for name in MAKERS], 0.2, count=20)


def verdicts(title, jobs):
    worst = {f"worst_{name}": (name, "max") for name in ("mean_error", "sd_error")}
    summary = (
        trials(attempt, jobs)
        .groupby("trusted")
        .agg(trials=("wrong", "size"), wrong=("wrong", "sum"), **worst)
    )
    show(title, summary.reset_index())


def starved():
    budgets = {name: np.geomspace(*STARVED[name], 16).astype(int).tolist() for name in available(PROBES)}
    verdicts(
        "Probes starved of runs", [(name, 100 + i, budgets[name][i]) for i in range(16) for name in budgets]
    )


def starved_realistic():
    names = available(REALISTIC)
    jobs = [(name, seed, runs) for seed in seeds(10) for name in names for runs in (150, 300, 600)]
    verdicts("Realistic problems starved of runs", jobs)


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


if __name__ == "__main__":
    main(exact, realistic, harder, pitfalls, starved, starved_realistic, coverage)
