"""Surrogates that the user trains and samples: `check_posterior`, a stream of spectra, and JAX.

Run: python -m benchmarks.own_draws [verdicts] [stream] [jax]
"""

import logging
import time
from contextlib import contextmanager
from unittest.mock import patch

import numba.core.event
import numpy as np
import pandas as pd
import pymc as pm
from pytensor.link.c.cmodule import GCC_compiler

import pcksurrogate as pck
import pymc_ext as px
from benchmarks.common import is_exact, is_wrong, main, seeds, show, trials
from pcksurrogate.models import tds

T = np.linspace(0.2, 5, 15)
# Each has two inputs, so that a grid gives its posterior. It has its bounds, its noise, and a range of training runs.
SIMULATORS = {
    "decay": (lambda a, k: a * np.exp(-k * T), [(0.5, 4), (0.1, 3)], 0.03, (8, 70)),
    "wave": (lambda w, d: np.cos(w * T) * np.exp(-d * T), [(0.8, 2.4), (0, 0.8)], 0.05, (10, 90)),
    "yield": (lambda e, s: np.minimum(e * T, s + 0.1 * T), [(0.6, 1.6), (1, 3.5)], 0.06, (10, 200)),
    "saturation": (lambda v, k: v * T / (k + T), [(0.5, 3), (0.05, 4)], 0.04, (8, 70)),
}
TRAP_BOUNDS = {"energy": (-32, -20), "log_density": (-4, -2.5)}


def verdict(seed):
    name = list(SIMULATORS)[seed % len(SIMULATORS)]
    (formula, bounds, sigma, sizes), rng = SIMULATORS[name], np.random.default_rng(seed)
    (low, high), size = np.transpose(bounds), int(np.exp(rng.uniform(*np.log(sizes))))
    y = rng.normal(formula(*rng.uniform(low, high)), sigma)
    model = px.calibration_model(
        pck.train(lambda x: formula(*x), bounds, size, random_state=seed, progress=False),
        y,
        sigma,
        surrogate_variance=bool(seed // 4 % 2),
    )
    with model:
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": seed}
        idata = pm.sample(1000, tune=500, chains=4, cores=1, step=px.DRAM(), **options)
        calls = []
        check = px.check_posterior(idata, lambda x: calls.append(x) or formula(*x), random_seed=seed)
    grid = np.stack(
        np.meshgrid(*(np.linspace(*ends, 601)[:-1] + np.ptp(ends) / 1200 for ends in bounds)), -1
    ).reshape(-1, 2)
    logs = -0.5 * np.sum(((formula(*grid.T[..., None]) - y) / sigma) ** 2, axis=1)
    mean = np.average(grid, 0, weights := np.exp(logs - logs.max()))
    sd = np.sqrt(np.average((grid - mean) ** 2, 0, weights))
    draws = np.column_stack([np.ravel(idata.posterior[key]) for key in ("x0", "x1")])
    errors = np.abs((draws.mean(axis=0) - mean) / sd).max(), np.abs(draws.std(axis=0) / sd - 1).max()
    kind = "exact" if is_exact(*errors) else "wrong" if is_wrong(*errors) else "between"
    return {
        "seed": seed,
        "posterior": kind,
        "trusted": check.trusted,
        "runs": len(calls),
        "mean_error": errors[0],
        "sd_error": errors[1],
    }


def verdicts():
    table = trials(verdict, [(seed,) for seed in seeds(100)])
    summary = table.groupby("posterior").agg(
        surrogates=("seed", "size"), trusted=("trusted", "sum"), median_runs=("runs", "median")
    )
    show("check_posterior, on surrogates from poor to good", summary.reset_index())


@contextmanager
def compilations():
    """A list that gains an entry whenever Numba or the C compiler is at work."""
    found, compile_c = [], GCC_compiler.compile_str

    def counted(*arguments, **options):
        found.append("C")
        return compile_c(*arguments, **options)

    with (
        patch.object(GCC_compiler, "compile_str", counted),
        numba.core.event.install_recorder("numba:run_pass") as passes,
    ):
        yield found
    found += passes.buffer


def stream():
    def spectrum(x):
        return tds.flux(x[:1], x[1:], tds.TEMPERATURES)

    logging.getLogger("pymc").setLevel(logging.ERROR)
    surrogate, rng = (
        pck.train(spectrum, TRAP_BOUNDS, 400, random_state=0, progress=False),
        np.random.default_rng(0),
    )
    (low, high), sigma, rows = (
        np.transpose(list(TRAP_BOUNDS.values())),
        0.03 * surrogate.y_train_.max(axis=1).mean(),
        [],
    )
    with pm.Model():
        measured = pm.Data("measured", surrogate.y_train_[0])
        pm.Normal("y", px.SurrogateOp(surrogate)(pm.Uniform("x", low, high)), sigma, observed=measured)
        step = px.DRAM()
        for seed in seeds(11):
            pm.set_data({"measured": rng.normal(spectrum(rng.uniform(low, high)), sigma)})
            with compilations() as compiled:
                start = time.process_time()
                idata = pm.sample(step=step, chains=4, cores=1, random_seed=seed, progressbar=False)
                sampled, simulated = time.process_time(), [0.0]

                def timed(x, simulated=simulated):
                    before, outputs = time.process_time(), spectrum(x)
                    simulated[0] += time.process_time() - before
                    return outputs

                check = px.check_posterior(idata, timed, random_seed=seed)
                checking = time.process_time() - sampled - simulated[0]
            rows.append(
                {
                    "sampling": sampled - start,
                    "checking": checking,
                    "compiled": len(compiled),
                    "trusted": check.trusted,
                }
            )
    show("Seconds for each new spectrum, the first included", pd.DataFrame(rows))


def jax():
    from tests.model.under_jax import differences, surrogates

    smooth = pck.train(
        lambda x: SIMULATORS["decay"][0](*x), SIMULATORS["decay"][1], 300, random_state=0, progress=False
    )
    names = "mean", "variance", "gradient", "variance's gradient", "gradient by JAX itself"
    cases = [*surrogates(), ("300 runs of a smooth curve", smooth)]
    show(
        "The largest differences from Numba",
        [{"surrogate": name} | dict(zip(names, differences(own), strict=True)) for name, own in cases],
    )


if __name__ == "__main__":
    main(verdicts, stream, jax)
