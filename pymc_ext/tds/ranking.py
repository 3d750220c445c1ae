"""Rank further spectra by what they would tell about the traps, and about their number.

The solver is quick, so it is run at the draws themselves.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pcksurrogate.space import Array
from pymc_ext.calibration import Result
from pymc_ext.calibration.result import SD_AFTER
from pymc_ext.diagnostics import FEWEST_DRAWS, expected_gain, gain_about_models, scalar_draws
from pymc_ext.model import Observations, innovations
from pymc_ext.tds.experiment import Experiment
from pymc_ext.tds.findings import TrapFindings, parameter_draws
from pymc_ext.tds.forward import Forward
from pymc_ext.tds.model import observations
from pymc_ext.tds.spectra import Spectrum

DRAWS = 240
# A count that is less probable than this is taken to be ruled out.
LEAST_PROBABILITY = 0.01


def rank_further(found: TrapFindings) -> pd.DataFrame:
    """A row for each further spectrum, the most telling first."""
    counts, results = found.counts, found.results
    probabilities = pd.Series(softmax(counts["log_evidence"]), counts.index)
    probabilities = probabilities[probabilities >= LEAST_PROBABILITY]
    draws = {count: _some_draws(results[count]) for count in {found.count, *probabilities.index}}
    rows = []
    for spectrum in found.experiment.further:
        curves = {count: _curves(found.experiment, count, spectrum, x) for count, x in draws.items()}
        row: dict[str, Any] = {"name": spectrum.name, "information_gain": np.nan}
        has_worked = all(len(own) >= FEWEST_DRAWS and np.isfinite(own).all() for own in curves.values())
        if has_worked:
            whitened = _in_units_of_errors(found, spectrum, curves)
            gain = expected_gain(whitened[found.count], draws[found.count])
            row |= {"information_gain": gain.nats, "information_gain_error": gain.error}
            rivals = [whitened[count] for count in probabilities.index]
            about_count = gain_about_models(rivals, (probabilities / probabilities.sum()).to_numpy())
            row |= dict(zip(("count_gain", "count_gain_error"), about_count, strict=True))
            row |= {SD_AFTER + name: sd for name, sd in zip(found.forward.names, gain.sds, strict=True)}
        rows.append(row | {"checked": has_worked and all(results[count].check.trusted for count in draws)})
    return pd.DataFrame(rows).sort_values("information_gain", ascending=False, ignore_index=True)


def _some_draws(result: Result) -> Array:
    x = parameter_draws(result)
    return x[np.linspace(0, len(x) - 1, min(len(x), DRAWS)).astype(int)]


def _curves(experiment: Experiment, count: int, spectrum: Spectrum, x: Array) -> Array:
    # The unknowns of the measured spectra's backgrounds come last, and this one has none.
    forward = Forward(replace(experiment, spectra=[spectrum]), count)
    return np.array([forward(row[: len(forward.names)]) for row in x])


def _in_units_of_errors(
    found: TrapFindings, spectrum: Spectrum, curves: dict[int, Array]
) -> dict[int, Array]:
    """The errors are as in the measured spectrum: as large beside the peak, and as alike from point to point."""
    index = next(i for i, data in enumerate(found.experiment.spectra) if data.rates is spectrum.rates)
    series = observations(found.experiment).series[index]
    noise = {name: float(np.median(values)) for name, values in scalar_draws(found.result.idata).items()}
    measured = noise[str(series.sigma_name)] if series.sigma is None else series.sigma[0]
    sigma = spectrum.sigma or measured * curves[found.count].mean(axis=0).max() / series.values.max()
    points = np.arange(len(spectrum.times), dtype=float)
    along = points * np.ptp(series.along) / (len(series.values) - 1)  # type: ignore[arg-type]
    data = Observations([replace(series, values=0 * points, sigma=np.full(len(points), sigma), along=along)])
    return {
        count: np.array([innovations(data, row, noise)[0] for row in own]) for count, own in curves.items()
    }
