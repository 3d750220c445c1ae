"""Elements with a frame of their own."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pcksurrogate as pck
import pymc_ext as px
from pcksurrogate.element.kriging import Problem
from pcksurrogate.element.metric import Metric
from pcksurrogate.element.model import Samples
from pcksurrogate.space.domain import Domain
from pcksurrogate.space.ellipsoid import Ellipsoid
from pcksurrogate.surrogate import fit_patch, patched_surrogate

DOMAIN = Domain.from_bounds({"a": (0, 2), "held": (1, 1), "b": (0.1, 10, "log"), "c": (-1, 1)})
COVARIANCE = 0.01 * np.array([[1, 0.95, 0], [0.95, 1, 0], [0, 0, 0.5]])
REGIONS = [Ellipsoid.around(np.array(centre), COVARIANCE, 2.5) for centre in ([0.4] * 3, [0.6, 0.6, 0.5])]


def function(unit):
    """It bends along one direction, which follows no axis."""
    along = unit @ [9.0, 7.0, -8.0]
    return np.column_stack([np.sin(along), np.cos(along) + unit[:, 0]])


def near(region, count, seed, radius):
    offsets = np.random.default_rng(seed).normal(size=(count, 3))
    offsets *= radius / np.linalg.norm(offsets, axis=1, keepdims=True)
    return region.centre + offsets @ np.linalg.inv(region.whitener)


@pytest.fixture(scope="module")
def surrogate():
    radii = np.linspace(0.2, 1.1, 40)[:, None]
    spread = np.random.default_rng(0).random((40, 3))
    unit = np.vstack([*(near(region, 40, seed, radii) for seed, region in enumerate(REGIONS)), spread])
    samples = Samples(unit, function(unit), np.ones(2))
    fits = [fit_patch(samples, region) for region in REGIONS]
    return patched_surrogate(DOMAIN, DOMAIN.from_unit(unit), samples.outputs, fits)


def test_a_slanted_frame_beats_the_axes(surrogate):
    unit = near(REGIONS[0], 200, 5, 0.7)
    X = DOMAIN.from_unit(unit)
    plain = pck.MultiElementPCK(DOMAIN.as_dict(), 1, kernel="matern52")
    plain.fit(surrogate.X_train_, surrogate.y_train_)
    errors = [np.std(model.predict(X) - function(unit)) for model in (surrogate, plain)]
    assert errors[0] < min(0.01, errors[1] / 3)


@pytest.mark.parametrize("radius", [0.5, 1.1, 1.25, 1.5])
def test_gradients_match_differences_inside_across_and_beyond_the_edge(surrogate, radius):
    x = pt.vector("x")
    mean, variance = px.SurrogateOp(surrogate).mean_and_variance(x)
    total = pt.sum(mean * [1, 2] + 10 * variance)
    both = pytensor.function([x], [total, pt.grad(total, x)], mode="FAST_COMPILE")
    for point in DOMAIN.from_unit(near(REGIONS[0], 10, 6, radius)):
        differences = [(both(point + step)[0] - both(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
        np.testing.assert_allclose(both(point)[1], differences, rtol=2e-3, atol=2e-3)


def test_the_prediction_is_continuous_from_one_corner_to_the_other(surrogate):
    line = DOMAIN.from_unit(np.linspace([0.0] * 3, [1.0] * 3, 20_001))
    assert np.abs(np.diff(surrogate.predict(line), axis=0)).max() < 0.01


def test_it_saves_pickles_and_describes_itself(surrogate, tmp_path):
    surrogate.save(tmp_path / "patched.nc")
    X = pck.mipt(DOMAIN.as_dict(), 200, random_state=0)
    for copy in (pck.load(tmp_path / "patched.nc"), pickle.loads(pickle.dumps(surrogate))):
        assert np.array_equal(copy.predict(X, return_std=True), surrogate.predict(X, return_std=True))
        assert str(copy) == str(surrogate)
    assert surrogate.n_elements_ == 3 and str(surrogate).count("a patch within") == 2
    assert len(pck.plots.partition(surrogate, ["a", "b"]).collections) == 3


def test_the_gradient_of_the_likelihood_by_the_frame_matches_differences():
    rng = np.random.default_rng(0)
    unit, change = rng.random((25, 3)), rng.normal(size=(3, 3))
    problem = Problem(1, unit, np.ones((25, 1)), function(unit), rng.random(25))

    def solve(step):
        return Metric(np.eye(3) + step * change, np.log([1e-3, 1e-2])).solve(problem)

    slope = (solve(1e-6).cost - solve(-1e-6).cost) / 2e-6
    assert np.sum(solve(0).metric_gradient()[0] * change) == pytest.approx(slope, rel=1e-4)
