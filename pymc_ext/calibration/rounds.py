"""The rounds: fit the runs so far, find where the posterior may lie, and choose runs there."""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import chi2

from pcksurrogate.design import farthest_points
from pcksurrogate.domain import Array
from pcksurrogate.errors import InputError
from pcksurrogate.estimator import MultiElementPCK
from pcksurrogate.growing import GrowingSurrogate
from pcksurrogate.validation import output_scale
from pymc_ext.calibration.belief import Belief, Outlook
from pymc_ext.calibration.mixture import Mixture
from pymc_ext.calibration.smc import Cloud, NoMass, Path, anneal, anneal_from
from pymc_ext.calibration.target import Target

# SMC's moves at each stage, and the ratio between the temperatures that exploring steps through.
MOVES, COOLING = 4, 4.0
# A run may be fitted loosely once its outputs lie this far, in summed squared σ, from the best run's.
LOOSE_BEYOND = 30


class Rounds:
    """Carries the surrogate and the particles from one round to the next."""

    def __init__(self, target: Target, scalar: bool, rng: np.random.Generator) -> None:
        self.target, self.domain, self.rng, self._scalar = target, target.domain, rng, scalar
        prior = target.draw_prior(rng)
        self.prior, self._prior_log_mass = prior.points, prior.log_mass
        self.particles = 400 + 50 * target.size
        bounds = self.domain.as_dict()
        # On crowded, uneven designs a rough kernel and a low trend extrapolate most honestly.
        self._outputs = GrowingSurrogate(
            self.domain, MultiElementPCK(bounds, nugget="fit", overlap=0.5, kernel="matern52", degrees=(0, 2))
        )
        self._working = GrowingSurrogate(
            self.domain, MultiElementPCK(bounds, nugget="fit", kernel="matern52", degrees=(0, 1))
        )
        self._mixtures: deque[Mixture] = deque(maxlen=3)
        self._nuisance, self._scale = self.prior[:500], np.empty(0)
        self._origins: dict[bytes, Array] = {}
        self.belief: Belief
        self.temperature = self._ladder = np.inf
        self._hottest = 0.0
        self._rung: Mixture | None = None

    def spread(self, count: int, known: Array, thin: bool = True) -> Array:
        """Up to `count` points that fill the prior, leaving out what the `known` ones already cover."""
        pool = self.target.inputs(self.prior)
        unit, design = self.domain.to_unit(pool), self.domain.to_unit(known)
        chosen = farthest_points(unit, design, count)
        if thin and len(known) > 2 and count > 2:
            alone = unit[farthest_points(unit, design[:0], count)]
            spacing = KDTree(alone[:-1]).query(alone[-1])[0]
            placed = np.vstack([design, unit[chosen]])
            gaps = [
                np.linalg.norm(placed[:i] - placed[i], axis=1).min() for i in range(len(design), len(placed))
            ]
            chosen = chosen[np.array(gaps) > spacing]
        return self.launch(self.prior[chosen])

    def fit(self, X: Array, outputs: Array, failed: Array) -> None:
        """Bring `belief` up to date with the runs."""
        good, values = X[~failed], outputs[~failed]
        z, scores = self._rank(values)
        best, spread = values[np.argmax(scores)], output_scale(values)
        self._scale = self.target.noise_scale(
            z, best, self._scale if len(self._scale) else spread, 1e3 * spread
        )
        # Runs far from the best one need only be fitted roughly, which frees the fit for the rest.
        looseness = 1 + np.sum(((values - best) / self._scale) ** 2, axis=1) / LOOSE_BEYOND
        surrogate = self._outputs.update(
            good, values[:, 0] if self._scalar else values, self._scale, looseness**3
        )
        working = (
            self._working.update(X, np.where(failed, -1.0, 1.0), np.ones(1), None) if failed.any() else None
        )
        errors = (values - surrogate.loo_predictions_.reshape(values.shape)) / self._scale
        better_half = np.argsort(-scores)[: len(scores) // 2 + 1 : len(scores) // 100 + 1]
        typical = self._nuisance[np.linspace(0, len(self._nuisance) - 1, len(better_half)).astype(int)]
        leniency = self.target.leniency(typical, best, errors[better_half], self._scale)
        self.belief, errors = (
            Belief(self.target, surrogate, working, best, leniency * self._scale),
            errors / leniency,
        )
        self._directions = _error_directions(errors, self.domain.dimension)
        # The best runs seed the next sample, whatever the surrogate makes of their surroundings.
        seeds = [
            self._origins.get(x.tobytes()) for x in good[np.argsort(-scores)[: 3 * self.target.size + 3]]
        ]
        seeds = [seed for seed in seeds if seed is not None]
        self._seeds = [Mixture.fit(np.array(seeds), self.rng)] if len(seeds) > 2 * self.target.size else []
        # So hot that a few runs for each input lie within the tempered posterior.
        dimension = self.domain.dimension
        shortfalls = np.sort(scores.max() - scores[np.isfinite(scores)])
        inside = min(int(2.5 * dimension), len(shortfalls) // 3)
        self.temperature = max(1.0, 2 * shortfalls[inside] / chi2.ppf(0.9, dimension))
        if not self._hottest:
            self._hottest = self._ladder = self.temperature

    def thrifty(self, temperature: float) -> Outlook:
        """Each region with its expected mass, for errors in as many directions as the surrogate's really have."""
        return Outlook(temperature, self._directions, 2 / self._directions)

    def wary(self, share: float = 0.0) -> Outlook:
        """As `thrifty`, with only a share of those directions: a symmetry can hide a mode in a few."""
        directions = max(share * self._directions, self.domain.dimension)
        return Outlook(1.0, directions, 2 / directions)

    def promising(self) -> Cloud:
        """The places that the surrogate likes best among those that it does not know."""
        temperature = max(self._ladder / 2, 1.0)
        return self._from_prior(Outlook(temperature, 0.0, 0.02, self.domain.dimension))

    def explore(self, progress: float) -> Cloud | None:
        """The hottest posterior that the surrogate does not resolve yet, or None once it resolves them all.

        The other runs close in on one mode within a few rounds. These cool only as fast as the
        surrogate learns, and so keep every mode; but they are cold when `progress` reaches 1.
        """
        dimension = self.domain.dimension
        self._ladder = min(self._ladder, self._hottest ** max(1 - progress, 0))
        while self._ladder > 1.5:
            outlook = Outlook(self._ladder, 0.75 * dimension, 0.5)
            cloud = self._either(self._from_prior(outlook), self._from_mixture(self._rung, outlook))
            self._rung = Mixture.fit(cloud.points, self.rng)
            if np.quantile(self.belief.unsureness(cloud.points), 0.9) ** 2 > 0.5 * dimension * self._ladder:
                return cloud
            self._ladder /= COOLING
        return None

    def search(self, outlook: Outlook) -> Cloud:
        """Sample from the whole prior down, which can find regions that no round has seen."""
        return self._kept(self._from_prior(outlook))

    def revisit(self, outlook: Outlook) -> Cloud:
        """Sample from the regions of the last few rounds, which is quicker and loses no narrow mode."""
        known = self.known() if self._mixtures else None
        return self._kept(self._from_mixture(known, outlook) or self._from_prior(outlook))

    def close_in(self, outlook: Outlook) -> Cloud:
        """As `revisit`, after moving the best outputs to the surrogate's own where those are far better.

        Shortfalls are measured from the best outputs, and large negative ones would magnify S.
        """
        cloud = self.revisit(outlook)
        shortfall, unsureness = self.belief.outlook_terms(cloud.points)[2:]
        top = np.argmin(shortfall / (1 + unsureness))
        if shortfall[top] / (1 + unsureness[top]) > -10:
            return cloud
        self.belief = replace(
            self.belief, best=self.belief.predict(self.target.inputs(cloud.points[[top]]))[0][0]
        )
        self._mixtures.pop()
        self.search(outlook)
        return self.revisit(outlook)

    def known(self) -> Mixture:
        """A mixture over all regions that the last few rounds found."""
        return Mixture.joined([*self._mixtures, *self._seeds, *filter(None, [self._rung])])

    def choose(self, z: Array, count: int, known: Array) -> Array:
        """Indices of the particles that are far from other runs, and where the surrogate is unsure."""
        x = self.target.inputs(z)
        unit, design = self.domain.to_unit(x), self.domain.to_unit(known)
        doubt = self.belief.unsureness(z) + (np.abs(self.belief.margin(x)) < 0.7)
        widths = np.sqrt(unit.std(axis=0) + 1e-12)
        return farthest_points(unit / widths, design / widths, count, weights=(doubt + 1e-9) ** 0.3)

    def points(self, z: Array) -> Array:
        """The simulator's inputs for these particles."""
        return np.clip(self.target.inputs(z), self.domain.low, self.domain.high)

    def launch(self, z: Array) -> Array:
        """As `points`, for particles that are about to be run."""
        x = self.points(z)
        self._origins.update(zip((row.tobytes() for row in x), z, strict=True))
        return x

    def _from_prior(self, outlook: Outlook) -> Cloud:
        start = self.prior[
            self.rng.choice(len(self.prior), min(self.particles, len(self.prior)), replace=False)
        ]
        cloud = anneal(start, Path(self.belief.outlook_terms, outlook.log_density), self.rng, MOVES)
        return replace(cloud, log_mass=cloud.log_mass + self._prior_log_mass)

    def _from_mixture(self, mixture: Mixture | None, outlook: Outlook) -> Cloud | None:
        with suppress(NoMass):
            if mixture is not None:
                return anneal_from(
                    mixture, lambda z: self.belief.hopeful(z, outlook), self.particles, self.rng, MOVES
                )
        return None

    def _either(self, first: Cloud, second: Cloud | None) -> Cloud:
        """Two samples of one density as one, in which a mode survives if either has it."""
        if second is None:
            return first
        return Cloud(
            np.vstack([first.points, second.points]),
            np.append(first.log_density, second.log_density),
            first.log_mass,
        )

    def _kept(self, cloud: Cloud) -> Cloud:
        self._mixtures.append(Mixture.fit(cloud.points, self.rng))
        self._nuisance = cloud.points
        return cloud

    def _rank(self, outputs: Array) -> tuple[Array, Array]:
        """The z whose other variables, such as σ, suit the best run; and each run's log-likelihood there."""
        for candidates in (self._nuisance, self.prior):
            scores = np.max(
                [self.target.terms(z, outputs)[1] for z in candidates[:: len(candidates) // 8]], axis=0
            )
            if np.isfinite(scores).any():
                break
        else:
            raise InputError(
                "The likelihood is zero or NaN for every run so far. Check the model and the data."
            )
        for _ in range(2):
            z = candidates[np.argmax(self.target.terms(candidates, outputs[np.argmax(scores)])[1])]
            scores = self.target.terms(z, outputs)[1]
        return z, scores


def _error_directions(errors: Array, dimension: int) -> float:
    """The k at which k equal errors widen the likelihood as much as the larger (n, m) errors really do."""
    sizes = np.linalg.norm(errors, axis=1)
    large = np.argsort(-sizes)[: max(len(sizes) // 2, 1)]
    large = large[:: -(-len(large) // 300)]
    powers = np.linalg.svd(errors[large] / (sizes[large, None] + 1e-300), compute_uv=False) ** 2 / len(large)
    variance = min(np.median(sizes[large]), 1e100) ** 2
    options = np.linspace(dimension, 3 * dimension, 20)
    misses = options * np.log1p(variance / options) - np.sum(np.log1p(variance * powers))
    return float(options[np.argmin(np.abs(misses))])
