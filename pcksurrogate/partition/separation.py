"""Lay a surface between two groups of runs.

Many surfaces part them. Logistic regression finds one, and a random walk among the others finds their middle, their
spread and how many they are. Their middle is the best guess, and their number chooses the degree.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln, ndtr, ndtri

from pcksurrogate.element import hyperbolic_exponents
from pcksurrogate.partition.surface import Surface, monomials
from pcksurrogate.space import Array

# A surface has at most this degree and this many terms, and needs this many runs for each term.
MOST_DEGREE, MOST_TERMS, RUNS_PER_TERM = 7, 70, 4
# Each degree's coefficients are expected to be this much smaller than those of the one below.
DECAY = 0.6
# A run on the wrong side costs a surface this many nats of evidence.
MISTAKE = 10.0
# Penalties on the coefficients. As they vanish, logistic regression finds the widest margin.
PENALTIES = 10.0 ** np.arange(-2, -17, -2)
# The walk has this many walkers and rounds, and in each round this many steps for each term. It is fenced in by
# this many of the nearest runs for each term.
WALKERS, ROUNDS, STEPS, FENCES = 48, 3, 4, 12
# The true break lies within this many of the walkers' sds.
DOUBT_SDS = 2.5


@dataclass(frozen=True)
class _Guess:
    exponents: Array
    coefficients: Array
    sd: float
    log_evidence: float


def fit_surface(unit: Array, upper: Array, origin: Array, frame: Array) -> Surface:
    """The likeliest surface that parts the points marked `upper` from the others."""
    local, signs = (unit - origin) @ frame, np.where(upper, 1.0, -1.0)
    best = max(_guesses(local, signs), key=lambda guess: guess.log_evidence)
    margins = monomials(local, best.exponents) @ best.coefficients * signs
    # A stray shows how far off the surface is in fact.
    width = max(DOUBT_SDS * best.sd, np.median(-margins[margins <= 0]) if np.any(margins <= 0) else 1e-12)
    return Surface(
        origin, frame, np.array(best.exponents), best.coefficients, np.array(width), strays=unit[margins <= 0]
    )


def affordable_exponents(points: Array, most_degree: int, most_terms: int) -> Iterator[Array]:
    """The exponents of a plane, and then those of each higher degree for which there are enough points."""
    for degree in range(1, most_degree + 1):
        exponents = hyperbolic_exponents(points.shape[1], degree, 1.0)
        if exponents is None or (
            degree > 1 and len(exponents) > min(most_terms, len(points) / RUNS_PER_TERM)
        ):
            return
        yield exponents


def _guesses(local: Array, signs: Array) -> list[_Guess]:
    """Surfaces of the lowest few degrees that make about the fewest mistakes."""
    found: list[tuple[int, Array, Array, Array]] = []
    for exponents in affordable_exponents(local, MOST_DEGREE, MOST_TERMS):
        features = monomials(local, exponents) * DECAY ** exponents.sum(axis=1) * signs[:, None]
        start = _widest_margin(features)
        found.append((int(np.sum(features @ start <= 0)), exponents, features, start))
        if len(found) > 1 and not found[-2][0]:
            break
    fewest = min(mistakes for mistakes, *_ in found)
    return [_middle(*entry) for entry in [entry for entry in found if entry[0] <= fewest + 2][:3]]


def _widest_margin(features: Array) -> Array:
    """Coefficients that make ``features @ coefficients`` positive, by Newton's method on ever smaller penalties."""

    def loss(at: Array) -> float:
        return float(np.logaddexp(0, -features @ at).sum() + penalty * at @ at / 2)

    coefficients = np.zeros(features.shape[1])
    for penalty in PENALTIES:
        before = coefficients
        for _ in range(30):
            wrong = expit(-features @ coefficients)
            gradient, here = penalty * coefficients - wrong @ features, loss(coefficients)
            curvature = features.T * (wrong * (1 - wrong)) @ features
            curvature += np.eye(len(gradient)) * (penalty + 1e-15 * np.trace(curvature))
            step = -np.linalg.solve(curvature, gradient)
            length = next((t for t in 0.5 ** np.arange(20) if loss(coefficients + t * step) < here), 0.0)
            coefficients = coefficients + length * step
            if not length or -gradient @ step < 1e-3 * here:
                break
        # Either the runs are parted with room to spare, or no penalty is in the way any more.
        if np.min(features @ coefficients) > 8 or np.linalg.norm(
            coefficients - before
        ) < 0.01 * np.linalg.norm(before):
            break
    return coefficients


def _middle(mistakes: int, exponents: Array, features: Array, start: Array) -> _Guess:
    """Walk among the coefficients that keep every run on the side that `start` has it rightly on.

    Only their direction matters, so they are ``start + offset``, with offsets at right angles to it. A prior that
    favours no direction is nearly normal in those.
    """
    size, start, rng = len(start), start / np.linalg.norm(start), np.random.default_rng(0)
    across, margins = np.linalg.svd(start[None])[2][1:], features @ start
    nearest = np.flatnonzero(margins > 0)[np.argsort(margins[margins > 0], kind="stable")]
    # The runs ask for ``fences @ offset > -1``.
    every = features[nearest] @ across.T / margins[nearest, None]
    _, sizes, axes = np.linalg.svd(np.vstack([every, np.sqrt(size) * np.eye(size - 1)]), full_matrices=False)
    ways, offsets = axes / sizes[:, None], np.zeros((WALKERS, size - 1))
    fences = every[np.argsort(-np.linalg.norm(every @ ways.T, axis=1), kind="stable")[: FENCES * size]]
    for _ in range(ROUNDS):
        visited = []
        for _ in range(STEPS * size + 20):
            visited.append(offsets := _step(offsets, rng.standard_normal(offsets.shape) @ ways, fences, rng))
        walked = np.vstack(visited[len(visited) // 3 :])
        # In the last shape's terms, since the spreads differ by many orders of magnitude.
        ways = np.linalg.cholesky(np.atleast_2d(np.cov(np.linalg.solve(ways.T, walked.T)))).T @ ways
    middle = walked.mean(axis=0)
    # A run that was too far to count as a fence may still be in the way.
    middle *= min(1.0, 0.9 / max(-np.min(every @ middle), 1e-300))
    sds = np.linalg.norm(features[nearest[: 4 * size]] @ across.T @ ways.T, axis=1)
    log_volume = np.linalg.slogdet(ways)[1] + (size - 1) / 2 * (1 + np.log(2 * np.pi))
    log_prior = gammaln(size / 2) - size / 2 * (np.log(np.pi) + np.mean(np.log1p(np.sum(walked**2, axis=1))))
    coefficients = (start + middle @ across) * DECAY ** exponents.sum(axis=1)
    return _Guess(
        exponents,
        coefficients,
        float(np.sqrt(np.mean(sds**2))),
        log_volume + log_prior - MISTAKE * mistakes,
    )


def _step(offsets: Array, directions: Array, fences: Array, rng: np.random.Generator) -> Array:
    """Move each walker to a draw of the prior along its direction, between the fences. This is hit-and-run."""
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    rates = (directions @ fences.T) / np.maximum(1 + offsets @ fences.T, 1e-12)
    low, high = -1 / np.maximum(rates.max(axis=1), 1e-3), 1 / np.maximum(-rates.min(axis=1), 1e-3)
    along, sd, shares = (
        np.sum(offsets * directions, axis=1),
        (offsets.shape[1] + 1) ** -0.5,
        rng.random(len(offsets)),
    )
    start, end = ndtr((along + low) / sd), ndtr((along + high) / sd)
    # In a narrow gap the prior is flat, and its inverse would lose the digits.
    lengths = np.where(
        end - start > 1e-4, sd * ndtri(start + shares * (end - start)) - along, low + shares * (high - low)
    )
    return offsets + directions * np.clip(lengths, 0.999 * low, 0.999 * high)[:, None]
