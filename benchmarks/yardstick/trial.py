"""One trial: draw a truth from the prior, make data from it, calibrate, and see where the truth lies.

This is simulation-based calibration (Talts et al., 2018). It uses only public names, so that it also runs on
earlier releases.
"""

import time
import zlib
from functools import cache

import numpy as np
from scipy.spatial import KDTree

import pymc_ext as px
from benchmarks import published
from benchmarks.common import is_exact, is_wrong
from benchmarks.yardstick import literature, own

KINDS = {
    "smooth": "kirby2 thurber boehm rahman bruno rat43 mgh17 theoph adsorption",
    "rough": "hbv refraction stick_slip thermostat plasticity neuron ponds lockdown",
    "modes": "enso lanczos3 k2_24 shear two_peaks aliased epicentre flip_flop thin_film robot_arm",
}
KIND = {name: kind for kind, names in KINDS.items() for name in names.split()}
# Never tune on these models, nor on any seed from this one on.
SET_ASIDE, FIRST_SEED_ASIDE = ("rat43", "adsorption", "ponds", "lockdown", "thin_film", "robot_arm"), 1600
NEED_TABLES = (*published.MODELS, "rat43", "hbv", "k2_24", "theoph")
# The simulator is run on this many draws, to rank the truth's likelihood.
CHAINS = 400
# Metropolis then moves them, which shows a tail that they lack: with this many runs, or a fifth if those are slow.
MOVES, SLOW = 40_000, ("boehm", "rahman", "bruno")


@cache
def model(name):
    """The simulator, the bounds and the noise's sd."""
    if name in published.MODELS:
        simulator, bounds, _, sigma = published.MODELS[name]()
        return simulator, bounds, sigma
    return (getattr(literature, name, None) or getattr(own, name))()


def flat(x, bounds):
    """Parameters on the scale in which their prior is uniform."""
    log = np.array(["log" in entry for entry in bounds.values()])
    return np.where(log, np.log(np.where(log, x, 1)), x)


def truth_and_data(name, seed):
    """A truth at which the simulator fails is drawn again, since the posterior rules such places out too."""
    simulator, bounds, sigma = model(name)
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    low, high = flat(np.transpose([entry[:2] for entry in bounds.values()]), bounds)
    while True:
        drawn = rng.uniform(low, high)
        truth = np.array(
            [np.exp(v) if "log" in b else v for v, b in zip(drawn, bounds.values(), strict=True)]
        )
        if np.isfinite(clean := outputs_at(simulator, truth)).all():
            return truth, clean + sigma * rng.standard_normal(len(clean))


def outputs_at(simulator, x):
    try:
        return simulator(np.array(x))
    except ArithmeticError:
        return np.array([np.nan])


def has_missed(chains, truth):
    """Whether the truth is no likely draw of these (chain, draw, d) values.

    It has missed if it lies an sd beyond the most extreme draw of a parameter, or three times as far from its
    nearest draw as any draw of the last chain does. Distances are in sds, and to the draws of the other chains.
    """
    pooled = np.vstack(chains)
    sd = pooled.std(axis=0) + 1e-300
    if np.any((truth < pooled.min(axis=0) - sd) | (truth > pooled.max(axis=0) + sd)):
        return True
    distances = KDTree(np.vstack(chains[:-1]) / sd).query(np.vstack([truth, chains[-1]]) / sd)[0]
    return bool(distances[0] > 3 * distances[1:].max())


def moved(draws, heights, log_likelihood, bounds, steps):
    """The later states of differential-evolution chains on the simulator, one from each of the flat `draws`."""
    rng, points, heights, states = np.random.default_rng(0), draws.copy(), heights.copy(), []
    low, high = flat(np.transpose([entry[:2] for entry in bounds.values()]), bounds)
    log = np.array(["log" in entry for entry in bounds.values()])
    for _ in range(steps):
        first, second = points[rng.integers(len(points), size=(2, len(points)))]
        proposed = points + (first - second) * 1.7 / len(low) ** 0.5 * 0.5 ** rng.integers(
            3, size=(len(points), 1)
        )
        for i in np.flatnonzero(np.all((low < proposed) & (proposed < high), axis=1)):
            height = log_likelihood(np.where(log, np.exp(log * proposed[i]), proposed[i]))
            if height > heights[i] - rng.standard_exponential():
                points[i], heights[i] = proposed[i], height
        states.append(points.copy())
    return np.vstack(states[steps // 3 :])


def run_trial(name, seed, budget, random_seed=None):
    """The `seed` makes the truth and the data, and also serves the calibration unless that has its own."""
    random_seed = seed if random_seed is None else random_seed
    simulator, bounds, sigma = model(name)
    truth, observed = truth_and_data(name, seed)
    row, start = {"model": name, "seed": seed, "budget": budget}, time.process_time()
    try:
        result = px.calibrate(
            simulator, bounds, observed, sigma, budget, random_seed=random_seed, progress=False
        )
    except RuntimeError as error:
        return row | {
            "trusted": False,
            "runs": budget,
            "seconds": time.process_time() - start,
            "reason": str(error),
        }
    row |= {"seconds": time.process_time() - start - float(result.runs["seconds"].sum())}
    chains = np.stack([np.asarray(result.idata.posterior[key]) for key in bounds], axis=-1)
    row |= {"trusted": result.check.trusted, "runs": result.runs.sizes["run"], "reason": result.check.reason}
    row |= {"missed": has_missed(flat(chains, bounds), flat(truth, bounds))}
    if not result.check.trusted:
        return row

    def log_likelihood(outputs):
        return np.nan_to_num(-0.5 * np.sum(((outputs - observed) / sigma) ** 2), nan=-np.inf)

    x = np.vstack(chains)[:: max(chains[..., 0].size // CHAINS, 1)]
    exact = np.array([log_likelihood(outputs_at(simulator, point)) for point in x])
    steps = MOVES // len(x) // (5 if name in SLOW else 1)
    reference = moved(
        flat(x, bounds), exact, lambda at: log_likelihood(outputs_at(simulator, at)), bounds, steps
    )
    mean, sd = reference.mean(axis=0), reference.std(axis=0) + 1e-300
    # Chains that hardly move keep the chance errors of their starts, and those that mix forget them.
    samples = flat(x, bounds), flat(np.vstack(chains), bounds)
    ranks = [*np.mean(np.vstack(chains) < truth, axis=0), np.mean(exact < log_likelihood(simulator(truth)))]
    return row | {
        "mean_error": float(
            np.min([np.abs(draws.mean(axis=0) - mean) / sd for draws in samples], axis=0).max()
        ),
        "sd_error": float(np.min([np.abs(draws.std(axis=0) / sd - 1) for draws in samples], axis=0).max()),
        "ranks": list(map(float, ranks)),
    }


def scored(table):
    """Add the kind of model, and whether each trusted trial is exact, is wrong, or has missed the truth."""
    table = table.reindex(columns=list({*table.columns, "missed", "mean_error", "sd_error", "ranks"}))
    missed = table["trusted"] & table["missed"].eq(True)
    exact = table["trusted"] & ~missed & is_exact(table["mean_error"], table["sd_error"])
    wrong = table["trusted"] & is_wrong(table["mean_error"], table["sd_error"])
    return table.assign(kind=table["model"].map(KIND), wrong=wrong, missed=missed, exact=exact)
