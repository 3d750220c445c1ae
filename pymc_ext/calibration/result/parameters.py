"""Doubts about single parameters: those that the data do not fix, and those that their bounds shape."""

from __future__ import annotations

import numpy as np
from scipy.stats import norm, rankdata

from pcksurrogate.errors import some
from pcksurrogate.space import Array
from pymc_ext.model import Parameters

# A marginal is not informed if it gains fewer nats than this over the prior, in this many bins.
LEAST_GAIN, BINS = 0.1, 12
# A parameter lies on a ridge if the others explain this share of its variance, though its sd is still
# this share of the prior's.
EXPLAINED, BROAD = 0.97, 0.25
# Data and prior conflict if they lie this many of their combined sds apart.
CONFLICT = 3.5
# If more elements of a vector than this are in doubt, only the first gets a warning of its own.
MOST_ELEMENTS = 3


def parameter_cautions(parameters: Parameters, prior: Array, posterior: Array) -> list[str]:
    """Name the inputs that the data do not inform, press against a bound or pull from their prior. Draws are (n, d)."""
    domain = parameters.domain
    before, after = domain.to_unit(prior), domain.to_unit(posterior)
    cautions = {
        i: found
        for i in np.flatnonzero(np.ptp(before, axis=0) > 0).tolist()
        if (found := _about_one(parameters, domain.free[i], before[:, i], after[:, i]))
    }
    for i in list(cautions):
        if i not in cautions or after[:, i].std() < BROAD * before[:, i].std() or _at_both_ends(after[:, i]):
            continue
        # Parameters that the model itself ties together are no news.
        ridge = _traded_with(i, after, posterior[:, domain.free])
        if ridge and not _traded_with(i, before, prior[:, domain.free]):
            cautions = {other: found for other, found in cautions.items() if other not in ridge}
            cautions[-1 - i] = [
                f"The data fix only a combination of {some([domain.free_names[j] for j in ridge])}, so each alone is "
                "not identified. Their means and sds depend on the bounds, and wider bounds would only lengthen the "
                "ridge. Fix one of them, infer the combination, or add data that tell them apart."
            ]
    for name, vector in parameters.vectors.items():
        own = [i for i in cautions if i >= 0 and domain.free_names[i] in vector.names]
        if len(own) > MOST_ELEMENTS:
            rest = some([domain.free_names[i] for i in own[1:]])
            cautions[own[0]] += [
                f"The data also leave {len(own) - 1} more elements of {name} to their bounds: {rest}."
            ]
            cautions = {i: found for i, found in cautions.items() if i not in own[1:]}
    return [text for found in cautions.values() for text in found] + _conflicts(parameters, prior, posterior)


def _conflicts(parameters: Parameters, prior: Array, posterior: Array) -> list[str]:
    """The priors that the data contradict. Agreeing ones move a mean by about the sd that they take away."""
    found = []
    for name, bell in parameters.priors.items():
        before, after = (bell.scores(x[:, parameters.domain.names.index(name)]) for x in (prior, posterior))
        if (shift := abs(after.mean() - before.mean())) > CONFLICT * np.sqrt(
            max(before.var() - after.var(), 0.1)
        ):
            found.append(
                f"The data contradict the prior of {name}: they pull it {shift:.1f} of that prior's sds away, and the "
                "result is a compromise that suits neither. Check the prior's unit and source, and the model."
            )
    return found


def _about_one(parameters: Parameters, index: int, before: Array, after: Array) -> list[str]:
    domain = parameters.domain
    name, low, high = domain.names[index], domain.low[index], domain.high[index]
    edges = np.quantile(before, np.arange(1, BINS) / BINS)
    counts = np.bincount(np.searchsorted(edges, after), minlength=BINS)
    shares = counts[counts > 0] / len(after)
    if np.sum(shares * np.log(shares * BINS)) < LEAST_GAIN:
        if name in parameters.priors:
            return []
        return [
            f"{name} is not identified: on its own, its posterior is about as wide as its prior. "
            "Fix it, or add data that depend on it."
        ]
    if _at_both_ends(after):
        return [
            f"The posterior of {name} lies at both ends of its bounds, so its mean and sd mislead. If it is periodic, "
            f"as an angle is, shift the bounds by half a period, to ({(3 * low - high) / 2:g}, {(low + high) / 2:g})."
        ]
    # A normal density cut off one sd from its peak has 3% of its mass this near the cut.
    return [
        f"The posterior of {name} leans on its {side} bound, {bound:g}, which therefore shapes the "
        "result. Widen the bounds, unless that one is a physical limit."
        for side, distance, bound in (("lower", after, low), ("upper", 1 - after, high))
        if np.mean(distance < 0.1 * after.std()) > 0.03
    ]


def _at_both_ends(unit: Array) -> bool:
    """Whether the draws touch both bounds, and leave the middle empty. Two inner modes touch neither."""
    sides = unit[unit < 0.5], 1 - unit[unit >= 0.5]
    width = np.where(unit < 0.5, unit, unit - 1).std()
    return bool(np.mean(np.abs(unit - 0.5) < 0.1) < 0.02) and all(
        np.sum(side < 0.5 * width) > 2 for side in sides
    )


def _traded_with(i: int, unit: Array, x: Array) -> list[int]:
    """The inputs, with i, that all but determine it: as a sum, as a product, or along any rising or falling curve."""
    scores = norm.ppf(rankdata(unit, axis=0) / (len(unit) + 1))
    for values in (unit, np.log(np.abs(x) + 1e-300), scores):
        values = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
        others = values * (np.arange(unit.shape[1]) != i)
        slopes = np.linalg.lstsq(others, values[:, i])[0]
        if np.var(values[:, i] - others @ slopes) < 1 - EXPLAINED:
            return sorted({i, *np.flatnonzero(np.abs(slopes) > 0.1).tolist()})
    return []
