"""Fit a region with as many patches as it needs.

It is cut along kinks and jumps, across a ridge that one patch cannot follow, and wherever a patch would hold too many
runs. Runs that lie beyond a jump, where accuracy is not needed, may be left out instead. Each choice is made by the
leave-one-out errors of the *essential* runs, which are those that show what must be accurate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.element import FRAME_ROWS, Samples
from pcksurrogate.partition import SURFACE_GAIN, Surface, find_break, likely_breaks
from pcksurrogate.space import MANY_INPUTS, Array, Ellipsoid
from pcksurrogate.surrogate.doubt import with_jump
from pcksurrogate.surrogate.local import MOST_ROWS, PatchFit, fit_patch, rows_around, solved_again

# Errors are in units of the outputs' scale. A break is sought if this many runs are missed by more than this.
FEWEST_MISSED, NOTICEABLE = 3, 0.5
# Other changes are tried if the essential runs have a larger loss than this. A plane must bring it down to this share.
SMALL_LOSS, GAIN = 0.02, 0.6
# One of several thresholds may gain nothing alone. It is followed up if it leaves at most the first share of the
# squared error, and kept if the second is left in the end. That is lenient, since it has passed a score test.
THRESHOLD_CREDIT, THRESHOLD_GAIN = 1.1, 0.8
# A run continues the essential ones smoothly if they predict it to within 1, plus this share of its distance.
SMOOTH_SHARE = 0.25
# Leaving the others out must bring the loss down to this share, since the patch then no longer knows that they are bad.
LEAVING_GAIN = 0.25
# Each side of a plane must have this many essential runs for each input. It also trains on this share of the others.
RUNS_PER_INPUT, OVERLAP = 10, 0.25

# The fit and the rows of each side of a cut.
Sides = list[tuple[PatchFit, Array]]


def fit_elements(
    samples: Samples, region: Ellipsoid, essential: Array, earlier: list[PatchFit] | None = None
) -> list[PatchFit]:
    """Patches that share the `region` between them. `essential` marks rows.

    An `earlier` fit to most of these runs saves time, since only thresholds and its own kinds of cut are tried again.
    """
    rows = rows_around(samples.unit, region, capped=False)
    surfaces = [surface for fit in earlier or () for surface, _ in fit.patch.sides]
    is_slanted = any(len(surface.variance) and not surface.is_threshold for surface in surfaces)
    fitter = _Fitter(samples, region, essential, not earlier or is_slanted, not earlier or len(earlier) > 1)
    return fitter.grow(fitter.fit(rows, earlier[0] if earlier else None), rows)


@dataclass(frozen=True)
class _Fitter:
    samples: Samples
    region: Ellipsoid
    essential: Array
    tries_surfaces: bool
    tries_planes: bool

    def fit(self, rows: Array, like: PatchFit | None) -> PatchFit:
        own = self.samples.take(rows)
        if own.noise_shape is not None:
            # A side is fitted as closely as its own best runs, however far from the data those lie.
            own = replace(own, noise_shape=(1 + own.noise_shape) / (1 + own.noise_shape.min()) - 1)
        fit = fit_patch(own, self.region, like)
        return replace(fit, rows=rows[fit.rows])

    def grow(self, whole: PatchFit, rows: Array) -> list[PatchFit]:
        """The fit of these rows, or the patches that replace it."""
        if (fits := self._at_break(whole, rows)) is None and (part := self._smooth_part(whole, rows)):
            whole, rows = part
            fits = self._at_break(whole, rows)
        return fits or self._grown(self._at_plane(whole, rows) or []) or [whole]

    def _grown(self, sides: Sides) -> list[PatchFit]:
        return [
            replace(fit, patch=replace(fit.patch, sides=(*side.patch.sides, *fit.patch.sides)))
            for side, own in sides
            for fit in self.grow(replace(side, patch=replace(side.patch, sides=())), own)
        ]

    def _misses(self, *fits: PatchFit) -> Array:
        """Each row's leave-one-out error by the patch on whose side it lies; NaN if none trained on it."""
        misses = np.full(len(self.essential), np.nan)
        for fit in fits:
            own, errors = fit.own_errors(self.samples.unit)
            misses[own] = np.linalg.norm(errors / self.samples.output_scale, axis=1)
        return misses

    def _loss(self, *fits: PatchFit) -> float:
        """The mean squared error of the essential runs, in which a few large errors count for less."""
        misses = self._misses(*fits)[self.essential]
        return float(np.nanmean(np.log1p(misses**2))) if np.isfinite(misses).any() else 0.0

    def _at_break(self, whole: PatchFit, rows: Array) -> list[PatchFit] | None:
        """The patches on both sides of a kink or a jump."""
        inside, before = self.region.radius(self.samples.unit[whole.rows]) < 1, self._loss(whole)
        missed = np.sum(self._misses(whole)[whole.rows[inside]] > NOTICEABLE)
        if missed < FEWEST_MISSED or before < SMALL_LOSS / 4:
            return None
        sides = self._at_threshold(whole, rows, inside) or []

        def share_of(fits: list[PatchFit]) -> float:
            return np.expm1(self._loss(*fits)) / np.expm1(before) if fits else np.inf

        share = share_of([fit for fit, _ in sides])
        # A threshold also gains a little beside a slanted break.
        if (
            share > SURFACE_GAIN
            and self.tries_surfaces
            and (slanted := self._at_surface(whole, rows, inside))
        ):
            return self._grown(slanted)
        if share > THRESHOLD_CREDIT or (share > SURFACE_GAIN and self._meet_smoothly(sides, whole, rows)):
            return None
        fits = self._grown(sides)
        return fits if share_of(fits) < THRESHOLD_GAIN else None

    def _meet_smoothly(self, sides: Sides, whole: PatchFit, rows: Array) -> bool:
        """Whether the two sides gain by each other's nearest runs, which they would not across a break."""
        ((surface, _),) = sides[0][0].patch.sides
        levels = surface.values(self.samples.unit[rows])
        low, high = np.quantile(levels[levels < 0], 1 - OVERLAP), np.quantile(levels[levels >= 0], OVERLAP)
        wider = [self.fit(rows[marks], whole) for marks in (levels <= high, levels >= low)]
        return self._loss(*_on_both_sides(wider, surface)) < self._loss(*(fit for fit, _ in sides))

    def _at_threshold(self, whole: PatchFit, rows: Array, inside: Array) -> Sides | None:
        """Both sides of a likely break at one value of one input, which few runs show among any number of inputs."""
        unit, dimension = self.samples.unit[whole.rows], len(self.region.centre)
        if whole.metric is None:
            return None
        if not (found := likely_breaks(solved_again(self.samples, whole), unit, inside, dimension + 3)):
            return None
        return self._cut(Surface.across(unit, *found[0]), rows, whole.rows[inside], whole)

    def _at_surface(self, whole: PatchFit, rows: Array, inside: Array) -> Sides | None:
        """Both sides of a slanted or curved break."""
        region, inside = self.region, inside & (np.cumsum(inside) <= FRAME_ROWS)
        judged = whole.rows[inside]
        plain = replace(self.samples.take(judged), noise_shape=None)
        frame = region.whitener / np.quantile(region.radius(plain.unit), 0.9)
        # A patch fits the runs beyond a large jump only loosely, so its error says little about where it is smooth.
        typical = np.broadcast_to(np.sqrt(np.mean(whole.errors[inside] ** 2, axis=0)), plain.outputs.shape)
        surface = find_break(plain, typical, region.centre, frame, len(frame) + 3)
        if (
            surface is None
            or (sides := self._cut(surface, rows, judged, replace(whole, metric=None))) is None
        ):
            return None
        before, after = self._misses(whole)[judged], self._misses(*(fit for fit, _ in sides))[judged]
        left = np.sum(np.where(np.isnan(after), before, after) ** 2)
        return sides if left <= SURFACE_GAIN * np.sum(before**2) else None

    def _cut(self, surface: Surface, rows: Array, inside: Array, like: PatchFit) -> Sides | None:
        """Fit both sides of a break, and measure its jump near the rows that are `inside` the region."""
        unit = self.samples.unit
        upper, kept = surface.is_upper(unit[rows]), ~surface.is_stray(unit[rows])
        parts = [rows[kept & (upper == side)] for side in (False, True)]
        if min(map(len, parts)) < 3:
            return None
        below, above = fits = [self.fit(part, like) for part in parts]
        probes = surface.project(unit[inside[:FRAME_ROWS]])
        probes = probes[self.region.radius(probes) < 1]
        surface = with_jump(surface, probes, below.predict, above.predict, self.samples.outputs.shape[1])
        return list(zip(_on_both_sides(fits, surface), parts, strict=True))

    def _smooth_part(self, whole: PatchFit, rows: Array) -> tuple[PatchFit, Array] | None:
        """The fit and the rows without those that the essential runs do not lead to smoothly."""
        samples, marks = self.samples, self.essential[rows]
        if marks.all() or marks.sum() < len(self.region.centre) + 3 or self._loss(whole) < SMALL_LOSS:
            return None
        core, outputs = self.fit(rows[marks], replace(whole, metric=None)), samples.outputs[rows]
        misses, distances = (
            np.linalg.norm((outputs - other) / samples.output_scale, axis=1)
            for other in (core.predict(samples.unit[rows]), outputs[marks].mean(axis=0))
        )
        if (kept := marks | (misses < 1 + SMOOTH_SHARE * distances)).all():
            return None
        part = self.fit(rows[kept], core) if np.any(kept & ~marks) else core
        part, kept = min((part, kept), (core, marks), key=lambda option: self._loss(option[0]))
        return (part, rows[kept]) if self._loss(part) < LEAVING_GAIN * self._loss(whole) else None

    def _at_plane(self, whole: PatchFit, rows: Array) -> Sides | None:
        """Both sides of a plane, across which the runs span the most length scales."""
        dimension, is_costly = len(self.region.centre), len(rows) > MOST_ROWS
        if dimension > MANY_INPUTS:
            return None  # A plane narrows one of many directions, and halves the runs for all.
        guides = rows if is_costly else rows[self.essential[rows]]
        if not is_costly and (
            not self.tries_planes
            or len(guides) < 2 * RUNS_PER_INPUT * dimension
            or self._loss(whole) < SMALL_LOSS
        ):
            return None
        unit, frame = self.samples.unit, whole.patch.frame
        normal = frame @ np.linalg.eigh(np.atleast_2d(np.cov((unit[guides] @ frame).T)))[1][:, -1]
        levels = unit @ normal
        low, middle, high = np.quantile(levels[guides], [(1 - OVERLAP) / 2, 0.5, (1 + OVERLAP) / 2])
        parts = [rows[levels[rows] <= high], rows[levels[rows] >= low]]
        if max(map(len, parts)) == len(rows):
            return None
        fits = _on_both_sides([self.fit(part, whole) for part in parts], Surface.plane(normal, middle))
        helps = is_costly or self._loss(*fits) < GAIN * self._loss(whole)
        return list(zip(fits, parts, strict=True)) if helps else None


def _on_both_sides(fits: list[PatchFit], surface: Surface) -> list[PatchFit]:
    return [replace(fit, patch=replace(fit.patch, sides=((surface, bool(i)),))) for i, fit in enumerate(fits)]
