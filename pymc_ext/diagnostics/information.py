"""What a measurement is expected to tell, from posterior draws of its outputs. See docs/explanation/information.md.

All outputs are in units of the errors, which are independent and normal. Mixtures are fitted to one half of the draws,
and judged by measurements that are simulated at the other half. Their misfit can thus only raise a gain or an sd,
so the mixture that gives the least is the best.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp
from sklearn.utils.extmath import randomized_svd

from pcksurrogate.space import Array
from pymc_ext.diagnostics.predictive_mixture import mixtures

# Outputs are reduced to their principal components: at most so many, one for so many draws, and none that varies less.
MOST_COMPONENTS, DRAWS_FOR_EACH, LEAST_VARIANCE = 200, 8, 1e-4
# Beyond this many σ, the noise would be lost in the rounding of a covariance.
WIDEST = 1e6
# Finer mixtures are tried until so many in a row have lowered neither the gain by this many nats, nor a variance by
# this share.
PATIENCE, NATS_GAINED, SHARE_GAINED = 2, 0.005, 0.02
BLENDING_STEPS = 15
# The Monte Carlo error is that of the means of batches of neighbouring draws, so many in each half.
BATCHES = 10
FEWEST_DRAWS = 2 * BATCHES
# A set takes no measurement that adds fewer nats than this. At most so many are tried for each of its places.
LEAST_ADDITION, MOST_TRIED = 0.01, 24


@dataclass(frozen=True)
class Gain:
    """The expected `nats`, and the root of each target's expected variance. The `sd_error` is their largest share."""

    nats: float
    error: float
    sds: Array
    sd_error: float


def expected_gain(outputs: Array, targets: Array | None = None) -> Gain:
    """Of measuring all the (n, m) `outputs`. The (n, p) `targets` are other quantities at the same draws.

    The draws must be in their chains' order, so that the halves are independent.
    """
    outputs = _components(outputs)
    targets = np.empty((len(outputs), 0)) if targets is None else targets - targets.mean(axis=0)
    halves = list(zip(_halves(outputs), _halves(targets), strict=True))
    parts = [_judge(*fitted, *held) for fitted, held in (halves, halves[::-1])]
    (nats, error), (variances, errors) = map(_mean_and_error, zip(*parts, strict=True))
    variances = np.clip(variances, 0, np.einsum("np,np->p", targets, targets) / len(targets))
    shares = errors / np.where(variances > 0, 2 * variances, np.inf)
    return Gain(max(float(nats), 0.0), float(error), np.sqrt(variances), float(shares.max(initial=0)))


def gain_about_models(outputs: Sequence[Array], probabilities: Array) -> tuple[float, float]:
    """The nats that measuring tells about which model is right, and their error. Each has (n, m) `outputs`."""
    together = _components(np.vstack(outputs), min(map(len, outputs)))
    halves = [_halves(own) for own in np.split(together, np.cumsum([len(o) for o in outputs[:-1]]))]
    parts = []
    for fitted, held in ((0, 1), (1, 0)):
        measured = [_measure(own[held])[0] for own in halves]
        # The density that each model gives to the measurements of each.
        logs = []
        for i, own in enumerate(halves):
            fits = list(mixtures(own[fitted]))
            each = [np.array([fit.given(at)[0] for fit in fits]) for at in measured]
            logs.append([_blend(at, _weights(each[i])) for at in each])
        terms = [
            _batch_means(own[i] - logsumexp(own, 0, probabilities[:, None]))
            for i, own in enumerate(zip(*logs, strict=True))
        ]
        parts.append(probabilities @ terms)
    nats, error = _mean_and_error(parts)
    return max(float(nats), 0.0), float(error)


def best_set(outputs: Array, gains: Array, size: int) -> list[int]:
    """Up to `size` of the (n, m) outputs that tell most together, given the `gains` of each alone.

    They are chosen one after another, and each is then exchanged once for the best beside the others.
    """
    chosen: list[int] = []
    while len(chosen) < min(size, len(gains)):
        best, added = _best_beside(outputs, gains, chosen)
        if chosen and added < LEAST_ADDITION:
            break
        chosen.append(best)
    for _ in chosen[:-1]:
        first, *others = chosen
        chosen = [*others, _best_beside(outputs, gains, others, first)[0]]
    return sorted(chosen, key=lambda column: -gains[column])


def _best_beside(
    outputs: Array, gains: Array, chosen: list[int], first: int | None = None
) -> tuple[int, float]:
    """The output that adds most to those `chosen`, and its nats. Only those whose upper bound is high are tried.

    None adds more than it tells alone, nor more than a normal one would whose variance is what a regression leaves.
    """
    if not chosen:
        return int(np.argmax(gains)), float(gains.max())
    centred = outputs - outputs.mean(axis=0)
    cross = centred[:, chosen].T @ centred / len(outputs)
    explained = np.sum(cross * np.linalg.lstsq(cross[:, chosen] + np.eye(len(chosen)), cross)[0], axis=0)
    bounds = np.minimum(gains, np.log1p(np.maximum(centred.var(axis=0) - explained, 0)) / 2)
    order = [int(i) for i in np.argsort(-bounds, kind="stable") if i not in chosen and i != first]
    # Where the highest bounds are loose, so are their neighbours', so the later trials are spread over the rest.
    places = np.unique(np.geomspace(1, len(order) + 1, MOST_TRIED).astype(int))[:-1] - 1 if order else []
    tried = order if len(order) <= MOST_TRIED else [order[place] for place in places]
    before, added = expected_gain(outputs[:, chosen]).nats, dict[int, float]()
    for column in tried if first is None else [first, *tried]:
        if bounds[column] > max(added.values(), default=-np.inf):
            added[column] = expected_gain(outputs[:, [*chosen, column]]).nats - before
    return max(added.items(), key=lambda entry: entry[1])


def _components(outputs: Array, draws: int | None = None) -> Array:
    scores = outputs - outputs.mean(axis=0)
    if scores.shape[1] > 1:
        count = min(scores.shape[1], MOST_COMPONENTS, max((draws or len(scores)) // DRAWS_FOR_EACH, 1))
        left, sizes, _ = randomized_svd(scores, count, n_iter=2, random_state=0)
        scores = (left * sizes)[:, : max(np.sum(sizes**2 > LEAST_VARIANCE * len(scores)), 1)]
    return scores / max(scores.std(axis=0).max() / WIDEST, 1)


def _measure(outputs: Array) -> tuple[Array, Array]:
    """Two measurements at each draw, with opposite noise, and that noise's log-density.

    The noise has exactly its covariance, and is the same for all candidates, so it hardly bears on their ranks.
    """
    noise = np.random.default_rng(0).standard_normal(outputs.shape)
    noise = np.linalg.solve(np.linalg.cholesky(noise.T @ noise / len(noise)), noise.T).T
    return np.vstack([outputs + noise, outputs - noise]), np.tile(-np.sum(noise**2, axis=1) / 2, 2)


def _judge(fitted: Array, known: Array, held: Array, wanted: Array) -> tuple[Array, Array]:
    """For each batch of `held` draws: its gain, and the squared errors with which its targets are estimated."""
    measured, own = _measure(held)
    logs: list[Array] = []
    batches = wanted.reshape(BATCHES, len(held) // BATCHES, wanted.shape[1])
    squares = start = np.einsum("bnp,bnp->bp", batches, batches) / batches.shape[1]
    stalled = 0
    for mixture in mixtures(fitted):
        (density, features), coefficients = mixture.given(measured), mixture.coefficients(known)
        # The squares are expanded, which spares an array with an entry for each measurement and target.
        pairs = features.reshape(len(features), 2, *batches.shape[:2]).transpose(1, 2, 0, 3)
        gram, cross = (pairs @ pairs.transpose(0, 1, 3, 2)).mean(axis=0), pairs.mean(axis=0) @ batches
        new = start + np.sum(coefficients * (gram @ coefficients - 2 * cross), axis=1) / batches.shape[1]
        before, after = squares.mean(axis=0), new.mean(axis=0)
        squares = np.where(after < before, new, squares)
        is_higher = density.mean() > max(map(np.mean, logs), default=-np.inf) + NATS_GAINED
        stalled = 0 if is_higher or np.any(after < (1 - SHARE_GAINED) * before) else stalled + 1
        logs.append(density)
        if stalled == PATIENCE:
            break
    return _batch_means(own - _blend(np.array(logs), _weights(np.array(logs)))), squares


def _weights(logs: Array) -> Array:
    """Those with which a blend of the mixtures, whose log-densities are the rows, fits best. This is EM."""
    densities, weights = np.exp(logs - logs.max(axis=0)), np.full(len(logs), 1 / len(logs))
    for _ in range(BLENDING_STEPS):
        weights = weights * (densities @ (1 / (weights @ densities))) / logs.shape[1]
    return weights


def _blend(logs: Array, weights: Array) -> Array:
    top = logs.max(axis=0)
    return top + np.log((weights + 1e-12) @ np.exp(logs - top))


def _batch_means(values: Array) -> Array:
    """Over both measurements at the draws of each batch."""
    return values.reshape(2, BATCHES, -1).mean(axis=(0, 2))


def _halves(draws: Array) -> Array:
    """Each is a whole number of batches. The last few draws are left out."""
    size = len(draws) // FEWEST_DRAWS * BATCHES
    return draws[: 2 * size].reshape(2, size, draws.shape[1])


def _mean_and_error(halves: Sequence[Array]) -> tuple[Array, Array]:
    means = np.concatenate(halves)
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(len(means))
