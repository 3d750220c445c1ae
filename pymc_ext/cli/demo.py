"""`pck demo`: the paper's experiment EI, two hydrogen traps from a noise-free spectrum."""

from pathlib import Path

import numpy as np

from pcksurrogate._support import folder_lock
from pcksurrogate.models import tds
from pcksurrogate.space import Array
from pymc_ext.calibration import Result, calibrate
from pymc_ext.errors import shown_later
from pymc_ext.report import Series, write_report

BOUNDS = {"dH1": (-40, -10), "dH2": (-40, -10), "logN1": (-7, -2), "logN2": (-7, -2)}
TRUTH = (-25.0, -35.0, -3.0, -2.5)
SIGMA = 1e-9**0.5
INTRODUCTION = (
    "The data are synthetic: a desorption spectrum of two hydrogen traps, with binding enthalpies dH of -25 and "
    "-35 and log densities logN of -3 and -2.5. The traps can swap places, so the posterior has two mirror-image "
    "modes, and each parameter's mean lies between them."
)


def two_traps(x: Array) -> Array:
    return tds.flux(x[:2], x[2:])


def run_demo(out: Path, runs: int, seed: int) -> Result:
    observed = two_traps(np.array(TRUTH))
    print(f"{INTRODUCTION}\n", flush=True)
    with folder_lock(out):
        with shown_later():
            result = calibrate(two_traps, BOUNDS, observed, SIGMA, runs, random_seed=seed)
        result.save(out)
        series = [
            Series("flux (non-dimensional)", observed, "temperature over the starting one", tds.TEMPERATURES)
        ]
        sigma, source = np.full(len(observed), SIGMA), f"pck demo --runs {runs} --seed {seed}"
        write_report(
            out, result, "Two hydrogen traps", series, sigma, source=source, introduction=INTRODUCTION
        )
    return result
