"""A fitted element, and how one is fitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr, svd

from pcksurrogate.element.basis import legendre_matrix
from pcksurrogate.element.correlation import KERNELS
from pcksurrogate.element.kriging import JITTER, Problem, Solution, whiten
from pcksurrogate.element.search import most_likely, with_noise_if_present
from pcksurrogate.element.selection import select_trend
from pcksurrogate.space import Array

MAX_TREND_TERMS = 200
MAX_RIVAL_POINTS = 1000
# Where runs crowd along a break, 95% intervals hold about 95% of the errors at random points if they hold this
# share of the leave-one-out errors. The first is for an element that is accurate to rounding, whose only large errors
# are those of extrapolating to its rim. The second is for the others, which overrate what a near run tells.
HELD_BESIDE_BREAK = 0.915, 0.965


@dataclass(frozen=True)
class Settings:
    """How elements are fitted. `nugget` is "auto", "fit" or a share of the process variance."""

    degrees: tuple[int, int] = (2, 6)
    q: float = 0.95
    kernel: str = "gaussian"
    nugget: str | float = "auto"
    optimizer: str = "scan"
    seed: int = 0
    # Also try a constant trend, where the selected one may do harm.
    rival: bool = True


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
    """An element, with the (n, m) leave-one-out errors of its training rows, true minus predicted."""

    element: Element
    errors: Array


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


def fit_element(samples: Samples, settings: Settings) -> Fit:
    """Fit one Polynomial-Chaos-Kriging model to all of `samples`."""
    return solve_element(samples, settings)[0]


def solve_element(samples: Samples, settings: Settings) -> tuple[Fit, Solution]:
    """As `fit_element`, and also return the Kriging solution with its large matrices."""
    low, high = samples.unit.min(axis=0), samples.unit.max(axis=0)
    centre, half_width = (low + high) / 2, np.where(high - low > 1e-14, (high - low) / 2, 1.0)
    points = (samples.unit - centre) / half_width
    size, dimension = points.shape
    offset, scores, loadings = principal_components(samples)

    distinct = len(np.unique(points, axis=0))
    max_terms = min(max(distinct // 3, min(dimension + 1, distinct - 2)), MAX_TREND_TERMS)
    exponents = select_trend(points, scores, settings.degrees, settings.q, max_terms)

    def solve(terms: Array) -> Solution:
        trend = legendre_matrix(points, terms)
        problem = Problem(KERNELS.index(settings.kernel), points, trend, scores, np.ones(size))
        return _best_solution(problem, settings, repeats=distinct < size)

    solution = solve(exponents)
    # A trend that is large for its data, or chosen amid noise, can take from Kriging more than it
    # gives. A crowd counts as one place.
    places = len(np.unique(np.round(50 * points), axis=0))
    affordable = settings.rival and size <= MAX_RIVAL_POINTS
    if affordable and len(exponents) > (1 if solution.nugget else max(places / 16, 1)):
        rival = solve(exponents[:1])
        if _expected_error(rival) < _expected_error(solution):
            solution, exponents = rival, exponents[:1]

    errors = solution.leave_one_out @ loadings
    kept = _components_worth_keeping(solution)
    dropped = scores[:, kept:] @ loadings[kept:]
    judged = samples.own if samples.own is not None and samples.own.sum() >= 40 else slice(None)
    fitted_share = (len(exponents) + 2 * dimension) / size
    volumes, held = None, 0.95
    if samples.volumes is not None:
        above_rounding = np.median(1 / solution.precision_diagonal) > 100 * JITTER
        volumes, held = samples.volumes[judged], HELD_BESIDE_BREAK[int(above_rounding)]
    element = Element(
        centre=centre,
        half_width=half_width,
        points=points,
        exponents=exponents,
        length_scales=solution.length_scales,
        nuggets=np.full(size, solution.nugget),
        noise=np.array(JITTER + solution.nugget),
        weights=np.vstack([solution.weights, solution.coefficients]).T[:kept].copy(),
        offset=offset,
        loadings=loadings[:kept].copy(),
        variance=error_variance(
            errors[judged], solution.precision_diagonal[judged], fitted_share, held, volumes
        ),
        floor=np.mean(dropped**2, axis=0),
        trend_factor=np.empty((0, 0)),
    )
    return Fit(element, errors), solution


def _expected_error(solution: Solution) -> float:
    """The leave-one-out error, marked up for the trend's terms having been chosen on the same rows."""
    size, terms = solution.problem.trend.shape
    return float(np.sum(solution.leave_one_out**2)) / (1 - terms / size) ** 4


def _best_solution(problem: Problem, settings: Settings, repeats: bool) -> Solution:
    fixed = None if isinstance(settings.nugget, str) else float(settings.nugget)
    size, dimension = problem.points.shape
    # At very short lengths the Kriging term is white, and its solution is plain least squares.
    plain = Solution(problem, np.full(dimension, size ** (-1 / dimension) / 2), fixed or 0.0)
    if np.sum(plain.weights**2) <= 1e-22 * np.sum(problem.scores**2):
        return plain  # The trend is exact, and the likelihood would only fit rounding errors.
    if fixed is not None or settings.nugget == "fit" or repeats:
        return most_likely(problem, fixed, settings.optimizer, settings.seed)
    return with_noise_if_present(most_likely(problem, 0.0, settings.optimizer, settings.seed))


def _components_worth_keeping(solution: Solution) -> int:
    """Drop the trailing components of a curve that together lie far below the fit's own error."""
    sizes = np.sum(solution.problem.scores**2, axis=0)
    typical_error = len(solution.weights) * np.quantile(np.sum(solution.leave_one_out**2, axis=1), 0.25)
    from_here_on = np.cumsum(sizes[::-1])[::-1]
    return max(min(len(sizes), 8), int(np.sum(from_here_on > 1e-3 * typical_error)))
