"""The patch for noisy runs."""

import numpy as np
from hypothesis import given, settings, strategies as st

from pcksurrogate.element import Samples
from pcksurrogate.space import Ellipsoid
from pcksurrogate.surrogate.smoothing import fit_smooth

REGION = Ellipsoid.around(np.full(2, 0.5), np.array([[1, 0.3], [0.3, 1]]), 0.8)


def curve(unit):
    return 30 * np.sin(3 * unit[:, :1] + unit[:, 1:] ** 2 * np.linspace(0, 2, 12))


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_it_averages_the_noise_out_and_knows_its_size(seed):
    rng = np.random.default_rng(seed)
    unit, fresh = rng.random((600, 2)), rng.uniform(0.1, 0.9, (200, 2))
    fit = fit_smooth(Samples(unit, curve(unit) + rng.standard_normal((600, 12)), np.ones(12)), REGION)
    assert np.std(fit.predict(fresh) - curve(fresh)) < 0.15
    assert 0.96 < fit.errors.std() < 1.06


def test_loose_rows_do_not_bend_it():
    rng = np.random.default_rng(0)
    unit = rng.random((400, 2))
    outputs, is_far = curve(unit) + rng.standard_normal((400, 12)), unit[:, 0] > 0.9
    outputs[is_far] += 500
    fit = fit_smooth(Samples(unit, outputs, np.ones(12), 1e8 * is_far), REGION)
    assert np.std((fit.predict(unit) - curve(unit))[~is_far]) < 0.25
