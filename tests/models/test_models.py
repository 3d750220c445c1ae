"""The built-in simulators, against an independent solver and closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.constants import R
from scipy.integrate import cumulative_trapezoid

from benchmarks.problems import REFERENCE
from pcksurrogate.models import tds
from pcksurrogate.models.analytic import dropwave
from pcksurrogate.models.plate import Plate

TRAPS = st.lists(st.tuples(st.floats(-40, -10), st.floats(-7, -2)), min_size=1, max_size=4)


def test_dropwave():
    assert dropwave([[0, 0], [0.3, 0.4], [3, 4]]) == pytest.approx([0, 2.05, 0.5])


def test_the_flux_matches_an_independent_solver():
    table = pd.read_csv(REFERENCE / "tds_curves.csv")
    curves = table.groupby(list(table.columns[:4]))
    assert len(curves) == 8
    for x, curve in curves:
        temperatures, expected = curve.iloc[:, 4:].to_numpy().T
        assert np.abs(tds.flux(x[:2], x[2:], temperatures) - expected).max() < 5e-3 * expected.max()


@given(TRAPS)
def test_the_order_of_traps_does_not_matter_and_a_trap_may_be_halved(traps):
    energies, logs = np.array(traps).T
    flux, doubled = tds.flux(energies, logs), np.repeat(np.array(traps)[::-1], 2, axis=0)
    assert np.all(flux >= 0)
    np.testing.assert_allclose(
        tds.flux(doubled[:, 0], doubled[:, 1] - np.log10(2)), flux, atol=1e-6 * flux.max()
    )


@given(TRAPS)
def test_hydrogen_is_conserved(traps):
    energies, logs = np.array(traps).T
    heat = 1 + 11 * np.linspace(0, 1, 4000) ** 3
    released = 2 * np.trapezoid(tds.flux(energies, logs, heat), (heat - 1) / tds.HEATING_RATE)
    filled = tds.INITIAL_OCCUPANCY * np.exp(-energies)
    assert released == pytest.approx(tds.INITIAL_OCCUPANCY + 10**logs @ (filled / (1 + filled)), rel=5e-3)


@pytest.mark.parametrize("rest", [0.0, 600.0])
def test_a_plate_without_traps_follows_the_fourier_series(rest):
    plate, heating = Plate(2e-6, 25e3, 8e5, 2e-3, 293.0, rest), 0.1
    kelvin = np.linspace(293, 600, 3000)
    speed = plate.diffusivity * np.exp(-plate.activation_energy / (R * kelvin)) / plate.thickness**2
    elapsed = rest * speed[0] + cumulative_trapezoid(speed, kelvin / heating, initial=0)
    expected = (
        8 * 0.5 * speed * np.exp(-np.outer(elapsed, (np.pi * np.arange(1, 400, 2)) ** 2)).sum(axis=1)
    )[50:]
    found = plate.rate(np.empty(0), np.empty(0), 0.5, heating, kelvin[50:])
    assert np.abs(found - expected).max() < 2e-3 * expected.max()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(([-20], [-3, -4]), "each trap"), (([20], [-3]), "energies"), (([-20], [-3], [300, 400]), "kelvin")],
)
def test_impossible_traps_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        tds.flux(*arguments)
