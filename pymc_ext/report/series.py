"""One measured curve, with what its plot needs."""

from dataclasses import dataclass

from pcksurrogate.space import Array


@dataclass(frozen=True)
class Series:
    """A simulator's outputs are those of its series, one after another. `noise` names its inferred σ."""

    name: str
    observed: Array
    x_name: str
    x: Array
    noise: str = "sigma"
    title: str = ""
