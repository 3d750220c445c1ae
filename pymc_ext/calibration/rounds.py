"""The rounds: fit the runs so far, find where the posterior may lie, and choose runs there."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import chi2

from pcksurrogate.design import farthest_points
from pcksurrogate.domain import Array
from pcksurrogate.errors import InputError
from pcksurrogate.estimator import MultiElementPCK
from pcksurrogate.growing import GrowingSurrogate, P
from pcksurrogate.validation import output_scale
from pymc_ext.calibration.belief import Belief, Outlook
from pymc_ext.calibration.mixture import Mixture
from pymc_ext.calibration.smc import Cloud, NoMass, Path, anneal, anneal_from
from pymc_ext.calibration.target import Target

MOVES = 4


class Rounds:
    """Carries the surrogate and the particles from one round to the next."""

    def __init__(self, target: Target, scalar: bool, rng: np.random.Generator) -> None:
        self.target, self.domain, self.rng, self._scalar = target, target.domain, rng, scalar
        prior = target.draw_prior(rng)
        self.prior, self._prior_log_mass = prior.points, prior.log_mass
        self.particles = int(P("PART", 1) * (400 + 50 * target.size))
        bounds = self.domain.as_dict()
        self._outputs = GrowingSurrogate(self.domain, MultiElementPCK(bounds, nugget="fit", overlap=0.5, kernel=["gaussian","matern52"][int(P("MAT",1))], degrees=(0,2)))
        self._working = GrowingSurrogate(
            self.domain, MultiElementPCK(bounds, nugget="fit", kernel="matern52", degrees=(0, 1))
        )
        self._mixtures: deque[Mixture] = deque(maxlen=3)
        self._nuisance, self._scale = self.prior[:500], np.empty(0)
        self.belief: Belief
        self.temperature = np.inf

    def spread(self, count: int, known: Array, thin: bool = True) -> Array:
        """Up to `count` points that fill the prior, leaving out what the `known` ones already cover."""
        pool = self.target.inputs(self.prior)
        unit, design = self.domain.to_unit(pool), self.domain.to_unit(known)
        chosen = farthest_points(unit, design, count)
        if thin and len(known) > 2 and count > 2:
            alone = unit[farthest_points(unit, design[:0], count)]
            spacing = KDTree(alone[:-1]).query(alone[-1])[0]
            placed = np.vstack([design, unit[chosen]])
            gaps = [np.linalg.norm(placed[:i] - placed[i], axis=1).min() for i in range(len(design), len(placed))]
            chosen = chosen[np.array(gaps) > spacing]
        return self._runnable(pool[chosen])

    def fit(self, X: Array, outputs: Array, failed: Array) -> None:
        """Bring `belief` up to date with the runs."""
        good, values = X[~failed], outputs[~failed]
        z, scores = self._rank(values)
        best, spread = values[np.argmax(scores)], output_scale(values)
        self._scale = self.target.noise_scale(z, best, self._scale if len(self._scale) else spread, 1e3 * spread)
        # Runs far from the best one need only be fitted roughly, which frees the fit for the rest.
        looseness = 1 + np.sum(((values - best) / self._scale) ** 2, axis=1) / P("LOOSE", 30)
        surrogate = self._outputs.update(good, values[:, 0] if self._scalar else values, self._scale, looseness**P("POW",3))
        working = self._working.update(X, np.where(failed, -1.0, 1.0), np.ones(1), None) if failed.any() else None
        self.belief = Belief(self.target, surrogate, working, best, self._scale)
        # So hot that a few runs for each input lie within the tempered posterior.
        dimension = self.domain.dimension
        shortfalls = np.sort(scores.max() - scores[np.isfinite(scores)])
        inside = min(int(P("INSIDE", 2.5) * dimension), len(shortfalls) // 3)
        self.temperature = max(1.0, 2 * shortfalls[inside] / chi2.ppf(0.9, dimension))

    def search(self, outlook: Outlook) -> Cloud:
        """Sample from the whole prior down, which can find regions that no round has seen."""
        start = self.prior[self.rng.choice(len(self.prior), self.particles, replace=False)]
        cloud = anneal(start, Path(self.belief.outlook_terms, outlook.log_density), self.rng, MOVES)
        return self._kept(replace(cloud, log_mass=cloud.log_mass + self._prior_log_mass))

    def revisit(self, outlook: Outlook) -> Cloud:
        """Sample from the regions of the last few rounds, which is quicker and loses no narrow mode."""
        if not self._mixtures:
            return self.search(outlook)
        try:
            cloud = anneal_from(self.known(), lambda z: self.belief.hopeful(z, outlook), self.particles, self.rng, MOVES)
        except NoMass:
            return self.search(outlook)
        return self._kept(cloud)

    def close_in(self, outlook: Outlook) -> Cloud:
        """As `revisit`, after moving the best outputs to the surrogate's own where those are far better.

        Shortfalls are measured from the best outputs, and large negative ones would magnify S.
        """
        cloud = self.revisit(outlook)
        shortfall, unsureness = self.belief.outlook_terms(cloud.points)[2:]
        top = np.argmin(shortfall / (1 + unsureness))
        if shortfall[top] / (1 + unsureness[top]) > -10:
            return cloud
        self.belief = replace(self.belief, best=self.belief.predict(self.target.inputs(cloud.points[[top]]))[0][0])
        self._mixtures.pop()
        self.search(outlook)
        return self.revisit(outlook)

    def known(self) -> Mixture:
        """A mixture over all regions that the last few rounds found."""
        return Mixture.joined(list(self._mixtures))

    def choose(self, z: Array, count: int, known: Array) -> Array:
        """Indices of the particles that are far from other runs, and where the surrogate is unsure."""
        x = self.target.inputs(z)
        unit, design = self.domain.to_unit(x), self.domain.to_unit(known)
        doubt = self.belief.unsureness(z) + (np.abs(self.belief.margin(x)) < 0.7)
        widths = (unit.std(axis=0) + 1e-12) ** P("WHITE", 0.5)
        return farthest_points(unit / widths, design / widths, count, weights=(doubt + 1e-9) ** P("ALPHA", 0.3))

    def points(self, z: Array) -> Array:
        """The simulator's inputs for these particles."""
        return self._runnable(self.target.inputs(z))

    def _runnable(self, x: Array) -> Array:
        return np.clip(x, self.domain.low, self.domain.high)

    def _kept(self, cloud: Cloud) -> Cloud:
        self._mixtures.append(Mixture.fit(cloud.points, self.rng))
        self._nuisance = cloud.points
        return cloud

    def _rank(self, outputs: Array) -> tuple[Array, Array]:
        """The z whose other variables, such as σ, suit the best run; and each run's log-likelihood there."""
        for candidates in (self._nuisance, self.prior):
            scores = np.max([self.target.terms(z, outputs)[1] for z in candidates[:: len(candidates) // 8]], axis=0)
            if np.isfinite(scores).any():
                break
        else:
            raise InputError("The likelihood is zero or NaN for every run so far. Check the model and the data.")
        for _ in range(2):
            z = candidates[np.argmax(self.target.terms(candidates, outputs[np.argmax(scores)])[1])]
            scores = self.target.terms(z, outputs)[1]
        return z, scores
