"""Fit an experiment with each number of traps, and choose among them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import cloudpickle
import pandas as pd

from pcksurrogate._support import (
    PathLike,
    cores,
    folder_lock,
    joint_progress,
    reporting_to,
    starmap,
    write_table,
)
from pymc_ext.calibration import Result, calibrate
from pymc_ext.calibration.result import warn_about
from pymc_ext.errors import shown_later
from pymc_ext.tds.cautions import cautions
from pymc_ext.tds.experiment import Experiment, read_experiment
from pymc_ext.tds.findings import TrapFindings, choose_count
from pymc_ext.tds.forward import Forward
from pymc_ext.tds.model import trap_model
from pymc_ext.tds.ranking import rank_further
from pymc_ext.tds.report import draw_contributions, write_trap_report

# The solver takes milliseconds, so the posterior is corrected on it rather than refined further.
EXACT_DRAWS, RUNS_FOR_EACH_TRAP = 2000, 1000


class TrapFit(TrapFindings):
    """The traps that explain an experiment. ``print(fit)`` sums it up.

    Attributes
    ----------
    count : int
        The smallest number of traps, in all, that no larger one clearly beats.
    result : Result
        That count's calibration, with ``binding_energy_1``, ``density_1``, ... in kJ/mol and
        mol/m³. The traps of ``[[trap]]`` tables come first, and then those of ``[traps]``, weakest first.
    check : Check
        Its verdict and warnings.
    results : dict
        The calibration of each count.
    traps, counts : pandas.DataFrame
        The table of traps, with the first spectrum's densities and shares, and the comparison of counts.
    candidates : pandas.DataFrame
        Spectra that you could measure next, the most telling first. Each has the nats that it is expected to add about
        the traps, ``information_gain``, and about their number, ``count_gain``, with their Monte Carlo errors.
        ``sd_after_<name>`` is the sd that is expected to be left. It is ``checked`` if the fits behind it are trusted.
    """

    @cached_property
    def candidates(self) -> pd.DataFrame:
        return rank_further(self)

    def plot(self) -> Any:
        """Draw each spectrum with the fit, and each trap's part in it. Returns the figure."""
        import matplotlib.pyplot as plt

        return draw_contributions(self, plt.figure(layout="constrained"))

    def save(self, folder: PathLike) -> None:
        """Write the report and the chosen result, with every count's result in ``traps_<count>``.

        Parameters
        ----------
        folder : str or path
        """
        for count, result in self.results.items():
            result.save(Path(folder) / f"traps_{count}")
        self.result.save(folder)
        write_table(
            Path(folder) / "candidates.csv", [list(self.candidates), *self.candidates.to_numpy().tolist()]
        )
        write_trap_report(self, self.candidates, Path(folder))

    def __str__(self) -> str:
        counts = self.counts.to_string(formatters={"misfit": "{:.1%}".format}, float_format="{:.2f}".format)
        return f"{counts}\n\n{self.count} trap(s):\n{self.result}"

    __repr__ = __str__


def fit(experiment: PathLike | Mapping[str, Any]) -> TrapFit:
    """Find the hydrogen traps, and how many there are, from measured desorption spectra.

    Parameters
    ----------
    experiment : path or dict
        An experiment file, or a dict of the same tables. In a dict, a quantity may be a Pint
        quantity, and a spectrum may give ``data=(temperatures, rates)`` in place of a file.

    Returns
    -------
    TrapFit
    """
    found = fit_experiment(read_experiment(experiment))
    warn_about(found.result)
    return found


def fit_experiment(experiment: Experiment, out: Path | None = None) -> TrapFit:
    """With `out`, each count is saved as soon as it is done, and the report at the end."""
    with nullcontext() if out is None else folder_lock(out):
        results: dict[int, Result] = {}
        # The solver is too quick to be worth sending out, so it is the counts that share the cores.
        counts = experiment.counts[::-1]
        processes = min(experiment.file.run.workers or cores(), len(counts))
        with joint_progress([f"{count} trap(s)" for count in counts]) as files:
            jobs = [(experiment, count, out, file) for count, file in zip(counts, files, strict=True)]
            for count, packed in zip(counts, starmap(_calibrate, jobs, processes), strict=True):
                results = {count: cloudpickle.loads(packed)} | results
        chosen = choose_count({count: (r.log_evidence, r.log_evidence_error) for count, r in results.items()})
        check = results[chosen].check
        notes = cautions(TrapFindings(experiment, results, chosen))
        results[chosen] = replace(results[chosen], check=replace(check, warnings=notes))
        found = TrapFit(experiment, results, chosen)
        if out is not None:
            found.save(out)
    return found


def _calibrate(experiment: Experiment, count: int, out: Path | None, progress: Path) -> bytes:
    """One count's result, pickled here because joblib's own pickler fails on a model with a CustomDist."""
    settings = experiment.file.run
    # Correlated errors leave a much wider posterior for the surrogate to cover.
    runs = settings.runs or EXACT_DRAWS + RUNS_FOR_EACH_TRAP * count * (1 + experiment.file.errors.correlated)
    with shown_later(), reporting_to(progress):
        result = calibrate(
            Forward(experiment, count),
            {
                entry.name: {"bounds": entry.bounds(), "unit": entry.unit}
                for entry in experiment.unknowns(count)
            },
            runs=runs,
            random_seed=settings.seed,
            model=partial(trap_model, experiment=experiment, count=count),
            log_likelihood=settings.log_likelihood,
            posterior_predictive=settings.posterior_predictive,
            exact=min(EXACT_DRAWS, runs // 2) if runs >= 1000 else 0,
        )
    if out is not None:
        result.save(out / f"traps_{count}")
    return bytes(cloudpickle.dumps(result))
