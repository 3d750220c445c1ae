"""Orthonormal Legendre polynomials on [-1, 1]^d with hyperbolic truncation."""

from functools import lru_cache

import numpy as np

from pcksurrogate.space import Array

MAX_TERMS = 3000


@lru_cache(maxsize=128)
def hyperbolic_exponents(dimension: int, degree: int, q: float) -> Array | None:
    """All exponent rows with q-norm at most `degree`, constant first; None beyond `MAX_TERMS`."""
    limit = degree**q * (1 + 1e-12)
    rows: list[tuple[tuple[int, ...], float]] = [((), 0.0)]
    for _ in range(dimension):
        rows = [
            ((*row, power), used + power**q)
            for row, used in rows
            for power in range(degree + 1)
            if used + power**q <= limit
        ]
        if len(rows) > MAX_TERMS:
            return None
    exponents = np.array(sorted((row for row, _ in rows), key=sum), dtype=np.int64)
    exponents.flags.writeable = False
    return exponents


def legendre_matrix(points: Array, exponents: Array) -> Array:
    """Evaluate the (p, d) `exponents`' polynomials at (n, d) `points`, giving (n, p)."""
    degree = int(exponents.max())
    norms = np.sqrt(2 * np.arange(degree + 1) + 1)
    matrix = np.ones((len(points), len(exponents)))
    for values, powers in zip(points.T, exponents.T, strict=True):
        if powers.any():
            matrix *= (np.polynomial.legendre.legvander(values, degree) * norms)[:, powers]
    return matrix
