"""Short chains that find the mass of a surrogate's posterior, and learn its geometry as they go."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.posterior import Density, Geometry, Skew
from pymc_ext.samplers import NoMass, Preconditioner, first_step, run_chain

# A geometry is fitted only to at least this many distinct draws, and its skew only to this many.
FEWEST_DISTINCT, FEWEST_FOR_SKEW = 6, 150


@dataclass(frozen=True)
class Chain:
    """Its latest (n, size) draws, the geometry that suits them, and the `log_mass` of a Gaussian of that geometry."""

    z: Array
    geometry: Geometry
    log_mass: float = -np.inf

    @classmethod
    def from_prior(
        cls,
        density: Density,
        starts: Array,
        scales: Array,
        powers: Sequence[float],
        options: Options,
        rng: np.random.Generator,
    ) -> Chain:
        """From the first of the `starts` that has any density, through these `powers` of the likelihood.

        The starts and the prior's `scales` are in the coordinates that are not centred at all.
        """
        information = np.zeros((2, density.size))
        density.temper(powers[0], options.wall_stiffness)
        for start in starts:
            density.shape(Geometry(information, Preconditioner.diagonal(start, scales)))
            value, gradient = density(np.zeros(density.size))
            if value > -np.inf and np.isfinite(gradient).all():
                break
        else:
            raise NoMass
        steady = Preconditioner.diagonal(start, scales / np.sqrt(1 + np.abs(gradient)))
        chain = cls(density.centring.to_z(start[None], information), Geometry(information, steady))
        for power in powers:
            density.temper(power, options.wall_stiffness)
            chain = chain.advanced(density, options.annealing_draws, rng)
        return chain.settled(density, options, rng)

    @classmethod
    def of(cls, density: Density, z: Array, fallback: Geometry) -> Chain:
        """With a geometry that is fitted to these draws, if enough of them differ."""
        distinct = z[np.append(True, np.any(z[1:] != z[:-1], axis=1))]
        if len(distinct) < FEWEST_DISTINCT:
            return cls(z, fallback)
        information, size = density.centring.fit(distinct), density.size
        w = density.centring.from_z(distinct, information)
        skew = Skew.fit(w) if len(w) >= FEWEST_FOR_SKEW else Skew.none(size)
        density.shape(Geometry(information, Preconditioner.diagonal(np.zeros(size), np.ones(size)), skew))
        w = skew.inverse(w)
        values, gradients = map(np.array, zip(*map(density, w), strict=True))
        usable = np.isfinite(values + gradients.sum(axis=1))
        if usable.sum() < FEWEST_DISTINCT or not np.ptp(w[usable], axis=0).all():
            return cls(z, fallback)
        preconditioner = Preconditioner.fit(w[usable], gradients[usable])
        entropy = preconditioner.log_volume + size * (1 + np.log(2 * np.pi)) / 2
        return cls(z, Geometry(information, preconditioner, skew), float(values[usable].mean() + entropy))

    def advanced(self, density: Density, count: int, rng: np.random.Generator) -> Chain:
        """After `count` more moves, of which the first quarter is left out."""
        density.shape(self.geometry)
        starts = (v for v in density.from_z(self.z[::-1]) if density(v)[0] > -np.inf)
        if (start := next(starts, None)) is None:
            raise NoMass
        states = run_chain(density, start, count, first_step(density.size), rng)[0][count // 4 :]
        return Chain.of(density, density.to_z(np.array([state.point for state in states])), self.geometry)

    def settled(self, density: Density, options: Options, rng: np.random.Generator) -> Chain:
        """Go on until the mass stops rising, between soft walls."""
        density.temper(1.0, options.wall_stiffness)
        chain = self.advanced(density, options.settling_draws, rng)
        for _ in range(options.most_settlings):
            before, chain = chain, chain.advanced(density, options.settling_draws, rng)
            if abs(chain.log_mass - before.log_mass) < 2 * mass_noise(density.size, options):
                break
        return chain.advanced(density, options.cloud_draws, rng)

    def within_walls(self, density: Density, options: Options, rng: np.random.Generator) -> Chain:
        """Stiffen the walls until a draw lies inside them, and leave them hard."""
        chain = self
        for stiffness in options.wall_stiffness * 4.0 ** np.arange(options.most_settlings):
            try:
                density.temper()
                return chain.advanced(density, options.cloud_draws, rng)
            except NoMass:
                density.temper(1.0, stiffness, options.wall_margin)
                chain = chain.advanced(density, options.settling_draws, rng)
        raise NoMass


def mass_noise(size: int, options: Options) -> float:
    """About the error of a chain's `log_mass`."""
    return options.mass_noise * float(np.sqrt(size + 10))
