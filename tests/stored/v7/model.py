import math

import pandas as pd


def simulate(x):
    if x[1] > 5:
        raise ValueError("too fast")
    dates = pd.date_range("2024-07-01", periods=5, freq="h", tz="UTC")
    rows = [
        (date, station, gain * x[0] * math.exp(-x[1] * hours))
        for hours, date in enumerate(dates)
        for station, gain in (("A", 2), ("B", 1))
    ]
    return pd.DataFrame(rows, columns=["date", "station", "c (g/L)"])
