"""`pck tds` for specimens with stages: the solver's accuracy and speed, and measured and synthetic spectra.

Run: python -m benchmarks.stages [curves] [speed] [measured] [synthetic]
"""

import json
import os
import shlex
import subprocess
from pathlib import Path

import numpy as np
from scipy.constants import Avogadro

import pymc_ext as px
from benchmarks import specimens
from benchmarks.common import RESULTS, main, show, timed, trials
from benchmarks.problems import DATA
from benchmarks.specimens import EXACT, MEASURED, reference, with_spectrum
from benchmarks.study_problems import errors, importance_sample, moments
from pymc_ext.tds.experiment import read_conditions, read_experiment
from pymc_ext.tds.findings import misfits, parameter_draws, solver_error
from pymc_ext.tds.forward import Forward
from pymc_ext.tds.heating import read_heating

# FESTIM's growth of the cells and longest step on the ramp, from coarse to fine.
FESTIM_GRIDS = (0.15, 0.2), (0.1, 0.3), (0.1, 0.2), (0.1, 0.1), (0.05, 0.1), (0.025, 0.025)


def present():
    if missing := [name for name in MEASURED if not (DATA / name).is_dir()]:
        print(
            f"{', '.join(missing)} are left out. docs/benchmarks/data.md says where their measurements are."
        )
    return [name for name in MEASURED if name not in missing]


def usual_curve(name):
    """The error of a curve on the grids that a fit uses, and the seconds that it takes."""
    tables, curve = reference(name)
    experiment = read_conditions(tables)
    forward = Forward(experiment, experiment.counts[0])
    desorption = forward.desorption(
        read_heating(experiment.file.spectrum[0], "", Path(), experiment.setup.start_temperature)
    )
    sampler, exact = desorption.sampler(curve[:, 0]), curve[:, 2:].sum(axis=1)
    flux, seconds = timed(
        lambda: sampler(desorption.solve(forward.values({}, None)).fluxes.sum(axis=1)), repeats=9
    )
    return np.abs(flux - exact).max() / exact.max(), seconds


def curves():
    rows = []
    for name in [*EXACT, *present()]:
        (tables, curve), (error, seconds) = reference(name), usual_curve(name)
        times, _, flux = specimens.simulated(with_spectrum(tables, faces="both"))
        exact = curve[:, 2:].sum(axis=1)
        written = np.abs(np.interp(curve[:, 0], times, flux) - exact).max() / exact.max()
        rows.append(
            {"case": name, "error in a fit": error, "ms": 1e3 * seconds, "error of --simulate": written}
        )
    show("Errors as shares of the peak", rows)


def speed():
    if "PCK_FESTIM" not in os.environ or "ogorodnikova_tungsten" not in present():
        print("FESTIM is left out. Set PCK_FESTIM to the command that starts the Python of its environment.")
        return
    curve, (error, ours) = reference("ogorodnikova_tungsten")[1], usual_curve("ogorodnikova_tungsten")
    rows = [{"solver": "ours", "error": error, "seconds": ours, "times ours": 1.0}]
    for grid in FESTIM_GRIDS:
        command = [
            *shlex.split(os.environ["PCK_FESTIM"]),
            Path(__file__).with_name("festim_peer.py"),
            *map(str, grid),
        ]
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            print(f"FESTIM failed on the grid {grid}: {done.stderr.splitlines()[-1]}")
            continue
        seconds, times, flux = json.loads(done.stdout.splitlines()[-1])
        error = np.abs(np.interp(curve[:, 0], times, flux) / Avogadro - curve[:, 2]).max() / curve[:, 2].max()
        rows.append(
            {"solver": f"FESTIM {grid}", "error": error, "seconds": seconds, "times ours": seconds / ours}
        )
    show("One curve of implanted tungsten", rows)


def fit_measured(name, correlated):
    conditions, published, ranges = MEASURED[name]
    tables = with_spectrum(conditions, file=str(DATA / name / "data.csv"))
    path = RESULTS / f"{name}_{correlated}.toml"
    path.write_text(
        specimens.as_toml(tables | ranges | {"run": {"runs": 3000}, "errors": {"correlated": correlated}})
    )
    found, seconds = timed(px.tds.fit, path)
    found.save(path.with_suffix(""))
    # A range stands in for the last published density, since an experiment needs something to fit.
    *others, last = published["trap"]
    theirs = read_experiment(
        tables | {"trap": [*others, last | {"density": ["1e-9 at.fr.", last["density"]]}]}
    )
    (density,), rates = theirs.unknowns(theirs.counts[0]), theirs.spectra[0].rates
    curve = Forward(theirs, theirs.counts[0])(np.array([density.high]))
    percent = 100 / theirs.setup.amount["hostshare"]
    return {
        "case": name,
        "correlated": correlated,
        "trusted": found.check.trusted,
        "runs": found.result.runs.sizes["run"],
        "misfit": misfits(found.experiment, found.result)[0],
        "published misfit": np.sqrt(np.mean((curve - rates) ** 2)) / rates.max(),
        "eV, at.%": "; ".join(
            f"{t.detrapping_eV:.3f} ± {t.detrapping_eV_sd:.3f}, "
            f"{t.mol_per_m3 * percent:.3g} ± {t.mol_per_m3_sd * percent:.2g}"
            for t in found.traps.itertuples()
        ),
        "published": "; ".join(
            f"{trap['detrapping_energy']}, {trap['density']}" for trap in published["trap"]
        ),
        "solver's shift": solver_error(found)[0],
        "seconds": seconds,
    }


def measured():
    show("Measured spectra", trials(fit_measured, [(name, on) for on in (False, True) for name in present()]))


def fit_synthetic(seed):
    tables = specimens.synthetic_tungsten(np.random.default_rng(seed), specimens=1 + seed % 2)
    found = px.tds.fit(tables | {"run": {"seed": seed, "runs": 3000}})
    forward, x = found.forward, np.log(parameter_draws(found.result))
    ends = np.log([bounds[:2] for bounds in found.experiment.bounds(2).values()])
    is_energy = np.char.startswith(forward.names, "detrapping")

    def log_density(logs):
        if np.any((logs < ends[:, 0]) | (logs > ends[:, 1])):
            return -np.inf
        # Each spectrum's σ, whose prior is uniform in the logarithm, is integrated out.
        pairs = zip(forward.curves(np.exp(logs)), found.experiment.spectra, strict=True)
        return logs[is_energy].sum() - sum(
            len(curve) / 2 * np.log(np.sum((curve - data.rates) ** 2)) for curve, data in pairs
        )

    points, weights = importance_sample(log_density, x.mean(axis=0), 2 * np.cov(x.T), 1600)
    exact = dict(zip(forward.names, moments(np.exp(points), weights), strict=True))
    ours = {
        name: {"mean": v.mean(), "sd": v.std()} for name, v in zip(forward.names, np.exp(x).T, strict=True)
    }
    row = {
        "seed": seed,
        "parameters": len(exact),
        "trusted": found.check.trusted,
        "runs": found.result.runs.sizes["run"],
    }
    return (
        row
        | dict(zip(("mean error", "sd error"), errors(ours, exact), strict=True))
        | {"reference draws": 1 / (weights @ weights)}
    )


def synthetic():
    show(
        "Implanted specimens with a shallow trap and a bulk trap",
        trials(fit_synthetic, [(seed,) for seed in range(4)]),
    )


if __name__ == "__main__":
    main(curves, speed, measured, synthetic)
