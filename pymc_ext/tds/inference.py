"""Fit an experiment with each number of traps, and choose among them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from pcksurrogate._support import PathLike, cores, folder_lock, joint_progress, reporting_to, starmap
from pymc_ext.calibration import Result, calibrate, limits
from pymc_ext.calibration.result import MISFIT, is_correlated, lag_one_correlation, warn_about
from pymc_ext.errors import shown_later
from pymc_ext.tds.experiment import Experiment, read_experiment
from pymc_ext.tds.findings import TrapFindings, choose_count, residuals, solver_error
from pymc_ext.tds.forward import Forward
from pymc_ext.tds.model import trap_model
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
    """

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
        write_trap_report(self, Path(folder))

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
        notes = (*_misfit_notes(experiment, results[chosen]), *_count_notes(results, chosen), *check.warnings)
        notes += _solver_notes(TrapFit(experiment, results, chosen))
        notes += tuple(note for spectrum in experiment.spectra for note in spectrum.notes)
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
            exact=min(EXACT_DRAWS, runs // 2) if runs >= 1000 else 0,
        )
    if out is not None:
        result.save(out / f"traps_{count}")
    return bytes(cloudpickle.dumps(result))


def _misfit_notes(experiment: Experiment, result: Result) -> list[str]:
    parts = residuals(experiment, result)
    correlation = lag_one_correlation([part / (part.std() or 1) for part in parts])
    if not is_correlated(correlation, sum(map(len, parts))):
        return []
    sizes = "; ".join(
        f"{np.sqrt(np.mean(p**2)):.1%} for {s.name}" for p, s in zip(parts, experiment.spectra, strict=True)
    )
    cure = (
        "The correlated error model widens the intervals for that, but cannot mend the physics."
        if experiment.file.errors.correlated
        else "The intervals assume independent errors, and so are too narrow. Set correlated = true under [errors]."
    )
    return [
        f"{MISFIT} to within noise. The RMS misfit, as a share of the peak, is {sizes}. It is systematic: "
        f"neighbouring residuals are correlated, at {correlation:.2f}. {cure}"
    ]


def _solver_notes(found: TrapFit) -> tuple[str, ...]:
    shift, share = solver_error(found)
    if shift <= limits.MOST_ERROR_SD:
        return ()
    # The error falls with the square of the refinement.
    needed = int(
        np.ceil(
            found.experiment.file.run.refinement
            * np.sqrt(np.nan_to_num(shift, nan=2) / (limits.MOST_ERROR_SD / 2))
        )
    )
    return (
        f"The solver's own error matters beside the noise. On finer grids the spectra change by up to {share:.2%} of "
        f"their peak, which would move the estimates by about {shift:.1f} sd. "
        f"Set refinement = {min(needed, 16)} under [run].",
    )


def _count_notes(results: dict[int, Result], chosen: int) -> list[str]:
    notes = []
    if len(results) > 1 and chosen == max(results):
        notes.append(f"The largest count tried, {chosen}, won. More traps might fit better still.")
    if doubtful := [
        str(count) for count, result in results.items() if count != chosen and not result.check.trusted
    ]:
        notes.append(
            f"The fit with {' and with '.join(doubtful)} trap(s) is not trusted, so its evidence is only rough. "
            "Raise runs under [run] if the choice of the count depends on it."
        )
    return notes
