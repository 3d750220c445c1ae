"""How much of the posterior the surrogate does not know yet, and where new runs would help most."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pcksurrogate.space import Array
from pymc_ext.calibration.limits import MOST_HIDDEN_MASS
from pymc_ext.calibration.refinement.modes import Mode
from pymc_ext.calibration.refinement.regions import owners
from pymc_ext.calibration.sampling import SurrogatePosterior
from pymc_ext.samplers import NoMass


@dataclass(frozen=True)
class Uncertainty:
    """The `error` sd to expect in the log-likelihood, and the posterior's share that is `hidden` in unknown places.

    `open_ridges` has the z of high points that lie at a region's edge, in an unknown place, or out of the particles'
    reach.

    Each of the `modes` that has particles has its share of the `masses`, a `need` for runs, and for each particle a
    weight as the place of one, among the `preferences`.
    """

    error: float
    hidden: float
    open_ridges: Array
    modes: list[Mode]
    masses: Array
    needs: Array
    preferences: list[Array]

    def is_below(self, error: float) -> bool:
        """Whether a check is worth its runs."""
        return self.error < error and self.hidden < MOST_HIDDEN_MASS / 2 and not len(self.open_ridges)


def assess(
    modes: list[Mode], posterior: SurrogatePosterior, error_ratios: Array, surveyed: bool
) -> Uncertainty:
    """`error_ratios` are recent errors over those that the surrogate expected."""
    options, target, coordinates = modes[0].landscape.options, posterior.target, posterior.coordinates
    if not (live := [(mode, mode.particles) for mode in modes if mode.particles is not None]):
        raise NoMass
    masses = softmax([particles.log_mass for _, particles in live])
    # The upper quartile of |N(0, 1)| is 1.15. Until runs have tested the surrogate, it knows nothing.
    factor = np.quantile(error_ratios, 0.75) / 1.15 if len(error_ratios) >= options.fewest_errors else np.inf
    weights, errors, unknown, ends, preferences = [], [], [], [], []
    for (mode, particles), mass in zip(live, masses, strict=True):
        x = target.inputs(coordinates.to_z(particles.points))
        error = np.minimum(factor * expected_error(posterior, modes, x), 2 * options.unsure)
        may_fail = posterior.support.predict(x) < options.doubtful_support
        at_edge = mode.region.radius(target.domain.to_unit(x)) > options.edge
        high = particles.log_density > np.median(particles.log_density) - 1
        ends.append(coordinates.to_z(particles.points[at_edge & high & (mass > options.open_mode_share)][:1]))
        # A place may hold more than the surrogate thinks, by about its error.
        weights.append(mass * particles.weights * np.exp(error))
        errors.append(np.maximum(error, options.unsure * may_fail))
        unknown.append((error > options.unsure) | at_edge)
        bonus = 1 + options.edge_bonus * at_edge + options.failure_bonus * may_fail
        preferences.append(bonus * (particles.weights + 1e-300) ** options.weight_power)
    points, weight = np.vstack([particles.points for _, particles in live]), np.concatenate(weights)
    squares = (points - np.average(points, 0, weight)) ** 2
    # Each column is a distribution over the particles: of the mass, and then of each variance.
    shares = weight[:, None] * np.column_stack([np.ones(len(points)), squares + 1e-300])
    shares /= shares.sum(axis=0)
    losses = shares.mean(axis=1) * (np.concatenate(errors) ** 2 + np.concatenate(unknown))
    if surveyed and options.surrogate_profiles:
        ends.append(_open_profiles(modes, posterior, factor))
    return Uncertainty(
        error=float(np.sqrt(shares[:, 0] @ np.concatenate(errors) ** 2)),
        hidden=float(np.max(np.concatenate(unknown) @ shares)),
        open_ridges=np.vstack(ends),
        modes=[mode for mode, _ in live],
        masses=masses,
        needs=np.sqrt(losses.reshape(len(live), -1).sum(axis=1)) + 1e-12,
        preferences=preferences,
    )


def expected_error(posterior: SurrogatePosterior, modes: list[Mode], x: Array) -> Array:
    """The surrogate's sd over all outputs, in noise sds: about the error of a log-likelihood near the posterior."""
    sds = posterior.surrogate.predict(x, return_std=True)[1].reshape(len(x), -1)
    return np.linalg.norm(sds / modes[0].scale, axis=1) + 1e-9


def _open_profiles(modes: list[Mode], posterior: SurrogatePosterior, factor: float) -> Array:
    """The z of the profiles' points beyond which more of the posterior could lie, the highest first."""
    options, points = modes[0].landscape.options, [entry.point for mode in modes for entry in mode.ridge]
    z, unit = np.array([point.z for point in points]), np.array([point.unit for point in points])
    falls = -np.array([point.value for point in points])
    falls -= falls.min()
    error = factor * expected_error(posterior, modes, posterior.target.domain.from_unit(unit))
    owner, radius = owners([mode.region for mode in modes], unit)
    unsure = (error > options.unsure + falls) & (factor < np.inf)
    # A profile may lead into another mode, whose own particles cover it.
    own = owner == np.repeat(np.arange(len(modes)), [len(mode.ridge) for mode in modes])
    unreached = own & np.concatenate([mode.unreached() for mode in modes])
    is_open = (falls < options.open_depth) & ((radius > options.open_edge) | unsure | unreached)
    return z[is_open][np.argsort(falls[is_open])]
