"""Closed-form test functions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcksurrogate.errors import InputError


def dropwave(x: ArrayLike) -> Any:
    """The paper's Drop-Wave function, 1 - cos(2πr) + r/10 at the distance r from 0, studied on [-10, 10]².

    Parameters
    ----------
    x : (..., 2) array

    Returns
    -------
    float or (...) array
    """
    x = np.asarray(x, dtype=float)
    if x.shape[-1:] != (2,):
        raise InputError(f"dropwave takes points shaped (..., 2), not {x.shape}.")
    radius = np.linalg.norm(x, axis=-1)
    return 1 - np.cos(2 * np.pi * radius) + 0.1 * radius
