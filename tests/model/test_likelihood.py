"""The priors and the error models, against SciPy's densities."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_ext.model import Observations, Parameters, Series, add_likelihood, innovations, pointwise
from pymc_ext.model.priors import add_priors

RNG = np.random.default_rng(0)
FITTED = RNG.uniform(1, 3, 12)
VALUES = np.where(np.isin(np.arange(12), [0, 4, 5, 9]), np.nan, FITTED + RNG.normal(0, 0.2, 12))
ROWS = np.flatnonzero(~np.isnan(VALUES))
LAGS = np.abs(np.subtract.outer(ROWS, ROWS))


def log_likelihood(data, **noise):
    with pm.Model() as model:
        add_likelihood(pt.as_tensor(data.scaled(np.tile(FITTED, len(data.series)))), data)
    total = sum(pm.logp(variable, model.rvs_to_values[variable]).sum() for variable in model.observed_RVs)
    assert [variable.name for variable in model.free_RVs] == list(noise)
    return (
        total.eval({model[name]: value for name, value in noise.items()}, mode="FAST_COMPILE")
        + data.log_slopes().sum()
    )


def test_each_series_has_its_own_errors_and_the_jacobian_is_included():
    y, mean, sds = VALUES[ROWS], FITTED[ROWS], np.linspace(0.1, 0.3, 12)
    series = [
        Series(VALUES, correlated=True),
        Series(VALUES, transform="log"),
        Series(VALUES, sds, robust=True),
        Series(VALUES, sds, transform="sqrt"),
    ]
    expected = (
        stats.multivariate_normal(mean, 0.3**2 * 0.7**LAGS / (1 - 0.7**2)).logpdf(y)
        + stats.lognorm(0.2, scale=mean).logpdf(y).sum()
        + stats.t(4, mean, sds[ROWS]).logpdf(y).sum()
        + (stats.norm(mean**0.5, sds[ROWS]).logpdf(y**0.5) - np.log(2 * y**0.5)).sum()
    )
    found = log_likelihood(Observations.named(series, "abcd"), sigma_a=0.3, rho_a=0.7, sigma_b=0.2)
    assert found == pytest.approx(expected, rel=1e-10)


def test_errors_along_a_curve_fade_with_distance():
    along = np.cumsum(RNG.uniform(1, 5, 12))
    covariance = 0.3**2 * np.exp(-np.abs(np.subtract.outer(along, along))[np.ix_(ROWS, ROWS)] / 6)
    covariance *= 0.999 ** np.abs(np.subtract.outer(*[np.arange(len(ROWS))] * 2))
    found = log_likelihood(
        Observations([Series(VALUES, correlated=True, along=along)]), sigma=0.3, correlation_length=6.0
    )
    assert found == pytest.approx(stats.multivariate_normal(FITTED[ROWS], covariance).logpdf(VALUES[ROWS]))


def test_the_innovations_of_a_right_error_model_are_standard_normal():
    errors = 0.1 * RNG.standard_t(4, 3000)
    for i in range(1, len(errors)):
        errors[i] += 0.8 * errors[i - 1]
    data = Observations([Series(np.exp(errors), transform="log", correlated=True, robust=True)])
    (scores,) = innovations(data, 0 * errors, {"sigma": 0.1, "rho": 0.8})
    assert stats.kstest(scores, "norm").pvalue > 0.01


@pytest.mark.parametrize("bounds", [(0.5, 3), (0.5, 3, "log")])
@pytest.mark.parametrize(
    ("prior", "whole"),
    [({"normal": (0.4, 1)}, stats.norm(0.4, 1)), ({"lognormal": (2, 3)}, stats.lognorm(np.log(3), scale=2))],
)
def test_a_prior_is_cut_off_at_the_bounds_and_normalised(bounds, prior, whole):
    with pm.Model() as model:
        add_priors(Parameters.read({"k": {"bounds": bounds, **prior}}))
    mass, at = whole.cdf(3) - whole.cdf(0.5), np.array([0.4, 0.6, 2.9, 3.1])
    expected = np.where((at > 0.5) & (at < 3), whole.logpdf(at) - np.log(mass), -np.inf)
    np.testing.assert_allclose(
        [pm.logp(model["k"], value).eval(mode="FAST_COMPILE") for value in at], expected
    )
    draws = pm.draw(model["k"], 500, random_seed=0, mode="FAST_COMPILE")
    assert stats.kstest(draws, lambda x: (whole.cdf(x) - whole.cdf(0.5)) / mass).pvalue > 0.01


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"observed": [1, 2], "sigmas": 1}, "data.sigmas is not a known setting. Did you mean sigma"),
        (
            [{"observed": [1, 2]}, {"observed": [1, 0], "transform": "log"}],
            "data number 2.transform.*observation 1",
        ),
        ({"observed": [1, 2], "x": [0, 1], "output": "A"}, "needs output and output_x"),
        ({"observed": [1, 2], "x": [0], "output": "A", "output_x": "t"}, "x has 1 values"),
        ({"observed": [1, 2], "set": {"k": 1}}, "is being inferred"),
    ],
)
def test_a_mistake_in_the_data_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        Observations.from_entries(data, Parameters.read({"k": (0, 1), "T": 3}).domain)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("transform", [None, "log", "sqrt"])
def test_a_limit_contributes_the_probability_of_its_side(transform, robust):
    sides = np.resize([0, -1, 1], 12)
    series = Series(VALUES, np.full(12, 0.2), transform=transform, robust=robust, sides=sides)
    y, errors = series.scaled(VALUES[ROWS]), (stats.t(4) if robust else stats.norm)
    scores, slopes = (y - series.scaled(FITTED[ROWS])) / 0.2, {None: 1, "log": np.exp(-y), "sqrt": 0.5 / y}
    terms = np.choose(
        sides[ROWS] + 1,
        [
            errors.logcdf(scores),
            errors.logpdf(scores) + np.log(slopes[transform] / 0.2),
            errors.logsf(scores),
        ],
    )
    data = Observations([series])
    assert log_likelihood(data) == pytest.approx(terms.sum(), rel=1e-9)
    logs = pointwise(data, data.scaled(FITTED)[None], {}, (), np.random.default_rng(0))["y"][1]
    assert logs[0] == pytest.approx(terms)


@pytest.mark.parametrize("side", [-1, 1])
def test_the_error_behind_a_limit_among_correlated_ones_integrates_out(side):
    values, fitted = np.array([1.2, 0.8, 1.5]), np.array([1.0, 1.1, 1.3])
    data = Observations([Series(values, np.full(3, 0.2), correlated=True, sides=np.array([0, side, 0]))])
    with pm.Model() as model:
        add_likelihood(pt.as_tensor(fitted), data)
    terms = [*model.observed_RVs, *model.potentials, model["censored_error"]]
    density, grid = model.compile_logp(terms, jacobian=False, mode="FAST_COMPILE"), np.linspace(-25, 10, 351)
    rho = {
        model.rvs_to_values[model["rho"]].name: model.rvs_to_transforms[model["rho"]]
        .forward(0.7, *model["rho"].owner.inputs)
        .eval(mode="FAST_COMPILE")
    }
    found = np.trapezoid([np.exp(density(rho | {"censored_error": [z]})) for z in grid], grid)
    joint = stats.multivariate_normal(fitted, 0.04 / 0.51 * 0.7 ** np.abs(np.subtract.outer(*[range(3)] * 2)))
    hidden = 0.8 + side * np.linspace(0, 4, 4001)
    right = np.trapezoid(joint.pdf([[1.2, value, 1.5] for value in hidden]), dx=0.001)
    assert found == pytest.approx(right, rel=1e-4)
