"""DRAM against PyMC's samplers, NUTS across a surrogate's faces, and the paper's inference.

Run: python -m benchmarks.samplers [speed] [set_up] [faces] [paper]
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import pcksurrogate as pck
import pymc_ext as px
from benchmarks.common import main, show, trials
from benchmarks.problems import T, problem
from benchmarks.references import importance_sample
from pymc_ext.diagnostics.regions import scalar_draws

# For each experiment: the paper's non-adaptation period, burn-in and length, in steps.
PAPER_CHAINS = {
    "EI": (500, 50_000, 200_000),
    "EII": (4000, 160_000, 480_000),
    "EII_noisy": (4000, 30_000, 120_000),
}
PAPER_START = {"dH1": -25.0, "dH2": -25.0, "logN1": -4.5, "logN2": -4.5}
PAPER_REGIONS = {
    ("EI", "dH1", 0.8): [(-38.5, -32.3), (-29.1, -22.7)],
    ("EI", "logN1", 0.8): [(-3.07, -2.39)],
    ("EI", "logN1", 0.5): [(-2.70, -2.41)],
    ("EII", "dH1", 0.5): [(-31.5, -28.4)],
    ("EII_noisy", "dH1", 0.5): [(-31.5, -28.7)],
    ("EII_noisy", "logN1", 0.5): [(-3.31, -2.90)],
}


def correlated(dimension):
    """A Gaussian whose variables all have a correlation of 0.9."""
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(dimension), 0.9 + 0.1 * np.eye(dimension))
    return model


def speed():
    rows, names = [], ["dram", "demetropolisz", "metropolis", "nuts"]
    for dimension in (2, 4, 5, 6, 10, 20):
        compare = partial(px.compare_samplers, correlated(dimension), chains=2)
        tables = [compare(names[:2], draws=20_000, tune=2000, random_seed=seed) for seed in range(3)]
        tables.append(compare(names[2:], draws=2000, tune=500))
        rates = pd.concat(tables).groupby("sampler", sort=False)["ess_bulk_per_second"].median()
        row = {name: round(rate) for name, rate in rates.items()}
        rows.append(
            {"dimension": dimension, **row, "dram / demetropolisz": rates["dram"] / rates["demetropolisz"]}
        )
    show("Effective samples a second; the first two are medians of 3 seeds", rows)


def set_up():
    script = (
        "import time, pymc_ext as px; from benchmarks.samplers import correlated; model = correlated(5); "
        "start = time.perf_counter(); px.DRAM(model=model); print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as empty:
        caches = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={empty}", "NUMBA_CACHE_DIR": empty}
        seconds = [
            float(subprocess.check_output([sys.executable, "-c", script], env=caches)) for _ in range(2)
        ]
    show(
        "Seconds to build the step",
        [dict(zip(("with empty caches", "in the next process"), seconds, strict=True))],
    )


def faces():
    def simulator(x):
        return np.arctan(8 * x[..., :1] - 5 * T - 1.5) + np.tanh(6 * x[..., 1:] - 4 * T**2 - 1) * np.cos(
            4 * T
        )

    bounds, sigma, rows = {"a": (0, 1), "b": (0, 1)}, 0.02, []
    observed, grid = simulator(np.full(2, 0.5)), np.random.default_rng(0).uniform(0.46, 0.54, (400_000, 2))
    for size in (60, 120):
        X = pck.mipt(bounds, size, random_state=0)
        for name, options in {"overlap 0": {"overlap": 0}, "sharp": {"blend": False}, "blended": {}}.items():
            surrogate = pck.MultiElementPCK(bounds, (2, 2), **options).fit(X, simulator(X))
            logs = -0.5 * np.sum((surrogate.predict(grid) - observed) ** 2, axis=1) / sigma**2
            weights = np.exp(logs - logs.max())
            mean = np.average(grid, 0, weights)
            sd = np.sqrt(np.average((grid - mean) ** 2, 0, weights))
            model = px.calibration_model(surrogate, observed, sigma, surrogate_variance=False)
            table = px.compare_samplers(model, ["nuts"], draws=1000, tune=500, chains=2)
            draws = np.array(list(scalar_draws(table.attrs["idata"]["nuts"]).values()))
            row = table.loc["nuts", ["divergences", "evaluations", "ess_bulk", "r_hat"]].to_dict()
            rows.append(
                {
                    "points": size,
                    "faces": name,
                    **row,
                    "bias (sd)": np.max(np.abs(draws.mean((1, 2)) - mean) / sd),
                }
            )
    show("NUTS on a posterior where four elements meet", rows)


def as_text(region):
    return " ∪ ".join(f"({low:.3g}, {high:.3g})" for low, high in region)


def paper_inference(case):
    known, (wait, burn, length), thin = problem(case), PAPER_CHAINS[case], 20
    surrogate = known.calibrate(0, 1000).surrogate
    # The paper samples the parameters themselves, so the bounds get no transform.
    model = pm.model.transform.conditioning.remove_value_transforms(
        px.calibration_model(surrogate, known.observed, known.sigma)
    )
    first = (0.05 * np.array([PAPER_START[variable.name] for variable in model.value_vars])) ** 2
    step = px.DRAM(
        model=model, initial_covariance=first, adapt_after=wait, keep_adapting=True, steps_per_draw=thin
    )
    options = {"chains": 8, "cores": 1, "initvals": PAPER_START, "random_seed": 0, "progressbar": False}
    draws = scalar_draws(
        pm.sample((length - burn) // thin, tune=burn // thin, step=step, model=model, **options)
    )
    direct = importance_sample(known, 2000, 12_000)[0]
    regions = [
        {"case": case, "region": f"{name}, {prob:.0%}", "DRAM": as_text(px.hdr(draws, prob)[name])}
        | {"direct": as_text(px.hdr({name: direct[name][:10_000]}, prob)[name]), "paper": as_text(published)}
        for (of, name, prob), published in PAPER_REGIONS.items()
        if of == case
    ]
    errors = dict(zip(("mean error (sd)", "sd error"), known.errors(draws), strict=True))
    return {"case": case, **errors, "share of one mirror mode": known.mode(draws).mean(), "regions": regions}


def paper():
    table = trials(paper_inference, [(case,) for case in PAPER_CHAINS])
    show("The paper's DRAM settings, eight chains", table.drop(columns="regions"))
    show("Highest-density regions", [row for rows in table["regions"] for row in rows])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(speed, set_up, faces, paper)
