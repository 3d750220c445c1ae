"""What the calibrations of an experiment say: the number of traps, their values, and the misfit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.constants import Avogadro, electron_volt

from pcksurrogate.space import Array
from pymc_ext.calibration import Result
from pymc_ext.calibration.verdict import Check
from pymc_ext.diagnostics import scalar_draws
from pymc_ext.tds.experiment import Experiment

# A larger count clearly wins by odds of 20 to 1, beyond twice the evidences' own error.
CLEAR_LOG_ODDS = 3.0
KJ_PER_MOL_IN_EV = 1e3 / Avogadro / electron_volt


@dataclass(frozen=True)
class TrapFindings:
    """The calibration of each count, and the `count` that was chosen."""

    experiment: Experiment
    results: dict[int, Result]
    count: int

    @property
    def result(self) -> Result:
        return self.results[self.count]

    @property
    def check(self) -> Check:
        return self.result.check

    @cached_property
    def counts(self) -> pd.DataFrame:
        rows = {
            count: {
                "log_evidence": result.log_evidence,
                "error": result.log_evidence_error,
                "misfit": max(misfits(self.experiment, result)),
                "trusted": result.check.trusted,
            }
            for count, result in self.results.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("traps")

    @cached_property
    def traps(self) -> pd.DataFrame:
        x, rows = parameter_draws(self.result), {}
        held, released = hydrogen_shares(self.experiment, x)
        for i in range(self.count):
            energy, density = x[:, 2 * i], x[:, 2 * i + 1]
            columns = {"kJ_per_mol": energy, "eV": energy * KJ_PER_MOL_IN_EV, "mol_per_m3": density}
            columns |= {"hydrogen_share": held[:, i + 1], "spectrum_share": released[:, i + 1]}
            rows[i + 1] = {
                key: value
                for name, v in columns.items()
                for key, value in ((name, v.mean()), (f"{name}_sd", v.std(ddof=1)))
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("trap")


def choose_count(evidences: Mapping[int, tuple[float, float]]) -> int:
    """The smallest count that no larger one clearly beats, given each (log evidence, its error).

    The largest evidence alone would mislead, because a trap that cannot be seen costs nothing.
    """

    def beaten(count: int) -> bool:
        own, error = evidences[count]
        larger = (pair for other, pair in evidences.items() if other > count)
        return any(value - own > CLEAR_LOG_ODDS + 2 * min(np.hypot(error, sd), 1.0) for value, sd in larger)

    return min(count for count in evidences if not beaten(count))


def parameter_draws(result: Result) -> Array:
    """The (n, d) draws of the solver's parameters."""
    return np.column_stack(
        [values.ravel() for values in scalar_draws(result.idata, list(result.settings["bounds"])).values()]
    )


def best_draw(experiment: Experiment, result: Result) -> Array:
    """The draw whose spectra lie nearest the data. A mean between modes might fit nothing."""
    x = parameter_draws(result)
    edges = np.cumsum([len(spectrum.rates) for spectrum in experiment.spectra])[:-1]
    curves = np.split(result.surrogate.predict(x), edges, axis=1)
    costs = (
        len(s.rates) * np.log(np.sum((c - s.rates) ** 2, 1))
        for s, c in zip(experiment.spectra, curves, strict=True)
    )
    return x[np.argmin(sum(costs))]


def residuals(experiment: Experiment, result: Result) -> list[Array]:
    """Of each spectrum, as shares of its peak, by the solver itself."""
    curves = experiment.curves(best_draw(experiment, result))
    return [
        (data.rates - curve) / data.rates.max()
        for data, curve in zip(experiment.spectra, curves, strict=True)
    ]


def misfits(experiment: Experiment, result: Result) -> list[float]:
    """Each spectrum's root-mean-square residual, as a share of its peak."""
    return [float(np.sqrt(np.mean(part**2))) for part in residuals(experiment, result)]


def hydrogen_shares(experiment: Experiment, x: Array) -> tuple[Array, Array]:
    """The (draw, 1 + traps) shares of the hydrogen at the ramp's start, and of that in the first spectrum."""
    data, held, released = experiment.spectra[0], [], []
    for row in x[:: max(len(x) // 200, 1)]:
        kelvin, content = experiment.setup.plate.contents(
            *experiment.physical(row), data.heating_rate, data.temperatures[-1]
        )
        held.append(content[0])
        released.append(
            content[min(np.searchsorted(kelvin, data.temperatures[0]), len(kelvin) - 2)] - content[-1]
        )
    return tuple(
        np.array(part) / np.maximum(np.sum(part, axis=1, keepdims=True), 1e-300) for part in (held, released)
    )  # type: ignore[return-value]
