"""What the refinement tells the samplers: where the modes lie, and which are too small to be drawn often."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcksurrogate.space import MANY_INPUTS, Array, Ellipsoid, Symmetry
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.sampling.posterior import SurrogatePosterior
from pymc_ext.samplers import Mixture


@dataclass(frozen=True)
class Cover:
    """A `mixture` in the sampling coordinates that covers the modes of the `posterior`, and each mode's region.

    A mode is drawn more often than its mass warrants by its factor in `lifts`, and its draws weigh that much less.
    A mode with a thousandth of the mass can hold most of a variance, which a few draws would not give.

    Each mode also stands for its images under the `symmetries`. The samplers learn its shape once and are compared on
    it, and their draws are then dealt out to the images, as in the permutation sampler of Frühwirth-Schnatter (2001).
    """

    posterior: SurrogatePosterior
    mixture: Mixture
    regions: list[Ellipsoid]
    lifts: Array
    symmetries: list[Symmetry]

    @classmethod
    def of(
        cls,
        posterior: SurrogatePosterior,
        modes: list[tuple[Mixture, Ellipsoid]],
        masses: Array,
        symmetries: list[Symmetry],
        options: Options,
    ) -> Cover:
        least = min(options.least_mode_share, options.most_lifted_share / len(masses))
        lifts = np.clip(least / (masses + 1e-300), 1, options.most_lift)
        mixture = Mixture.joined([mixture for mixture, _ in modes], masses + least)
        return cls(posterior, mixture, [region for _, region in modes], lifts, symmetries)

    @property
    def first_guess(self) -> Mixture | None:
        """What the samplers' own mixtures start from. With many variables, their draws are too few for a covariance."""
        return self.mixture if self.posterior.target.size > MANY_INPUTS else None

    def locate(self, points: Array) -> tuple[Array, Array]:
        """For each point, the number of its symmetry and that of its mode."""
        coordinates, numbers = self.posterior.coordinates, np.zeros(len(points), int)
        if len(self.regions) * len(self.symmetries) > 1 and (inside := coordinates.inside(points)).any():
            numbers[inside] = owners(
                self._images, self.posterior.target.unit(coordinates.to_z(points[inside]))
            )[0]
        return np.divmod(numbers, len(self.regions))

    def folded(self, points: Array) -> Array:
        """Each point, or the point in a mode itself of which it is an image."""
        return self._mapped(
            points, self.locate(points)[0], [symmetry.inverse for symmetry in self.symmetries]
        )

    def dealt_out(self, z: Array, rng: np.random.Generator) -> Array:
        """The (n, size) draws, each moved to one of its images, so that all get as many."""
        coordinates, count = self.posterior.coordinates, len(self.symmetries)
        if count == 1:
            return z
        numbers = rng.permuted(np.tile(np.arange(count), (-(-len(z) // count), 1)), axis=1).ravel()[: len(z)]
        return coordinates.to_z(self._mapped(self.folded(coordinates.from_z(z)), numbers, self.symmetries))

    def fitted(self, points: Array, rng: np.random.Generator, options: Options) -> Mixture:
        """A mixture that follows these points closely, with some components for each mode."""
        size, (each, in_all), modes = points.shape[1], options.most_regions, self.locate(points)[1]
        numbers, counts = np.unique(modes, return_counts=True)
        # A mode with a few points has no shape yet. The broad components of the others, or its start, must serve.
        numbers, counts = (part[counts >= min(size + 2, counts.max())] for part in (numbers, counts))
        most = np.minimum(
            counts // (size**2 + 10), min(each, in_all // (len(numbers) * len(self.symmetries)))
        )
        mixtures = []
        for number, limit in zip(numbers, most, strict=True):
            mixture = self.first_guess
            # EM is slow to make components as thin as a ridge is.
            for _ in range(options.mixture_fits if limit > 1 else 1):
                mixture = Mixture.fit(points[modes == number], rng, max(limit, 1), mixture)
            assert mixture is not None
            mixtures.append(mixture)
        return Mixture.joined(mixtures, counts)

    def with_images(self, mixture: Mixture) -> Mixture:
        images = [mixture.mapped(*self._affine(symmetry)) for symmetry in self.symmetries[1:]]
        return Mixture.joined([mixture, *images], np.ones(len(self.symmetries)))

    @cached_property
    def _images(self) -> list[Ellipsoid]:
        return [region.image(symmetry) for symmetry in self.symmetries for region in self.regions]

    def _mapped(self, points: Array, numbers: Array, symmetries: list[Symmetry]) -> Array:
        points = points.copy()
        for number, symmetry in enumerate(symmetries[1:], 1):
            matrix, offset = self._affine(symmetry)
            points[numbers == number] = points[numbers == number] @ matrix + offset
        return points

    def _affine(self, symmetry: Symmetry) -> tuple[Array, Array]:
        affine = self.posterior.coordinates.affine(symmetry)
        assert affine is not None
        return affine


def owners(regions: list[Ellipsoid], unit: Array) -> tuple[Array, Array]:
    """For each point, the region that it is deepest in, and its radius there."""
    radii = np.array([region.radius(unit) for region in regions])
    return radii.argmin(axis=0), radii.min(axis=0)
