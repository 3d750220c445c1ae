"""The Op under JAX."""

import json
import subprocess
import sys
from importlib.util import find_spec

import pytest

from benchmarks.problems import ROOT

pytestmark = pytest.mark.example


@pytest.fixture(scope="module")
def found():
    if not find_spec("numpyro"):
        pytest.skip("NumPyro is not installed")
    printed = subprocess.check_output([sys.executable, "-m", "tests.model.under_jax", "numpyro"], cwd=ROOT)
    return json.loads(printed.splitlines()[-1])


def test_values_and_gradients_are_those_of_numba(found):
    assert len(found["differences"]) == 8
    for name, (mean, variance, slope, variance_slope, by_jax_itself) in found["differences"].items():
        assert max(mean, slope, by_jax_itself) < 1e-9, name
        # A Kriging variance is the small difference of two numbers near 1.
        assert max(variance, variance_slope) < 1e-7, name


def test_numpyro_samples_it_and_its_draws_can_be_checked(found):
    assert found["numpyro"]["mean"] == pytest.approx([4 / 9, 4 / 9], abs=0.05)
    assert found["numpyro"]["sd"] == pytest.approx([1 / 3, 1 / 3], rel=0.1) and found["numpyro"]["trusted"]
