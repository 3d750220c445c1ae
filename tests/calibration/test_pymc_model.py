"""`SimulatorOp` and `sample`: any PyMC model, against closed forms."""

from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ext as px
from pcksurrogate.space import Domain, Ellipsoid
from pymc_ext import compat
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.specimens.local import LocalFit
from tests.browser import on_screens

T = np.linspace(0, 1, 5)
DESIGN = np.column_stack([np.ones(5), T])
NAMES = list("abcdef")
Y = np.random.default_rng(0).normal(np.random.default_rng(1).normal(1, 0.3, (6, 2)) @ DESIGN.T, 0.3)
OPTIONS = {"random_seed": 0, "progress": False}


def curve(x):
    """It is linear in the logarithms, so that posteriors have a closed form."""
    return DESIGN @ np.log(x)


class Counted:
    def __init__(self, function=curve):
        self.function, self.calls = function, []

    def __call__(self, x):
        self.calls.append(x)
        return self.function(x)


def hierarchy(op, centred=True, y=Y):
    with pm.Model(coords={"specimen": NAMES, "term": ["level", "slope"], "time": T}) as model:
        gain = pm.Data("gain", np.ones(6), dims="specimen")
        mu, spread = pm.Normal("mu", 0, 1, dims="term"), pm.HalfNormal("spread", 0.5, initval=0.3)
        if centred:
            z = pm.Normal("z", mu, spread, dims=("specimen", "term"))
        else:
            offset = pm.Normal("offset", dims=("specimen", "term"))
            z = pm.Deterministic("z", mu + spread * offset, dims=("specimen", "term"))
        fitted = pm.Deterministic("fitted", gain[:, None] * op(pt.exp(z)), dims=("specimen", "time"))
        pm.Normal("y", fitted, 0.3, observed=y, dims=("specimen", "time"))
    return model


def by_quadrature():
    """The log evidence, and the means and sds of the spread and of z. Given the spread, all else is normal."""
    spreads, design = np.linspace(0, 3, 601)[1:] - 0.0025, np.kron(np.eye(6), DESIGN)
    logs, means, squares = [], [], []
    for spread in spreads:
        prior = np.kron(np.ones((6, 6)), np.eye(2)) + spread**2 * np.eye(12)
        data = design @ prior @ design.T + 0.09 * np.eye(30)
        gain = np.linalg.solve(data, design @ prior).T
        logs.append(
            stats.multivariate_normal.logpdf(Y.ravel(), cov=data) + stats.halfnorm.logpdf(spread, scale=0.5)
        )
        means.append(np.append(spread, gain @ Y.ravel()))
        squares.append(means[-1] ** 2 + np.append(0, np.diag(prior - gain @ design @ prior)))
    mean, square = (np.average(values, 0, np.exp(logs)) for values in (means, squares))
    return np.log(np.exp(logs).sum() * 0.005), mean, np.sqrt(square - mean**2)


def assert_exact(result):
    evidence, mean, sd = by_quadrature()
    posterior = result.idata.posterior
    draws = np.column_stack([np.ravel(posterior["spread"]), posterior["z"].to_numpy().reshape(-1, 12)])
    assert result.check.trusted, result.check.reason
    assert (
        np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.2
        and np.abs(draws.std(axis=0) / sd - 1).max() < 0.15
    )
    assert result.log_evidence == pytest.approx(evidence, abs=0.5)


@pytest.fixture(scope="module")
def centred():
    simulator = Counted()
    model = hierarchy(px.SimulatorOp(simulator, ["level", "slope"], 5))
    return px.sample(model=model, runs=300, **OPTIONS), model, list(simulator.calls)


def test_a_centred_hierarchy_is_exact_in_fewer_runs_than_forty_of_its_draws(centred):
    result, _, calls = centred
    assert_exact(result)
    assert len(calls) == result.runs.sizes["run"] < 40 * 6 and result.check.warnings == ()
    checked = result.runs["x"].to_numpy()[result.runs["purpose"] == "check"][-result.check.draws :]
    assert not set(map(tuple, checked)) & set(map(tuple, result.surrogate.X_train_))


def test_a_few_draws_beyond_the_region_count_by_their_share_of_a_variance():
    domain, region = Domain.from_bounds([(0, 1)]), Ellipsoid(np.array([0.5]), np.array([[2.0]]))
    context = SimpleNamespace(domain=domain, options=Options())
    fit = LocalFit(
        context,
        np.array([[0.0], [1]]),
        [],
        SimpleNamespace(patch=SimpleNamespace(region=region)),
        *[None] * 3,
    )
    x = np.random.default_rng(0).normal(0.5, 0.1, (4000, 3, 1))
    assert fit.beyond_region(x)[0] == 0
    x[:10, 1] = 2.5
    share, rows = fit.beyond_region(x)
    assert share == pytest.approx(0.5, abs=0.03) and rows.tolist() == [[2.5]] * 10


def test_dims_coords_data_and_deterministics_come_through(centred):
    idata, model = centred[0].idata, centred[1]
    assert list(idata.posterior.data_vars) == ["mu", "spread", "z", "fitted"]
    assert idata.posterior["z"].dims == ("chain", "draw", "specimen", "term")
    assert idata.posterior["specimen"].to_numpy().tolist() == NAMES and "gain" in idata.constant_data
    z = idata.posterior["z"].to_numpy()
    np.testing.assert_allclose(idata.posterior["fitted"], z @ DESIGN.T, atol=0.05)
    np.testing.assert_allclose(
        idata.log_likelihood["y"], stats.norm.logpdf(Y, idata.posterior["fitted"], 0.3), rtol=1e-9, atol=1e-9
    )
    prior = stats.norm.logpdf(
        z, idata.posterior["mu"].to_numpy()[:, :, None], idata.posterior["spread"].to_numpy()[..., None, None]
    )
    np.testing.assert_allclose(idata.log_prior["z"], prior, rtol=1e-9, atol=1e-9)
    assert np.isfinite(az.loo(idata).p if compat.NEW_ARVIZ else az.loo(idata).p_loo)
    assert model.rvs_to_initial_values[model["spread"]] == 0.3 and len(model.potentials) == 0


def test_its_result_is_saved_and_reported(centred, tmp_path):
    centred[0].save(tmp_path)
    loaded = px.load_result(tmp_path)
    assert str(loaded) == str(centred[0]) and "more rows" not in str(loaded)
    loaded.report(tmp_path / "pages" / "specimens.html")
    assert [path.name for path in (tmp_path / "pages").iterdir()] == ["specimens.html"]
    first = on_screens(tmp_path / "pages" / "specimens.html", tmp_path)["laptop"]
    assert "Trusted." in first and "spread" in first and "z[a" not in first


@pytest.mark.example
def test_a_starved_job_is_not_trusted_and_goes_on_from_its_store(tmp_path):
    simulator, options = Counted(), OPTIONS | {"store": tmp_path / "runs.sqlite"}
    model = hierarchy(px.SimulatorOp(simulator, 2, 5), centred=False)
    with pytest.warns(px.CalibrationWarning, match="not trusted"):
        first = px.sample(model=model, runs=16, **options)
    result = px.sample(model=model, runs=300, **options)
    assert_exact(result)
    assert np.array_equal(result.runs["x"][: first.runs.sizes["run"]], first.runs["x"])
    before, again = len(simulator.calls), px.sample(model=model, runs=300, **options)
    assert len(simulator.calls) <= before + 1 and np.array_equal(
        again.idata.posterior["z"], result.idata.posterior["z"]
    )


@pytest.mark.example
def test_a_result_is_not_taken_for_that_of_exchanged_data(centred):
    model = hierarchy(px.SimulatorOp(curve, ["level", "slope"], 5), y=Y[::-1])
    result = px.sample(model=model, runs=400, previous=centred[0], **OPTIONS)
    before, after = (
        one.idata.posterior["z"].mean(["chain", "draw"]).to_numpy() for one in (centred[0], result)
    )
    assert result.check.trusted and np.abs(after[::-1] - before).max() < 0.05 < np.abs(after - before).max()


@pytest.mark.example
def test_a_job_that_is_asked_and_told_takes_several_rows_and_resumes_at_any_batch(tmp_path):
    """Two calls see one shared unknown, and the data see only their sum."""

    def model(op):
        level = pm.LogNormal("level", 0, 0.5)
        pm.Normal("y", op([level, 1.0]) + op([level, 2.0]), 0.1, observed=curve([1.5, 1]) + curve([1.5, 2]))

    def job():
        bounds = {"level": (0.05, 20, "log"), "known": (1, 2)}
        return px.Calibration(bounds, model=model, runs=200, random_seed=0, store=tmp_path / "runs.sqlite")

    running, batches = job(), 0
    while not running.done:
        for call in running.ask(1000):
            running.tell(call.id, curve(call.x))
        if (batches := batches + 1) == 2:
            running = job()
            with pytest.warns(px.CalibrationWarning, match="has not ended"):
                assert not running.result().check.trusted
    result, precision = running.result(), 4 + 5 * 400
    logs = np.log(result.idata.posterior["level"].to_numpy())
    assert result.check.trusted and set(result.runs["x"].sel(parameter="known").to_numpy()[1:]) == {1, 2}
    assert logs.mean() == pytest.approx(2000 * np.log(1.5) / precision, abs=0.2 / precision**0.5)
    assert logs.std() == pytest.approx(precision**-0.5, rel=0.15)


@pytest.mark.example
def test_a_centred_hierarchy_of_one_vector_is_sampled_where_its_mass_is():
    y = np.array([0.3, 0.8, -0.2, 0.5, 0.1])

    def model(op):
        pm.Normal("y", op(pm.Normal("z", 0, pm.HalfNormal("spread", 1), shape=5)), 1, observed=y)

    result = px.calibrate(lambda z: z, [(-9, 9)] * 5, model=model, runs=600, **OPTIONS)
    spreads = np.linspace(0, 5, 1001)[1:, None] - 0.0025
    weights = np.prod(stats.norm.pdf(y, 0, np.hypot(1, spreads)), axis=1) * stats.norm.pdf(spreads[:, 0])
    mean, square = (np.average(spreads[:, 0] ** power, weights=weights) for power in (1, 2))
    draws, sd = result.idata.posterior["spread"].to_numpy(), np.sqrt(square - mean**2)
    assert (
        result.check.trusted
        and abs(draws.mean() - mean) < 0.2 * sd
        and draws.std() == pytest.approx(sd, rel=0.15)
    )


@pytest.mark.example
def test_a_second_mode_forbids_trust():
    op = px.SimulatorOp(lambda x: x[0] ** 2 * (1 + T), 1, 5)
    with pm.Model(), pytest.warns(px.CalibrationWarning, match="another seems to have"):
        z = pm.Normal("z", pm.Normal("mu", 0, 2), 0.1, shape=4)
        pm.Normal("y", op(z[:, None]), 0.2, observed=np.tile(4 * (1 + T), (4, 1)))
        assert not px.sample(runs=400, draws=500, **OPTIONS).check.trusted


@pytest.mark.parametrize("route", ["sample", "calibrate"])
def test_inputs_without_bounds_follow_the_data_far_beyond_the_prior(route):
    def line(x):
        return x[0] + np.log(x[1]) * T

    y, precision = line([12, 1.3]), np.eye(2) + DESIGN.T @ DESIGN / 0.01
    if route == "sample":
        with pm.Model():
            x = [pm.Normal("a", 0, 1), pm.LogNormal("b", 0, 1)]
            pm.Normal("y", px.SimulatorOp(line, 2, 5)(x), 0.1, observed=y)
            result = px.sample(runs=400, **OPTIONS)
    else:
        with pytest.warns(px.CalibrationWarning, match="contradict the prior of a"):
            result = px.calibrate(
                line, {"a": {"normal": (0, 1)}, "b": {"lognormal": (1, np.e)}}, y, 0.1, 400, **OPTIONS
            )
    draws = np.column_stack(
        [np.ravel(result.idata.posterior["a"]), np.log(np.ravel(result.idata.posterior["b"]))]
    )
    mean, sd = np.linalg.solve(precision, DESIGN.T @ y / 0.01), np.sqrt(np.diag(np.linalg.inv(precision)))
    assert result.check.trusted and np.all(np.abs(draws.mean(axis=0) - mean) < 0.2 * sd)
    assert draws.std(axis=0) == pytest.approx(sd, rel=0.15)
    evidence = stats.multivariate_normal.logpdf(y, cov=DESIGN @ DESIGN.T + 0.01 * np.eye(5))
    assert result.log_evidence == pytest.approx(evidence, abs=0.2)


def test_a_posterior_that_its_box_cuts_off_is_not_trusted():
    with pytest.warns(px.CalibrationWarning) as caught:
        result = px.calibrate(lambda x: x[0] + T, {"a": {"normal": (0, 1)}}, 1e4 + T, 0.1, 60, **OPTIONS)
    assert not result.check.trusted and "reaches beyond the range" in str(caught[0].message)


def test_the_op_itself_runs_the_simulator_and_only_when_it_is_evaluated():
    simulator = Counted(lambda x: curve(x) if x[0] < 5 else 1 / 0)
    model = hierarchy(op := px.SimulatorOp(simulator, 2, 5))
    function = pytensor.function([], op(np.array([[[1.0, 2], [9, 1], [1, 2]]])))
    assert simulator.calls == []
    with pytest.warns(px.CalibrationWarning, match="ZeroDivisionError"):
        np.testing.assert_array_equal(function()[0], [curve([1, 2]), np.nan * T, curve([1, 2])])
    assert len(simulator.calls) == 2
    simulator.function = curve
    prior = pm.sample_prior_predictive(5, model=model, random_seed=0).prior
    np.testing.assert_allclose(prior["fitted"], prior["z"].to_numpy() @ DESIGN.T)
    with pytest.raises(ValueError, match="outputs=5"):
        px.SimulatorOp(curve, 2, 4)(np.ones(2)).eval(mode="FAST_COMPILE")


def observe(mean):
    pm.Normal("y", mean, 1, observed=Y[0])


def positive():
    return pm.LogNormal("x", shape=2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda op: observe(op(positive()) + pm.Poisson("count", 2)), "has: count. Sum them out"),
        (
            lambda op: observe(op(pm.Deterministic("between", op(positive())[:2]))),
            "'y' .* by way of 'between'. Write one",
        ),
        (
            lambda op: observe(op(x := positive()) + px.SimulatorOp(np.sin, 2, 5)(x)),
            "'y' uses a second simulator",
        ),
        (lambda op: observe(pm.Normal("true", op(positive()))), "'true' depends on the Op"),
        (
            lambda op: observe(pytensor.scan(op, [pm.LogNormal("x", shape=(1, 2))], return_updates=False)[0]),
            "'y' .* inside a scan",
        ),
        (
            lambda op: pm.CustomDist(
                "y", pm.Normal("x"), logp=lambda y, x: -((y - op([x, x])[0]) ** 2), observed=1.0
            ),
            "inside a scan or a CustomDist",
        ),
        (lambda op: observe(op(np.ones(2)) + pm.Normal("x")), "No free variable reaches"),
        (lambda op: observe(pm.Normal("x")), "no SimulatorOp"),
    ],
    ids=["discrete", "feeding", "two", "latent", "scan", "custom", "constant", "none"],
)
def test_a_model_that_cannot_be_served_is_refused_before_any_run(build, message):
    simulator = Counted()
    with pm.Model(), pytest.raises(ValueError, match=message):
        build(px.SimulatorOp(simulator, 2, 5))
        px.sample(**OPTIONS)
    assert simulator.calls == []


@pytest.mark.parametrize(
    ("options", "message"), [({"tune": 500}, "takes no tune"), ({"exact": 200}, "calls it at 6 rows")]
)
def test_an_option_that_does_not_apply_is_refused_before_any_run(options, message):
    simulator = Counted()
    with pytest.raises(ValueError, match=message):
        px.sample(model=hierarchy(px.SimulatorOp(simulator, 2, 5)), **options, **OPTIONS)
    assert simulator.calls == []


@pytest.mark.parametrize("inputs", [0, "ab", [], ["a", "a"], {"a": (2, 1)}, {"a": {"normal": (0, 1)}}])
def test_bad_inputs_are_refused(inputs):
    with pytest.raises(ValueError, match=r"inputs|bounds"):
        px.SimulatorOp(curve, inputs, 5)
