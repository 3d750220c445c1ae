"""Desorption experiments with stages, as the tables of their files. The benchmarks and the tests share them."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.problems import DATA, REFERENCE
from pymc_ext.tds import read_simulation, write_simulation

STEEL = {
    "diffusivity": "7.23e-8 m^2/s",
    "activation_energy": "5.69 kJ/mol",
    "lattice_sites": "8.47e5 mol/m^3",
}


def _steel(thickness, rest, traps, spectrum, material=(), specimen=(), stage=()):
    return {
        "material": STEEL | dict(material),
        "specimen": {"thickness": thickness, "start_temperature": "293.15 K", "rest": rest} | dict(specimen),
        "stage": list(stage),
        "spectrum": [spectrum],
        "trap": [
            {"binding_energy": f"{e} kJ/mol", "density": f"{n} mol/m^3"} | dict(*more)
            for e, n, *more in traps
        ],
    }


FAST = {"detrapping_prefactor": "1e8 1/s"}
EXACT = {
    "kinetics": _steel(
        "0.1 mm",
        "300 s",
        [(60, 0.1, FAST | {"filled": 1}), (80, 0.05, FAST | {"filled": 0.8})],
        {"heating_rate": "20 K/min", "end_temperature": "673.15 K"},
    ),
    "recombination": _steel(
        "1 mm",
        "600 s",
        [(50, 5)],
        {"heating_rate": "10 K/min", "end_temperature": "693.15 K"},
        {"recombination": "0.05 m^4/mol/s", "recombination_energy": "30 kJ/mol"},
        {"initial_concentration": "0.5 mol/m^3"},
    ),
    "hold": _steel(
        "2 mm",
        "1800 s",
        [(50, 8), (80, 3)],
        {
            "programme": [
                ["0 s", "20 degC"],
                ["12 min", "413.15 K"],
                ["2520 s", "413.15 K"],
                ["4920 s", "813.15 K"],
            ]
        },
        specimen={"initial_concentration": "0.06 mol/m^3"},
    ),
    "short_charging": _steel(
        "3 mm",
        "900 s",
        [(40, 30), (65, 3)],
        {"heating_rate": "400 K/h", "end_temperature": "773.15 K"},
        stage=[
            {"duration": "1 h", "temperature": "303.15 K", "concentration": "0.05 mol/m^3", "faces": "front"}
        ],
    ),
}


def _trap(energy, density, unit, trapping, **profile):
    def written(given, unit):
        return [f"{value} {unit}" for value in given] if isinstance(given, tuple) else f"{given} {unit}"

    kinetics = {"detrapping_prefactor": "1e13 1/s", "trapping_prefactor": trapping}
    return (
        {"detrapping_energy": written(energy, "eV"), "density": written(density, unit)} | kinetics | profile
    )


def tungsten_trap(energy, density, **profile):
    return _trap(energy, density, "at.fr.", "8.96e-17 m^3/s", **profile)


def _damage(energy, density):
    return _trap(energy, density, "1/m^3", "2.204e12 1/s", depth="2.5 um", edge="0.5 um")


def _eurofer_trap(energy, density):
    return _trap(energy, density, "at.fr.", "4.151e12 1/s")


def _material(diffusivity, energy, sites, atoms):
    densities = {"lattice_sites": f"{sites} 1/m^3", "host_atoms": f"{atoms} 1/m^3"}
    return {"diffusivity": f"{diffusivity} m^2/s", "activation_energy": energy} | densities


def _implanted(duration, temperature, flux, depth):
    return {"duration": duration, "temperature": temperature, "flux": f"{flux} D/m^2/s", "depth": depth}


INTRINSIC = _trap(1.04, 2.4e22, "1/m^3", "2.204e12 1/s")
# For each measured case: its conditions, its published traps, and the ranges in which we fit them.
MEASURED = {
    "ogorodnikova_tungsten": (
        {
            "material": _material(4.1e-7, "0.39 eV", 3.78e29, 6.3e28),
            "specimen": {"thickness": "0.5 mm", "isotope": "D", "start_temperature": "293 K", "rest": "50 s"},
            "stage": [_implanted("400 s", "293 K", 2.5e19, "4.5 nm")],
            "spectrum": [{"heating_rate": "8 K/s", "faces": "both"}],
        },
        {
            "trap": [
                tungsten_trap(0.87, 1.3e-3),
                tungsten_trap(1.0, 4e-4),
                tungsten_trap(1.5, 3.2e-5, depth="1 um"),
                tungsten_trap(1.5, 8.6e-3, depth="10 nm"),
            ]
        },
        {
            "trap": [tungsten_trap((1.2, 1.8), (1e-5, 1e-2), depth="1 um")],
            "traps": tungsten_trap((0.7, 1.2), (1e-5, 1e-2)) | {"count": 2},
        },
    ),
    "dark_tungsten": (
        {
            "material": _material(1.6e-7, "0.28 eV", 6.3222e28, 6.3222e28),
            "specimen": {
                "thickness": "0.8 mm",
                "isotope": "D",
                "start_temperature": "300 K",
                "area": "180 mm^2",
            },
            "stage": [
                _implanted("72 h", "370 K", 5.79e19, "0.7 nm"),
                {"duration": "12 h", "temperature": "295 K"},
            ],
            "spectrum": [{"heating_rate": "3 K/min", "faces": "both"}],
        },
        {
            "trap": [
                INTRINSIC,
                *map(_damage, (1.15, 1.35, 1.65, 1.85, 2.05), (4.8e25, 3.8e25, 2.6e25, 3.6e25, 1.1e25)),
            ]
        },
        {
            "trap": [
                INTRINSIC,
                *(
                    _damage(eV, (1e24, 2e26))
                    for eV in [(1, 1.25), (1.25, 1.45), (1.45, 1.7), (1.7, 1.88), (1.88, 2.2)]
                ),
            ]
        },
    ),
    "hollingsworth_eurofer": (
        {
            "material": _material(1.33e-6, "30.4 kJ/mol", 8.409e28, 8.409e28),
            "specimen": {"thickness": "2 mm", "isotope": "D", "start_temperature": "300 K", "rest": "24 h"},
            "stage": [_implanted("333333 s", "323.15 K", 3e17, "6 nm")],
            "spectrum": [{"heating_rate": "10 K/min", "faces": "both"}],
        },
        {"trap": [_eurofer_trap(1.067, 2.82e-2)]},
        {"trap": [_eurofer_trap((0.8, 1.1), (1e-3, 0.2)), _eurofer_trap((1.1, 1.5), (1e-4, 0.2))]},
    ),
}


def with_spectrum(tables, **keys):
    return tables | {"spectrum": [tables["spectrum"][0] | keys]}


def reference(name):
    """The tables of a case with a reference curve, and that curve's times, temperatures and two fluxes."""
    path = REFERENCE / f"tds_{name}.csv" if name in EXACT else DATA / name / "reference_curve.csv"
    curve = np.loadtxt(path, delimiter=",", skiprows=1)
    if name in EXACT:
        return EXACT[name], curve
    return with_spectrum(MEASURED[name][0] | MEASURED[name][1], end_temperature=f"{curve[-1, 1]} K"), curve


def as_toml(tables):
    def written(value):
        if isinstance(value, dict):
            return (
                "{ "
                + ", ".join(f"{json.dumps(key)} = {written(entry)}" for key, entry in value.items())
                + " }"
            )
        return f"[{', '.join(map(written, value))}]" if isinstance(value, list) else json.dumps(value)

    return "".join(f"{name} = {written(value)}\n" for name, value in tables.items())


def simulated(tables):
    """The columns that ``pck tds --simulate`` writes."""
    with tempfile.TemporaryDirectory() as name:
        (path := Path(name) / "experiment.toml").write_text(as_toml(tables))
        write_simulation(*read_simulation(path), path.parent)
        return np.loadtxt(path.parent / "simulated.csv", delimiter=",", skiprows=1).T


def synthetic_tungsten(rng, specimens):
    """An experiment with a bulk trap, and a shallow one whose density differs between the specimens."""
    conditions, names = MEASURED["ogorodnikova_tungsten"][0], "AB"[:specimens]
    bulk, energy, spectra = (
        tungsten_trap(rng.uniform(0.85, 1.1), rng.uniform(3e-4, 2e-3)),
        rng.uniform(1.3, 1.6),
        [],
    )
    for name in names:
        traps = [bulk, tungsten_trap(energy, rng.uniform(3e-4, 1.5e-3), depth="0.5 um")]
        _, kelvin, flux = simulated(with_spectrum(conditions | {"trap": traps}, end_temperature="900 K"))[
            :, 9::15
        ]
        data = kelvin, flux + 0.02 * flux.max() * rng.standard_normal(len(flux))
        spectra.append(
            conditions["spectrum"][0] | {"data": data, "units": ["K", "mol/m^2/s"], "specimen": name}
        )
    shallow = tungsten_trap((1.2, 1.8), (1e-5, 1e-2), depth="0.5 um")
    shallow["density"] = dict.fromkeys(names, shallow["density"])
    return conditions | {"spectrum": spectra, "trap": [tungsten_trap((0.7, 1.2), (1e-5, 1e-2)), shallow]}
