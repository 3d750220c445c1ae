"""Estimates as text, with no more and no fewer digits than their sd supports."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pcksurrogate.space import Array
from pymc_ext import compat


def varies(values: Array) -> bool:
    """Whether draws differ by more than rounding, which the diagonal of a correlation matrix does not."""
    return bool(np.ptp(values) > 1e-14 * np.abs(values).max())


def two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def rounded(value: float, sd: float) -> str:
    """A value to the place of its sd's second digit."""
    if not (0 < sd < np.inf and np.isfinite(value)):
        return f"{value:.4g}"
    place = int(np.floor(np.log10(sd))) - 1
    if -7 < place < 4:
        return f"{round(value, -place):.{max(-place, 0)}f}"
    return f"{value:.{max(int(np.floor(np.log10(max(abs(value), sd)))) - place, 0)}e}"


def plus_minus(mean: float, sd: float) -> str:
    return f"{rounded(mean, sd)}\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}{rounded(sd, sd)}"


def estimates(draws: Mapping[str, Array], units: Mapping[str, str] | None = None) -> str:
    """A table of the variables that vary. Unlike ArviZ's, it is the same in every version.

    Draws that are shaped (chain, draw) get their R-hat.
    """
    rows = {}
    for name, values in draws.items():
        if varies(values):
            sd = values.std(ddof=1)
            figures = {
                "mean": values.mean(),
                "sd": sd,
                "5%": np.quantile(values, 0.05),
                "95%": np.quantile(values, 0.95),
            }
            rows[name] = {column: rounded(figure, sd) for column, figure in figures.items()}
            rows[name] |= {"r_hat": f"{compat.mixing(values)[0]:.2f}"} if values.ndim > 1 else {}
            rows[name] |= {"unit": units.get(name, "")} if units else {}
    return "\n".join(line.rstrip() for line in pd.DataFrame.from_dict(rows, "index").to_string().split("\n"))
