"""Estimates as text, with no more and no fewer digits than their sd supports."""

import numpy as np
import pandas as pd

from pcksurrogate.space import Array
from pymc_ext import compat


def rounded(value: float, sd: float) -> str:
    """A value to the place of its sd's second digit."""
    if not (sd > 0 and np.isfinite(value)):
        return f"{value:.4g}"
    place = int(np.floor(np.log10(sd))) - 1
    if -7 < place < 4:
        return f"{round(value, -place):.{max(-place, 0)}f}"
    return f"{value:.{max(int(np.floor(np.log10(max(abs(value), sd)))) - place, 0)}e}"


def plus_minus(mean: float, sd: float) -> str:
    return f"{rounded(mean, sd)}\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}{rounded(sd, sd)}"


def estimates(draws: dict[str, Array]) -> str:
    """A table of the (chain, draw) variables that vary. Unlike ArviZ's, it is the same in every version."""
    rows = {}
    for name, values in draws.items():
        if np.ptp(values):
            sd = values.std(ddof=1)
            figures = values.mean(), sd, *np.quantile(values, [0.05, 0.95])
            rows[name] = [*(rounded(figure, sd) for figure in figures), f"{compat.mixing(values)[0]:.2f}"]
    return str(
        pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "5%", "95%", "r_hat"]).to_string()
    )
