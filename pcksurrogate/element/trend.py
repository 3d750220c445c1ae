"""A sparse polynomial for each output, whose terms are chosen by forward selection.

Principal components mix the outputs, and so hide that each may depend on only a few inputs. The candidates grow with
the terms that are taken, as in adaptive sparse expansions (Blatman and Sudret, 2010), so a high degree in few inputs
costs little, however many inputs there are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import lstsq

from pcksurrogate.space import Array

# An output has at most this many terms, and one for this many runs. No term has a higher total degree than this.
MOST_TERMS, RUNS_PER_TERM, MOST_DEGREE = 60, 3, 8
# The selection ends once this many terms in a row have not lowered the BIC.
PATIENCE = 3
# Terms are chosen on this many rows, which must be the first of a design. Their coefficients are fitted to all.
SELECTION_ROWS = 400
# With twice this many candidates, only this many of the most promising are kept.
KEPT_CANDIDATES = 120
# A candidate with less than this share of its square outside the span of the others is lost in rounding.
INDEPENDENT = 1e-11

Term = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Trend:
    """Products of Legendre polynomials in ``(unit - centre) / half_width``, times (p, m) `coefficients`.

    Beyond ±1 each polynomial goes on along its tangent, since a high degree would run wild there.
    """

    centre: Array  # (d,)
    half_width: Array  # (d,)
    exponents: Array  # (p, d)
    coefficients: Array  # (p, m)

    def predict(self, unit: Array) -> Array:
        table = _polynomials((unit - self.centre) / self.half_width)
        return np.array([_column(table, _term(row)) for row in self.exponents]).T @ self.coefficients

    @property
    def terms(self) -> Array:
        """The number of terms of each output."""
        return np.count_nonzero(self.coefficients, axis=0)


def fit_trend(unit: Array, outputs: Array, weights: Array, tolerance: Array) -> Trend:
    """Fit (n, m) outputs by weighted least squares. An output needs no error below its `tolerance`."""
    low, high = np.quantile(unit[weights >= np.median(weights)], [0, 1], axis=0)
    centre, half_width = (low + high) / 2, np.where(high - low > 1e-14, (high - low) / 2, 1.0)
    table = _polynomials((unit - centre) / half_width)
    columns: dict[Term, Array] = {}

    def column(term: Term) -> Array:
        if term not in columns:
            columns[term] = _column(table, term) * weights
        return columns[term]

    found: dict[Term, Array] = {}
    first, terms = slice(SELECTION_ROWS), list[Term]()
    for j, target in enumerate(outputs.T * weights):
        enough = tolerance[j] ** 2 * weights[first] @ weights[first]
        terms = _select(lambda term: column(term)[first], target[first], unit.shape[1], enough, terms)
        matrix = np.array(list(map(column, terms))).T
        sizes = lstsq(matrix, target, lapack_driver="gelsy", check_finite=False)[0]
        for term, size in zip(terms, sizes, strict=True):
            found.setdefault(term, np.zeros(outputs.shape[1]))[j] = size
    exponents = np.array([np.bincount(np.array(term, int), minlength=unit.shape[1]) for term in found])
    return Trend(centre, half_width, exponents, np.array(list(found.values())))


def _select(
    column: Callable[[Term], Array], target: Array, dimension: int, enough: float, suggested: list[Term]
) -> list[Term]:
    """The terms with the best BIC. A term lists its inputs, each as often as its power.

    The last output's terms are `suggested` as candidates, since they may have no parent in this one.
    """
    size = len(target)
    most = max(min(MOST_TERMS, size // RUNS_PER_TERM), 1)
    basis, taken = np.zeros((most, size)), []
    candidates: list[Term] = []
    matrix, lengths, outside = np.empty((0, size)), np.empty(0), np.empty(0)
    term: Term = ()
    residual, known, best, best_bic = target, {term}, 0, np.inf
    for count in range(most):
        rest = column(term)
        for _ in range(2):
            rest = rest - (basis[:count] @ rest) @ basis[:count]
        basis[count] = rest / np.linalg.norm(rest)
        residual = residual - (basis[count] @ residual) * basis[count]
        taken.append(term)
        # The second part of the penalty is the price of having searched the candidates.
        penalty = np.log(size) + 2 * np.log(len(known))
        if (bic := size * np.log(residual @ residual + 1e-300) + penalty * count) < best_bic:
            best, best_bic = count, bic
        if count - best >= PATIENCE or residual @ residual <= enough:
            break
        outside = outside - (matrix @ basis[count]) ** 2
        if new := [
            other
            for other in dict.fromkeys([*_neighbours(taken, dimension), *suggested])
            if other not in known
        ]:
            known.update(new)
            rows = np.array(list(map(column, new)))
            squares = np.einsum("ij,ij->i", rows, rows)
            candidates, matrix, lengths = (
                candidates + new,
                np.vstack([matrix, rows]),
                np.append(lengths, squares),
            )
            outside = np.append(outside, squares - np.sum((rows @ basis[: count + 1].T) ** 2, axis=1))
        gains = (matrix @ residual) ** 2 / np.where(outside > INDEPENDENT * lengths, outside, np.inf)
        if not gains.max(initial=0) > 0:
            break
        term = candidates[int(np.argmax(gains))]
        if len(candidates) > 2 * KEPT_CANDIDATES:
            kept = np.argsort(-gains, kind="stable")[:KEPT_CANDIDATES]
            candidates = [candidates[i] for i in kept]
            matrix, lengths, outside = matrix[kept], lengths[kept], outside[kept]
    return taken[: best + 1]


def _neighbours(taken: list[Term], dimension: int) -> list[Term]:
    """The new candidates: the last term and its parents times each input in use, and a new input's products."""
    last = taken[-1]
    if not last:
        return [(axis,) * power for power in (1, 2) for axis in range(dimension)]
    before = {axis for term in taken[:-1] for axis in term}
    pairs = [(last, axis) for axis in sorted(before | set(last))]
    pairs += [(term, axis) for axis in sorted(set(last) - before) for term in taken]
    pairs += [(last[:i] + last[i + 1 :], axis) for i in range(len(last)) for axis in sorted(before)]
    grown = (tuple(sorted((*term, axis))) for term, axis in pairs if len(term) < MOST_DEGREE)
    return list(grown)


def _term(exponents: Array) -> Term:
    return tuple(np.repeat(np.arange(len(exponents)), exponents).tolist())


def _polynomials(points: Array) -> Array:
    """The (d, degree + 1, n) values at (n, d) points."""
    inside, degrees = np.clip(points.T, -1, 1), np.arange(MOST_DEGREE + 1)
    slopes = degrees * (degrees + 1) / 2 * np.sign(inside)[..., None] ** (degrees + 1)
    return np.ascontiguousarray(
        (legvander(inside, MOST_DEGREE) + slopes * (points.T - inside)[..., None]).transpose(0, 2, 1)
    )


def _column(table: Array, term: Term) -> Array:
    product = table[0, 0]
    for axis in set(term):
        product = product * table[axis, term.count(axis)]
    return product
