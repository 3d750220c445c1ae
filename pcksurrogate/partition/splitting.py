"""Grow a partition from the data: cut at kinks and jumps, where it helps, and where a box is costly."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.element import (
    Element,
    Fit,
    Samples,
    Settings,
    Solution,
    fit_element,
    solve_element,
)
from pcksurrogate.partition.cuts import likely_breaks, median_cut
from pcksurrogate.partition.sides import find_break
from pcksurrogate.partition.tree import SLANTED, Box
from pcksurrogate.space import Array

# The most points in a trial fit of a box that is too large.
TRIAL_POINTS = 400
# The most points, neighbours included, unless the box itself holds more.
TRAINING_POINTS = 1200
# A cut must bring the leave-one-out error down to this share. Leave-one-out errors are noisy, so
# a smaller gain is often none.
SHARP_GAIN, SMOOTH_GAIN = 0.6, 0.4
# One of several breaks may gain little alone, so this many cuts in a row are followed up on credit.
CREDIT = 2
# A surface can bend around awkward runs, so its two sides must bring the error down further: to this share.
SURFACE_GAIN = 0.1
# In a piece of the whole that has fewer runs than this, the search would cost more than the fit.
FEWEST_IN_PIECE = 150
# None is sought where cuts along the axes have left less than this share. This many may lie within each other.
RESOLVED, MOST_SURFACES = 1e-3, 3

# Maps (n, d) points of the unit cube to (n, m) outputs.
Predictor = Callable[[Array], Array]


def fewest_points(dimension: int) -> int:
    """Below this, an element borrows its nearest neighbours."""
    return 2 * dimension + 4


def training_rows(box: Box, unit: Array, overlap: float, generous: bool = False) -> Array:
    """The rows that the element of `box` is fitted to. `generous` allows a costlier number of neighbours."""
    own = int(box.owns(unit).sum())
    most = max(TRAINING_POINTS * (1 + generous), own + own // 4)
    return box.training_rows(unit, overlap, fewest_points(unit.shape[1]), most)


@dataclass
class Grown:
    """A subtree, the rows and fit of each of its leaves, and its summed squared leave-one-out error."""

    box: Box
    fits: list[tuple[Array, Fit]]
    error: float


def _joined(box: Box, parts: list[Grown]) -> Grown:
    return Grown(box, [fit for part in parts for fit in part.fits], sum(part.error for part in parts))


class Splitter:
    """Finds the cuts for one set of samples. `predictor` evaluates a fitted element on its own."""

    def __init__(
        self,
        samples: Samples,
        settings: Settings,
        overlap: float,
        element_size: int,
        predictor: Callable[[Element], Predictor],
    ) -> None:
        self.samples, self.settings, self._predictor = samples, settings, predictor
        self.overlap, self.element_size = overlap, element_size
        self.dimension = samples.unit.shape[1]
        self.smallest_side = max(20, 6 * self.dimension)
        spread = (samples.outputs - samples.outputs.mean(axis=0)) / samples.output_scale
        self.negligible = 1e-10 * float(np.mean(np.sum(spread**2, axis=1)))

    def cut_costly(self, box: Box) -> None:
        """Cut `box` until no leaf holds too many points, guided by fits to subsets."""
        own = np.flatnonzero(box.owns(self.samples.unit))
        if len(own) <= self.element_size:
            return
        size = min(TRIAL_POINTS, self.element_size)
        subset = np.sort(np.random.default_rng(self.settings.seed).choice(own, size, replace=False))
        fit, solution = solve_element(self.samples.take(subset), self.settings)

        def helps(cut: tuple[int, float]) -> bool:
            upper = self.samples.unit[subset, cut[0]] >= cut[1]
            sides = [subset[upper], subset[~upper]]
            errors = (fit_element(self.samples.take(rows), self._quick(solution)).errors for rows in sides)
            return min(map(len, sides)) >= 3 and sum(map(self._total, errors)) <= 0.3 * self._total(
                fit.errors
            )

        cut = next(filter(helps, self._sharp_cuts(box, subset, own, solution)), None)
        smooth = median_cut(self.samples.unit[own], fit.element) if cut is None else None
        if chosen := cut or smooth:
            for child in box.cut(*chosen, sharp=cut is not None):
                self.cut_costly(child)

    def grow(self, box: Box, surfaces: int = MOST_SURFACES) -> Grown:
        """Fit `box`, and cut it further for as long as that lowers the leave-one-out error.

        This many more slanted or curved cuts may lie within each other.
        """
        whole, solution = self._fit(box, self.settings)
        best = self._along_axes(whole, solution)
        if best.error > RESOLVED * whole.error:
            best = self._along_surface(whole, best.error, surfaces) or best
        if best.box.children and best.box.axis != SLANTED:
            parts = [
                self._as_leaf(leaf, *fit) for leaf, fit in zip(best.box.leaves(), best.fits, strict=True)
            ]
            parts = [self._along_surface(part, part.error, surfaces) or part for part in parts]
            for leaf, part in zip(best.box.leaves(), parts, strict=True):
                vars(leaf).update(vars(part.box))
            best = _joined(best.box, parts)
        return best

    def _along_axes(self, whole: Grown, solution: Solution) -> Grown:
        grown = self._improve(whole, solution, CREDIT)
        if not grown.box.children:
            return grown
        # The trials took short cuts, and a break may have hidden noise from the first fit.
        grown = _joined(grown.box, [self._fit(leaf, self.settings)[0] for leaf in grown.box.leaves()])
        return grown if grown.error < whole.error else whole

    def _along_surface(self, leaf: Grown, to_beat: float, surfaces: int) -> Grown | None:
        """Cut a leaf at a break that follows no axis, if that clearly lowers the error `to_beat`."""
        (rows, fit), box = leaf.fits[0], leaf.box.as_leaf()
        near, element = self.samples.take(rows), fit.element
        own, least = box.owns(near.unit), max(fewest_points(self.dimension), self.smallest_side // 2)
        fewest = (
            3 * self.smallest_side if box.sides or own.sum() == len(self.samples.unit) else FEWEST_IN_PIECE
        )
        if not surfaces or own.sum() < fewest or leaf.error <= self.negligible * own.sum():
            return None
        surface = find_break(near, fit.errors, element.centre, np.diag(1 / element.half_width), least)
        if surface is None or min(np.sum(own & (surface.is_upper(near.unit) == up)) for up in (0, 1)) < least:
            return None
        sides = [self.grow(child, surfaces - 1) for child in box.cut_along(surface)]
        box.children = tuple(side.box for side in sides)
        grown, strays = _joined(box, sides), np.flatnonzero(own & surface.is_stray(near.unit))
        if grown.error > SURFACE_GAIN * to_beat:
            return None
        for part, (_, found) in zip(box.leaves(), grown.fits, strict=True):
            if len(lost := strays[part.owns(near.unit[strays])]):
                grown.error += self._total(
                    self._predictor(found.element)(near.unit[lost]) - near.outputs[lost]
                )
        return grown if grown.error < SHARP_GAIN * to_beat else None

    def _quick(self, solution: Solution) -> Settings:
        """Settings for trial fits within a box, which take over its findings about noise and trend."""
        nugget = self.settings.nugget
        if nugget == "auto":
            nugget = "fit" if solution.nugget else 0.0
        degrees = self.settings.degrees if solution.problem.trend.shape[1] > 1 else (0, 0)
        # What passed for noise may be a large trend's own misfit, which a constant trend then shows.
        return replace(
            self.settings, degrees=degrees, nugget=nugget, optimizer="scan", rival=bool(solution.nugget)
        )

    def _fit(self, box: Box, settings: Settings) -> tuple[Grown, Solution]:
        rows = training_rows(box, self.samples.unit, self.overlap)
        samples = self.samples.take(rows, box.owns)
        if box.sides:
            # Runs crowd along a surface, and would set the error bars of all the rest.
            samples = replace(samples, volumes=box.volumes(samples.unit))
        fit, solution = solve_element(samples, settings)
        return self._as_leaf(box, rows, fit), solution

    def _as_leaf(self, box: Box, rows: Array, fit: Fit) -> Grown:
        return Grown(box, [(rows, fit)], self._total(fit.errors[box.owns(self.samples.unit[rows])]))

    def _improve(self, leaf: Grown, solution: Solution, credit: int) -> Grown:
        rows, fit = leaf.fits[0]
        own = rows[leaf.box.owns(self.samples.unit[rows])]
        if len(own) < 2 * self.smallest_side or leaf.error <= self.negligible * len(own):
            return leaf
        settings = self._quick(solution)
        for sharp in self._sharp_cuts(leaf.box, rows, own, solution):
            if grown := self._try(leaf, sharp, True, settings, credit):
                return grown
        cut = median_cut(self.samples.unit[own], fit.element) if len(own) >= 5 * self.smallest_side else None
        return (cut and self._try(leaf, cut, False, settings, credit)) or leaf

    def _try(
        self, leaf: Grown, cut: tuple[int, float], sharp: bool, settings: Settings, credit: int
    ) -> Grown | None:
        box = leaf.box.as_leaf()
        first_fits = [self._fit(child, settings) for child in box.cut(*cut, sharp=sharp)]
        ratio = sum(side.error for side, _ in first_fits) / leaf.error
        credit = CREDIT if ratio <= SHARP_GAIN else credit - 1
        if credit < 0 or ratio > (1.5 if sharp else 0.8):
            return None
        sides = [self._improve(*first, credit) for first in first_fits]
        error = sum(side.error for side in sides)
        if error > (SHARP_GAIN if sharp else SMOOTH_GAIN) * leaf.error:
            return None
        box.children = tuple(side.box for side in sides)
        return _joined(box, sides)

    def _sharp_cuts(
        self, box: Box, rows: Array, own: Array, solution: Solution
    ) -> Iterator[tuple[int, float]]:
        """Find the likely breaks among the fitted `rows`, and place each among the `own` rows."""
        unit = self.samples.unit
        least = max(fewest_points(self.dimension), self.smallest_side // 2)
        for axis, position in likely_breaks(solution, unit[rows], box.owns(unit[rows]), least):
            # Fit each side without the rows near the break, then see which side predicts those.
            order = rows[np.argsort(unit[rows, axis], kind="stable")]
            at = int(np.searchsorted(unit[order, axis], position))
            margin = min(max(3, len(rows) // 40), min(at, len(rows) - at) // 3)
            below, above = order[: at - margin], order[at + margin :]
            sides = [
                self._predictor(fit_element(self.samples.take(side), self._quick(solution)).element)
                for side in (below, above)
            ]
            start, end = max(unit[below[-1], axis], box.low[axis]), min(unit[above[0], axis], box.high[axis])
            between = own[(unit[own, axis] >= start) & (unit[own, axis] <= end)]
            yield self._place(axis, between, sides) or (axis, position)

    def _place(self, axis: int, rows: Array, sides: list[Predictor]) -> tuple[int, float] | None:
        rows = rows[np.argsort(self.samples.unit[rows, axis], kind="stable")]
        near = self.samples.take(rows)
        positions = near.unit[:, axis]
        gaps = np.flatnonzero(np.diff(positions) > 1e-12)
        if not len(gaps):
            return None
        lower, upper = (
            np.sum((self._at(s, near.unit) - near.outputs / near.output_scale) ** 2, 1) for s in sides
        )
        gap = gaps[np.argmin(np.cumsum(lower - upper)[gaps])]
        ends = positions[gap : gap + 2]
        # At a kink the two sides cross inside the gap. At a jump they do not, and its middle is best.
        first, last = (
            self._at(sides[0], probes) - self._at(sides[1], probes)
            for probes in (np.where(np.arange(self.dimension) == axis, end, near.unit) for end in ends)
        )
        crossing = np.sum(first * (first - last)) / max(np.sum((first - last) ** 2), 1e-300)
        share = np.clip(crossing, 0.01, 0.99) if -1 < crossing < 2 else 0.5
        return axis, float(ends[0] + share * (ends[1] - ends[0]))

    def _at(self, side: Predictor, unit: Array) -> Array:
        return side(unit) / self.samples.output_scale

    def _total(self, errors: Array) -> float:
        return float(np.sum((errors / self.samples.output_scale) ** 2))
