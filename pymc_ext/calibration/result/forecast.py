"""A forecast as the user receives it."""

from __future__ import annotations

from dataclasses import dataclass, field

from pcksurrogate.space import Array


@dataclass(frozen=True)
class Forecast:
    """A simulator's output that was not measured, without measurement noise.

    Attributes
    ----------
    x, mean, sd, q05, q95 : array
        The places, or else the rows' numbers, with the posterior's mean, sd and 5% and 95% quantiles at each.
    checked : bool
        Whether runs of the simulator vouch for those figures.
    reason : str
        How they were checked, or why they were not.
    labels : tuple of str
        The places as text, if they are dates or names. `x` then has days since 1970, or the rows' numbers.
    """

    x: Array = field(repr=False)
    mean: Array
    sd: Array
    q05: Array = field(repr=False)
    q95: Array = field(repr=False)
    checked: bool
    reason: str
    labels: tuple[str, ...] = field(default=(), repr=False)
