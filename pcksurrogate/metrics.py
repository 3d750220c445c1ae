"""Errors of predictions on held-out points.

Every function takes true and predicted values of one shape. Curves are pooled: all their
entries count as one sample, as if position along the curve were one more input.
"""

import numpy as np
from numpy.typing import ArrayLike

from pcksurrogate.errors import InputError
from pcksurrogate.space import Array

__all__ = ["normalized_max_error", "normalized_mean_error", "relative_mse", "squared_correlation"]


def relative_mse(true: ArrayLike, predicted: ArrayLike) -> float:
    """Mean squared error over the variance of `true`. The paper calls it NRMSE; it has no root."""
    true, predicted = _pooled(true, predicted)
    return float(np.mean((predicted - true) ** 2) / true.var())


def normalized_mean_error(true: ArrayLike, predicted: ArrayLike) -> float:
    """Mean absolute error over the standard deviation of `true`: the paper's NAAE."""
    true, predicted = _pooled(true, predicted)
    return float(np.abs(predicted - true).mean() / true.std())


def normalized_max_error(true: ArrayLike, predicted: ArrayLike) -> float:
    """Largest error over the standard deviation of `true`. The paper's NMAE is this over the count."""
    true, predicted = _pooled(true, predicted)
    return float(np.abs(predicted - true).max() / true.std())


def squared_correlation(true: ArrayLike, predicted: ArrayLike) -> float:
    """The paper's R². It is blind to bias, unlike a surrogate's ``score``."""
    true, predicted = _pooled(true, predicted)
    return float(np.corrcoef(true, predicted)[0, 1] ** 2) if np.ptp(predicted) else 0.0


def _pooled(true: ArrayLike, predicted: ArrayLike) -> tuple[Array, Array]:
    true, predicted = np.asarray(true, dtype=float), np.asarray(predicted, dtype=float)
    if true.shape != predicted.shape:
        raise InputError(f"true is shaped {true.shape} but predicted {predicted.shape}. Give one shape.")
    if true.size < 2 or np.ptp(true) == 0:
        raise InputError("The true values do not vary, so a relative error is undefined.")
    return true.ravel(), predicted.ravel()
