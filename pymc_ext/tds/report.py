"""What the report on an experiment adds: the traps, their parts in the spectra, and the comparison of counts."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.constants import Avogadro

from pcksurrogate.plots import literal
from pymc_ext.diagnostics import plus_minus
from pymc_ext.report import WIDTH, Part, new_figure, write_report
from pymc_ext.tds.findings import CLEAR_LOG_ODDS, TrapFindings, best_draw, misfits
from pymc_ext.tds.model import observations


def write_trap_report(fit: TrapFindings, out: Path) -> None:
    experiment, spectra = fit.experiment, fit.experiment.spectra
    sizes = zip(misfits(experiment, fit.result), spectra, strict=True)
    introduction = (
        f"With {fit.count} trap(s), the RMS misfit is "
        + "; ".join(f"{misfit:.1%} of the peak for {data.name}" for misfit, data in sizes)
        + ". Binding energies are in kJ/mol, densities and concentrations in mol/m³, and σ in its spectrum's unit. "
        "The model assumes traps in local equilibrium with the lattice, and a uniformly charged plate."
    )
    extra = [_traps(fit), *([_counts(fit)] if len(fit.results) > 1 else [])]
    write_report(
        out,
        fit.result,
        experiment.title,
        observations(experiment),
        source=experiment.text,
        introduction=introduction,
        extra=extra,
    )


def draw_contributions(fit: TrapFindings, figure: Figure) -> Figure:
    """Each spectrum with the best draw's curve, and the rate at which each trap empties."""
    experiment, x = fit.experiment, best_draw(fit.experiment, fit.result)
    figure.set_size_inches(WIDTH, 3.6 * len(experiment.spectra))
    axes = figure.subplots(len(experiment.spectra), squeeze=False)[:, 0]
    for ax, data in zip(axes, experiment.spectra, strict=True):
        kelvin, content = experiment.setup.plate.contents(
            *experiment.physical(x), data.heating_rate, data.temperatures[-1]
        )
        shown = kelvin >= data.temperatures[0]
        rates = (-np.gradient(content, kelvin, axis=0) * data.heating_rate / data.size)[shown]
        for i in range(fit.count):
            ax.fill_between(
                kelvin[shown], rates[:, i + 1], alpha=0.4, label=f"trap {i + 1}, {x[2 * i]:.0f} kJ/mol"
            )
        ax.plot(kelvin[shown], rates[:, 0], ":", color="0.4", label="lattice")
        ax.plot(kelvin[shown], rates.sum(axis=1), color="0.15", linewidth=1.2, label="all together")
        ax.plot(data.temperatures, data.rates, ".", color="k", markersize=5, label="data")
        ax.set(
            xlabel="temperature (K)", ylabel=literal(f"desorption ({data.unit})"), title=literal(data.name)
        )
        ax.legend(frameon=False)
    return figure


def _traps(fit: TrapFindings) -> Part:
    table = [["Trap", "kJ/mol", "eV", "mol/m³", "sites/m³", "% of the hydrogen", "% of the spectrum"]]
    columns = [("kJ_per_mol", 1), ("eV", 1), ("mol_per_m3", 1), ("mol_per_m3", Avogadro)]
    columns += [("hydrogen_share", 100), ("spectrum_share", 100)]
    for number, trap in fit.traps.iterrows():
        pairs = ((trap[name] * scale, trap[f"{name}_sd"] * scale) for name, scale in columns)
        table.append([str(number), *(plus_minus(mean, sd) for mean, sd in pairs)])
    text = (
        "Binding energies and densities, as mean ± sd, weakest trap first. The shares are of the hydrogen in the "
        "plate when the ramp starts, and of that released within the (first) measured spectrum; the lattice has the "
        "rest. A deep trap's curve may dip below zero while it captures hydrogen."
    )
    return Part("Traps", text, table, {"traps": draw_contributions(fit, new_figure(1))})


def _counts(fit: TrapFindings) -> Part:
    counts = fit.counts
    gains = counts["log_evidence"] - counts["log_evidence"][fit.count]
    table = [["Traps", "Log evidence", "Against the chosen count", "RMS misfit (worst spectrum)", "Check"]]
    for count, row in counts.iterrows():
        evidence, gain = f"{row['log_evidence']:.2f} ± {row['error']:.2f}", f"{gains[count]:+.2f}"
        verdict = "trusted" if row["trusted"] else "not trusted"
        table.append(
            [
                str(count),
                evidence,
                "chosen" if count == fit.count else gain,
                f"{row['misfit']:.1%} of the peak",
                verdict,
            ]
        )
    figure = new_figure(2.8)
    ax = figure.subplots()
    ax.errorbar(counts.index, gains, 2 * counts["error"], fmt="o-")
    ax.axhline(CLEAR_LOG_ODDS, color="0.4", linestyle="--", label="a larger count would have to reach this")
    ax.set_yscale("symlog", linthresh=10)
    ax.set(xticks=counts.index, xlabel="number of traps", ylabel="log evidence, relative")
    ax.legend(frameon=False, loc="lower right")
    text = (
        f"The answer is {fit.count}: the smallest count that no larger one beats by odds of 20 to 1. The largest "
        "evidence alone would mislead, because a trap that cannot be seen costs nothing."
    )
    return Part("How many traps", text, table, {"counts": figure})
