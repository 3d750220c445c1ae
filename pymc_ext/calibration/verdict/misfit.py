"""Doubts about how well the model and its errors suit the data, which hold however good the surrogate is."""

from __future__ import annotations

import warnings

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from scipy.stats import chi2, spearmanr

from pcksurrogate.errors import some
from pcksurrogate.space import Array
from pymc_ext.calibration.target import Target
from pymc_ext.model import Observations

MISFIT = "The model does not fit the data"
# Outliers are this many times the size of the other residuals.
OUTLYING = 10
# Two groups of residuals differ if twice their log-likelihood ratio and the ratio of their sizes exceed these.
# Even noise gives that, at the best of all divisions, about once in 500 times.
UNEVEN, UNEVEN_RATIO, FEWEST_IN_GROUP = 20.0, 1.8, 4


def residual_cautions(data: Observations, fitted: Array, dimension: int) -> list[str]:
    """Compare the best of the (n, m) `fitted` curves with the data, for independent Gaussian errors."""
    present, sigma = data.present, np.ones(len(data.values)) if data.sigma is None else data.sigma.copy()
    groups = [rows for _, rows in data.noises() if len(rows)]
    for rows in groups if data.sigma is None else []:
        sigma[rows] = np.sqrt(np.mean((data.values[rows] - fitted[:, rows]) ** 2, axis=1).min()) or 1.0
    candidates = (data.values - fitted) / sigma
    best = np.argmin(np.sum(candidates[:, present] ** 2, axis=1))
    residuals, given = candidates[best], data.sigma is not None
    if len(outliers := np.concatenate([rows[_outliers(residuals[rows], given)] for rows in groups])):
        listed = some([f"{row} ({data.values[row]:g})" for row in np.sort(outliers)])
        return [
            f"{MISFIT}: nearly all the misfit lies in observation {listed}, counting from 0. Those distort every "
            "estimate, and may cause the other warnings. If they mark missing values, write a gap: NaN, or an "
            "empty cell."
        ]
    uneven = [text for rows in groups for text in _uneven(rows, residuals, fitted[best], sigma, given)]
    size, rms = len(present), _rms(residuals[present])
    if given and chi2.sf(size * rms**2, size) < 1e-3:
        return [
            f"{MISFIT}: at best the residuals are {rms:.3g} times sigma. No parameter value explains them, so the "
            "intervals are too narrow. Check the model, the bounds, the units and sigma.",
            *uneven,
        ]
    spreads = [(len(rows), sigma[rows[0]], data.values[rows].std()) for rows in groups]
    if not given and any(
        count > dimension + 3 and misfit > 1.2 * spread > 0 for count, misfit, spread in spreads
    ):
        return [
            f"{MISFIT}: a constant would fit them better. Check the model, the bounds and the units.",
            *uneven,
        ]
    # Residuals far below a given sigma widen nothing, whatever their pattern.
    correlation = lag_one_correlation([residuals[rows] for rows in groups])
    if rms > 0.5 and is_correlated(correlation, size):
        return [
            f"{MISFIT} to within independent noise: neighbouring residuals have a correlation of {correlation:.2f}. "
            "The intervals are then too narrow. Improve the model, or give it correlated errors.",
            *uneven,
        ]
    return uneven


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _outliers(residuals: Array, in_sigmas: bool) -> Array:
    """The places of the few residuals that stand far apart from all others."""
    order = np.argsort(-np.abs(residuals))
    sizes = np.abs(residuals[order])
    rest = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / np.arange(len(sizes), 0, -1))
    for count in range(min(len(sizes) // 4, len(sizes) - 5), 0, -1):
        if sizes[count - 1] > max(
            OUTLYING * rest[count], OUTLYING / 2 * sizes[count], OUTLYING / 2 * in_sigmas
        ):
            return order[:count]
    return order[:0]


def _uneven(rows: Array, residuals: Array, fitted: Array, sigma: Array, given: bool) -> list[str]:
    """Say if the residuals' size changes with the fitted value, or from one part of the outputs to another."""
    if len(rows) < 2 * FEWEST_IN_GROUP or not np.ptp(np.abs(residuals[rows])):
        return []
    by_value = rows[np.argsort(np.abs(fitted[rows]), kind="stable")]
    rising = spearmanr(np.arange(len(rows)), np.abs(residuals[by_value]), alternative="greater").pvalue < 5e-4
    for order in (by_value, rows):
        evidence, count = _best_division(residuals[order])
        first, second = _rms(residuals[order[:count]]), _rms(residuals[order[count:]])
        low, high = (first, second) if order is by_value else sorted([first, second])
        if (evidence > UNEVEN or (rising and order is by_value)) and high > max(
            UNEVEN_RATIO * low, 1.3 * given
        ):
            unit, scale = (" times sigma", 1.0) if given else ("", sigma[rows[0]])
            finding = (
                f"the residuals' size grows with the fitted value. It is {first * scale:.2g}{unit} for the {count} "
                f"smallest values, and {second * scale:.2g}{unit} for the others"
                if order is by_value
                else f"the residuals' size is {first * scale:.2g}{unit} before observation {order[count]}, counting "
                f"from 0, and {second * scale:.2g}{unit} from there on"
            )
            return [
                f"One sigma does not suit all the observations: {finding}. The intervals are then wrong. Give a sigma "
                "for each observation, such as a share of its value, or write a model whose errors differ."
            ]
    return []


def _best_division(residuals: Array) -> tuple[float, int]:
    """Twice the log-likelihood that a second variance gains at best, and the count of residuals before it."""
    size, squares = len(residuals), residuals**2 + 1e-300
    counts = np.arange(FEWEST_IN_GROUP, size - FEWEST_IN_GROUP + 1)
    before, after = (
        np.cumsum(squares)[counts - 1] / counts,
        np.cumsum(squares[::-1])[::-1][counts] / (size - counts),
    )
    gains = size * np.log(squares.mean()) - counts * np.log(before) - (size - counts) * np.log(after)
    return float(gains.max()), int(counts[np.argmax(gains)])


def lag_one_correlation(series: list[Array]) -> float:
    """The correlation of neighbouring residuals, about zero, pooled over several series."""
    total = sum(np.sum(part**2) for part in series)
    return float(sum(np.sum(part[1:] * part[:-1]) for part in series) / total) if total else 0.0


def is_correlated(correlation: float, size: int) -> bool:
    """Whether it is both beyond chance and large enough to matter."""
    return correlation > max(0.3, 3 / np.sqrt(size))


def predictive_cautions(model: pm.Model, target: Target, z: Array, rng: np.random.Generator) -> list[str]:
    """For any likelihood: are the data far less probable than data that the fitted model generates?"""
    cautions = []
    sampled = [variable for variable in model.value_vars if variable.name in target.shapes]
    for variable in model.observed_RVs:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                node = variable.owner
                replica = node.clone_with_new_inputs(model.replace_rvs_by_values(node.inputs)).outputs[
                    variable.index
                ]
                value = replica.type()
                options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
                draw = compile_graph(sampled, replica, random_seed=int(rng.integers(2**31)), **options)
                density = compile_graph([*sampled, value], pm.logp(replica, value).sum(), **options)
                observed = model.rvs_to_values[variable].eval(mode="FAST_COMPILE")
                points = [list(target.point(row).values()) for row in z[:: max(len(z) // 60, 1)]]
                gaps = np.array(
                    [density(*point, draw(*point)) - density(*point, observed) for point in points]
                )
        except (NotImplementedError, TypeError, ValueError):
            continue  # A likelihood that cannot generate data cannot be tested this way.
        if gaps.min() > 0 and gaps.mean() > 3 * gaps.std():
            cautions.append(
                f"{MISFIT}: {variable.name} is far less probable than data that the fitted model generates. "
                "Check the model, the priors and the units."
            )
    return cautions
