"""`sample` against NUTS on the simulator's own formula.

Run: python -m benchmarks.hierarchies [patients] [hundred] [yielding] [others]
"""

import json
import time
from dataclasses import replace
from functools import partial

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import pymc_ext as px
from benchmarks import published
from benchmarks.common import RESULTS, is_exact, is_wrong, main, peak_gigabytes, seeds, show
from benchmarks.hierarchy_models import MAKERS
from benchmarks.yardstick.record import continued, label
from pymc_ext.compat import mixing
from pymc_ext.diagnostics import scalar_draws

# The form in which NUTS alone mixes, where that is the other one.
BETTER_FORM = {"funnel": {"centred": False}, "sharp": {"centred": True}}


def reference(name):
    """The mean and sd of each scalar, by nutpie on the formula. Both forms of a model share one reference."""
    name = name.removesuffix("_offset")
    path = RESULTS / f"hierarchy-{name}.json"
    if not path.exists():
        formula, *_, build = MAKERS[name](**BETTER_FORM.get(name, {}))
        with pm.Model() as model:
            build(partial(formula, xp=pt))
        # Chains from the prior's centre stay out of the minor mode in which absorption and elimination are exchanged.
        compiled = nutpie.compile_pymc_model(model, jitter_rvs=set())
        centre = compiled.initial_point_func(0)
        compiled = replace(
            compiled, initial_point_func=lambda seed: np.random.default_rng(seed).normal(centre, 0.05)
        )
        idata = nutpie.sample(
            compiled, draws=5000, tune=2000, chains=4, target_accept=0.9, seed=0, progress_bar=False
        )
        draws = {key: values for key, values in scalar_draws(idata).items() if not key.startswith("offset")}
        assert max(mixing(values)[0] for values in draws.values()) < 1.01, "the reference has not mixed"
        path.write_text(json.dumps({key: [values.mean(), values.std()] for key, values in draws.items()}))
    return json.loads(path.read_text())


def attempt(name, seed, budget):
    formula, inputs, outputs, build = MAKERS[name]()
    with pm.Model():
        build(px.SimulatorOp(formula, inputs, outputs))
        start = time.process_time()
        result = px.sample(runs=budget, random_seed=seed, progress=False)
    seconds, draws, exact = time.process_time() - start, scalar_draws(result.idata), reference(name)
    return {
        "model": name,
        "budget": budget,
        "runs": result.runs.sizes["run"],
        "trusted": result.check.trusted,
        "reason": result.check.reason,
        "mean_error": max(abs(draws[key].mean() - mean) / sd for key, (mean, sd) in exact.items()),
        "sd_error": max(abs(draws[key].std() / sd - 1) for key, (_, sd) in exact.items()),
        "seconds": seconds,
        "GB": peak_gigabytes(),
    }


def many_seeds(title, names, budget, count=10):
    """Errors are the worst among the trusted results, over all variables."""
    for name in names:
        reference(name)
    jobs = [(name, seed, budget) for seed in seeds(count) for name in names]
    table = continued(f"{label()}-hierarchies", attempt, jobs)
    table["good"] = table["trusted"] & is_exact(table["mean_error"], table["sd_error"])
    table["wrong"] = table["trusted"] & is_wrong(table["mean_error"], table["sd_error"])
    table[["mean_error", "sd_error"]] = table[["mean_error", "sd_error"]].where(table["trusted"])
    summary = table.groupby(["model", "budget"], sort=False).agg(
        seeds=("runs", "size"),
        trusted=("trusted", "sum"),
        exact_and_trusted=("good", "sum"),
        wrong_and_trusted=("wrong", "sum"),
        median_runs=("runs", lambda runs: round(runs.median())),
        most_runs=("runs", "max"),
        worst_mean_error=("mean_error", "max"),
        worst_sd_error=("sd_error", "max"),
        median_seconds=("seconds", "median"),
        most_seconds=("seconds", "max"),
    )
    show(title, summary.reset_index())


def patients():
    if published.FOLDER.is_dir():
        many_seeds("The twelve patients", ["patients", "patients_offset"], 600)
    else:
        print("The twelve patients are left out: set PCK_PROBLEMS to their data.")


def hundred():
    many_seeds("A hundred patients", ["hundred", "hundred_offset"], 1500)


def yielding():
    many_seeds("Specimens that yield", ["yielding", "yielding_offset", "unyielding"], 1500, 5)


def others():
    many_seeds("Other models", list(MAKERS)[7:], 600, 3)


if __name__ == "__main__":
    main(patients, hundred, yielding, others)
