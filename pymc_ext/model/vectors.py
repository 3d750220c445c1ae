"""Parameters with several elements, and the correlation of their prior."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, ndtri

from pcksurrogate.errors import InputError
from pcksurrogate.space import Array
from pcksurrogate.surrogate import MAX_PARAMETERS
from pymc_ext.model.entries import ParameterEntry, is_number

# A matrix that was written with three decimals is a correlation to within this.
ROUNDING = 1e-3
# An element must keep this share of its sd when all those before it are known.
LEAST_FREEDOM = 1e-4
# The mass within the bounds is weighed with this many draws. A draw from them is chosen among at least so many.
WEIGHING_DRAWS, CANDIDATES = 20_000, 20


@dataclass(frozen=True, eq=False)
class Vector:
    """The elements are parameters of their own, with these `names`. `given` has its keys as the user wrote them."""

    names: tuple[str, ...]
    correlation: Array | None = None
    given: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, name: str, entry: ParameterEntry, key: str) -> Vector | None:
        """None for a parameter that is one number."""
        stated = [own for own in ("positions", "length", "correlation") if getattr(entry, own) is not None]
        if (count := entry.count) is None:
            if stated:
                raise InputError(
                    f"{key}.{stated[0]} belongs to a vector. Give its number of elements as count."
                )
            return None
        if not (is_number(count) and count == int(count) and 1 <= count <= MAX_PARAMETERS):
            raise InputError(f"{key}.count must be a whole number from 1 to {MAX_PARAMETERS}, not {count!r}.")
        names, given = tuple(f"{name}[{i}]" for i in range(int(count))), dict[str, Any](count=int(count))
        if not stated:
            return cls(names, None, given)
        if entry.normal is None and entry.lognormal is None:
            raise InputError(f"{key}.{stated[0]} correlates a normal or lognormal prior. Give one of those.")
        if stated == ["correlation"]:
            matrix = _correlation(entry.correlation, len(names), f"{key}.correlation")
            return cls(names, matrix, given | {"correlation": matrix.tolist()})
        if "correlation" in stated:
            raise InputError(f"{key} has both correlation and {stated[0]}. Keep one way to correlate it.")
        if len(stated) < 2:
            lacking = "length" if entry.length is None else "positions"
            raise InputError(
                f"{key}.{lacking} is missing. Elements are correlated by positions and length together."
            )
        if not (is_number(entry.length) and entry.length > 0):
            raise InputError(
                f"{key}.length must be a positive distance, in the positions' unit, not {entry.length!r}."
            )
        positions = _positions(entry.positions, len(names), f"{key}.positions")
        matrix = np.exp(-cdist(positions, positions) / entry.length)
        if _freedom(matrix) < LEAST_FREEDOM:
            raise InputError(
                f"{key}.length is so long that it ties the elements together. Check that it has the positions' unit."
            )
        return cls(names, matrix, given | {"positions": positions.tolist(), "length": float(entry.length)})

    @cached_property
    def factor(self) -> Array:
        """The lower Cholesky factor of the correlation."""
        return np.eye(len(self.names)) if self.correlation is None else np.linalg.cholesky(self.correlation)

    @cached_property
    def whitener(self) -> Array:
        """It takes the elements' scores to independent ones, each given those before it."""
        return solve_triangular(self.factor, np.eye(len(self.names)), lower=True)

    def log_mass(self, low: Array, high: Array) -> float:
        """The logarithm of the prior's mass between these scores."""
        logs = self._weighted_draws(low, high, WEIGHING_DRAWS, np.random.default_rng(0))[1]
        return float(logsumexp(logs) - np.log(len(logs)))

    def draw(self, low: Array, high: Array, count: int, rng: np.random.Generator) -> Array:
        """The (count, n) scores of draws between these. Each is chosen by weight among candidates of its own."""
        rounds = (
            self._weighted_draws(low, high, count, rng)
            for _ in range(1 if self.correlation is None else CANDIDATES)
        )
        chosen, best = np.empty((count, len(low))), np.full(count, -np.inf)
        for scores, logs in rounds:
            wins = (logs := logs + rng.gumbel(size=count)) >= best
            chosen[wins], best[wins] = scores[wins], logs[wins]
        return chosen

    def _weighted_draws(
        self, low: Array, high: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Scores and log weights. Each element is drawn given those before it, as in the GHK simulator."""
        free, logs = np.zeros((len(low), count)), np.zeros(count)
        for i, row in enumerate(self.factor):
            mean = row[:i] @ free[:i]
            start, end = ndtr((np.array([[low[i]], [high[i]]]) - mean) / row[i])
            free[i] = ndtri(np.clip(rng.uniform(start, end), 1e-300, 1 - 1e-16))
            logs += np.log(np.maximum(end - start, 1e-300))
        return np.clip((self.factor @ free).T, low, high), logs


def _numbers(given: Any, key: str, form: str) -> Array:
    try:
        if np.isfinite(values := np.array(given, float)).all() and 1 <= values.ndim <= 2:
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key} must be finite numbers, {form}.")


def _positions(given: Any, count: int, key: str) -> Array:
    positions = _numbers(given, key, "with a row of coordinates for each element")
    if len(positions) != count:
        raise InputError(
            f"{key} has {len(positions)} rows, but count is {count}. Give one row for each element."
        )
    positions = positions.reshape(count, -1)
    if len(same := np.argwhere(np.triu(cdist(positions, positions) == 0, 1))):
        raise InputError(
            f"{key} puts the elements {same[0, 0]} and {same[0, 1]}, counting from 0, at one place. Remove one."
        )
    return positions


def _correlation(given: Any, count: int, key: str) -> Array:
    matrix = _numbers(given, key, "with a row and a column for each element")
    if matrix.shape != (count, count):
        size = " by ".join(map(str, matrix.shape))
        raise InputError(f"{key} is {size}, but count is {count}. Give a row and a column for each element.")
    if np.abs(np.diag(matrix) - 1).max() > ROUNDING:
        raise InputError(
            f"{key} must have 1 on its diagonal. If it is a covariance, divide each entry by its two sds."
        )
    if np.abs(matrix - matrix.T).max() > ROUNDING:
        row, column = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
        raise InputError(
            f"{key} must be symmetric, but row {row + 1}, column {column + 1} differs from its mirror image."
        )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1)
    if _freedom(matrix) < LEAST_FREEDOM:
        raise InputError(
            f"{key} is not positive definite, so no elements can be correlated in that way. Check its entries, and "
            "write them with more digits."
        )
    return matrix


def _freedom(matrix: Array) -> float:
    try:
        return float(np.diag(np.linalg.cholesky(matrix)).min())
    except np.linalg.LinAlgError:
        return 0.0
