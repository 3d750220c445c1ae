"""What is known about one mode: its region, its patches, and particles that cover it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pcksurrogate.element import Samples
from pcksurrogate.space import Array, Ellipsoid, farthest_points
from pcksurrogate.surrogate import TRAINING_RADIUS, PatchFit, across_any_break, fit_boundary, fit_patch
from pymc_ext.calibration.chart import Chart
from pymc_ext.calibration.ledger import Table
from pymc_ext.calibration.refinement.regions import depth, enclose, owners
from pymc_ext.calibration.refinement.ridges import trace_ridges
from pymc_ext.calibration.sampling import SurrogatePosterior, Umbrella
from pymc_ext.calibration.search import Landscape, Site
from pymc_ext.samplers import Mixture, NoMass, anneal_from

# The particles are a little hot, so that the runs surround the posterior.
TEMPERATURE = 1.3
# A tail begins this many sds out. It matters if it may add this share to a variance, and is missed if
# the particles give it this many times less. Laplace's estimate is no closer than that.
TAIL_SDS, TAIL_STAKE, TAIL_SHORTFALL = 5.0, 0.5, 8.0
# SMC's moves at each stage and at the last.
MOVES = 3, 6
# The shares of a starting mixture: most for what is known, and enough for a second opinion to take hold.
BEST_GUESS_AND_RESERVE = [0.7, 0.3]
# About the inverse variance of a uniform prior on the unit cube. It bounds the directions that the data leave free.
PRIOR_CURVATURE = 11
# A jump of the outputs by fewer noise sds than this is not worth runs of its own. Nor is one that leaves
# less than this share of the mode in doubt about its side.
SMALL_JUMP, SETTLED_SHARE = 0.3, 0.005


@dataclass(frozen=True)
class Particles:
    """Points of the chart, with weights that make them a sample of the posterior, and its log mass."""

    points: Array
    log_density: Array
    weights: Array
    log_mass: float


class Mode:
    """It starts from the search's `sites`: the optimum, and then other places on its ridge."""

    def __init__(self, landscape: Landscape, sites: list[Site]) -> None:
        self._landscape, self._peak = landscape, sites[0].point
        self._covariance = np.linalg.inv(
            sites[0].model.curvature + PRIOR_CURVATURE * np.eye(len(self._peak.unit))
        )
        self.scale = landscape.noise_scale(self._peak)
        self.region = enclose(self._peak.unit, self._covariance, np.array([s.point.unit for s in sites]))
        self._sites, self._seeds = sites, _gaussians(sites, landscape.chart)
        self.particles: Particles | None = None
        self._umbrella: Umbrella | None = None
        self._learned: Mixture | None = None
        self._trained_on = np.empty(0, int)
        self.ridge: list[Site] = []
        # One patch, or one for each side of a break.
        self.fits: list[PatchFit]
        self.support: PatchFit

    def learn(self, table: Table, regions: list[Ellipsoid], confirmed: Array) -> None:
        """Grow the region around the good runs, and refit if it has new runs. `regions` are all modes'."""
        target, peak, dimension = self._landscape.target, self._peak, len(self._peak.unit)
        worked = ~table.failed
        unit, outputs = table.unit[worked], table.outputs[worked]
        falls = (target.terms(peak.z, peak.outputs)[1] - target.terms(peak.z, outputs)[1]) / depth(dimension)
        owner, radius = owners(regions, unit)
        members = (
            (owner == regions.index(self.region))
            & (radius < TRAINING_RADIUS)
            & ((falls < 1) | confirmed[worked])
        )
        if falls[members].min(initial=0) * depth(dimension) < -1:
            # The search stopped short, or the ridge leads to a better optimum.
            row = np.flatnonzero(members)[np.argmin(falls[members])]
            found = self._landscape.settle(
                self._landscape.point(self._landscape.locate(unit[row], peak.z), outputs[row])
            )
            self._peak = max(peak, found, key=lambda point: point.value)
        region = enclose(peak.unit, self._covariance, unit[members])
        near = np.flatnonzero(region.radius(table.unit) < TRAINING_RADIUS)
        if len(near) and np.array_equal(near, self._trained_on):
            return
        self.region, self._trained_on = region, near
        distances = np.sum(((outputs - peak.outputs) / self.scale) ** 2, axis=1) / 2
        # Correlated errors forgive a smooth difference, which each output's own σ cannot show.
        distances = np.fmin(distances, self._landscape.separations(peak, outputs)) / depth(dimension)
        looseness = np.clip(distances - 1, 0, 1e30) ** 2
        samples = Samples(unit, outputs, self.scale, looseness)
        self.fits = across_any_break(fit_patch(samples, region), samples)
        self.support = fit_boundary(table.unit, worked, region)

    def astride_jump(self, count: int, rng: np.random.Generator) -> Array:
        """The z of up to `count` points on both sides of a jump, if the doubt about its place still matters.

        Particles alone would not do, since they keep to one side of a jump that cuts the posterior off.
        """
        landscape, surface, none = (
            self._landscape,
            self.fits[0].patch.surface,
            np.empty((0, len(self._peak.z))),
        )
        if (
            surface is None
            or self.particles is None
            or np.sum(surface.variance / self.scale**2) < SMALL_JUMP**2
        ):
            return none
        z = landscape.chart.to_z(self.particles.points)
        unit = landscape.target.unit(z)
        distances = np.abs(surface.values(unit)) / surface.width
        if self.particles.weights @ (distances < 1) < SETTLED_SHARE:
            return none
        rows = np.argsort(distances, kind="stable")[: max(len(z) // 8, count)]
        white = unit[rows] @ self.region.whitener
        rows = rows[farthest_points(white, white[:0], count)]
        moved = [surface.astride(unit[[row]], rng) for row in rows]
        found = [
            landscape.locate(point[0], z[row]) for point, row in zip(moved, rows, strict=True) if len(point)
        ]
        return np.vstack([none, *found])

    def trace(self, posterior: SurrogatePosterior) -> None:
        """Seed the particles along the surrogate's own ridges."""
        self.ridge = trace_ridges(self._landscape, posterior, self._peak, self._sites[0].jacobian)
        self._seeds = _gaussians([*self._sites, *self.ridge], posterior.chart)

    def unreached(self) -> Array:
        """Mark the `ridge`'s sites in a tail that weighs far more by Laplace's estimate than by the particles."""
        if self.particles is None:
            return np.zeros(len(self.ridge), bool)
        points, weights = self.particles.points, self.particles.weights
        centre = weights @ points
        sd = np.sqrt(weights @ (points - centre) ** 2) + 1e-300
        particles = (points - centre) / sd
        sites = (self._landscape.chart.from_z(np.array([site.point.z for site in self.ridge])) - centre) / sd
        marks = []
        for site, place in zip(self.ridge, sites, strict=True):
            axis = np.argmax(np.abs(place))
            # Both are shares of that variable's variance.
            expected = np.exp(min(site.log_mass - self.ridge[0].log_mass, 0)) * place[axis] ** 2
            found = weights @ (particles[:, axis] ** 2 * (particles[:, axis] / place[axis] > 0.5))
            marks.append(abs(place[axis]) > TAIL_SDS and expected > max(TAIL_STAKE, TAIL_SHORTFALL * found))
        return np.array(marks)

    @property
    def mixture(self) -> Mixture:
        """It covers the mode. The seeds bring back what a poor fit may have led the particles to leave."""
        return (
            self._seeds
            if self._learned is None
            else Mixture.joined([self._learned, self._seeds], BEST_GUESS_AND_RESERVE)
        )

    def sample(
        self,
        posterior: SurrogatePosterior,
        regions: list[Ellipsoid],
        count: int,
        rng: np.random.Generator,
        survey: bool,
    ) -> None:
        """Renew the particles, over the part of the posterior that this mode's region owns."""
        chart, umbrella, own = posterior.chart, self._umbrella, regions.index(self.region)

        def lift(points: Array) -> Array:
            return np.zeros(len(points)) if umbrella is None else umbrella.log_lift(points)

        def log_density(points: Array) -> Array:
            prior, likelihood = posterior.charted_terms(points)
            if len(regions) > 1:
                alive = np.flatnonzero(likelihood > -np.inf)
                prior[
                    alive[owners(regions, posterior.target.unit(chart.to_z(points[alive])))[0] != own]
                ] = -np.inf
            return prior + likelihood / TEMPERATURE + lift(points)

        self.particles = None
        start = self.mixture
        if survey:
            # Cooling from the whole region is a second way to find what the profiles and the last round missed.
            with suppress(NoMass):
                wide = anneal_from(self._whole_region(chart), log_density, count // 2, rng, MOVES[0])
                start = Mixture.joined([start, wide.mixture], BEST_GUESS_AND_RESERVE)
        cloud = anneal_from(start, log_density, count, rng, *MOVES)
        heights = posterior.log_density(cloud.points)
        logs = heights - cloud.log_density
        weights = np.exp(logs - logsumexp(logs))
        self.particles = Particles(
            cloud.points, heights, weights, cloud.log_mass + logsumexp(logs) - np.log(count)
        )
        self._umbrella = Umbrella(cloud.points, np.exp(-lift(cloud.points)))
        self._learned = Mixture.fit(cloud.points, rng, start=cloud.mixture)

    def _whole_region(self, chart: Chart) -> Mixture:
        """A Gaussian that fills the region, and gives nuisance variables twice their spread."""
        landscape, site, dimension = self._landscape, self._sites[0], len(self._peak.unit)
        inverse, slopes = landscape.tangents(site.point.z)[0], chart.slopes(site.point.z)
        inverse = inverse * slopes[:, None]
        root = np.linalg.inv(self.region.whitener) @ inverse.T / np.sqrt(2 * dimension + 2)
        centre = chart.from_z(site.point.z) + inverse @ (self.region.centre - site.point.unit)
        covariance = root.T @ root + 2 * _gaussians([site], chart).covariances[0]
        # A Gaussian much wider than the bounds would have no draw inside them.
        shrink = np.where(chart.bounded, np.minimum(0.3 / np.sqrt(np.diag(covariance)), 1), 1)
        return Mixture(np.ones(1), centre[None], (covariance * np.outer(shrink, shrink))[None])


def _gaussians(sites: list[Site], chart: Chart) -> Mixture:
    """Each site's Gaussian. All but the first reach only to the nearest other, since a ridge may bend."""
    z = np.array([site.point.z for site in sites])
    means, slopes = chart.from_z(z), chart.slopes(z)
    covariances = np.array([site.covariance for site in sites]) * slopes[:, :, None] * slopes[:, None, :]
    covariances *= TEMPERATURE * (1 + 1e-10 * np.eye(z.shape[1]))
    for mean, covariance in zip(means[1:], covariances[1:], strict=True):
        ways = means - mean
        squares = np.sum(ways.T * np.linalg.solve(covariance, ways.T), axis=0)
        nearest = np.argmin(np.where(squares > 1e-6, squares, np.inf))
        if 1e-6 < squares[nearest] < 1:
            covariance -= np.outer(ways[nearest], ways[nearest]) * (1 / squares[nearest] - 1)
    return Mixture(np.ones(len(sites)), means, covariances)
