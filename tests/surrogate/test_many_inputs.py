"""Patches and particles with more inputs than the runs can show, against functions whose form is known."""

import numpy as np
import pytest

import pymc_ext as px
from pcksurrogate.element import Samples, neighbours_in
from pcksurrogate.space import Ellipsoid
from pcksurrogate.surrogate import fit_patch, with_contrasts
from pymc_ext.samplers import Mixture

SIZE = 60
CORRELATION = np.exp(-np.abs(np.arange(SIZE) - np.arange(SIZE)[:, None]) / 3)
REGION = Ellipsoid.around(np.full(SIZE, 0.5), 0.05**2 * CORRELATION, 12)


def draws(count, seed):
    return np.random.default_rng(seed).multivariate_normal(REGION.centre, 0.05**2 * CORRELATION, count)


def fitted(function):
    samples = Samples(unit := draws(300, 0), function(unit), np.ones(2), np.zeros(300))
    return fit_patch(samples, REGION), samples


def miss(predict, function):
    return np.std(predict(fresh := draws(300, 1)) - function(fresh))


def test_a_function_of_two_directions_is_learned_among_sixty():
    def function(unit):
        return np.sin((unit - 0.5) @ np.random.default_rng(2).normal(0, 2, (SIZE, 2)))

    fit, samples = fitted(function)
    slopes = np.linalg.lstsq(np.pad(samples.unit, [(0, 0), (1, 0)], constant_values=1), samples.outputs)[0]
    assert miss(fit.predict, function) < 0.9 * miss(lambda unit: slopes[0] + unit @ slopes[1:], function)


def test_the_roughness_of_a_field_is_learned_from_its_neighbours():
    def function(unit):
        return 20 * unit.sum(axis=1, keepdims=True) + 100 * np.diff(unit) ** 2 @ np.linspace(
            [0, 1], [1, 0], SIZE - 1
        )

    neighbours = neighbours_in(draws(8000, 3))
    assert np.array_equal(neighbours > 0.35, np.eye(SIZE, k=1, dtype=bool))
    assert np.array_equal(neighbours > 0.1, np.eye(SIZE, k=1) + np.eye(SIZE, k=2))
    fit, samples = fitted(function)
    assert miss(with_contrasts(fit, samples, neighbours).predict, function) < miss(fit.predict, function) / 3


def test_a_prior_with_many_neighbours_gives_only_its_closest_pairs():
    # Each of these inputs has a partial correlation of 0.07 with each of the twelve nearest to it.
    gaps = np.abs(np.subtract.outer(*[np.arange(SIZE)] * 2))
    precision = np.where(gaps == 0, 1, -0.07 * (gaps <= 6))
    prior = np.random.default_rng(0).multivariate_normal(np.zeros(SIZE), np.linalg.inv(precision), 50_000)
    chosen = neighbours_in(prior) > 0
    assert chosen.sum() == 6 * SIZE and np.all(chosen[np.triu((gaps > 0) & (gaps <= 6))])


def test_a_mixture_learns_the_one_direction_that_differs_from_its_start():
    rng, sds = np.random.default_rng(0), np.append(0.1, np.ones(SIZE - 1))
    start = Mixture(np.ones(1), np.zeros((1, SIZE)), np.eye(SIZE)[None])
    sizes = np.linalg.eigvalsh(
        Mixture.fit(sds * rng.standard_normal((600, SIZE)), rng, 1, start).covariances[0]
    )
    # Those of the plain covariance would range from 0.5 to 1.7.
    assert sizes[0] == pytest.approx(0.01, rel=0.3) and 0.8 < sizes[1] < sizes[-1] < 1.4


@pytest.mark.example
def test_a_linear_field_of_sixty_has_the_posterior_of_kriging(tmp_path):
    mixing, observed = np.random.default_rng(0).normal(0, 0.3, (5, SIZE)), np.arange(5.0) / 2
    bounds = {"k": {"count": SIZE, "normal": (0, 1), "bounds": (-7, 7), "correlation": CORRELATION}}
    px.calibrate(lambda k: mixing @ k, bounds, observed, runs=1500, sigma=0.2, random_seed=0).save(tmp_path)
    result, gain = (
        px.load_result(tmp_path),
        np.linalg.solve(mixing @ CORRELATION @ mixing.T + 0.04 * np.eye(5), mixing @ CORRELATION),
    )
    found, sds = (
        result.idata.posterior["k"].to_numpy().reshape(-1, SIZE),
        np.sqrt(1 - np.sum(gain * (mixing @ CORRELATION), axis=0)),
    )
    assert result.check.trusted and np.abs((found.mean(axis=0) - observed @ gain) / sds).max() < 0.2
    assert found.std(axis=0) == pytest.approx(sds, rel=0.15)
    assert result.surrogate.predict(found[:9]) == pytest.approx(found[:9] @ mixing.T, abs=0.01)
