"""Doubts about the model and the data, which hold however good the surrogate is."""

from __future__ import annotations

import warnings

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from scipy.stats import chi2

from pcksurrogate.space import Array, Domain
from pymc_ext.calibration.target import Target
from pymc_ext.model import Observations

MISFIT = "The model does not fit the data"


def parameter_cautions(domain: Domain, prior: Array, posterior: Array) -> list[str]:
    """Name the inputs that the data do not inform, and those pressed against a bound. Draws are (n, d)."""
    cautions = []
    columns = zip(domain.free, domain.to_unit(prior).T, domain.to_unit(posterior).T, strict=True)
    for i, before, after in columns:
        name, bins = domain.names[i], 12
        if np.ptp(before) == 0:
            continue
        counts = np.bincount(
            np.searchsorted(np.quantile(before, np.arange(1, bins) / bins), after), minlength=bins
        )
        shares = counts[counts > 0] / len(after)
        if np.sum(shares * np.log(shares * bins)) < 0.1:
            cautions.append(
                f"{name} is not identified: on its own, its posterior is about as wide as its prior. "
                "Fix it, or add data that depend on it."
            )
            continue
        for side, distance, bound in (("lower", after, domain.low[i]), ("upper", 1 - after, domain.high[i])):
            # A normal density cut off one sd from its peak has 3% of its mass this near the cut.
            if np.mean(distance < 0.1 * after.std()) > 0.03:
                cautions.append(
                    f"The posterior of {name} leans on its {side} bound, {bound:g}, which therefore shapes the "
                    "result. Widen the bounds, unless that one is a physical limit."
                )
    return cautions


def residual_cautions(data: Observations, fitted: Array, dimension: int) -> list[str]:
    """Compare the best of the (n, m) `fitted` curves with the data, for independent Gaussian errors."""
    present = data.present
    values, sigma = data.values[present], 1.0 if data.sigma is None else data.sigma[present]
    candidates = (values - fitted[:, present]) / sigma
    residuals = candidates[np.argmin(np.sum(candidates**2, axis=1))]
    size, rms = len(values), float(np.sqrt(np.mean(residuals**2)))
    if data.sigma is not None and chi2.sf(size * rms**2, size) < 1e-3:
        return [
            f"{MISFIT}: at best the residuals are {rms:.3g} times sigma. No parameter value explains them, so the "
            "intervals are too narrow. Check the model, the bounds, the units and sigma."
        ]
    if data.sigma is None and size > dimension + 3 and rms > 1.2 * values.std() > 0:
        return [f"{MISFIT}: a constant would fit them better. Check the model, the bounds and the units."]
    # Residuals far below a given sigma widen nothing, whatever their pattern.
    matters = data.sigma is None or rms > 0.5
    if matters and is_correlated(correlation := lag_one_correlation([residuals]), size):
        return [
            f"{MISFIT} to within independent noise: neighbouring residuals have a correlation of {correlation:.2f}. "
            "The intervals are then too narrow. Improve the model, or give it correlated errors."
        ]
    return []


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
                draw = compile_graph(
                    model.value_vars, replica, random_seed=int(rng.integers(2**31)), **options
                )
                density = compile_graph([*model.value_vars, value], pm.logp(replica, value).sum(), **options)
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
