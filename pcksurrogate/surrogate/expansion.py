"""The plain sparse polynomial chaos expansion."""

from __future__ import annotations

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr, solve_triangular

from pcksurrogate._support import one_blas_thread
from pcksurrogate.element import (
    GAUSSIAN,
    Element,
    Samples,
    error_variance,
    legendre_matrix,
    principal_components,
    select_trend,
)
from pcksurrogate.partition import Box
from pcksurrogate.prediction import Packed
from pcksurrogate.space import Bounds
from pcksurrogate.surrogate.base import Surrogate
from pcksurrogate.surrogate.validation import output_scale

MAX_TERMS = 500
# Terms are chosen on at most this many rows, which bounds the memory. All rows then fit their coefficients.
SELECTION_ROWS = 10_000


class SparsePCE(Surrogate):
    """One Legendre expansion over the whole box, with terms chosen by LAR and BIC.

    It has the interface and the fitted attributes of `MultiElementPCK`, without elements or
    Kriging. Its Sobol indices follow exactly from its coefficients.

    Parameters
    ----------
    bounds : dict or (d, 2) array, optional
        As for `MultiElementPCK`.
    degrees : (int, int)
        The lowest and highest degree tried.
    q : float
        The hyperbolic truncation of the basis; 1 keeps all interactions.
    """

    _stored_as = "SparsePCE"

    def __init__(
        self, bounds: Bounds | None = None, *, degrees: tuple[int, int] = (2, 10), q: float = 0.95
    ) -> None:
        self.bounds = bounds
        self.degrees = degrees
        self.q = q

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the expansion by least squares.

        Parameters
        ----------
        X : (n, d) array or data frame
        y : (n,) or (n, m) array

        Returns
        -------
        self
        """
        degrees, q = self._checked_basis()
        domain, X, y = self._training_data(X, y)
        outputs, size, dimension = y.reshape(len(y), -1), len(y), domain.dimension
        samples = Samples(domain.to_unit(X), outputs, output_scale(outputs))
        points = 2 * samples.unit - 1
        with one_blas_thread():
            offset, scores, loadings = principal_components(samples)
            rows = np.sort(np.random.default_rng(0).permutation(size)[:SELECTION_ROWS])
            most = min(size // 2, MAX_TERMS)
            exponents = select_trend(points[rows], scores[rows], degrees, q, most)
            basis, triangle = qr(legendre_matrix(points, exponents), mode="economic", overwrite_a=True)
        projections = basis.T @ scores
        precision = np.maximum(1 - np.einsum("ij,ij->i", basis, basis), 1e-12)
        errors = (scores - basis @ projections) / precision[:, None] @ loadings
        element = Element(
            centre=np.full(dimension, 0.5),
            half_width=np.full(dimension, 0.5),
            points=np.empty((0, dimension)),
            exponents=exponents,
            length_scales=np.ones(dimension),
            nuggets=np.empty(0),
            noise=np.array(0.0),
            weights=solve_triangular(triangle, projections).T,
            offset=offset,
            loadings=loadings,
            variance=error_variance(errors, precision, len(exponents) / size),
            floor=np.zeros(len(offset)),
            trend_factor=triangle.T,
        )
        packed = Packed(domain, Box.cube(dimension), [element], GAUSSIAN, 0.0)
        self._adopt(packed, X, y, outputs - errors, np.mean((errors / samples.output_scale) ** 2)[None])
        return self
