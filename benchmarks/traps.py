"""`pck tds`: the choice of the trap count, and the measured spectra of AISI 4340 steel.

Run: python -m benchmarks.traps [counts] [steel]
"""

import numpy as np

import pymc_ext as px
from benchmarks.common import RESULTS, main, peak_gigabytes, show, timed, trials
from benchmarks.problems import DATA, available
from pymc_ext.tds.findings import misfits

MATERIAL = {
    "diffusivity": "7.23e-8 m^2/s",
    "activation_energy": "5.69 kJ/mol",
    "lattice_sites": "8.47e5 mol/m^3",
    "density": "7.8474 g/cm^3",
}
SPECIMEN = {
    "thickness": "6.3 mm",
    "initial_concentration": "0.06 mol/m^3",
    "start_temperature": "293.15 K",
    "rest": "2700 s",
}
PRIORS = {"binding_energy": ["30 kJ/mol", "120 kJ/mol"], "density": ["0.1 mol/m^3", "30 mol/m^3"]}
UNITS = ("K", "wppm/s")


def experiment(spectra, count, **tables):
    return {
        "material": MATERIAL,
        "specimen": SPECIMEN,
        "spectrum": spectra,
        "traps": PRIORS | {"count": count},
    } | tables


def synthetic_spectrum(energies, densities, rng, heating_rate="200 K/h"):
    """Sixty points, with noise of 2% of the peak."""
    kelvin = np.linspace(300, 850, 60)
    traps = [
        (f"{energy} kJ/mol", f"{density} mol/m^3")
        for energy, density in zip(energies, densities, strict=True)
    ]
    rate = px.tds.simulate(MATERIAL, SPECIMEN, traps, heating_rate, kelvin, UNITS)
    noisy = rate + 0.02 * rate.max() * rng.standard_normal(60)
    return {"data": (kelvin, noisy), "units": UNITS, "heating_rate": heating_rate}


def choose(count, seed):
    rng = np.random.default_rng([count, seed])
    energies = np.sort(rng.choice([52, 72, 94], count, replace=False)) + rng.uniform(-3, 3, count)
    spectrum = synthetic_spectrum(energies, rng.uniform(2, 8, count), rng)
    found, seconds = timed(
        px.tds.fit, experiment([spectrum], list(range(1, count + 2)), run={"seed": seed, "workers": 1})
    )
    evidence = found.counts["log_evidence"]
    row = {"traps": count, "right": found.count == count, "trusted": found.check.trusted, "seconds": seconds}
    runs = [result.runs.sizes["run"] for result in found.results.values()]
    return row | {
        "gain": evidence[count + 1] - evidence[count],
        "all_trusted": found.counts["trusted"].all(),
        "runs": runs,
    }


def counts():
    table = trials(choose, [(count, seed) for seed in range(5) for count in (1, 2, 3)])
    columns = {name: (name, "sum") for name in ("right", "trusted", "all_trusted")}
    summary = table.groupby("traps").agg(
        **columns, largest_gain_of_one_more=("gain", "max"), seconds=("seconds", "median")
    )
    show("The count chosen from 1 to one too many, in 5 seeds", summary.reset_index())


def fit_steel(rates, count, correlated):
    spectra = [
        {"file": DATA / "novak_4340" / f"{rate}_K_per_h.csv", "heating_rate": f"{rate} K/h"} for rate in rates
    ]
    found, seconds = timed(
        px.tds.fit, experiment(spectra, count, errors={"correlated": correlated}, run={"workers": 1})
    )
    found.save(RESULTS / f"steel_{len(rates)}_{np.size(count)}_{correlated}")
    traps = found.traps.itertuples()
    return {
        "K/h": rates,
        "counts": count,
        "correlated": correlated,
        "trusted": found.check.trusted,
        "kJ/mol, mol/m³": "; ".join(
            f"{t.kJ_per_mol:.1f} ± {t.kJ_per_mol_sd:.1f}, {t.mol_per_m3:.2f} ± {t.mol_per_m3_sd:.2f}"
            for t in traps
        ),
        "misfit": ", ".join(f"{misfit:.1%}" for misfit in misfits(found.experiment, found.result)),
        "by count": "; ".join(
            f"{row.log_evidence:.1f}, {row.misfit:.1%}, {row.trusted}" for row in found.counts.itertuples()
        ),
        "seconds": seconds,
        "GB": peak_gigabytes(),
    }


def steel():
    if not available(["novak_4340"]):
        return
    jobs = [([200], [1, 2, 3, 4], False), ([200], 3, False), ([200], 3, True), ([200, 100, 50], 3, False)]
    show("AISI 4340 steel", trials(fit_steel, jobs))


if __name__ == "__main__":
    main(counts, steel)
