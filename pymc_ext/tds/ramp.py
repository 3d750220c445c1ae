"""Find the heating ramp in a log that goes on while the furnace is held or cools."""

import numpy as np

from pcksurrogate.space import Array

# A thermocouple's jitter is within this many of its sds, and a digitised curve's within this share of its range.
JITTER_SDS, SHARE_OF_RANGE = 6, 0.02
# Fewer rows than this make no ramp. Nor do they make a hold, which also has this many times a ramp's rows.
FEWEST_ROWS, CROWDED = 5, 3


def on_first_ramp(kelvin: Array) -> Array:
    """Mark the rows of the ramp. Rows in falling order, or in none, are no log, and are all marked."""
    rows = np.arange(len(kelvin))
    if len(kelvin) <= FEWEST_ROWS:
        return rows >= 0
    # For independent errors, the median size of a second difference is 1.65 sds.
    jitter = float(np.median(np.abs(np.diff(kelvin, 2)))) / 1.65
    span = float(np.ptp(kelvin))
    if (slack := max(JITTER_SDS * jitter, SHARE_OF_RANGE * span)) > span / 2:
        return rows >= 0
    # The specimen may first be cooled to where the ramp begins.
    start = int(np.argmin(kelvin[: np.argmax(kelvin) + 1]))
    if kelvin[0] < kelvin[start] + slack or np.any(np.diff(kelvin[: start + 1]) > slack):
        start = 0
    highest = np.maximum.accumulate(kelvin[start:])
    fallen = kelvin[start:] < highest - slack
    # One stray row in the midst of a digitised curve is no cooling.
    lasting = np.flatnonzero(fallen & np.append(fallen[1:], True))[:1].tolist()
    top = start + int(np.argmax(kelvin[start : start + lasting[0] if lasting else None]))
    if top - start < FEWEST_ROWS or kelvin[top] - kelvin[start] < span / 2:
        return rows >= 0
    end = top if lasting else len(kelvin) - 1
    step = float(np.median(np.abs(np.diff(kelvin[start : top + 1]))))
    band = min(JITTER_SDS * jitter + step / 2, slack)
    near_top, below = (np.flatnonzero(kelvin[: end + 1] >= kelvin[top] - share * band) for share in (1, 10))
    if len(near_top) >= FEWEST_ROWS and len(near_top) > CROWDED * (len(below) - len(near_top) + 1) / 9:
        end = near_top[near_top >= start][0]
    return (rows >= start) & (rows <= end)
