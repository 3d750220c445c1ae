"""`pck tds`: units, spectra, and the choice of the number of traps."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pint
import pymc as pm
import pytest
from scipy import stats
from scipy.constants import Avogadro

import pcksurrogate as pck
import pymc_ext as px
from benchmarks.problems import REFERENCE
from benchmarks.traps import MATERIAL, SPECIMEN, UNITS, experiment, synthetic_spectrum
from pymc_ext.tds.experiment import read_experiment
from pymc_ext.tds.findings import choose_count
from pymc_ext.tds.model import trap_model
from tests.cli.test_study import Page, edit
from tests.conftest import measurements

KELVIN, RATE = np.loadtxt(REFERENCE / "tds_steel_curve.csv", delimiter=",", skiprows=1).T
TRAPS = [("52 kJ/mol", "8.7 mol/m^3"), ("68 kJ/mol", "2.4 mol/m^3"), ("94 kJ/mol", "1.3 mol/m^3")]
WPPM = 7.8474 / 1.008  # mol/m³


def simulate(traps=TRAPS, temperatures=KELVIN, units=UNITS, **specimen):
    return px.tds.simulate(MATERIAL, SPECIMEN | specimen, traps, "200 K/h", temperatures, units)


def spectrum_in(tmp_path, header, x=KELVIN, y=RATE, **settings):
    np.savetxt(
        tmp_path / "s.csv",
        np.column_stack([x, y]),
        delimiter=",",
        header=header,
        comments="",
        encoding="utf-8",
    )
    return read_experiment(
        experiment([{"file": tmp_path / "s.csv", "heating_rate": "200 K/h"} | settings], 1)
    ).spectra[0]


def test_the_steel_curve_matches_an_independent_solver():
    assert np.abs(simulate() - RATE).max() < 5e-3 * RATE.max()


def test_other_units_give_the_same_physics():
    traps = [
        (f"{e / 96.48533212} eV", f"{n * Avogadro} sites/m^3") for e, n in [(52, 8.7), (68, 2.4), (94, 1.3)]
    ]
    specimen = {"thickness": pint.Quantity(0.63, "cm"), "start_temperature": "20 °C", "rest": "45 min"}
    np.testing.assert_allclose(
        simulate(traps, KELVIN - 273.15, ("degC", "wppm/min"), **specimen), 60 * simulate(), rtol=1e-6
    )
    np.testing.assert_allclose(simulate(isotope="D"), simulate() * 2.014 / 1.008)


@pytest.mark.parametrize(
    ("header", "offset", "factor"),
    [
        ("T_K,rate_wppm_per_s", 0, 1),
        ("temperature (k),RATE (WPPM/S)", 0, 1),
        ("Temperature (°C),Rate (wt ppm/min)", -273.15, 60),
        ("T [K],desorption [mol m-3 s-1]", 0, WPPM),
        ("T,J\nK,mol/m2/s", 0, WPPM * 6.3e-3 / 2),
        ("# Temperature[K], Flux[m-2s-1]", 0, WPPM * 6.3e-3 / 2 * Avogadro),
        ("T (K),flux (1e17 H2/m^2/s)", 0, WPPM * 6.3e-3 / 4e17 * Avogadro),
    ],
)
def test_units_come_from_the_header_and_a_flux_counts_one_face(tmp_path, header, offset, factor):
    spectrum = spectrum_in(tmp_path, header, KELVIN + offset, RATE * factor)
    np.testing.assert_allclose(
        [spectrum.place(spectrum.times), spectrum.rates * spectrum.size], [KELVIN, RATE * WPPM]
    )


@pytest.mark.parametrize(
    ("header", "settings", "message"),
    [
        ("T,rate", {}, "spectrum.units is needed"),
        ("T (K),rate (wppm)", {}, "spectrum.units is needed"),
        ("T (K),rate (wppm/s)", {"units": ["degC", "wppm/s"]}, "header.*says 'K'"),
        ("T,rate", {"units": ["K", "ppm/s"]}, "not a unit of desorption"),
        ("time (s),rate (wppm/s)", {"units": UNITS}, "is a time"),
        ("T (K),rate (wppm/s)", {"heating_rate": 200}, "spectrum.heating_rate has no unit"),
        ("T (K),rate (wppm/s)", {"heating_rate": "200 K"}, "spectrum.heating_rate cannot be measured in 'K'"),
    ],
)
def test_a_unit_is_never_guessed(tmp_path, header, settings, message):
    with pytest.raises(ValueError, match=message):
        spectrum_in(tmp_path, header, **settings)


def test_a_heating_rate_in_celsius_is_a_difference(tmp_path):
    assert spectrum_in(tmp_path, "T (K),wppm/s", heating_rate="6 °C/min").times == pytest.approx(
        (KELVIN - 293.15) / 0.1
    )


def test_points_outside_the_ramp_are_reported_and_left_out(tmp_path):
    spectrum = spectrum_in(tmp_path, "T (K),wppm/s", KELVIN - 30)
    assert len(spectrum.rates) == np.sum(KELVIN - 30 > 293.15) < len(KELVIN)
    assert "outside the ramp" in spectrum.notes[0]


@pytest.mark.parametrize("rate", [200, 100, 50])
def test_the_original_workbooks_read_like_the_csv_files(rate):
    folder = measurements("novak_4340")
    text, book = (
        read_experiment(
            experiment([{"file": folder / name, "heating_rate": f"{rate} K/h", "units": UNITS}], 3)
        ).spectra[0]
        for name in (f"{rate}_K_per_h.csv", f"Exp_Data_Novak_{rate}.xlsx")
    )
    np.testing.assert_allclose([book.times, book.rates], [text.times, text.rates], rtol=1e-6)


def test_the_smallest_count_that_is_not_clearly_beaten_wins():
    assert choose_count({1: (939.05, 0.02), 2: (939.48, 0.02)}) == 1
    assert choose_count({1: (932.48, 0.02), 2: (939.0, 0.02), 3: (940.0, 0.02)}) == 2
    assert choose_count({1: (900.0, 0.1), 2: (901.0, 0.1), 3: (950.0, 0.1)}) == 3


def test_the_prior_is_sorted_uniform_and_correlated_errors_are_a_gaussian_process():
    loaded = read_experiment(
        experiment([synthetic_spectrum([60], [5], np.random.default_rng(0))], 3, errors={"correlated": True})
    )
    (data,), X = loaded.spectra, pck.mipt(loaded.bounds(3), 20, random_state=0)
    flat = pck.SparsePCE(loaded.bounds(3)).fit(X, np.full((20, 60), 1e-4))
    with pm.Model() as model:
        trap_model(px.SurrogateOp(flat), loaded, 3)
    names = [f"binding_energy_{i}" for i in (1, 2, 3)]
    energies = pm.draw([model[name] for name in names], 2000, random_seed=0, mode="FAST_COMPILE")
    np.testing.assert_allclose(np.mean(energies, axis=1), [52.5, 75, 97.5], atol=1.5)
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    point = dict(zip(names, [40, 70, 80], strict=True)) | {f"density_{i}": 1 for i in (1, 2, 3)}
    terms = plain.logp([plain[name] for name in [*names, "rate"]], sum=False)
    *prior, likelihood = plain.compile_fn(
        terms, inputs=plain.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )(
        {
            name: np.float64(value)
            for name, value in (point | {"sigma": 2e-4, "correlation_length": 30}).items()
        }
    )
    assert sum(prior) == pytest.approx(np.log(6 / 90**3))
    lags = np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    covariance = 4e-8 * (0.999 * np.exp(-np.diff(data.place(data.times))[0] / 30)) ** lags
    assert likelihood.sum() == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(data.rates - 1e-4)
    )


@pytest.mark.example
def test_the_example_finds_its_two_traps(tmp_path, pck_main, monkeypatch):
    monkeypatch.setattr("pcksurrogate._support.progress.FIRST_LINE", 0.01)
    assert pck_main("init", tmp_path, "--tds")[0] == 0
    assert "Synthetic" in (tmp_path / "synthetic_spectrum.csv").read_text()
    edit(
        tmp_path / "experiment.toml",
        "[1, 2, 3]",
        "[1, 2]",
        "[errors]",
        "[run]\nworkers = 2\nruns = 1600\n[errors]",
    )
    assert tomllib.loads((tmp_path / "experiment.toml").read_text())["traps"]["count"] == [1, 2]
    status, printed = pck_main("tds", tmp_path / "experiment.toml")
    assert status == 0 and "residuals are correlated" not in printed
    assert re.search(r"\] 2 trap\(s\): done: \d+ of 1600 runs.*best fit .*check passed", printed)
    found = json.loads((tmp_path / "results" / "summary.json").read_text())["parameters"]
    for name, truth in {
        "binding_energy_1": 50,
        "density_1": 6,
        "binding_energy_2": 75,
        "density_2": 2.5,
    }.items():
        assert abs(found[name]["mean"] - truth) < 3 * found[name]["sd"] < 0.2 * truth
    text = Page(tmp_path / "results" / "report.html").text
    assert all(
        part in text for part in ("How many traps", "eV", "% of the spectrum", "The best spectrum to measure")
    )
    # The same spectrum again halves the variance of each of four values, and one trap is ruled out already.
    further = pd.read_csv(tmp_path / "results" / "candidates.csv", index_col="name")
    assert further.loc["200 K/h", "information_gain"] == pytest.approx(2 * np.log(2), abs=0.3)
    assert further.loc["200 K/h", "sd_after_density_1"] == pytest.approx(
        found["density_1"]["sd"] / 2**0.5, rel=0.2
    )
    assert len(further) == 7 and not further["count_gain"].any()


def test_further_spectra_are_like_the_measured_one():
    measured = {"data": (KELVIN, RATE), "units": UNITS, "heating_rate": "200 K/h"}
    usual = {own.name: own for own in read_experiment(experiment([measured], 1)).further}
    assert list(usual)[:5] == ["20 K/h", "67 K/h", "200 K/h", "600 K/h", "2000 K/h"]
    held = list(usual.values())[-1]
    assert np.diff(held.times).mean() == pytest.approx(np.diff(usual["200 K/h"].times).mean(), rel=0.02)
    listed = {"heating_rate": "1 K/s", "sigma": "6e-4 wppm/min"}
    (own,) = read_experiment(experiment([measured], 1, candidate=[listed])).further
    assert (own.name, own.sigma) == ("1 K/s", pytest.approx(1e-5))
    assert own.times[-1] == pytest.approx(KELVIN[-1] - 293.15)
    for bad, words in (
        ([{}], "needs one of"),
        ([listed] * 2, "same name"),
        ([listed | {"specimen": "B"}], "no spectrum"),
    ):
        with pytest.raises(ValueError, match=words):
            read_experiment(experiment([measured], 1, candidate=bad))


@pytest.mark.example
def test_two_heating_rates_share_a_trap_and_a_misfit_is_stated():
    rng = np.random.default_rng(0)
    spectra = [synthetic_spectrum([55, 85], [6, 0.8], rng, rate) for rate in ("200 K/h", "50 K/h")]
    with pytest.warns(px.CalibrationWarning, match="residuals are correlated.*too narrow"):
        found = px.tds.fit(experiment(spectra, 1, run={"runs": 1200}))
    assert found.check.trusted and {"sigma_1", "sigma_2"} <= set(found.result.idata.posterior.data_vars)
    assert found.traps.loc[1, "kJ_per_mol"] == pytest.approx(55, abs=2)
    assert found.traps.loc[1, "eV"] == pytest.approx(0.57, abs=0.02)
    assert 0.95 < found.traps.loc[1, "hydrogen_share"] <= 1
    assert len(found.plot().axes) == 2
