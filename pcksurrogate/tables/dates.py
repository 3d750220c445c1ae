"""Dates as numbers, so that rows can be matched and plotted by them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np

from pcksurrogate.space import Array
from pcksurrogate.tables.cells import is_gap

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def as_days(values: Iterable[object]) -> Array | None:
    """The days since 1970 of dates that are written year first, with NaN for a gap; None if they are no dates."""
    days = []
    for text in map(str, values):
        if is_gap(text) or text == "NaT":
            days.append(np.nan)
            continue
        try:
            moment = datetime.fromisoformat(text if ISO_DATE.match(text) else "")
        except ValueError:
            return None
        days.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86400)
    return None if np.isnan(days).all() else np.array(days)
