"""A forecast is right, or is named as not checked. Its reference is the simulator at every draw."""

import numpy as np
import pytest

import pymc_ext as px
from pymc_ext.calibration.forecasting import MakeForecast
from pymc_ext.calibration.tasks import Batch, Stage
from tests.calibration.jobs import carry_out, context_of

BOUNDS = {"a": (-9, 9), "b": (-9, 9), "later": 0}
RNG = np.random.default_rng(0)
DRAWS, NEARBY = (
    np.pad(sd * RNG.standard_normal((count, 2)), [(0, 0), (0, 1)]) for sd, count in ((1, 4000), (1.3, 30))
)


def forecast(function, spare=300, trusted=True):
    def simulator(x):
        return function(*x[:2]) if x[2] else 0.0

    earlier, wanted = np.vstack([NEARBY, DRAWS[:24]]), {"name": "later", "set": {"later": 1.0}}
    context = context_of(BOUNDS, 1, observed=[0.0], sigma=1, forecasts=wanted, runs=len(earlier) + spare)
    carry_out(stage := Stage(waiting=[(Batch(earlier, "check"), [])]), context, simulator)
    request, order = context.question.forecasts["later"], np.random.default_rng(0).permutation(4000)
    stage.begin(
        task := MakeForecast(context, "later", request, DRAWS, np.zeros(4000, int), 4000, trusted, order)
    )
    carry_out(stage, context, simulator)
    return task.forecast, context.spent - len(earlier)


def assert_right(made, function):
    exact = np.reshape([function(a, b) for a, b, _ in DRAWS], (len(DRAWS), -1))
    assert made.checked and np.all(np.abs(made.mean - exact.mean(0)) <= 0.2 * exact.std(0) + 1e-12)
    np.testing.assert_allclose(made.sd, exact.std(0), rtol=0.15, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "most_runs"),
    [
        (lambda a, b: [3.0, a + 0.1 * b**2, 1e6 * np.exp(0.7 * a)], 8),
        (lambda a, b: np.sin(3 * a + b), 150),
        (lambda a, b: np.sin(40 * a) + np.sin(70 * b), 300),
        (lambda a, b: a + 4 * (b > 0), 300),
    ],
    ids=["smooth", "wavy", "chaotic", "jump"],
)
def test_a_forecast_is_right(function, most_runs):
    made, runs = forecast(function)
    assert_right(made, function)
    assert runs <= most_runs


@pytest.mark.parametrize(
    ("function", "spare", "reason"),
    [
        (lambda a, b: np.sin(40 * a), 30, "Raise runs"),
        (lambda a, b: np.exp(3 * a), 300, "long a tail"),
        (lambda a, b: a + 100 * (a + b > 3.4), 300, "not checked"),
        (lambda a, b: a if b < 0.5 else 1 / 0, 300, "ZeroDivisionError"),
        (lambda a, b: np.nan, 300, "NaN"),
    ],
    ids=["starved", "long tail", "rare runaway", "failing", "never"],
)
def test_a_forecast_that_cannot_be_vouched_for_says_so(function, spare, reason):
    made, _ = forecast(function, spare)
    assert not made.checked and reason in made.reason


def test_a_forecast_needs_no_spare_budget_and_follows_the_verdict():
    assert_right(forecast(lambda a, b: a - b, spare=0)[0], lambda a, b: a - b)
    assert not forecast(lambda a, b: a - b, trusted=False)[0].checked


def test_python_has_all_that_a_study_has():
    """The model is linear and the priors are normal, so the posterior is known in closed form."""

    def simulator(x):
        t = np.linspace(0, 50, 3 + int(5 * x[0]) % 4)
        return {"t": t, "y": x[0] + x[1] * x[2] * t}

    t, y = np.array([3, 1, 1.0]), np.array([[2.6, 1.4, 1.6], [4.1, 2.0, 1.9]])
    shared = {"x": t, "output": "y", "output_x": "t", "sigma": 0.1}
    result = px.calibrate(
        simulator,
        {
            "a": {"bounds": (-2, 4), "normal": (1.2, 0.1)},
            "b": {"bounds": (-6, 6), "normal": (0, 1)},
            "gain": 1,
        },
        data=[shared | {"observed": y[0]}, shared | {"observed": y[1], "set": {"gain": 2}}],
        forecasts={"name": "far", "set": {"gain": 9}, "output": "y", "output_x": "t", "at": [50]},
        random_seed=0,
    )
    design = np.column_stack([np.ones(6), np.append(t, 2 * t)])
    covariance = np.linalg.inv(design.T @ design / 0.01 + np.diag([100, 1]))
    mean, far, made = (
        covariance @ (design.T @ y.ravel() / 0.01 + [120, 0]),
        np.array([1, 450]),
        result.forecasts["far"],
    )
    assert result.check.trusted and made.checked
    assert made.mean == pytest.approx(far @ mean, abs=0.1 * made.sd[0])
    assert made.sd == pytest.approx(np.sqrt(far @ covariance @ far), rel=0.06)
    offsets = result.runs["x"].to_numpy()[:, :2] - mean
    nearest = np.argmin(np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1))
    assert [result.best[name] for name in "ab"] == result.runs["x"][nearest, :2].to_numpy().tolist()
