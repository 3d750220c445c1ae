"""What the report on an experiment adds: the traps, their parts in the spectra and in depth, the counts, and the
spectra to measure next."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.constants import Avogadro

from pcksurrogate.plots import literal
from pymc_ext.diagnostics import plus_minus
from pymc_ext.report import WIDTH, Part, new_figure, write_report
from pymc_ext.tds.findings import CLEAR_LOG_ODDS, TrapFindings, best_point, misfits
from pymc_ext.tds.model import observations

# A profile shows this many decades of concentration.
DECADES = 6
# A spectrum is named for its gain about the number of traps if that has so many nats.
WORTH_NAMING = 0.05


def write_trap_report(fit: TrapFindings, further: pd.DataFrame, out: Path) -> None:
    experiment = fit.experiment
    sizes = zip(misfits(experiment, fit.result), experiment.spectra, strict=True)
    introduction = f"With {fit.count} trap(s), the root-mean-square misfit is " + "; ".join(
        f"{misfit:.1%} of the peak for {data.name}" for misfit, data in sizes
    )
    # The first spectrum of each specimen stands for it.
    specimens = [data.specimen for data in experiment.spectra]
    firsts = [specimens.index(specimen) for specimen in dict.fromkeys(specimens)]
    extra = [*_traps(fit, firsts), _profiles(fit, firsts), *([_counts(fit)] if len(fit.results) > 1 else [])]
    data = observations(experiment)
    write_report(
        out,
        fit.result,
        experiment.title,
        data,
        source=experiment.text,
        introduction=f"{introduction}.",
        extra=[*extra, _further(further, len(fit.results) > 1)],
        next_step=_advice(further),
    )


def draw_contributions(fit: TrapFindings, figure: Figure) -> Figure:
    """Each spectrum with the best run's curve, and the rate at which each trap empties."""
    spectra, x = fit.experiment.spectra, best_point(fit.result)
    figure.set_size_inches(WIDTH, 3.3 * len(spectra))
    for index, (ax, data) in enumerate(
        zip(figure.subplots(len(spectra), squeeze=False)[:, 0], spectra, strict=True)
    ):
        details = fit.forward.details(x, index)
        shown = details.times >= data.times[0]
        places, parts = data.place(details.times[shown]), details.parts[shown]
        for i in range(1, fit.count + 1):
            ax.fill_between(places, parts[:, i], color=f"C{i - 1}", alpha=0.4, label=f"trap {i}")
        ax.plot(places, parts[:, 0], ":", color="0.4", label="lattice")
        background = data.background_at(details.times[shown], fit.forward.named(x))
        if data.background:
            ax.plot(places, background, "--", color="0.4", label="background")
        ax.plot(places, parts.sum(axis=1) + background, color="0.15", linewidth=1.2, label="all together")
        ax.plot(data.place(data.times), data.rates, ".", color="k", markersize=4, label="data")
        ax.set(xlabel=data.x_name, ylabel=literal(f"desorption ({data.unit})"), title=literal(data.name))
    fullest = max((ax.get_legend_handles_labels() for ax in figure.axes), key=lambda legend: len(legend[0]))
    figure.legend(*fullest, frameon=False, loc="outside lower center", ncols=4)
    return figure


def _traps(fit: TrapFindings, firsts: list[int]) -> list[Part]:
    def table(traps: pd.DataFrame, columns: dict[str, tuple[str, float]]) -> list[list[str]]:
        rows = [["Trap", *columns]]
        for number, trap in traps.iterrows():
            pairs = ((trap[name] * scale, trap[f"{name}_sd"] * scale) for name, scale in columns.values())
            rows.append([str(number), *(plus_minus(mean, sd) if sd else f"{mean:.4g}" for mean, sd in pairs)])
        return rows

    energies = {"Binding (kJ/mol)": "kJ_per_mol", "Binding (eV)": "eV"}
    energies |= {"Detrapping (kJ/mol)": "detrapping_kJ_per_mol", "Detrapping (eV)": "detrapping_eV"}
    amounts = {"mol/m³": ("mol_per_m3", 1.0), "sites/m³": ("mol_per_m3", Avogadro)}
    if (host := fit.experiment.setup.amount["hostshare"]) > 0:
        amounts["at.%"] = "mol_per_m3", 100 / host
    amounts |= {"% of the hydrogen": ("hydrogen_share", 100), "% of the spectrum": ("spectrum_share", 100)}
    text = (
        "The binding energy is how much lower a trap lies than a lattice site. The detrapping energy adds the "
        "lattice's activation energy to that. Values are means ± sds, and those without an sd were fixed."
    )
    if len(fit.result.modes) > 1:
        text += " These are means over separate solutions, so quote those above."
    parts = [Part("Traps", text, table(fit.traps, {title: (name, 1) for title, name in energies.items()}))]
    for index in firsts:
        data = fit.experiment.spectra[index]
        where = "" if data.specimen is None else f" in specimen {data.specimen}"
        text = (
            f"These are the densities{where}, before any "
            "profile. The shares are of the hydrogen in the plate when the measurement starts, and of that released "
            f"within {data.name}. The lattice has the rest."
        )
        parts.append(Part("", text, table(fit.traps_in(index) if index else fit.traps, amounts)))
    text = "Each trap's part is the rate at which it empties. It dips below zero while a deep trap captures hydrogen."
    return [*parts, Part("", text, figures={"traps": draw_contributions(fit, new_figure(1))})]


def _profiles(fit: TrapFindings, firsts: list[int]) -> Part:
    figure, experiment = new_figure(0.5 + 2.6 * len(firsts)), fit.experiment
    for index, ax in zip(firsts, figure.subplots(len(firsts), squeeze=False)[:, 0], strict=True):
        details = fit.forward.details(best_point(fit.result), index)
        depths, profile = 1e6 * (details.edges[1:] + details.edges[:-1]) / 2, details.profile
        ax.plot(depths, profile[0], ":", color="0.4", label="lattice")
        for i in range(1, fit.count + 1):
            ax.plot(depths, profile[i], color=f"C{i - 1}", label=f"trap {i}")
        top, specimen = max(profile.max(), 1e-100), experiment.spectra[index].specimen
        ax.set(ylim=(top * 10.0**-DECADES, 3 * top), yscale="log", ylabel="hydrogen (mol/m³)")
        shallow = any(stage.flux for stage in experiment.setup.stages) or any(
            t.form.depth < np.inf for t in fit.forward.traps
        )
        ax.set(xscale="log" if shallow else "linear", xlabel="depth below the front (µm)")
        ax.set_title("" if specimen is None else literal(f"specimen {specimen}"))
    figure.legend(*ax.get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=5)
    text = "This is where the best run has the hydrogen after all the stages and the rest, when the measurement starts."
    return Part("The depth profile", text, figures={"profile": figure})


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


def _advice(further: pd.DataFrame) -> str:
    if (known := further.dropna(subset="information_gain")).empty:
        return ""
    best, decider = known.iloc[0], known.loc[known["count_gain"].idxmax()]
    text = (
        f"The best spectrum to measure next is {best['name']}, for about {best['information_gain']:.1f} nats."
    )
    if decider["count_gain"] > WORTH_NAMING:
        text += f" The one that would tell most about the number of traps is {decider['name']}."
    return text


def _further(further: pd.DataFrame, has_counts: bool) -> Part:
    gains = {"About the traps": "information_gain"} | (
        {"About their number": "count_gain"} if has_counts else {}
    )
    table = [["Spectrum", *gains]]
    for row in further.to_dict("records"):
        is_known = np.isfinite(row["information_gain"])
        cells = [
            f"{row[n]:.2f} ± {row[f'{n}_error']:.2f}" if is_known else "the solver failed"
            for n in gains.values()
        ]
        table.append([row["name"], *cells])
    text = (
        "These are the nats that one more spectrum of a like specimen is expected to add, ± their Monte Carlo "
        "error. Each 0.7 halves the room that is left for the traps' values"
        + (", and 0.7 about their number settles an even choice between two counts" if has_counts else "")
        + ". Unless a sigma is given, the errors are taken to be the same share of the peak as in your spectrum."
    )
    if not further["checked"].all():
        text += " Not all the fits behind these figures are trusted, so take them as rough."
    return Part("What to measure next", text, table)
