"""Restating a table never changes which of its values each datum meets."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from pcksurrogate.simulators import match, run_once
from pcksurrogate.space import Domain
from pymc_ext.model import Observations

DOMAIN = Domain.from_bounds({"a": (0, 1)})
SEEDS = st.integers(0, 2**32 - 1)
NAMES = st.lists(
    st.from_regex(r"(well|P|Brücke )[1-9][0-9]?", fullmatch=True), min_size=2, max_size=12, unique=True
)
SECONDS = {"s": 1, "min": 60, "h": 3600, "hours": 3600, "d": 86400, "ms": 1e-3, "S": 1, "MIN": 60}
# Each unit's size and zero, in the first of its kind.
UNITS = [
    {"g/L": (1, 0), "mg/L": (1e-3, 0), "kg m-3": (1, 0), "µg/mL": (1e-3, 0), "mg/m³": (1e-6, 0)},
    {"K": (1, 0), "°C": (1, 273.15), "degF": (5 / 9, 459.67 * 5 / 9)},
    {"m3/s": (1, 0), "L/min": (1e-3 / 60, 0), "cfs": (0.3048**3, 0)},
]
ZONES = st.sampled_from(["UTC", "America/New_York", "Europe/Berlin", "Asia/Kolkata", "Pacific/Auckland"])


def matched(returned, **entry):
    (request,) = Observations.from_entries(entry, DOMAIN).requests
    run = run_once(lambda _: returned, np.zeros(1), [request])
    assert not run.failed, run.message
    return match(request, run.columns()).values


@given(NAMES, SEEDS)
def test_shuffling_labelled_rows(names, seed):
    rng = np.random.default_rng(seed)
    truth = pd.Series(rng.standard_normal(len(names)), names)
    ours, theirs = (truth.iloc[rng.permutation(len(names))] for _ in range(2))
    assert matched(theirs, observed=ours).tolist() == ours.tolist()
    table, x = (
        pd.DataFrame({"well": theirs.index, "head": theirs.to_numpy()}),
        pd.Series(ours.index, name="well"),
    )
    assert matched(table, observed=ours.to_numpy(), x=x, output="head").tolist() == ours.tolist()


@given(NAMES, SEEDS)
def test_shuffling_the_stations_of_a_long_table(names, seed):
    rng = np.random.default_rng(seed)
    slopes, x = dict(zip(names, rng.standard_normal(len(names)), strict=True)), rng.uniform(0, 4, 3)
    rows = [(t, name, slopes[name] * t) for t in range(5) for name in rng.permutation(names)]
    table = pd.DataFrame(rows, columns=["t", "station", "y"])
    found = matched(table, observed=x, x=x, output="y", output_x="t", where={"station": names[0]})
    assert found == pytest.approx(slopes[names[0]] * x)


@given(st.sampled_from(UNITS), SEEDS)
def test_restating_columns_in_other_units(units, seed):
    rng = np.random.default_rng(seed)
    (our_clock, their_clock), (ours, theirs) = rng.choice(list(SECONDS), 2), rng.choice(list(units), 2)
    grid, times = np.linspace(0, 7200, 25), np.append(rng.uniform(0, 7200, 5), [0, 7200])

    def line(t, unit):
        return (300 + t / 100 - units[unit][1]) / units[unit][0]

    table = {f"t ({their_clock})": grid / SECONDS[their_clock], f"y ({theirs})": line(grid, theirs)}
    x = pd.Series(times / SECONDS[our_clock], name=f"t ({our_clock})")
    observed = pd.Series(line(times, ours), name=f"y ({ours})")
    assert matched(table, observed=observed, x=x, output="y", output_x="t") == pytest.approx(
        observed.tolist()
    )


@given(ZONES, ZONES, SEEDS)
def test_restating_dates_in_other_zones(ours, theirs, seed):
    # Summer time begins or ends within these weeks, in three of the zones.
    dates, hours = pd.date_range("2024-03-05", periods=900, freq="h", tz="UTC"), np.arange(900.0)
    rows = np.random.default_rng(seed).choice(900, 8, replace=False)
    x = pd.Series(dates[rows].tz_convert(ours), name="date")
    found = matched({"date": dates.tz_convert(theirs), "y": hours}, observed=hours[rows], x=x, output="y")
    assert found == pytest.approx(rows, abs=1e-6)


def test_labels_in_data_order_sigma_too():
    observed, sigma = pd.Series([1.0, 2, 3], list("bac")), pd.Series([0.1, 0.2, 0.3], list("abc"))
    assert Observations.from_entries({"observed": observed, "sigma": sigma}, DOMAIN).sigma.tolist() == [
        0.2,
        0.1,
        0.3,
    ]
    with pytest.raises(ValueError, match=r"labels of data\.sigma"):
        Observations.from_entries({"observed": observed, "sigma": sigma.rename({"a": "d"})}, DOMAIN)


def test_durations_are_refused_and_months_are_dates():
    entry = {"observed": [1.0, 2], "output": "y", "output_x": "t"}
    with pytest.raises(ValueError, match=r"holds durations.*Divide them"):
        Observations.from_entries(entry | {"x": pd.to_timedelta([0.5, 1], unit="h")}, DOMAIN)
    table = {"t": pd.date_range("2024-01-01", periods=90), "y": np.arange(90.0)}
    assert matched(table, **entry, x=np.array(["2024-02", "2024-03"], "datetime64[M]")).tolist() == [31, 60]
