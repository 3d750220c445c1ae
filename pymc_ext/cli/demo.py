"""`pck demo`: the paper's experiment EI, two hydrogen traps from a noise-free spectrum."""

from pathlib import Path

import numpy as np

from pcksurrogate._support import folder_lock
from pcksurrogate.models import tds
from pcksurrogate.space import Array
from pymc_ext.calibration import Result, calibrate
from pymc_ext.diagnostics import plus_minus
from pymc_ext.errors import shown_later
from pymc_ext.model import Caption, Observations, Series
from pymc_ext.report import write_report

ENTHALPY, DENSITY = {"bounds": (-40, -10), "unit": "R T₀"}, {"bounds": (-7, -2), "unit": "log₁₀ per site"}
BOUNDS = {"dH1": ENTHALPY, "dH2": ENTHALPY, "logN1": DENSITY, "logN2": DENSITY}
TRUTH, MIRRORED = (-25.0, -35.0, -3.0, -2.5), (-35.0, -25.0, -2.5, -3.0)
SIGMA = 1e-9**0.5
INTRODUCTION = (
    "The data are synthetic and free of noise: the desorption spectrum of two hydrogen traps, with binding "
    "enthalpies dH of -25 and -35, and log densities logN of -3 and -2.5."
)


def two_traps(x: Array) -> Array:
    return tds.flux(x[:2], x[2:])


def run_demo(out: Path, runs: int, seed: int) -> Result:
    caption = Caption("flux (non-dimensional)", "temperature (T / T₀)", tds.TEMPERATURES)
    observed = two_traps(np.array(TRUTH))
    data = Observations([Series(observed, np.full(len(observed), SIGMA), caption=caption)])
    print(f"{INTRODUCTION}\n", flush=True)
    with folder_lock(out):
        with shown_later():
            result = calibrate(two_traps, BOUNDS, runs=runs, random_seed=seed, data=data)
        result.save(out)
        write_report(
            out,
            result,
            "Two hydrogen traps",
            data,
            source=f"pck demo --runs {runs} --seed {seed}",
            introduction=f"{_traps(result)} {INTRODUCTION}",
            truths=[dict(zip(BOUNDS, values, strict=True)) for values in (TRUTH, MIRRORED)],
        )
    return result


def _traps(result: Result) -> str:
    """The traps of the likeliest mode. Its mirror image has the same two."""
    found = {name: plus_minus(**entry) for name, entry in result.modes[0]["parameters"].items()}
    return "One trap has dH = {dH1} and logN = {logN1}, and the other dH = {dH2} and logN = {logN2}.".format(
        **found
    )
