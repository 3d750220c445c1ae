"""A break as the place where a polynomial is zero."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.space import Array

# New runs lie between these multiples of its width from a surface. That width is itself a guess.
OFFSETS = 0.08, 1.2


@dataclass(frozen=True, eq=False)
class Surface:
    """The zero of a polynomial in ``(unit - origin) @ frame``. The upper side is where it is not negative.

    The true break may lie wherever its size is below `width`, and a prediction on the wrong side is then off by
    the root of `variance`. The `strays` are runs that are known to lie on the wrong side.
    """

    origin: Array  # (d,)
    frame: Array  # (d, d)
    exponents: Array  # (p, d)
    coefficients: Array  # (p,)
    width: Array  # ()
    variance: Array = field(default_factory=lambda: np.empty(0))  # (m,), or empty while it is not known
    strays: Array = field(default_factory=lambda: np.empty((0, 0)))  # (k, d)

    @classmethod
    def across(cls, unit: Array, axis: int, position: float) -> Surface:
        """The plane at a `position` along an axis. It could lie anywhere between these (n, d) runs on its two sides."""
        dimension, offsets = unit.shape[1], unit[:, axis] - position
        gaps = [np.min(side) for side in (offsets[offsets >= 0], -offsets[offsets < 0]) if len(side)]
        plane, width = np.eye(dimension, dtype=np.int64)[[axis]], 1.5 * max([1e-9, *gaps])
        return cls(np.full(dimension, position), np.eye(dimension), plane, np.ones(1), np.array(width))

    @classmethod
    def plane(cls, normal: Array, level: float) -> Surface:
        """Where ``unit @ normal`` has this `level`. It marks no break, so its place is not in doubt."""
        exponents = np.eye(len(normal), dtype=np.int64)
        return cls(
            normal * level / (normal @ normal), np.eye(len(normal)), exponents, normal, np.array(1e-12)
        )

    @property
    def is_plane(self) -> bool:
        return self.exponents.sum(axis=1).max() == 1

    @property
    def is_threshold(self) -> bool:
        return len(self.exponents) == 1

    def values(self, unit: Array) -> Array:
        return monomials((unit - self.origin) @ self.frame, self.exponents) @ self.coefficients

    def is_upper(self, unit: Array) -> Array:
        return self.values(unit) >= 0

    def is_stray(self, unit: Array) -> Array:
        strays = {row.tobytes() for row in self.strays}
        return (
            np.array([row.tobytes() in strays for row in unit], bool) if strays else np.zeros(len(unit), bool)
        )

    def slopes(self, unit: Array) -> Array:
        """The (n, d) gradients."""
        local, steps = (unit - self.origin) @ self.frame, np.eye(len(self.origin), dtype=np.int64)
        columns = [
            monomials(local, np.maximum(self.exponents - step, 0))
            @ (self.coefficients * (self.exponents @ step))
            for step in steps
        ]
        return np.column_stack(columns) @ self.frame.T

    def project(self, unit: Array, levels: Array | float = 0.0) -> Array:
        """Move points to where the polynomial has these `levels`, and leave out those that do not get there."""
        metric, tolerance = np.linalg.inv(self.frame @ self.frame.T), 1e-3 * self.width
        with np.errstate(all="ignore"):
            for _ in range(1 if self.is_plane else 12):
                slopes = self.slopes(unit)
                ways = slopes @ metric
                unit = unit - ways * ((self.values(unit) - levels) / np.sum(ways * slopes, axis=1))[:, None]
            return unit[np.abs(self.values(unit) - levels) <= tolerance]

    def astride(self, unit: Array, rng: np.random.Generator) -> Array:
        """Points near these at which runs would pin the break down, on either side and within the cube."""
        sizes = np.exp(rng.uniform(np.log(OFFSETS[0]), np.log(OFFSETS[1]), len(unit)))
        return np.clip(
            self.project(unit, self.width * sizes * rng.choice([-1, 1], len(unit))), 1e-9, 1 - 1e-9
        )

    def either_side(self, unit: Array) -> tuple[Array, Array]:
        """Points just below and just above these points of the surface."""
        slopes = self.slopes(unit)
        step = slopes * (0.01 * self.width / np.sum(slopes**2, axis=1))[:, None]
        return unit - step, unit + step


def monomials(local: Array, exponents: Array) -> Array:
    """The (p, d) `exponents`' products of powers at (n, d) points."""
    matrix = np.ones((len(local), len(exponents)))
    for values, powers in zip(local.T, exponents.T, strict=True):
        matrix *= np.vander(values, powers.max() + 1, increasing=True)[:, powers]
    return matrix


def on_sides(sides: tuple[tuple[Surface, bool], ...], unit: Array) -> Array:
    """Mark the (n, d) points that lie on each of these sides, where True is the upper one."""
    return np.all(
        [np.ones(len(unit), bool), *(surface.is_upper(unit) == up for surface, up in sides)], axis=0
    )
