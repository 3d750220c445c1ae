"""Forecasts of many rows, of runs that end early, of one number, and along dates."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pymc_ext as px
from pymc_ext.calibration.curves import Curves
from tests.calibration.test_forecast import DRAWS, forecast

pytestmark = pytest.mark.filterwarnings("ignore::pymc_ext.CalibrationWarning")


@pytest.mark.parametrize("rows", [20_000, pytest.param(87_600, marks=pytest.mark.example)])
def test_a_long_forecast_takes_little_memory(rows):
    t = np.linspace(0, 1, rows)
    forecast(lambda a, b: a)  # It loads the compiled code.
    tracemalloc.start()
    try:
        made, _ = forecast(lambda a, b: a + b * t)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    (aa, ab), (_, bb) = np.cov(DRAWS[:, :2].T)
    assert made.checked and peak < 0.6e9
    np.testing.assert_allclose(made.sd, np.sqrt(aa + 2 * ab * t + bb * t**2), rtol=0.01)


def test_a_forecast_that_cannot_be_computed_ends_only_itself(monkeypatch):
    def too_large(*_):
        raise MemoryError("Unable to allocate 9 GiB")

    monkeypatch.setattr(Curves, "predicted", too_large)
    made, _ = forecast(lambda a, b: a)
    assert not made.checked and "MemoryError" in made.reason


def test_too_many_draws_are_refused_before_any_run():
    with pytest.raises(ValueError, match=r"draws.*250,?000"):
        px.calibrate(lambda x: pytest.fail("It was run."), {"a": (0, 1)}, [0.5], 0.1, draws=10**9)


def test_at_needs_an_x_if_the_data_have_none():
    with pytest.raises(ValueError, match="at needs x"):
        px.calibrate(pytest.fail, {"a": (0, 1)}, [0.5], 0.1, forecasts={"output": "y", "at": [1, 2]})


def test_a_battery_whose_runs_end_at_a_cut_off():
    def battery(x):
        t = np.arange(0, 100 * x[0])
        return {"t": t, "voltage": 4.2 - x[1] * t / (100 * x[0]), "capacity": 3 * x[0]}

    t = np.array([0, 20, 40, 60.0])
    shared = {"output": "voltage", "output_x": "t"}
    result = px.calibrate(
        battery,
        {"size": {"bounds": (0.1, 1.5), "normal": (1, 0.03)}, "drop": (0.5, 2)},
        data=shared | {"x": t, "observed": 4.2 - t / 100 + [0.01, -0.01, 0.01, 0], "sigma": 0.01},
        forecasts=[
            {"output": "voltage"},
            {"output": "capacity"},
            {"name": "at", "output": "voltage", "at": [10]},
        ],
        random_seed=0,
        progress=False,
    )
    curve, capacity, one = result.forecasts.values()
    assert result.check.trusted and curve.checked and capacity.checked and one.checked
    assert 80 < len(curve.x) < 100 and "that all of them reach" in curve.reason
    assert capacity.mean == pytest.approx([3], abs=0.02) and capacity.sd == pytest.approx([0.09], rel=0.15)
    assert one.mean == pytest.approx(curve.mean[10], abs=0.2 * one.sd[0])


@pytest.mark.parametrize(("observed", "words"), [(1.2, "None of them lies near"), (0.6, "cut off there")])
def test_runs_that_end_early_are_reported_in_a_sentence(observed, words):
    def simulator(x):
        return {"t": [0, 100 * x[0]], "y": [x[0]] * 2}

    data = {"x": [60], "observed": [observed], "sigma": 0.03, "output": "y", "output_x": "t"}
    job = px.calibrate(simulator, {"a": (-3, 1.5)}, data=data, random_seed=0, progress=False)
    (said,) = [text for text in job.check.warnings if "ended before the last datum" in text]
    assert words in said and "stopped short" not in " ".join(job.check.warnings)


def test_a_forecast_along_dates_gives_dates(tmp_path):
    dates = pd.date_range("2024-03-25", periods=48, freq="h")
    result = px.calibrate(
        lambda x: {"date": dates, "y": x[0] * np.arange(48)},
        {"a": (0, 5)},
        data={
            "x": pd.Series(dates[1:4], name="date"),
            "observed": [2.1, 3.9, 6.05],
            "sigma": 0.1,
            "output": "y",
        },
        forecasts={"output": "y", "at": ["2024-03-26 06:00", "2024-03-26 18:00"]},
        random_seed=0,
        progress=False,
    )
    result.save(tmp_path)
    made = px.load_result(tmp_path).forecasts["y"]
    assert made.mean == pytest.approx([60, 84], rel=0.01) and "2024-03-26 18:00" in str(result)
    assert made.labels == ("2024-03-26 06:00", "2024-03-26 18:00")
