"""A fitted element, and the training rows that it is fitted to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr, svd

from pcksurrogate.element.basis import legendre_matrix
from pcksurrogate.element.kriging import whiten
from pcksurrogate.element.metric import Metric
from pcksurrogate.space import Array


@dataclass(frozen=True)
class Samples:
    """Training rows: (n, d) unit-cube points and (n, m) outputs.

    `output_scale` (m,) makes the outputs comparable. `noise_shape` (n,), where given, says how
    loosely a patch may fit each row. `own` (n,) marks the rows that lie in
    the element's box, as against its neighbours'. `volumes` (n,), where given, are the shares of the element
    that lie nearest to each row.
    """

    unit: Array
    outputs: Array
    output_scale: Array
    noise_shape: Array | None = None
    own: Array | None = None
    volumes: Array | None = None

    @property
    def row_weights(self) -> Array:
        return np.ones(len(self.unit)) if self.noise_shape is None else (1 + self.noise_shape) ** -0.5

    def take(self, rows: Array, owns: Callable[[Array], Array] | None = None) -> Samples:
        """These rows. `owns` marks the points of the element that they are for."""
        shape = None if self.noise_shape is None else self.noise_shape[rows]
        own = None if owns is None else owns(self.unit[rows])
        return Samples(self.unit[rows], self.outputs[rows], self.output_scale, shape, own)


@dataclass(frozen=True, eq=False)
class Element:
    """Everything that a prediction needs from one element.

    In the frame ``(unit - centre) / half_width``, let the features be the correlations with the n
    `points` followed by the p trend polynomials. The mean is ``offset + loadings.T @ weights @
    features``, and the variance is ``variance * (Kriging variance + noise) + floor``.
    """

    centre: Array  # (d,)
    half_width: Array  # (d,)
    points: Array  # (n, d), in the element's frame; none for a plain expansion
    exponents: Array  # (p, d)
    length_scales: Array  # (d,)
    nuggets: Array  # (n,)
    noise: Array  # ()
    weights: Array  # (k, n + p)
    offset: Array  # (m,)
    loadings: Array  # (k, m)
    variance: Array  # (m,)
    floor: Array  # (m,)
    trend_factor: Array  # (p, p) for a plain expansion; otherwise empty, and rebuilt on demand

    def variance_factor(self, kernel: int) -> Array:
        """The lower-triangular M, packed by rows, such that v = M⁻¹ features gives the variance.

        The Kriging variance is 1 - |v[:n]|² + |v[n:]|². M is too large to be worth storing.
        """
        size, terms = len(self.points), len(self.exponents)
        matrix = np.zeros((size + terms, size + terms))
        if size:
            scaled = np.ascontiguousarray((self.points / self.length_scales).T)
            factor, trend = whiten(kernel, scaled, self.nuggets, legendre_matrix(self.points, self.exponents))
            matrix[:size, :size], matrix[size:, :size] = factor, trend.T
            matrix[size:, size:] = qr(trend, mode="r")[0][:terms].T
        else:
            matrix[:] = self.trend_factor
        return matrix[np.tri(size + terms, dtype=bool)]


@dataclass(frozen=True)
class Fit:
    """An element, with the (n, m) leave-one-out errors of its training rows, true minus predicted.

    One that was fitted in a region has the `metric` that it learned.
    """

    element: Element
    errors: Array
    metric: Metric | None = None


def principal_components(samples: Samples) -> tuple[Array, Array, Array]:
    """Return the offset (m,), scores (n, k) and loadings (k, m); k is 0 for constant outputs."""
    outputs, row_weights = samples.outputs, samples.row_weights
    varies = np.ptp(outputs, axis=0) > 0
    offset = np.where(varies, np.average(outputs, axis=0, weights=row_weights**2), outputs[0])
    centred = (outputs - offset) / samples.output_scale
    try:
        _, sizes, directions = svd(centred * row_weights[:, None], full_matrices=False)
    except np.linalg.LinAlgError:  # The quicker algorithm does not always converge.
        _, sizes, directions = svd(centred * row_weights[:, None], full_matrices=False, lapack_driver="gesvd")
    directions = directions[sizes > 1e-10 * sizes[0]] * varies
    size = sizes[0] / np.sqrt(len(outputs)) or 1.0
    return offset, centred @ directions.T / size, directions * samples.output_scale * size


def error_variance(
    errors: Array, precision: Array, fitted_share: float, held: float = 0.95, volumes: Array | None = None
) -> Array:
    """The (m,) variance scale at which 95% intervals hold the share `held` of the leave-one-out errors.

    The maximum-likelihood variance assumes a stationary Gaussian process, which simulators are not.
    Leave-one-out errors flatter a model whose terms and lengths were chosen on the same rows, the
    more so the larger their number as a share of the rows, `fitted_share`. Each error counts for its
    share of the `volumes`, if those are given.
    """
    level = min(1.0, held * (1 + 1 / len(errors)))
    weighted: dict[str, Any] = {} if volumes is None else {"weights": volumes, "method": "inverted_cdf"}
    bound = np.quantile(errors**2 * precision[:, None], level, axis=0, **weighted)
    return bound / (1.96 * (1 - min(fitted_share, 0.6))) ** 2


def looseness(depths: Array) -> Array:
    """The `noise_shape` of rows that lie this many times as far down as those that must be fitted closely."""
    return np.clip(depths - 1, 0, 1e30) ** 2
