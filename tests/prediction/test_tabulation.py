"""The quick ways to a prediction give what the plain sum does."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.spatial.distance import cdist

import pcksurrogate as pck
from pcksurrogate.element import GAUSSIAN, Element
from pcksurrogate.prediction import element_alone
from pcksurrogate.prediction.tabulation import tabulate


@settings(max_examples=20)
@given(
    st.sampled_from([(1, 80, 0.1), (2, 400, 0.2), (3, 2500, 0.8)]), st.integers(1, 2), st.integers(0, 1000)
)
def test_a_table_is_the_sum_of_gaussians_to_rounding_within_its_grid_and_beyond(shape, components, seed):
    (dimension, count, length), rng = shape, np.random.default_rng(seed)
    element = Element(
        centre=np.full(dimension, 0.5),
        half_width=np.full(dimension, 0.3),
        points=rng.uniform(-1.2, 1.2, (count, dimension)),
        exponents=np.zeros((1, dimension), np.int64),
        length_scales=length * rng.uniform(1, 3, dimension),
        nuggets=np.zeros(count),
        noise=np.array(0.0),
        weights=rng.normal(size=(components, count + 1)),
        offset=np.zeros(components),
        loadings=np.eye(components),
        variance=np.ones(components),
        floor=np.zeros(components),
        trend_factor=np.empty((0, 0)),
    )
    assert len(tabulate(GAUSSIAN, element))
    at = rng.uniform(-0.4, 1.4, (300, dimension))
    squares = cdist((at - 0.5) / 0.3, element.points, "seuclidean", V=element.length_scales**2) ** 2
    expected = np.exp(-squares / 2) @ element.weights[:, :-1].T + element.weights[:, -1]
    np.testing.assert_allclose(element_alone(GAUSSIAN, element)(at), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("outputs", [0, slice(None)], ids=["scalar", "curve"])
def test_one_point_is_treated_as_a_batch_is(outputs):
    X, at = np.split(np.random.default_rng(0).random((210, 2)), [200])
    surrogate = pck.MultiElementPCK([(0, 1)] * 2, 1).fit(X, np.sin(9 * X + 5 * X[:, ::-1])[:, outputs])
    expected = surrogate.predict(at, return_std=True)[0][:1]
    frozen = at[:1].copy()
    frozen.flags.writeable = False
    for point in (at[:1], np.asfortranarray(at)[:1], at[:1].astype(">f8"), at[:1].tolist(), frozen):
        assert np.array_equal(surrogate.predict(point), expected)
    assert np.array_equal(pickle.loads(pickle.dumps(surrogate)).predict(at[:1]), expected)
    assert np.array_equal(surrogate.predict(np.array([[0, 1]])), surrogate.predict([[0.0, 1.0]]))
    with pytest.warns(pck.SurrogateWarning, match="outside the bounds"):
        surrogate.predict(np.array([[0.5, 1.2]]))
    with pytest.raises(ValueError, match="NaN"):
        surrogate.predict(np.array([[0.5, np.nan]]))
