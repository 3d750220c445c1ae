"""Check a noisy simulator: tell the surrogate's error from the noise, in fresh runs that are made in pairs.

One run's log-likelihood says next to nothing. So the runs lie wider than the posterior, and a regression of their
residuals estimates the surrogate's error within it. Two tests of lack of fit ask whether that regression has missed
anything. docs/explanation/verdict.md has the method.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from pcksurrogate.element import hyperbolic_exponents, legendre_matrix
from pcksurrogate.space import Array, Ellipsoid
from pymc_ext.calibration import limits
from pymc_ext.calibration.check import refusals
from pymc_ext.calibration.check.answer import Answer
from pymc_ext.calibration.check.comparison import Comparison
from pymc_ext.calibration.check.refusals import WeightFigures
from pymc_ext.calibration.check.shift import Shift
from pymc_ext.calibration.check.verdict import Verdict, judge
from pymc_ext.calibration.sampling import Cover, owners
from pymc_ext.calibration.search import SearchSummary

# Standard errors come from this many wild bootstrap samples (Wu, 1986), each judged at this many draws.
BOOTSTRAPS, DRAWS = 100, 1000
# Lack of fit is what lies this many standard errors beyond the noise.
SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Pairs:
    """(n, size) z, their inputs `x`, and the (n, 2, m) `outputs` of two runs at each, with NaN for a failure.

    `log_ratios` has the posterior's density over the one that they were drawn from, up to a factor.
    """

    z: Array
    x: Array
    outputs: Array
    log_ratios: Array

    def joined(self, other: Pairs) -> Pairs:
        return Pairs(*(np.concatenate([mine, vars(other)[name]]) for name, mine in vars(self).items()))


@dataclass(eq=False)
class NoisyAnswer(Answer):
    """Its `comparison` is at some of the draws, where the regression on the `pairs` stands for the simulator.

    `at_runs` is the same at each of the check's runs. `noise` is the replicates' in each output, and `lack_of_fit` the
    least error that neither it nor the regression explains, both in units of σ. `unchecked` is the share of the
    posterior in modes with too few pairs. The rounds and the check together have about so many `runs_needed`.
    """

    pairs: Pairs | None = None
    at_runs: Comparison | None = None
    shift: Shift = field(default_factory=Shift)
    lack_of_fit: float = 0.0
    unchecked: float = 0.0
    runs_needed: int = 0

    def add(self, pairs: Pairs, cover: Cover, scale: Array, counted: Array, rng: np.random.Generator) -> None:
        """Compare again, with these runs too. The outputs' σ is their `scale`, and those `counted` have data."""
        pairs = self.pairs = pairs if self.pairs is None else self.pairs.joined(pairs)
        posterior, failed = cover.posterior, np.isnan(pairs.outputs).any(axis=2)
        if (worked := ~failed.any(axis=1)).sum() < 2:
            self.at_runs = Comparison.of(posterior, pairs.z, pairs.x, pairs.outputs.mean(axis=1))
            return
        target, coordinates, pooled = posterior.target, posterior.coordinates, self.sampled.draws.pooled
        points = cover.folded(coordinates.from_z(pooled[:: max(len(pooled) // DRAWS, 1)]))
        z, sites = coordinates.to_z(points), target.unit(pairs.z[worked])
        x, unit = target.inputs_to_run(z), target.unit(z)
        predicted, means, outputs = posterior.predict(x), posterior.predict(pairs.x), pairs.outputs[worked]
        residuals = outputs.mean(axis=1) - means[worked]
        halves = ((outputs[:, 0] - outputs[:, 1]) / 2 / scale)[:, counted]
        at_sites, at_draws = _features(cover.regions, sites, unit)
        inverse = np.linalg.pinv(at_sites)
        hat, coefficients = at_sites @ inverse, inverse @ residuals
        rest = residuals - at_sites @ coefficients
        self.comparison = Comparison.of(posterior, z, x, predicted + at_draws @ coefficients)
        self.unchecked = float(np.mean(~at_draws.any(axis=1)))
        scores = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
        features, heights = np.stack([scores, (scores**2 - 1) / 2]), self.comparison.surrogate
        marked_up, shifts, evidences = rest / np.sqrt(1 - np.diag(hat) + 1e-9)[:, None], [], []
        for signs in rng.choice([-1.0, 1.0], (BOOTSTRAPS, len(rest))):
            other = predicted + at_draws @ (coefficients + (inverse * signs) @ marked_up)
            errors = np.maximum(target.terms(z, other)[1], -1e100) - heights
            shifts.append(softmax(errors) @ features)
            evidences.append(np.logaddexp.reduce(errors))
        found = np.abs(self.comparison.ratios @ features / len(z))
        self.shift = Shift.bounding(found, np.std(shifts, axis=0), 2 * len(rest))
        self.evidence_variance, self.noise = float(np.var(evidences)), np.sqrt(2 * np.mean(halves**2, axis=0))
        near = _nearness(cover.regions, sites, unit, pairs.log_ratios[worked])
        self.lack_of_fit = _lack_of_fit((rest / scale)[:, counted], halves, hat, near)
        means[worked] += at_sites @ coefficients
        means = np.where(failed[..., None], np.nan, means[:, None]).reshape(-1, len(scale))
        self.at_runs = Comparison.of(posterior, pairs.z.repeat(2, axis=0), pairs.x.repeat(2, axis=0), means)

    def verdict(self, search: SearchSummary, ended: bool = True) -> Verdict:
        runs = self.at_runs or self.comparison
        weights = replace(
            WeightFigures.of(self.comparison, self.shift, corrected=False),
            count=int(runs.worked.sum()),
            noise=np.nan if self.noise is None else float(np.sqrt(np.mean(self.noise**2))),
            runs_needed=self.runs_needed,
        )
        if (lack_of_fit := refusals.of_lack_of_fit(self.lack_of_fit)) is not None:
            # No number of runs can be promised then.
            weights = replace(weights, runs_needed=0)
        others = [lack_of_fit, refusals.of_box(self.cut_off)]
        return judge(
            runs, weights, self.sampled, search, self.unchecked, self.open_ridges, None, ended, others
        )

    @property
    def runs(self) -> int:
        return 0 if self.pairs is None else 2 * len(self.pairs.z)

    def runs_wanted(self) -> float:
        if self.lack_of_fit > limits.MOST_LACK_OF_FIT:
            return np.inf
        if self.unchecked > limits.MOST_MISSING_MASS:
            return self.runs
        return 0.0 if self.shift.is_small else self.shift.runs - self.runs


def _features(regions: list[Ellipsoid], sites: Array, draws: Array) -> list[Array]:
    """At the sites and at the draws: the quadratic polynomials of each region that has enough sites."""
    unit, dimension = np.vstack([sites, draws]), sites.shape[1]
    owner, exponents = owners(regions, unit)[0], hyperbolic_exponents(dimension, 2, 1.0)
    assert exponents is not None
    blocks = [
        legendre_matrix((unit - region.centre) @ region.whitener, exponents) * (owner == i)[:, None]
        for i, region in enumerate(regions)
        if np.sum(owner[: len(sites)] == i) >= limits.fewest_pairs(dimension)
    ]
    return np.split(np.hstack([np.zeros((len(unit), 1)), *blocks]), [len(sites)])


def _nearness(regions: list[Ellipsoid], sites: Array, draws: Array, log_ratios: Array) -> Array:
    """For two sites: large if they lie within about a posterior sd of each other, and near the posterior."""
    near, weights = np.zeros((len(sites), len(sites))), np.exp((log_ratios - log_ratios.max()) / 2)
    of_sites, of_draws = (owners(regions, unit)[0] for unit in (sites, draws))
    for i in np.flatnonzero(np.bincount(of_draws) > 2 * sites.shape[1] + 2):
        frame = Ellipsoid.around(draws[0], np.atleast_2d(np.cov(draws[of_draws == i].T)), 1).whitener
        white = sites[own := of_sites == i] @ frame
        near[np.ix_(own, own)] = np.exp(-cdist(white, white, "sqeuclidean") / sites.shape[1])
    return near * np.outer(weights, weights) * ~np.eye(len(sites), dtype=bool)


def _lack_of_fit(rest: Array, halves: Array, hat: Array, near: Array) -> float:
    """A lower bound on the size, over all outputs, of an error that the regression with this `hat` matrix has left.

    Noise has no mean product between two runs, and an error has its square. That is tested within each pair, and
    between `near` pairs as by Zheng (1996). Half a pair's difference has as much noise as its mean, and no error.
    """
    pure = np.sum(halves**2, axis=1)
    products = rest @ rest.T + pure.mean() * hat
    within, between = np.diag(products) - pure, near * products
    bounds = (
        within.mean() - SIGNIFICANT * within.std() / np.sqrt(len(within)),
        (between.sum() - SIGNIFICANT * np.sqrt(2 * np.sum(between**2))) / (near.sum() + 1e-300),
    )
    return float(np.sqrt(max(*bounds, 0)))
