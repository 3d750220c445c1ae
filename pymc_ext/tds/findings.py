"""What the calibrations of an experiment say: the number of traps, their values, and the misfit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.constants import Avogadro, electron_volt

from pcksurrogate.space import Array
from pymc_ext.calibration import Result, best_outputs
from pymc_ext.calibration.check import Check
from pymc_ext.diagnostics import scalar_draws
from pymc_ext.model import innovations
from pymc_ext.tds.experiment import Experiment
from pymc_ext.tds.forward import Forward
from pymc_ext.tds.model import observations

# A larger count clearly wins by odds of 20 to 1, beyond twice the evidences' own error.
CLEAR_LOG_ODDS = 3.0
KJ_PER_MOL_IN_EV = 1e3 / Avogadro / electron_volt
# The draws at which the traps' shares are computed, and at which the solver is tried on finer grids.
SHARE_DRAWS, REFINED_DRAWS = 100, 24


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
    def forward(self) -> Forward:
        return Forward(self.experiment, self.count)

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
        return self.traps_in(0)

    def traps_in(self, index: int) -> pd.DataFrame:
        """The table of traps for the spectrum at this index, and for its specimen."""
        x, forward, rows = parameter_draws(self.result), self.forward, {}
        fitted, (held, released) = forward.named(x), _hydrogen_shares(forward, x, index)
        for i, trap in enumerate(forward.traps, 1):
            binding = trap.binding(fitted)
            leaving = binding + self.experiment.setup.plate.activation_energy / 1e3
            columns = {
                "kJ_per_mol": binding,
                "eV": binding * KJ_PER_MOL_IN_EV,
                "mol_per_m3": trap.density(self.experiment.spectra[index].specimen).among(fitted),
                "hydrogen_share": held[:, i],
                "spectrum_share": released[:, i],
                "detrapping_kJ_per_mol": leaving,
                "detrapping_eV": leaving * KJ_PER_MOL_IN_EV,
            }
            rows[i] = {
                key: value
                for name, v in columns.items()
                for key, value in (
                    (name, np.mean(v)),
                    (f"{name}_sd", np.std(v, ddof=1) if np.ndim(v) else 0.0),
                )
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


def best_point(result: Result) -> Array:
    """The solver's parameters in its best run. A mean between modes might fit nothing."""
    return np.array([result.best[name] for name in result.settings["bounds"]])


def residuals(experiment: Experiment, result: Result) -> list[Array]:
    """Of each spectrum in the best run, as shares of its peak."""
    curves = observations(experiment).split(best_outputs(result))
    return [
        (data.rates - curve) / data.rates.max()
        for data, curve in zip(experiment.spectra, curves, strict=True)
    ]


def misfits(experiment: Experiment, result: Result) -> list[float]:
    """Each spectrum's root-mean-square residual, as a share of its peak."""
    return [float(np.sqrt(np.mean(part**2))) for part in residuals(experiment, result)]


def solver_error(found: TrapFindings) -> tuple[float, float]:
    """About how many sds the solver's own error moves the posterior, and its largest share of a peak.

    Both come from grids that are twice as fine, at some draws. They leave a quarter of the error.
    """
    data, finer = observations(found.experiment), Forward(found.experiment, found.count, 2)
    draws = {name: values.ravel() for name, values in scalar_draws(found.result.idata).items()}
    peaks = np.concatenate([np.full(len(series.values), series.values.max()) for series in data.series])
    changes, largest = [], 0.0
    for row in np.linspace(0, len(draws[finer.names[0]]) - 1, REFINED_DRAWS).astype(int):
        point = {name: float(values[row]) for name, values in draws.items()}
        x = np.array([point[name] for name in finer.names])
        usual, fine = found.forward(x), finer(x)
        scores = [np.concatenate(innovations(data, outputs, point)) for outputs in (usual, fine)]
        changes.append((scores[0] @ scores[0] - scores[1] @ scores[1]) / 2)
        largest = max(largest, float(np.max(np.abs(fine - usual) / peaks)))
    return 4 / 3 * float(np.std(changes, ddof=1)), 4 / 3 * largest


def _hydrogen_shares(forward: Forward, x: Array, index: int) -> Array:
    """The (2, draw, 1 + traps) shares of the hydrogen when the measurement starts, and of that in one spectrum."""
    first, amounts = forward.experiment.spectra[index].times[0], []
    for row in x[:: max(len(x) // SHARE_DRAWS, 1)]:
        details = forward.details(row, index)
        start = min(np.searchsorted(details.times, first), len(details.times) - 2)
        amounts.append(
            [details.contents[0], np.trapezoid(details.parts[start:], details.times[start:], axis=0)]
        )
    # A specimen that is empty by then has only rounding errors to share out, of either sign.
    totals = np.sum(amounts, axis=2, keepdims=True)
    return np.moveaxis(amounts / np.where(totals > 0, totals, np.inf), 1, 0)
