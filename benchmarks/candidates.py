"""What `calibrate` promises for a further measurement, beside closed forms, quadrature and what is then found.

Run: python -m benchmarks.candidates [PART...]
"""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import brentq
from scipy.stats import norm

import pymc_ext as px
from benchmarks.common import RESULTS, main, peak_gigabytes, seeds, show, timed, trials
from benchmarks.field_problems import Aquifer

GAINS = (0.05, 0.2, 1, 2.5, 5)
TIMES = np.linspace(0, 20, 81)


def linear_trial(seed):
    """Three parameters with normal priors. Each candidate has one row or four, and the sigma that gives its gain."""
    rng = np.random.default_rng(seed)
    measured, further = rng.normal(size=(6, 3)), rng.normal(size=(4, 3))
    before = np.eye(3) + measured.T @ measured / 0.2**2

    def exact(rows, sigma):
        after = before + further[:rows].T @ further[:rows] / sigma**2
        return np.linalg.slogdet(after @ np.linalg.inv(before))[1] / 2, np.sqrt(np.diag(np.linalg.inv(after)))

    cases = [
        (rows, gain, brentq(lambda sigma, n, wanted: exact(n, sigma)[0] - wanted, 1e-5, 100, (rows, gain)))
        for rows in (1, 4)
        for gain in GAINS
    ]
    result = px.calibrate(
        lambda x: {"y": measured @ x, "z": further @ x, "row": np.arange(4.0)},
        {name: {"normal": (0, 1)} for name in "abc"},
        data={"observed": rng.normal(measured @ rng.normal(size=3), 0.2), "sigma": 0.2, "output": "y"},
        candidates=[
            {"name": f"{rows} {gain}", "output": "z", "x": "row", "at": range(rows), "sigma": sigma}
            for rows, gain, sigma in cases
        ],
        random_seed=seed,
        progress=False,
    )
    whole = result.candidates[result.candidates["x"].isna()].to_dict("records")
    return {
        "cases": [
            {
                "Rows": rows,
                "Gain": gain,
                "Worst error of the gain": abs(row["information_gain"] - gain),
                "Stated error": row["information_gain_error"],
                "Worst error of an sd": np.abs(
                    [row[f"sd_after_{n}"] for n in "abc"] / exact(rows, sigma)[1] - 1
                ).max(),
            }
            for (rows, gain, sigma), row in zip(cases, whole, strict=True)
        ]
    }


def linear():
    table = pd.DataFrame(trials(linear_trial, [(seed,) for seed in seeds(10)])["cases"].sum())
    figures = {name: "max" if "Worst" in name else "mean" for name in table.columns[2:]}
    show("A linear model", table.groupby(["Rows", "Gain"]).agg(figures).reset_index())


def by_quadrature(grid, masses, outputs):
    """The gain, and the sd that is left, for one parameter on a grid and one output in units of its error."""
    measured = np.arange(outputs.min() - 7, outputs.max() + 7, 0.2)
    joint = norm.pdf(measured[:, None] - outputs) * masses / masses.sum()
    density = joint.sum(axis=1) + 1e-300
    left = np.sum(joint @ grid**2 - (joint @ grid) ** 2 / density) * 0.2
    return -np.sum(density * np.log(density)) * 0.2 - norm.entropy(), np.sqrt(left)


# Each has the measured output, its value and sigma, the further output, and the sigmas of that.
SHAPES = {
    "two modes": (np.square, 1.0, 0.2, lambda a: a, (2, 0.5, 0.05)),
    "kink": (lambda a: a, 0.1, 0.4, lambda a: np.maximum(a, 0), (0.3, 0.05, 0.01)),
}


def shape_trial(name, seed):
    measured, value, sigma, further, sigmas = SHAPES[name]
    result = px.calibrate(
        lambda x: {"y": measured(x[0]), "z": further(x[0])},
        {"a": (-3, 3)},
        data={"observed": [value], "sigma": sigma, "output": "y"},
        candidates=[{"name": str(own), "output": "z", "sigma": own} for own in sigmas],
        random_seed=seed,
        progress=False,
    )
    grid, whole = np.linspace(-3, 3, 6001), result.candidates[result.candidates["x"].isna()]
    exact = np.array(
        [by_quadrature(grid, norm.pdf(measured(grid), value, sigma), further(grid) / own) for own in sigmas]
    )
    gain, sd = np.abs(whole[["information_gain", "sd_after_a"]].to_numpy() / exact - 1).max(axis=0)
    return {
        "Problem": name,
        "Checked": whole["checked"].all(),
        "Worst error of a gain": gain,
        "Worst error of an sd": sd,
    }


def shapes():
    table = trials(shape_trial, [(name, seed) for name in SHAPES for seed in seeds(10)])
    figures = {name: "max" if "Worst" in name else "sum" for name in table.columns[1:]}
    show("Two modes, and a kink", table.groupby("Problem").agg(figures).reset_index())


def dose(x):
    """The concentration after a dose that is absorbed and then eliminated."""
    return {"t": TIMES, "c": x[0] * (1 - np.exp(-x[1] * TIMES)) * np.exp(-x[2] * TIMES)}


DOSE = {
    "size": {"lognormal": (2, 1.4)},
    "uptake": {"lognormal": (1, 1.5)},
    "loss": {"lognormal": (0.15, 1.6)},
}


def calibrate_dose(times, values, seed, **options):
    data = {"observed": values, "sigma": 0.05, "x": times, "output": "c", "output_x": "t"}
    return px.calibrate(dose, DOSE, data=data, random_seed=seed, progress=False, **options)


def measure_dose(rng, times):
    truth = [
        median * factor ** rng.normal() for median, factor in (own["lognormal"] for own in DOSE.values())
    ]
    return rng.normal(np.interp(times, TIMES, dose(truth)["c"]), 0.05)


def promise_trial(seed):
    rng, times = np.random.default_rng(seed), np.array([0.5, 1, 1.5, 2, 0.25, 0.75, 3, 4, 6, 8, 12, 16, 20])
    values = measure_dose(rng, times)
    first = calibrate_dose(times[:4], values[:4], seed, candidates={"output": "c", "at": times[4:]})
    table, row = first.candidates[:-1], {"Trusted": first.check.trusted}
    for choice, place in (("best", table["information_gain"].argmax()), ("random", rng.integers(len(table)))):
        rows = [0, 1, 2, 3, 4 + place]
        again = calibrate_dose(times[rows], values[rows], seed)
        row[f"{choice} gain"] = again.information_gain - first.information_gain
        for name in DOSE:
            row[f"{choice} promised {name}"] = table[f"sd_after_{name}"].iloc[place]
            row[f"{choice} found {name}"] = float(again.idata.posterior[name].std())
    return row


def promises():
    table = trials(promise_trial, [(seed,) for seed in seeds(50)])
    rows = [
        {"Choice": choice, "Mean nats gained": table[f"{choice} gain"].mean()}
        | {
            f"Found over promised, {name}": np.sqrt(
                np.mean((table[f"{choice} found {name}"] / table[f"{choice} promised {name}"]) ** 2)
            )
            for name in DOSE
        }
        for choice in ("best", "random")
    ]
    show(f"Promises, with {table['Trusted'].sum()} of {len(table)} trusted", rows)


def cost_trial(count):
    times = np.array([0.5, 1, 1.5, 2])
    values = measure_dose(np.random.default_rng(0), times)
    first = calibrate_dose(times, values, 0)
    places = np.split(np.linspace(0.1, 20, 1000), count)
    candidates = [{"name": f"part {i}", "output": "c", "at": at} for i, at in enumerate(places)]
    again, seconds = timed(lambda: calibrate_dose(times, values, 0, previous=first, candidates=candidates))
    return {
        "Candidates": count,
        "Checked": again.candidates["checked"].mean(),
        "Further runs": again.runs.sizes["run"] - first.runs.sizes["run"],
        "Seconds": seconds,
        "GB": peak_gigabytes(),
    }


def cost():
    show("1,000 rows, added to a finished calibration", trials(cost_trial, [(1,), (20,)]))


def report_trial(name):
    rng, t, options = np.random.default_rng(0), np.linspace(0, 4, 20), {"random_seed": 0, "progress": False}

    def decay(x):
        return x[0] * np.exp(-x[1] * (t + 4 * x[2]))

    if name == "hierarchy":
        curves = rng.normal([decay([a, 0.7, 0]) for a in np.linspace(1, 3, 12)], 0.05)
        specimen = px.SimulatorOp(lambda x: decay([*x, 0]), inputs=2, outputs=20)
        with pm.Model():
            mu, spread = pm.Normal("mu", shape=2), pm.HalfNormal("spread", 0.5, shape=2)
            pm.Normal("y", specimen(pm.LogNormal("x", mu, spread, shape=(12, 2))), 0.05, observed=curves)
            result = px.sample(runs=600, **options)
    elif name in ("2", "untrusted"):
        bounds = {"a": (0, 5), "k": (0.01, 10, "log"), "later": 0}
        candidates = [{"name": "again"}, {"name": "later", "set": {"later": 1}, "sigma": 0.01}]
        observed, runs = rng.normal(decay([2, 0.7, 0]), 0.05), 300 if name == "2" else 25
        result = px.calibrate(decay, bounds, observed, 0.05, runs, candidates=candidates, **options)
    elif name == "13":
        own = Aquifer((3, 4))
        wells = pd.Series(
            own.observed, [f"well {chr(65 + i)}{rng.integers(100)}" for i in range(15)], name="head (m)"
        )
        bounds = {f"k{i}": {"lognormal": (1, 1.8)} for i in range(12)} | {"recharge": (0.7, 1.4), "pump": 0}
        candidates = {"name": "pumping test", "set": {"pump": 1}}

        def heads(x):
            return pd.Series(x[12] * own(x[:12]) - 0.1 * x[13] * own(x[11::-1]), wells.index)

        result = px.calibrate(heads, bounds, wells, own.sigma, 2000, candidates=candidates, **options)
    else:
        own = Aquifer((10, 10))
        result = px.calibrate(own, own.bounds, own.observed, own.sigma, 3000, **options)
    _, seconds = timed(result.report, page := RESULTS / f"report_{name}.html")
    result.save(RESULTS / f"report_{name}")
    return {
        "Report": name,
        "Trusted": result.check.trusted,
        "Seconds": seconds,
        "MB": page.stat().st_size / 1e6,
    }


def reports():
    """They are written to the folder of results, to be looked at."""
    show("Reports", trials(report_trial, [(name,) for name in ("100", "2", "untrusted", "13", "hierarchy")]))


if __name__ == "__main__":
    main(linear, shapes, promises, cost, reports)
