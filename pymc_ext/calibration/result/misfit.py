"""Doubts about how well the model and its errors suit the data, which hold however good the surrogate is."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from scipy.stats import chi2, spearmanr

from pcksurrogate.space import Array
from pymc_ext.calibration.posterior import Target
from pymc_ext.model import SCALES, Observations, Series, innovations

MISFIT, UNEVEN_ERRORS = "The model does not fit the data", "One sigma does not suit all the observations"
TOO_CLOSE = "The model fits the data"
# Outliers are this many times the size of the other residuals.
OUTLYING = 10
# Two groups of residuals differ if twice their log-likelihood ratio and the ratio of their sizes exceed these.
# Even noise gives that, at the best of all divisions, about once in 500 times.
UNEVEN, UNEVEN_RATIO, FEWEST_IN_GROUP = 20.0, 1.8, 4


def residual_cautions(
    data: Observations, fitted: Array, noise: Mapping[str, float], dimension: int
) -> list[str]:
    """Compare the data with the best `fitted` outputs, under the errors that these `noise` variables give."""
    parts = list(zip(data.series, innovations(data, fitted, noise), data.split(fitted), strict=True))
    outliers = [
        series.where(series.present[np.sort(found)], values=True)
        for series, residuals, outputs in parts
        if not series.robust
        and len(found := _outliers(_alone(series, residuals, outputs), series.sigma is not None))
    ]
    if outliers:
        return [
            f"{MISFIT}: nearly all the misfit lies in {'; '.join(outliers)}. Those distort every estimate, and may "
            "cause the other warnings. If they mark missing values, write a gap: NaN, or an empty cell. If they are "
            "true outliers, make the errors robust."
        ]
    uneven = [text for part in parts for text in _uneven(*part, noise)]
    for series, _, outputs in parts:
        values, misses = series.scaled(series.values)[series.present], series.misses(outputs[series.present])
        worse = len(values) > dimension + 3 and _rms(misses) > 1.2 * values.std() > 0
        if series.sigma is None and worse:
            return [
                f"{MISFIT}{_of([series], data)}: a constant would fit them better. Check the model, the bounds and "
                "the units.",
                *uneven,
            ]
    # Each series is tried alone, since a large one that fits would hide it, and then all together.
    groups = [*([part] for part in parts), parts] if len(parts) > 1 else [parts]
    for group in groups:
        given = np.concatenate(
            [[], *(residuals for series, residuals, _ in group if series.sigma is not None)]
        )
        if len(given) and chi2.sf(given @ given, len(given)) < 1e-3 / len(groups):
            return [
                f"{MISFIT}{_of([part[0] for part in group], data)}: at best the residuals are {_rms(given):.3g} times "
                "sigma. No parameter value explains them, so the intervals are too narrow. Check the model, the "
                "bounds, the units and sigma.",
                *uneven,
            ]
    for group in groups:
        members, residuals = [part[0] for part in group], [part[1] for part in group]
        correlation, pooled = lag_one_correlation(residuals), np.concatenate(residuals)
        # Residuals far below a given sigma widen nothing, whatever their pattern.
        if _rms(pooled) > 0.5 and is_correlated(correlation, len(pooled)):
            kind, cure = (
                ("the correlated noise", "Improve the model, or average neighbouring rows")
                if all(series.correlated for series in members)
                else ("independent noise", "Improve the model, or give it correlated errors")
            )
            return [
                f"{MISFIT}{_of(members, data)} to within {kind}: neighbouring residuals have a correlation of "
                f"{correlation:.2f}. The intervals are then too narrow. {cure}.",
                *uneven,
            ]
    return uneven + [
        f"{TOO_CLOSE}{_of([series], data)} far too closely: the residuals are only {_rms(residuals):.2g} times sigma. "
        "Unless the data are smoothed or free of noise, sigma is too large, and the intervals are too wide. "
        "Check its unit"
        + (f", and that it is on the scale of {SCALES[series.transform]}." if series.transform else ".")
        for series, residuals, _ in parts
        if is_too_close(series, residuals, dimension, len(parts))
    ]


def is_too_close(series: Series, residuals: Array, dimension: int, tests: int = 1) -> bool:
    """Whether errors of the given size would seldom leave residuals so small, after a fit of this many parameters."""
    free = len(residuals) - dimension
    if series.sigma is None or free < 1 or residuals @ residuals > free / 4:
        return False
    return bool(chi2.cdf(residuals @ residuals, free) < 1e-3 / tests)


def _of(members: list[Series], data: Observations) -> str:
    """Which data a warning is about, unless it is all of them."""
    return f" of {members[0].caption.title}" if len(members) < len(data.series) else ""


def _alone(series: Series, residuals: Array, fitted: Array) -> Array:
    """Residuals in which an outlier stands alone. Correlated errors would carry it on to the next."""
    if not series.correlated:
        return residuals
    plain = series.misses(fitted[series.present])
    return plain * _rms(residuals) / (_rms(plain) or 1.0)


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


def _uneven(series: Series, residuals: Array, fitted: Array, noise: Mapping[str, float]) -> list[str]:
    """Say if the residuals' size changes with the fitted value, or from one part of the outputs to another."""
    if len(residuals) < 2 * FEWEST_IN_GROUP or not np.ptp(np.abs(residuals)):
        return []
    rows, given = np.arange(len(residuals)), series.sigma is not None
    by_value = np.argsort(np.abs(series.unscaled(fitted[series.present])), kind="stable")
    rising = spearmanr(rows, np.abs(residuals[by_value]), alternative="greater").pvalue < 5e-4
    for order in (by_value, rows):
        evidence, count = _best_division(residuals[order])
        first, second = _rms(residuals[order[:count]]), _rms(residuals[order[count:]])
        low, high = (first, second) if order is by_value else sorted([first, second])
        if (evidence > UNEVEN or (rising and order is by_value)) and high > max(
            UNEVEN_RATIO * low, 1.3 * given
        ):
            unit, scale = (
                (" times sigma", 1.0) if series.sigma_name is None else ("", noise[series.sigma_name])
            )
            place = series.where([series.present[count]])
            finding = (
                f"the residuals' size grows with the fitted value. It is {first * scale:.2g}{unit} for the {count} "
                f"smallest values, and {second * scale:.2g}{unit} for the others"
                if order is by_value
                else f"the residuals' size is {first * scale:.2g}{unit} before {place}, "
                f"and {second * scale:.2g}{unit} from there on"
            )
            scale_cures = {None: 'try the transform "sqrt" or "log", ', "sqrt": 'try the transform "log", '}
            scale_cure = scale_cures.get(series.transform, "") if order is by_value else ""
            return [
                f"{UNEVEN_ERRORS}{series.suffix and f' of {series.caption.title}'}: "
                f"{finding}. The intervals are then wrong. Give a sigma for each observation, "
                f"{scale_cure}or divide the data into parts that "
                "each have their own."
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
