"""What the starts say about the optima that have not been found.

An optimum at which n starts ended had a chance of about exp(-n) of being missed. So it stands for 1 / (exp(n) - 1)
others like it that were, as in the estimator of Horvitz and Thompson (1952). Those may be higher or lower than it is,
so its mass is tempered: a lesser optimum with a small basin shows that the landscape has room for a mode with one.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from pymc_ext.calibration.limits import MOST_MISSING_MASS
from pymc_ext.calibration.search.optima import LINEAR, SCANNED, Optima, Optimum


def missing_mass(optima: Optima, hoped: int = 0) -> float:
    """The share of the posterior that may lie in unseen modes, if `hoped` more starts end where most needed."""
    options, hits = optima.landscape.options, hits_of(optima)
    if not hits:
        return float(min(1 / np.expm1(max(hoped, 0.1)), 1))
    logs = [
        np.logaddexp.reduce([optima.log_mass(o) for o in optima.found if o.original is key]) for key in hits
    ]
    weights, counts = softmax(np.array(logs) / options.mass_temperature), np.array(list(hits.values()))
    for _ in range(hoped):
        counts[np.argmax(weights * np.exp(-counts))] += 1
    missed = 1 / np.expm1(np.clip(counts, 1, 100))
    # Where even the best misfits grossly, the others are its rivals by the noise that would explain that misfit.
    if (misfit := float(np.mean(optima.residuals() ** 2))) > options.gross_misfit:
        weights = np.maximum(weights, softmax(np.array(logs) / options.mass_temperature / misfit))
    return float(min(weights @ missed, 1))


def most_missing(optima: Optima) -> float:
    """The missing mass at which the search may end."""
    return optima.landscape.options.most_missing_if_poor if optima.needs_more_care() else MOST_MISSING_MASS


def unseen_share(starts: list[int]) -> float:
    """The share of all starts that would end in an optimum not yet seen, given the starts of each one seen.

    This is the Bayesian estimate of Boender and Rinnooy Kan (1987). An optimum that no start found counts as one.
    """
    count, total = len(starts), sum(max(number, 1) for number in starts)
    return min(count * (count + 1) / (total * (total - 1)), 1.0) if total > 1 else 1.0


def hits_of(optima: Optima) -> dict[Optimum, float]:
    """For each optimum with its images, the starts that would have found it."""
    options, hits = optima.landscape.options, dict[Optimum, float]()
    for optimum in optima.found:
        end = optimum
        while end.leads_to is not None and end.leads_to.value > end.value:
            end = end.leads_to
        count = optimum.starts * (1 if end is optimum else options.indirect_worth) + optimum.screened * (
            end is optimum
        )
        hits[end.original] = hits.get(end.original, 0.0) + count
    # A scan may pass over any of the small basins between jumps.
    for other in () if optima.has_jumps else list(hits):
        if other is not (best := optima.best.original) and _is_scanned(optima, other, best):
            hits[best] = hits.get(best, 0.0) + options.indirect_worth * hits.pop(other)
    return hits


def _is_scanned(optima: Optima, other: Optimum, best: Optimum) -> bool:
    """Whether scans lead from one to the other, since the two differ only in inputs that are scanned or linear.

    A mode counts only if a scan has met it, since scans that pass over one mode may pass over others.
    """
    differing = np.flatnonzero(optima.gaps(other, best) > optima.landscape.options.rugged_sds)
    states = {best.scans.get(int(axis)) for axis in differing}
    is_covered = SCANNED in best.scans.values() and bool(states) and states <= {SCANNED, LINEAR}
    return is_covered and (other.met_by_scan or other not in optima.modes())
