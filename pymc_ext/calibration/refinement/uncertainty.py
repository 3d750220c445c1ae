"""How much of the posterior the surrogate does not know yet, and where new runs would help most."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from pcksurrogate.space import Array, Ellipsoid
from pymc_ext.calibration.limits import MOST_HIDDEN_MASS
from pymc_ext.calibration.refinement.modes import Mode
from pymc_ext.calibration.refinement.shortfall import Shortfall
from pymc_ext.calibration.sampling import SurrogatePosterior, owners
from pymc_ext.samplers import NoMass


@dataclass(frozen=True)
class Uncertainty:
    """The `error` sd to expect in the log-likelihood, and the posterior's share that is `hidden` in unknown places.

    `open_ridges` has the z of high points that lie at a region's edge, in an unknown place, or out of the particles'
    reach.

    Each of the `modes` that has particles has its share of the `masses`, a `need` for runs, and for each particle a
    weight as the place of one, among the `preferences`. `shares` has each particle's share of the mass and of each
    variance. The surrogate's error bars are to be multiplied by the `error_factor`.

    A long check sees the unknown places that hold draws. What is `lacking` even then is judged by the last runs, which
    may also have `refuted` the open ridges. A part of it lies `at_edges` of the regions. `hopeful` has each particle's
    share of the mass if the surrogate underrates it by its error.
    """

    error: float
    hidden: float
    open_ridges: Array
    modes: list[Mode]
    masses: Array
    needs: Array
    preferences: list[Array]
    shares: Array = field(default_factory=lambda: np.empty((0, 0)))
    error_factor: float = np.inf
    lacking: float = 1.0
    refuted: bool = False
    at_edges: float = 1.0
    hopeful: Array = field(default_factory=lambda: np.empty(0))

    def is_explored(self, leniently: bool = False) -> bool:
        """Whether so little is unknown that a check is worth its runs: well within the limit, or just."""
        return self.hidden < MOST_HIDDEN_MASS / (1 if leniently else 2) and not len(self.open_ridges)

    @property
    def after_long_check(self) -> tuple[float, int]:
        """The share that is hidden then, and the number of open ridges."""
        return min(self.hidden, self.lacking), 0 if self.refuted else len(self.open_ridges)

    @property
    def suits_long_check(self) -> bool:
        hidden, ridges = self.after_long_check
        return hidden < MOST_HIDDEN_MASS and not ridges


def assess(
    modes: list[Mode],
    regions: list[Ellipsoid],
    posterior: SurrogatePosterior,
    error_ratios: Array,
    tests: Array,
    shortfall: Shortfall,
    surveyed: bool,
) -> Uncertainty:
    """`error_ratios` are recent errors over the expected ones, and `tests` estimate what is ruled out wrongly."""
    options, target, coordinates = modes[0].landscape.options, posterior.target, posterior.coordinates
    if not (live := [(mode, mode.particles) for mode in modes if mode.particles is not None]):
        raise NoMass
    masses = softmax([particles.log_mass for _, particles in live])
    # The upper quartile of |N(0, 1)| is 1.15. Until runs have tested the surrogate, it knows nothing.
    factor = np.quantile(error_ratios, 0.75) / 1.15 if len(error_ratios) >= options.fewest_errors else np.inf
    weights, errors, unknown, edges, ends, preferences = [], [], [], [], [], []
    inputs = [target.inputs(coordinates.to_z(particles.points)) for _, particles in live]
    expected = [factor * expected_error(posterior, modes, x) for x in inputs]
    chances = np.concatenate(
        [mass * particles.weights for (_, particles), mass in zip(live, masses, strict=True)]
    )
    # The check's weights measure errors that are found all over the posterior, but not larger ones in a few places.
    typical = np.quantile(np.concatenate(expected), 0.5, weights=chances, method="inverted_cdf")
    unsure = options.unsure * np.clip(options.beyond_typical * typical, 1, options.beyond_typical)
    for (mode, particles), mass, x, error in zip(live, masses, inputs, expected, strict=True):
        error, allowed = np.minimum(error, 2 * unsure), particles.weights > 0
        may_fail = near_boundary(posterior, [mode], x)
        at_edge = mode.region.radius(target.domain.to_unit(x)) > options.edge
        high = allowed & (particles.log_density > np.median(particles.log_density[allowed]) - 1)
        ends.append(coordinates.to_z(particles.points[at_edge & high & (mass > options.open_mode_share)][:1]))
        # A place may hold more than the surrogate thinks, by about its error.
        weights.append(mass * particles.weights * np.exp(error))
        errors.append(np.hypot(error, options.boundary_error * may_fail))
        unknown.append((error > unsure) | at_edge)
        edges.append(at_edge)
        bonus = 1 + options.edge_bonus * at_edge + options.failure_bonus * may_fail
        preferences.append(allowed * bonus * (particles.weights + 1e-300) ** options.weight_power)
    points = np.vstack([particles.points for _, particles in live])
    shares, plain = _shares(points, np.concatenate(weights)), _shares(points, chances)
    losses = shares.mean(axis=1) * (np.concatenate(errors) ** 2 + np.concatenate(unknown))
    if surveyed and options.surrogate_profiles:
        ends.append(_open_profiles(modes, regions, posterior, factor / unsure * options.unsure))
    ruled_out = float(masses @ [particles.ruled_out.sum() for _, particles in live])
    wrongly = ruled_out if len(tests) < options.fewest_tests else min(float(tests.mean()), ruled_out)
    wrongly /= 1 + wrongly
    at_edges = float(np.max(np.concatenate(edges) @ plain))
    lacking = at_edges + shortfall.share(options) + wrongly
    return Uncertainty(
        error=float(np.sqrt(shares[:, 0] @ np.concatenate(errors) ** 2)),
        hidden=min(float(np.max(np.concatenate(unknown) @ shares)) + wrongly, 1.0),
        open_ridges=np.vstack(ends),
        modes=[mode for mode, _ in live],
        masses=masses,
        needs=np.sqrt(losses.reshape(len(live), -1).sum(axis=1)) + 1e-12,
        preferences=preferences,
        shares=plain,
        error_factor=float(factor),
        lacking=lacking if options.measured_shortfall else 1.0,
        refuted=options.measured_shortfall and shortfall.refutes_ridges(options),
        at_edges=at_edges,
        hopeful=shares[:, 0],
    )


def near_boundary(posterior: SurrogatePosterior, modes: list[Mode], x: Array) -> Array:
    """Mark the inputs at which a run may fail, or may lie beyond a jump."""
    options, unit = modes[0].landscape.options, posterior.target.domain.to_unit(x)
    marks = posterior.support.predict(x) < options.doubtful_support
    for mode in modes:
        if mode.piece is not None:
            is_doubtful = mode.piece.log_chance(unit) < np.log(options.doubtful_chance)
            marks |= is_doubtful & (mode.region.radius(unit) < 1)
    return marks


def _shares(points: Array, weights: Array) -> Array:
    """Each column is a distribution over the particles: of the mass, and then of each variance."""
    squares = (points - np.average(points, 0, weights)) ** 2
    shares = weights[:, None] * np.column_stack([np.ones(len(points)), squares + 1e-300])
    return shares / shares.sum(axis=0)


def expected_error(posterior: SurrogatePosterior, modes: list[Mode], x: Array) -> Array:
    """The surrogate's sd over all outputs, in noise sds: about the error of a log-likelihood near the posterior."""
    sds = posterior.surrogate.predict(x, return_std=True)[1].reshape(len(x), -1)
    return np.linalg.norm(sds / modes[0].scale, axis=1) + 1e-9


def _open_profiles(
    modes: list[Mode], regions: list[Ellipsoid], posterior: SurrogatePosterior, factor: float
) -> Array:
    """The z of the profiles' points beyond which more of the posterior could lie, the highest first."""
    options, points = modes[0].landscape.options, [entry.point for mode in modes for entry in mode.ridge]
    z, unit = np.array([point.z for point in points]), np.array([point.unit for point in points])
    falls = -np.array([point.value for point in points])
    falls -= falls.min()
    error = factor * expected_error(posterior, modes, posterior.target.domain.from_unit(unit))
    owner, radius = owners(regions, unit)
    unsure = (error > options.unsure + falls) & (factor < np.inf)
    # A profile may lead into another mode, whose own particles cover it.
    own = owner == np.repeat(np.arange(len(modes)), [len(mode.ridge) for mode in modes])
    unreached = own & np.concatenate([mode.unreached() for mode in modes])
    is_open = (falls < options.open_depth) & ((radius > options.open_edge) | unsure | unreached)
    return z[is_open][np.argsort(falls[is_open])]
