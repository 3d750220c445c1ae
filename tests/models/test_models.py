"""The built-in simulators, against an independent solver and closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy.constants import R
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq

from benchmarks.problems import REFERENCE
from pcksurrogate.models import Desorption, Plate, Programme, Stage, Trap, Values, tds
from pcksurrogate.models.analytic import dropwave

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
    plate, heating = Plate(2e-6, 25e3, 8e5, 2e-3), 0.1
    kelvin = np.linspace(293, 600, 3000)
    speed = plate.diffusivity * np.exp(-plate.activation_energy / (R * kelvin)) / plate.thickness**2
    elapsed = rest * speed[0] + cumulative_trapezoid(speed, kelvin / heating, initial=0)
    expected = (
        8 * 0.5 * speed * np.exp(-np.outer(elapsed, (np.pi * np.arange(1, 400, 2)) ** 2)).sum(axis=1)
    )[50:]
    ramp = Programme(np.array([0, 307 / heating]), kelvin[[0, -1]])
    desorption = Desorption(plate, [Stage(rest, 293)] * (rest > 0), ramp, [])
    fluxes = desorption.solve(Values(np.empty(0), np.empty(0), 0.5)).fluxes
    found = desorption.sampler((kelvin[50:] - 293) / heating)(fluxes.sum(axis=1)) / plate.thickness
    assert np.abs(found - expected).max() < 2e-3 * expected.max()


PLATE, RAMP = (
    Plate(4e-7, 38e3, 6e5, 5e-4, 20e3),
    Programme(np.array([0, 300.0, 400]), np.array([300, 900.0, 900])),
)
KINDS = st.sampled_from(
    [Trap(), Trap(1e-6, 0, 1e13, 3), Trap(2e-6, 5e-7, 1e16), Trap(detrapping=1e8, filled=0.7)]
)
STAGES = st.sampled_from(
    [Stage(400, 300, 4e-5, 5e-9), Stage(3e4, 400, faces="back"), Stage(60, 350, faces="both")]
)


@given(
    st.lists(st.tuples(KINDS, st.floats(4e4, 1.4e5), st.floats(0.01, 500)), max_size=3), STAGES, st.booleans()
)
def test_any_specimen_loses_to_rounding_what_leaves_its_faces(traps, stage, instant):
    kinds, energies, densities = (np.array([trap[i] for trap in traps]) for i in range(3))
    desorption = Desorption(PLATE, [stage], RAMP, kinds)
    solution = desorption.solve(
        Values(energies, densities, 1e-3, [1e-2], np.inf if instant else 1e3), detailed=True
    )
    steps, losses, fluxes = np.diff(desorption.times), -np.diff(solution.totals), solution.fluxes.sum(axis=1)
    growth = np.where(steps[1:] > 2 * steps[:-1], 0, steps[1:] / steps[:-1])
    # What leaves in a step, by the backward differentiation formula.
    left = (growth**2 * losses[:-1] + (1 + growth) * steps[1:] * fluxes[2:]) / (1 + 2 * growth)
    assert np.abs(left - losses[1:]).max() < 1e-12 * solution.totals[0]
    np.testing.assert_allclose(solution.contents.sum(axis=1), solution.totals, atol=1e-8 * solution.totals[0])


@pytest.mark.parametrize("recombination", [np.inf, 1e4])
def test_steady_implantation_has_its_closed_form(recombination):
    stage = Stage(1e5, 600, 4e-5, 5e-9)
    desorption = Desorption(PLATE, [stage], RAMP, [])
    profile = desorption.solve(
        Values(np.empty(0), np.empty(0), 0, [0], recombination), detailed=True
    ).profile[0]
    diffusivity, speed = 4e-7 * np.exp(-38e3 / R / 600), recombination * np.exp(-20e3 / R / 600)

    def at_depth(flux, distance):
        return np.sqrt(flux / speed) + flux * distance / diffusivity

    back = brentq(lambda flux: at_depth(flux, 5e-4 - 5e-9) - at_depth(4e-5 - flux, 5e-9), 0, 4e-5, xtol=1e-25)
    centres = (desorption.edges[1:] + desorption.edges[:-1]) / 2
    np.testing.assert_allclose(
        profile[centres > 6e-9], at_depth(back, 5e-4 - centres[centres > 6e-9]), rtol=1e-6
    )


def test_an_implanted_spectrum_is_smooth_in_the_energy_and_the_density():
    desorption = Desorption(PLATE, [Stage(400, 300, 4e-5, 5e-9)], RAMP, [Trap(detrapping=1e13, ratio=3)])
    changes = 1 + 1e-4 * np.arange(12)
    curves = [
        desorption.solve(Values(np.array([7e4 * c]), np.array([100 * c]))).fluxes[100:, 0] for c in changes
    ]
    assert np.abs(np.diff(curves, 3, axis=0)).max() < 1e-7 * np.max(curves)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(([-20], [-3, -4]), "each trap"), (([20], [-3]), "energies"), (([-20], [-3], [300, 400]), "kelvin")],
)
def test_impossible_traps_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        tds.flux(*arguments)
