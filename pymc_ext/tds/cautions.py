"""The warnings about a fit of traps: its misfit, a background, the count, and the solver's own error."""

from __future__ import annotations

import numpy as np

from pymc_ext.calibration import Result, limits
from pymc_ext.calibration.result import MISFIT, is_correlated, lag_one_correlation
from pymc_ext.tds.background import final_level
from pymc_ext.tds.experiment import Experiment
from pymc_ext.tds.findings import TrapFindings, misfits, residuals, solver_error

# A fit whose residuals exceed this share of the spread of the data explains next to nothing.
HOPELESS = 0.8
FINEST = 16


def cautions(found: TrapFindings) -> tuple[str, ...]:
    """All the warnings of the chosen count, with the likeliest cause of the others first."""
    experiment, result = found.experiment, found.result
    of_files = [note for spectrum in experiment.spectra for note in spectrum.notes]
    if far := _far_notes(experiment, result):
        return (*far, *result.check.warnings, *of_files)
    return (
        *_background_notes(experiment),
        *_misfit_notes(experiment, result),
        *_count_notes(found.results, found.count),
        *result.check.warnings,
        *_solver_notes(found),
        *of_files,
    )


def _far_notes(experiment: Experiment, result: Result) -> list[str]:
    # Where the signal is mostly noise, the best fit explains little too, but leaves no pattern.
    return [
        f"{MISFIT}: nothing within the bounds comes near {data.name}, and the RMS misfit is {misfit:.0%} of its peak. "
        "The estimates mean nothing. Check the units, the heating rate and the bounds."
        for data, misfit, part in zip(
            experiment.spectra, misfits(experiment, result), residuals(experiment, result), strict=True
        )
        if misfit * data.rates.max() > HOPELESS * data.rates.std() and lag_one_correlation([part]) > 0.5
    ]


def _background_notes(experiment: Experiment) -> list[str]:
    return [
        f"The signal of {data.name} ends level, at {level:.3g} {data.unit}, or {level / data.rates.max():.1%} of its "
        "peak. That is likely the instrument's background, which would pass for a further trap or raise the "
        'densities. Set background = "constant" or "linear" under [[spectrum]], to infer it.'
        for data in experiment.spectra
        if not data.background and (level := final_level(data.times, data.rates))
    ]


def _misfit_notes(experiment: Experiment, result: Result) -> list[str]:
    # Residuals far below a given sigma widen nothing, whatever their pattern.
    sized = zip(experiment.spectra, misfits(experiment, result), residuals(experiment, result), strict=True)
    kept = [entry for entry in sized if entry[1] * entry[0].rates.max() > (entry[0].sigma or 0) / 2]
    parts = [part / (part.std() or 1) for _, _, part in kept]
    if not parts or not is_correlated(correlation := lag_one_correlation(parts), sum(map(len, parts))):
        return []
    sizes = "; ".join(f"{misfit:.1%} for {data.name}" for data, misfit, _ in kept)
    cure = (
        "The correlated error model widens the intervals for that, but cannot mend the physics."
        if experiment.file.errors.correlated
        else "The intervals assume independent errors, and so are too narrow. Set correlated = true under [errors]."
    )
    return [
        f"{MISFIT} to within noise. The RMS misfit, as a share of the peak, is {sizes}. It is systematic: "
        f"neighbouring residuals are correlated, at {correlation:.2f}. {cure}"
    ]


def _solver_notes(found: TrapFindings) -> list[str]:
    shift, share = solver_error(found)
    if shift <= limits.MOST_ERROR_SD:
        return []
    # The error falls with the square of the refinement.
    factor = np.sqrt(np.nan_to_num(shift, nan=2, posinf=1e6) / (limits.MOST_ERROR_SD / 2))
    needed = min(np.ceil(found.experiment.file.run.refinement * factor), FINEST)
    return [
        f"The solver's own error matters beside the noise. On finer grids the spectra change by up to {share:.2%} of "
        f"their peak, which would move the estimates by about {shift:.1f} sd. "
        f"Set refinement = {needed:.0f} under [run]."
    ]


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
