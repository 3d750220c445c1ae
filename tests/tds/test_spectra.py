"""Molecules against atoms, and logs that hold more than the ramp."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from pymc_ext.tds.ramp import on_first_ramp
from pymc_ext.tds.units import AMOUNT, ENERGY, convert
from tests.tds.test_traps import KELVIN, RATE, simulate, spectrum_in


def test_only_a_count_of_molecules_is_doubled():
    for unit in ("wt ppm H2/s", "wppm D2/s"):
        assert np.array_equal(simulate(units=("K", unit)), simulate())
    for atoms, molecules in (("mol/m^3/s", "mol H2/m^3/s"), ("atoms/m^2/s", "H2/m^2/s")):
        np.testing.assert_allclose(simulate(units=("K", atoms)), 2 * simulate(units=("K", molecules)))
    assert convert(100, "kJ/mol H2", ENERGY) == 50_000 and convert(1, "mol H2/m^3", AMOUNT) == 2


@pytest.mark.parametrize(
    ("header", "atoms", "molecules"),
    [("H2 flux (mol/m2/s)", "mol H/m^2/s", "mol H2/m^2/s"), ("D2 flux (m-2 s-1)", "D/m^2/s", "D2/m^2/s")],
)
def test_a_header_that_names_molecules_needs_units_to_say_which(tmp_path, header, atoms, molecules):
    with pytest.raises(ValueError, match=r"units is needed.*names molecules"):
        spectrum_in(tmp_path, f"T (K),{header}")
    single, double = (
        spectrum_in(tmp_path, f"T (K),{header}", units=["K", unit]) for unit in (atoms, molecules)
    )
    assert double.size == 2 * single.size and not any(
        "molecules" in note for note in single.notes + double.notes
    )
    assert (
        spectrum_in(tmp_path, "T (K),H2 rate (wppm/s)").size
        == spectrum_in(tmp_path, "T (K),rate (wppm/s)").size
    )


def test_the_cooling_after_the_ramp_is_left_out_and_reported(tmp_path):
    cooling = np.arange(KELVIN[-1] - 20, 320, -20)
    ramp = spectrum_in(tmp_path, "T (K),rate (wppm/s)")
    whole = spectrum_in(
        tmp_path, "T (K),rate (wppm/s)", np.append(KELVIN, cooling), np.append(RATE, 0 * cooling)
    )
    assert np.array_equal(whole.rates, ramp.rates) and f"other {len(cooling)} point(s)" in " ".join(
        whole.notes
    )


@given(st.integers(12, 3000), st.sampled_from([0, 0.1, 1.0]), st.integers(0, 100))
def test_jitter_is_no_cooling_and_rows_in_any_order_are_all_kept(size, jitter, seed):
    rng = np.random.default_rng(seed)
    ramp = np.linspace(300, 900, size) + jitter * rng.standard_normal(size)
    stray = np.insert(ramp, size // 2 + 2, 350)
    assert all(on_first_ramp(kelvin).all() for kelvin in (ramp, ramp[::-1], stray))
    assert size < 30 or on_first_ramp(rng.permutation(ramp)).all()


@given(
    st.integers(40, 3000),
    st.sampled_from([0, 0.1, 1.0]),
    st.sampled_from(["cools", "held", "again", "before"]),
)
def test_only_the_first_ramp_of_a_log_is_kept(size, jitter, kind):
    ramp = np.linspace(300, 900, size)
    rest = {"held": np.full(size // 2, 900), "again": ramp + 5}.get(kind, np.linspace(895, 400, size // 2))
    log, wanted = np.append(ramp, rest), np.arange(size + len(rest)) < size
    if kind == "before":
        log, wanted = np.append(np.linspace(500, 305, len(rest)), ramp), wanted[::-1]
    kept = on_first_ramp(log + jitter * np.random.default_rng(size).standard_normal(len(log)))
    assert np.sum(kept != wanted) <= 1 + 0.02 * size
