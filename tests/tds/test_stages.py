"""Implanted, partly charged and held specimens, from their experiment files."""

import json

import numpy as np
import pytest
from scipy.constants import Avogadro

import pymc_ext as px
from benchmarks.specimens import EXACT, MEASURED, as_toml, reference, simulated, with_spectrum
from pymc_ext.tds.experiment import read_experiment
from pymc_ext.tds.forward import Forward
from tests.cli.test_study import Page
from tests.conftest import measurements

TUNGSTEN = with_spectrum(
    MEASURED["ogorodnikova_tungsten"][0] | MEASURED["ogorodnikova_tungsten"][1], end_temperature="750 K"
)
CHARGED, HOLD = EXACT["short_charging"], reference("hold")[1]
FITTED = [{"binding_energy": ["30 kJ/mol", "60 kJ/mol"], "density": "8 mol/m^3"}, EXACT["hold"]["trap"][1]]


def changed(tables, table, **keys):
    """With other keys in the first such table. None takes a key out."""
    first, *others = tables[table] if isinstance(tables[table], list) else [tables[table]]
    first = {key: value for key, value in (first | keys).items() if value is not None}
    return tables | {table: [first, *others] if isinstance(tables[table], list) else first}


@pytest.mark.parametrize("name", [*EXACT, *MEASURED])
def test_a_curve_matches_its_reference(name):
    if name in MEASURED:
        measurements(name)
    tables, curve = reference(name)
    for faces, exact in (("both", curve[:, 2:].sum(axis=1)), ("back", curve[:, 3])):
        if exact.max() > 0.01 * curve[:, 2].max():
            columns = simulated(with_spectrum(tables, faces=faces))[:, 4::5]
            np.testing.assert_allclose(columns[:2], curve[:, :2].T, rtol=1e-6)
            assert np.abs(columns[2] - exact).max() < 2e-3 * exact.max()


def test_the_command_writes_a_table_for_each_specimen(tmp_path, pck_main):
    tables = changed(EXACT["recombination"], "trap", density={"A": "5 mol/m^3", "B": "0 mol/m^3"})
    tables["spectrum"] = [tables["spectrum"][0] | {"specimen": name} for name in "AB"]
    (tmp_path / "e.toml").write_text(as_toml(tables))
    assert pck_main("tds", tmp_path / "e.toml", "--simulate", "--out", tmp_path)[0] == 0
    assert (tmp_path / "simulated_1.csv").read_text().split()[
        0
    ] == "time_s,temperature_K,flux_mol_per_m2_per_s"
    first, second = (np.loadtxt(tmp_path / f"simulated_{i}.csv", delimiter=",", skiprows=1) for i in (1, 2))
    exact = reference("recombination")[1][:, 2]
    assert np.abs(first[4::5, 2] - exact).max() < 2e-3 * exact.max()
    np.testing.assert_allclose(
        second[:, 2], simulated(EXACT["recombination"] | {"trap": []})[2], rtol=1e-6, atol=1e-15
    )


def test_other_spellings_give_the_same_physics():
    trap = {
        "binding_energy": "0.48 eV",
        "detrapping_energy": None,
        "trapping_prefactor": f"{8.96e-17 * 3.78e29} Hz",
    }
    tables = changed(
        changed(TUNGSTEN, "trap", density="0.13 at.%", **trap), "stage", flux="1.25e15 D2/cm^2/s"
    )
    tables["trap"][1] = tables["trap"][1] | {"density": "400 appm"}
    np.testing.assert_allclose(simulated(tables), simulated(TUNGSTEN), rtol=1e-6)
    barrier = changed(EXACT["recombination"], "material", recombination=f"{0.05 / Avogadro} m^4/s")
    np.testing.assert_allclose(simulated(barrier), simulated(EXACT["recombination"]), rtol=1e-6)


@pytest.mark.parametrize(
    ("header", "factor", "keys"),
    [
        ("flux (mol/m2/s)", 1, {}),
        ("flux (mol/m2/s)", 2, {"faces": "both"}),
        ("rate (mol/m3/s)", 2 / 2e-3, {}),
        ("rate (mol/m3/s)", 1 / 2e-3, {"faces": "front"}),
        ("rate (mol/s)", 2 * 1.5e-4, {}),
        ("rate (D2/s)", 1.5e-4 * Avogadro, {}),
    ],
)
def test_a_log_is_read_on_its_own_clock_and_in_any_signal(tmp_path, header, factor, keys):
    times = np.union1d(np.linspace(0, 4920, 300), [720, 2520])
    programme = np.column_stack([np.interp(times, [0, 720, 2520, 4920], [20, 140, 140, 540]), times / 60 + 5])
    np.savetxt(tmp_path / "p.csv", programme, delimiter=",", header="T (degC),time (min)", comments="")
    data = np.column_stack([HOLD[:, 1], HOLD[:, 0] + 300, HOLD[:, 2] * factor])
    np.savetxt(tmp_path / "s.csv", data, delimiter=",", header=f"T (K),time (s),{header}", comments="")
    spectrum = {"programme": str(tmp_path / "p.csv"), "file": str(tmp_path / "s.csv")} | keys
    tables = changed(EXACT["hold"], "specimen", area="1.5 cm^2") | {"spectrum": [spectrum], "trap": FITTED}
    assert (
        np.abs(Forward(read_experiment(tables), 2)(np.array([50.0])) - data[:, 2]).max()
        < 3e-3 * data[:, 2].max()
    )


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (changed(TUNGSTEN, "spectrum", faces=None), "spectrum.faces is missing"),
        (changed(TUNGSTEN, "spectrum", end_temperature=None), "spectrum.end_temperature is missing"),
        (changed(TUNGSTEN, "spectrum", programme=[["0 s", "300 K"]]), "one of heating_rate and programme"),
        (changed(TUNGSTEN, "stage", depth=None), "stage.flux needs stage.depth"),
        (changed(TUNGSTEN, "stage", depth="4.5 mm"), "stage.depth is '4.5 mm'"),
        (changed(TUNGSTEN, "stage", concentration="1 mol/m^3"), "both flux and concentration"),
        (changed(TUNGSTEN, "stage", faces="back"), "stage.faces needs stage.concentration"),
        (changed(TUNGSTEN, "stage", flux=None, depth=None), "specimen.initial_concentration is missing"),
        (changed(TUNGSTEN, "specimen", start_temperature=None), "specimen.start_temperature is missing"),
        (changed(TUNGSTEN, "material", host_atoms=None), "material.host_atoms is missing"),
        (changed(TUNGSTEN, "material", recombination_energy="-1 eV"), "needs material.recombination"),
        (changed(TUNGSTEN, "trap", binding_energy="1 eV"), "trap number 1 needs one of binding_energy"),
        (
            changed(TUNGSTEN, "trap", detrapping_energy="0.3 eV"),
            "trap number 1.detrapping_energy reaches below",
        ),
        (
            changed(TUNGSTEN, "trap", detrapping_energy=["1 eV", "2 eV"]),
            "detrapping_energy must be one value",
        ),
        (changed(TUNGSTEN, "trap", detrapping_prefactor=None), "trapping_prefactor needs"),
        (changed(TUNGSTEN, "trap", edge="1 um"), "trap number 1.edge needs"),
        (changed(TUNGSTEN, "trap", filled=80), "trap number 1.filled must be a number from 0 to 1"),
        (changed(TUNGSTEN, "trap", density="1300 ppm"), "density cannot be measured in 'ppm'"),
        (changed(TUNGSTEN, "trap", density={"A": "1 appm"}), "spectrum.specimen is missing"),
        (changed(CHARGED, "trap", filled=0.5), "filled needs"),
        (
            changed(EXACT["hold"], "spectrum", programme=[["1 h", "300 K"], ["9 min", "400 K"]]),
            "does not rise at point 2",
        ),
    ],
)
def test_an_impossible_or_ambiguous_experiment_is_refused_by_its_key(tmp_path, pck_main, tables, message):
    (tmp_path / "e.toml").write_text(as_toml(tables))
    status, printed = pck_main("tds", tmp_path / "e.toml", "--simulate")
    assert status == 2 and message in printed and not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("units", "message"),
    [
        (["K", "mol/m^2/s"], "programme does not only rise"),
        (["s", "D/s"], "specimen.area is missing"),
        (["s", "counts/s"], "not a unit of desorption"),
    ],
)
def test_a_signal_that_cannot_be_placed_or_sized_is_refused(units, message):
    with pytest.raises(ValueError, match=message):
        read_experiment(with_spectrum(EXACT["hold"] | {"trap": FITTED}, data=HOLD[:, 1:3].T, units=units))


@pytest.mark.example
def test_two_specimens_share_an_energy_a_barrier_and_their_charging(tmp_path):
    """The data are nearly free of noise, so the solver's own error matters."""
    stage = {"duration": "10 h", "temperature": "330 K", "concentration": "0.05 mol/m^3"}
    conditions = changed(EXACT["recombination"], "specimen", initial_concentration=None)
    conditions["stage"] = [{"duration": "1 s", "temperature": "300 K"}, stage]
    rng, spectra = np.random.default_rng(0), []
    for name, density in {"A": 5, "B": 2}.items():
        _, kelvin, flux = simulated(changed(conditions, "trap", density=f"{density} mol/m^3"))[:, 9::25]
        data = kelvin, flux + 1e-4 * flux.max() * rng.standard_normal(len(flux))
        spectra.append(
            {"data": data, "units": ["K", "mol/m^2/s"], "heating_rate": "10 K/min", "specimen": name}
        )
    trap = {
        "detrapping_energy": ["45 kJ/mol", "65 kJ/mol"],
        "density": {"A": ["1 mol/m^3", "9 mol/m^3"], "B": "2 mol/m^3"},
    }
    tables = changed(conditions, "material", recombination=["0.01 m^4/mol/s", "1 m^4/mol/s"])
    with pytest.warns(px.CalibrationWarning, match="solver's own error matters.*Set refinement = "):
        found = px.tds.fit(tables | {"spectrum": spectra, "trap": [trap], "run": {"runs": 500}})
    found.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())["parameters"]
    assert found.check.trusted and list(summary) == [
        "detrapping_energy_1",
        "density_1_A",
        "recombination",
        "sigma_1",
        "sigma_2",
    ]
    assert [entry["mean"] for entry in summary.values()][:3] == pytest.approx([55.69, 5, 0.05], rel=0.01)
    assert found.traps.loc[1, "kJ_per_mol"] == pytest.approx(50, abs=0.1)
    text = Page(tmp_path / "report.html").text
    assert all(words in text for words in ("Detrapping (eV)", "in specimen B", "The depth profile"))
    ranged = conditions | {
        "spectrum": spectra,
        "stage": [conditions["stage"][0], stage | {"concentration": ["1 appm", "2 appm"]}],
    }
    assert list(read_experiment(changed(ranged, "material", host_atoms="8e28 1/m^3")).bounds(1)) == [
        "concentration_2"
    ]
