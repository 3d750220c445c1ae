"""Spectra as instruments give them: on a background, with their own clock, and in the units that people write.

A and B were made with one trap of 65 kJ/mol and 5 mol/m³, at 10 and 8 K/min.
"""

import numpy as np
import pandas as pd
import pint
import pytest
from scipy.constants import Avogadro, electron_volt

import pymc_ext as px
from benchmarks.traps import MATERIAL, experiment
from pymc_ext.tds.background import final_level
from pymc_ext.tds.experiment import read_experiment
from pymc_ext.tds.units import AMOUNT, ENERGY, FLUX, quantity
from tests.tds.test_traps import KELVIN as STEEL_KELVIN, RATE as STEEL

KELVIN = np.arange(310, 711, 20)
A = np.array([28, 26, 60, 93, 140, 197, 248, 302, 321, 310, 220, 105, 23, -1, -3, -1, 2, -1, 3, -1, 0]) * 1e-8
B = np.array([25, 22, 53, 81, 122, 170, 212, 253, 261, 241, 152, 57, 7, -2, -3, -1, 1, -1, 3, -1, 0]) * 1e-8
SPECIMEN = {"thickness": "1 mm", "initial_concentration": "0.06 mol/m^3", "start_temperature": "293 K"}
UNITS = ["K", "mol/m^2/s"]
pytestmark = pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")


def described(rates=None, count=1, **settings):
    data = {} if rates is None else {"data": (KELVIN, rates), "units": UNITS}
    return experiment([{"heating_rate": "10 K/min"} | data | settings], count, specimen=SPECIMEN)


def warnings_of(found):
    return " ".join(found.check.warnings)


@pytest.mark.example
@pytest.mark.parametrize(
    ("kind", "added", "count"),
    [
        ("constant", {"background": 16e-8}, [1, 2]),
        ("linear", {"background_start": 10e-8, "background_end": 30e-8}, 1),
    ],
)
def test_a_background_is_inferred_with_the_traps(tmp_path, kind, added, count):
    levels = list(added.values())
    found = px.tds.fit(described(A + np.linspace(levels[0], levels[-1], len(A)), count, background=kind))
    assert found.count == 1 and found.check.trusted and "background" not in warnings_of(found)
    table = found.result.summary()
    for name, right in (added | {"binding_energy_1": 65.07, "density_1": 5.0}).items():
        draws = found.result.idata.posterior[name]
        assert abs(draws.mean() - right) < 2 * draws.std() < 0.7 * right, table
    assert "background" in [text.get_text() for text in found.plot().legends[0].get_texts()]


@pytest.mark.example
def test_a_level_signal_is_named_first():
    assert "the instrument's background" in px.tds.fit(described(A + 16e-8)).check.warnings[0]


def test_only_a_level_signal_above_zero_is_taken_for_a_background():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 60)
    peak, tail = np.exp(-(((times - 0.3) / 0.1) ** 2)), np.exp(-4 * times)
    for rates, share in ((peak, 0), (tail, 0), (peak + 0.05, 1)):
        levels = [final_level(times, rates + 0.003 * rng.standard_normal(60)) for _ in range(200)]
        assert np.mean([level is not None for level in levels]) == pytest.approx(share, abs=0.03)
    assert final_level(KELVIN, A) is None and final_level(STEEL_KELVIN, STEEL) is None


def test_a_files_own_clock_is_compared_with_the_heating(tmp_path):
    columns = {"time (s)": 7.5 * (KELVIN - 293), "T (K)": KELVIN, "flux (mol/m2/s)": B}
    pd.DataFrame(columns).to_csv(path := tmp_path / "b.csv", index=False)

    def notes(**settings):
        return " ".join(read_experiment(described(file=path, **settings)).spectra[0].notes)

    with pytest.raises(ValueError, match=r"rise at 8 K/min, but spectrum\.heating_rate is 10 K/min"):
        notes()
    assert "may be off by 2%" in notes(heating_rate="8.2 K/min") and not notes(heating_rate="8 K/min")
    assert "often differ" in notes(heating_rate=None, programme=[["0 s", "293 K"], ["1 h", "893 K"]])
    assert not notes(heating_rate=None, programme=[["0 s", "293 K"], ["1 h", "773 K"]])


@pytest.mark.example
def test_where_nothing_fits_the_report_is_written_and_says_so(tmp_path):
    (found := px.tds.fit(described(A, heating_rate="10 K/h"))).save(tmp_path)
    assert "Check the units, the heating rate and the bounds" in (tmp_path / "report.html").read_text("utf-8")
    assert "correlated = true" not in warnings_of(found)


@pytest.mark.example
def test_a_spectrum_without_noise_fits():
    rates = px.tds.simulate(MATERIAL, SPECIMEN, [("65 kJ/mol", "5 mol/m^3")], "10 K/min", KELVIN, UNITS)
    found = px.tds.fit(described(rates, sigma="2e-8 mol/m^2/s"))
    assert found.check.trusted and "does not fit" not in warnings_of(found)


def test_a_simulated_ramp_after_a_long_hold_is_resolved(tmp_path, pck_main):
    start = "".join(f'material.{key} = "{value}"\n' for key, value in MATERIAL.items()) + (
        'specimen = { thickness = "1 mm", initial_concentration = "0.06 mol/m^3" }\n'
        'trap = { binding_energy = "90 kJ/mol", density = "5 mol/m^3" }\n'
    )
    ways = {
        "held": 'spectrum.programme = [["0 s", "300 K"], ["100 h", "300 K"], ["360300 s", "1200 K"]]',
        "staged": 'spectrum.programme = [["0 s", "300 K"], ["300 s", "1200 K"]]\n'
        'stage = { duration = "100 h", temperature = "300 K" }',
    }
    for name, text in ways.items():
        (path := tmp_path / f"{name}.toml").write_text(start + text)
        status, printed = pck_main("tds", path, "--simulate", "--out", tmp_path / name)
        assert status == 0 and "Warning" not in printed
    held, staged = (pd.read_csv(tmp_path / name / "simulated.csv").to_numpy().T for name in ways)
    assert staged.shape == (3, 1000)
    assert np.abs(np.interp(staged[0] + 360_000, held[0], held[2]) - staged[2]).max() < 0.01 * staged[2].max()


@pytest.mark.parametrize(
    ("text", "kind", "right"),
    [
        ("3 molec/m^2/s", FLUX, 6 / Avogadro),
        ("10¹⁹ D/m²/s", FLUX, 1e19 / Avogadro),
        ("2 × 10^19 T/m^2/s", FLUX, 2e19 / Avogadro),
        ("1.2 eV/atom", ENERGY, 1.2 * electron_volt * Avogadro),
        ("1.2 eV per H atom", ENERGY, 1.2 * electron_volt * Avogadro),
        ("2 m⁴/(mol s)", {"m^4/mol/s": 1.0}, 2),
    ],
)
def test_usual_spellings_are_read(text, kind, right):
    assert quantity(text, kind, "key", "") == pytest.approx(right, rel=1e-9, abs=0)


@pytest.mark.parametrize("given", ["3 particle/m^3", pint.Quantity(3, "molecule/m**3")])
def test_particles_are_refused(given):
    with pytest.raises(ValueError, match="may be atoms or molecules"):
        quantity(given, AMOUNT, "key", "")
