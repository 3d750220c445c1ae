"""Parts of the rounds whose faults would only show as a needless "not trusted"."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from pymc_ext.calibration.mixture import Mixture

import pcksurrogate as pck
import pymc_ext as px
from pcksurrogate.domain import Domain
from pymc_ext.calibration import sampling
from pymc_ext.calibration.target import Target, build_model


def test_correlated_noise_forgives_smooth_errors_and_independent_noise_does_not():
    size = 200
    flat = pck.SparsePCE([(0, 1)]).fit(np.linspace(0, 1, 9)[:, None], np.ones((9, size)))

    def model(op):
        residuals, carried = op([pm.Uniform("a", 0, 1)]) - 1, pm.Uniform("carried", -1, 1)
        pm.Potential("y", -0.5 * pm.math.sum((residuals[1:] - carried * residuals[:-1]) ** 2))

    target = Target(build_model(model, px.SurrogateOp(flat)), Domain.from_bounds([(0, 1)]), size)

    def leniency(carried):
        z = np.tile([0, 2 * np.arctanh(carried)], (40, 1))
        return target.leniency(z, np.ones(size), np.ones((40, size)), np.ones(size))

    assert leniency(0.0) == 1
    assert leniency(0.9) == pytest.approx(np.sqrt(1 + 0.9**2) / (1 - 0.9), rel=0.05)


def test_smc_runs_that_disagree_start_again_from_all_they_found(monkeypatch):
    def log_density(z):
        return np.logaddexp(*(-0.5 * np.sum((z - centre) ** 2, axis=1) / 0.05**2 for centre in (-1, 1)))

    # The start all but misses one of the two equal modes.
    known = Mixture(
        np.array([0.998, 0.002]), np.array([[-1.0] * 3, [1.0] * 3]), np.array([0.05**2 * np.eye(3)] * 2)
    )

    def error_of_the_shares():
        draws = sampling._run_smc(
            SimpleNamespace(log_density=log_density), known, 500, np.random.default_rng(0)
        )[0]
        return np.abs(np.mean(draws.z[..., 0] > 0, axis=1) - 0.5).max()

    assert error_of_the_shares() < 0.15
    monkeypatch.setattr(sampling, "WELL_MIXED", np.inf)
    assert error_of_the_shares() > 0.3
