"""The optima found so far, and which of them are modes of the posterior."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax
from scipy.stats import chi2

from pcksurrogate.space import Array, Ellipsoid, Symmetry
from pymc_ext.calibration.limits import LEAST_RUGGED_CHANCE, MOST_RUGGED_MISFIT
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Landscape, Linearization, Point, Quadratic, depth
from pymc_ext.calibration.search.descent import Descent, Goal

# What a scan has found out about an input: it went over the whole range; it is not needed, since the outputs are linear
# in it, or bend only gently; or it cannot be made.
# A stored state may also have "linear", which was judged too loosely for scans to count, and so acts as BENT.
SCANNED, LINEAR, BENT, UNSCANNED = "scanned", "closely linear", "bent", "unscanned"


@dataclass(eq=False)
class Optimum:
    """A local optimum, and the starts that ended there."""

    top: Linearization
    starts: int = 0
    # A better one that reviving its dead inputs led to.
    leads_to: Optimum | None = None
    # The higher mode with which it was last tested for a common basin.
    tried_towards: Optimum | None = None
    # Where other descents ended with the same outputs: with their starts, while it is not known whether a ridge
    # leads there. Then the ends that are known to lie on its ridge or in its basin.
    equivalents: list[tuple[Linearization, int]] = field(default_factory=list)
    connected: list[Linearization] = field(default_factory=list)
    # Once they are asked for: the residuals at its top, and the number of inputs that the data fix there.
    residuals: Array | None = None
    fitted: float | None = None
    # The optimum whose mirror image it is, and the number of symmetries under which its own images are known.
    image_of: Optimum | None = None
    images: int = 0
    scans: dict[int, str] = field(default_factory=dict)
    # Whether the descent from a scan's peak has ended here.
    met_by_scan: bool = False
    # What the starts count for that ended here on a good surrogate of the whole box.
    screened: float = 0.0
    # Where the refinement has learned it.
    region: Ellipsoid | None = None
    # How often its dead inputs have been revived again, and whether they then had no effect at any value.
    revivals: int = 0
    stays_dead: bool = False
    # Whether each of its inputs has been moved far away, to find a start.
    has_hopped: bool = False

    @property
    def value(self) -> float:
        return self.top.point.value

    @property
    def original(self) -> Optimum:
        return self if self.image_of is None else self.image_of.original

    @property
    def has_dead_inputs(self) -> bool:
        return bool(np.linalg.eigvalsh(self.top.model.from_data)[0] < 1)

    def ends(self) -> list[Linearization]:
        """Where its other descents ended."""
        return [*self.connected, *(entry for entry, _ in self.equivalents)]

    def move_to(self, top: Linearization) -> None:
        """Stand at a better point, with the same outputs."""
        self.equivalents += [(other, 0) for other in self.connected]
        self.connected = []
        self.set_top(top)

    def set_top(self, top: Linearization) -> None:
        self.top, self.residuals, self.fitted = top, None, None


@dataclass(eq=False)
class Optima:
    """The optima `found`, in the order of their discovery, and the `descents` that are under way.

    `visited` has the starts and the ends of all descents, and `highest` is the best log posterior that any has met.
    So many steps have been `blocked` by a jump. The simulator has these `symmetries`, among those that were `guessed`.
    `effects` has the largest effect that any descent has found each input to have.
    """

    landscape: Landscape
    found: list[Optimum] = field(default_factory=list)
    descents: list[Descent] = field(default_factory=list)
    visited: list[Array] = field(default_factory=list)
    highest: float = -np.inf
    blocked: int = 0
    symmetries: list[Symmetry] = field(default_factory=list)
    guessed: list[Symmetry] = field(default_factory=list)
    effects: Array | float = 0.0

    @property
    def best(self) -> Optimum:
        # Of mirror images that differ only by rounding, it is the original.
        return max(self.found, key=lambda optimum: optimum.value - 1e-3 * (optimum.image_of is not None))

    def is_poor(self, residuals: Array, fitted: float | None = None) -> bool:
        """Whether these residuals are too large for the noise, once so many inputs are `fitted`; by default all.

        A noise that is inferred grows to match them, but then they show a smooth pattern.
        """
        options, inputs = self.landscape.options, self.landscape.varies.sum()
        size, total = np.count_nonzero(residuals), residuals @ residuals
        inferred = self.landscape.target.size > inputs
        smooth = (
            inferred
            and residuals[1:] @ residuals[:-1] > options.smooth_residuals * total
            and total > size / 4
        )
        freedom = _freedom(residuals, float(inputs) if fitted is None else fitted)
        return bool(size and (smooth or chi2.sf(total, freedom) < options.implausible))

    @property
    def has_jumps(self) -> bool:
        return self.blocked > 0

    def could_be_better(self, point: Point) -> bool:
        """Whether this run fits poorly, or lies well below another."""
        is_low = point.value < self.highest - self.landscape.options.shallow
        return is_low or self.is_poor(self.landscape.residuals(point))

    def fits_poorly(self) -> bool:
        return self.is_poor(self.residuals(), self._fitted())

    def is_rugged_and_misfits(self) -> bool:
        """Among jumps or plateaus a basin may be too small for any start, so only a good fit rules out a better."""
        if not (self._has_many_rough_optima() or self._is_best_on_plateau()):
            return False
        residuals = self.residuals()
        total, freedom = residuals @ residuals, _freedom(residuals, self._fitted())
        return bool(total > MOST_RUGGED_MISFIT**2 * freedom and chi2.sf(total, freedom) < LEAST_RUGGED_CHANCE)

    def _has_many_rough_optima(self) -> bool:
        return len(self.found) >= self.landscape.options.rugged_optima and (
            self.has_jumps or (self.best.has_dead_inputs and any(o.leads_to for o in self.found))
        )

    def _is_best_on_plateau(self) -> bool:
        """Whether an input that matters elsewhere is switched off there. Such a plateau may draw every start."""
        none, large = self.landscape.options.plateau_effects
        return bool(self.found) and bool(
            np.any((self.best.top.model.effects < none) & (self.effects > large))
        )

    def _fitted(self) -> float:
        """An input counts as fitted only as far as the data, and not the prior, fix it."""
        best = self.best
        if best.fitted is None:
            whole = best.top.model.damped(self.landscape.options.prior_curvature).curvature
            best.fitted = float(np.trace(np.linalg.solve(whole, best.top.model.from_data)))
        return best.fitted

    def needs_more_care(self) -> bool:
        """After a poor fit, a better optimum is likelier to exist."""
        return bool(self.found) and self.landscape.options.stricter_after_poor_fit and self.fits_poorly()

    def competitors(self) -> list[Optimum]:
        """Those that fit the data about as well as the best does, itself included. The others are failed starts."""
        best, residuals = self.best, self.residuals()
        deepest = max(
            len(residuals) / 2, residuals @ residuals / 2, self.landscape.options.least_competitor_depth
        )
        return [optimum for optimum in self.found if optimum.value >= best.value - deepest]

    def log_mass(self, optimum: Optimum) -> float:
        """By Laplace's method. Slopes that cross a jump make it seem thin, so there it is as wide as the best."""
        if not self.has_jumps:
            return optimum.top.log_mass
        return max(optimum.top.log_mass, self.best.top.log_mass + optimum.value - self.best.value)

    def modes(self) -> list[Optimum]:
        """Those that may hold a share of the posterior or of a variance, the best first."""
        competitors, best, options = self.competitors(), self.best, self.landscape.options
        masses = softmax(list(map(self.log_mass, competitors)))
        is_mode = masses > masses.max() * np.exp(-options.mode_depth)
        if not is_mode.all():
            units = np.array([optimum.top.point.unit for optimum in competitors])
            squares = (units - masses @ units) ** 2
            variance = (
                masses[is_mode] @ (squares + [self._variances(optimum) for optimum in competitors])[is_mode]
            )
            is_mode |= masses * np.max(squares / variance, axis=1) > options.least_variance_share
        found = [
            optimum for optimum, mark in zip(competitors, is_mode, strict=True) if mark or optimum is best
        ]
        return sorted(found, key=lambda optimum: (optimum is not best, -optimum.value))

    def ridge_of(self, mode: Optimum) -> list[Linearization]:
        """Its optimum, and then the high points that are known on its ridge."""
        floor = self.best.value - self.landscape.options.profile_depth
        return [mode.top, *(entry for entry in mode.connected if entry.point.value > floor)]

    def other_fits(self) -> list[Optimum]:
        """The competitors whose outputs differ from the best one's, and so are no mirror images of it."""
        mirrors = [mode for mode in self.modes() if self.is_like(mode.top.point, self.best)]
        return [optimum for optimum in self.competitors() if optimum not in mirrors]

    def is_like(self, point: Point, optimum: Optimum) -> bool:
        """Whether the data can hardly tell their outputs apart."""
        (nats,) = self.landscape.separations(optimum.top.point, point.outputs)
        return bool(nats < 2 * self.landscape.options.shallow + len(point.unit))

    def gaps(self, first: Optimum, second: Optimum) -> Array:
        """How far they lie apart along each input, in sds of the narrower."""
        sds = np.sqrt(np.minimum(self._variances(first), self._variances(second)))
        return np.abs(first.top.point.unit - second.top.point.unit) / sds

    def basin(self, point: Point) -> Optimum | None:
        """A known optimum to which a descent from this run would lead, since its linear model predicts the run.

        If the optimum is too low to matter, it is enough that their outputs are alike. If it has been learned, it is
        enough that the run lies high within its region.
        """
        options, best = self.landscape.options, None
        for optimum in sorted(self.found, key=lambda optimum: -optimum.value):
            best = best or optimum
            if point.value >= optimum.value + 1:
                continue
            is_low = optimum.value < best.value - options.profile_depth
            if self._is_learned(point, optimum) or (is_low and self.is_like(point, optimum)):
                return optimum
            if self._is_near(point, optimum):
                return optimum
        return None

    def register(self, top: Linearization, starts: int) -> Optimum:
        """Add an optimum. If a known one gives the same outputs, it is listed among that one's equivalents."""
        deepest = self.landscape.options.mode_depth
        level = [other for other in self.found if abs(other.value - top.point.value) < deepest]
        if not (alike := [other for other in level if self.is_like(top.point, other)]):
            self.found.append(Optimum(top))
            return self.found[-1]
        other = min(alike, key=lambda other: other.top.distance(top))
        if top.point.value > other.value + 1:
            other.equivalents.append((other.top, other.starts - sum(count for _, count in other.equivalents)))
            other.move_to(top)
        else:
            other.equivalents.append((top, starts))
        return other

    def join(self, lower: Optimum, higher: Optimum) -> None:
        """Make one optimum of two. The images of the lower go too."""
        gone = [optimum for optimum in self.found if optimum.original is lower and optimum is not higher]
        higher.starts += sum(optimum.starts for optimum in gone)
        higher.connected += [lower.top, *lower.connected]
        self.found = [optimum for optimum in self.found if optimum not in gone]
        for optimum in self.found:
            optimum.leads_to = higher if optimum.leads_to in gone else optimum.leads_to

    def learn(self, top: Linearization, peak: Point, region: Ellipsoid) -> None:
        """The optimum at `top` has been refined in this `region`, whose best run is `peak`.

        The lesser optima that lie high within it become a part of it.
        """
        if (optimum := next((optimum for optimum in self.found if optimum.top is top), None)) is None:
            return
        optimum.region, self.highest = region, max(self.highest, peak.value)
        if peak.value > optimum.value + 1:
            optimum.connected.append(top)
            optimum.set_top(self.landscape.linearize(peak, top.jacobian))
        for other in list(self.found):
            is_lesser = (
                other.image_of is None and other is not optimum.original and other.value < optimum.value
            )
            if is_lesser and self._is_learned(other.top.point, optimum):
                self.join(other, optimum)

    def add_images(self) -> None:
        """Add the mirror images of all optima, as far as the prior allows them. They cost no run."""
        for optimum in list(self.found):
            if optimum.image_of is None and optimum.images < len(self.symmetries):
                optimum.images = len(self.symmetries)
                for symmetry in self.symmetries[1:]:
                    self._add_image(optimum, symmetry)
        # An end that had the same outputs as an optimum may have been at one of its images.
        for optimum in self.found if self.symmetries else ():
            for entry, starts in list(optimum.equivalents):
                if (known := self.basin(entry.point)) is not None:
                    optimum.equivalents.remove((entry, starts))
                    optimum.starts -= starts
                    known.starts += starts

    def _add_image(self, optimum: Optimum, symmetry: Symmetry) -> None:
        landscape, top = self.landscape, optimum.top
        point = landscape.point_at(symmetry(top.point.unit), top.point.outputs, top.point.z)
        if point.value == -np.inf:
            return
        point = landscape.with_best_nuisance(point)
        known = next((other for other in self.found if self._is_near(point, other)), None)
        if known is None:
            self.found.append(
                Optimum(landscape.linearize(point, top.jacobian @ symmetry.matrix), image_of=optimum)
            )
        elif known.original is not optimum.original:
            known.original.image_of = optimum.original

    def residuals(self) -> Array:
        """The best one's."""
        best = self.best
        if best.residuals is None:
            best.residuals = self.landscape.residuals(best.top.point)
        return best.residuals

    def _is_learned(self, point: Point, optimum: Optimum) -> bool:
        """Whether the run lies high within the region in which that optimum has been refined."""
        if optimum.region is None or point.value < optimum.value - depth(len(point.unit)):
            return False
        return bool(optimum.region.radius(point.unit[None])[0] < self.landscape.options.learned_radius)

    def holds(self, top: Linearization, point: Point) -> bool:
        """Whether a region around `top` will hold this run."""
        way = point.unit - top.point.unit
        return bool(
            way @ top.model.damped(self.landscape.options.prior_curvature).curvature @ way / 2
            < depth(len(way))
        )

    def _is_near(self, point: Point, optimum: Optimum) -> bool:
        """Whether its linear model predicts this run, and the likelihood has no valley between the two.

        Under heavy-tailed errors it can have one, even where the simulator is linear.
        """
        landscape, top, shallow = self.landscape, optimum.top.point, self.landscape.options.shallow
        if not landscape.linearization_error(optimum.top, point) < shallow + len(point.unit) / 2:
            return False
        outputs = point.outputs + np.linspace(0, 1, 7)[:, None] * (top.outputs - point.outputs)
        heights = landscape.target.terms(top.z, outputs)[1]
        return bool(heights.min() >= min(heights[0], heights[-1]) - shallow)

    def _variances(self, optimum: Optimum) -> Array:
        return np.diag(self.landscape.unit_covariance(optimum.top))


def _freedom(residuals: Array, fitted: float) -> float:
    size = np.count_nonzero(residuals)
    return max(size - fitted, size / 2)


@dataclass(eq=False)
class AnyOptimum(Goal):
    """A descent stops in a known basin. The further it lies below the best, the sooner it has stalled.

    While it `has_ensemble_left`, it gives way to that once the simulator has shown a jump.
    """

    optima: Optima
    has_ensemble_left: bool = False

    @property
    def expects_jumps(self) -> bool:
        return self.optima.has_jumps

    def note_jump(self) -> None:
        if not self.optima.has_jumps:
            log_decision("A step has met a jump.")
        self.optima.blocked += 1

    def note_slopes(self, model: Quadratic) -> None:
        self.optima.effects = np.fmax(self.optima.effects, model.effects)

    def gives_way(self, point: Point) -> bool:
        return self.has_ensemble_left and self.expects_jumps and self.optima.could_be_better(point)

    def tolerance(self, point: Point) -> float:
        optima = self.optima
        optima.highest = max(optima.highest, point.value)
        return max(self.least_gain, optima.landscape.options.stalled * (optima.highest - point.value))

    def is_reached(self, point: Point) -> bool:
        return self.optima.basin(point) is not None
