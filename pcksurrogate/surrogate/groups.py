"""Fit a patch in groups of outputs, each of which depends on only a few of the inputs.

Data from several experiments often do. One Kriging model of all outputs must then fill the space of all inputs, whereas
every run tells each group's model about its own few. A run also counts fully for each group in which it fits well.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.element import Metric, Samples, looseness
from pcksurrogate.prediction import Group, Patch, unwarped
from pcksurrogate.space import Array, Ellipsoid
from pcksurrogate.surrogate.local import (
    PatchFit,
    krige,
    linear_fit,
    plain_element,
    predict_with,
    rows_around,
    with_neighbours,
)

# A group is small if it has at most this share of the inputs. Small ones must hold this share of the outputs.
SMALL_GROUP, IN_SMALL_GROUPS = 0.5, 0.75
# Each group adds to the time of every prediction. So there are at most this many, with this many rows for each input.
MOST_GROUPS, ROWS_PER_INPUT = 40, 100
# Sets of inputs are compared in pairs, so there may be only so many different ones.
MOST_PATTERNS = 1000
# Outputs that keep their sign may be fitted in their logarithm, down to this share of their scale.
KNEE = 0.3


@dataclass(frozen=True)
class Plan:
    """How to fit some `outputs`: by these `inputs`, warped at any positive `knees`, and from this `metric`."""

    inputs: Array
    outputs: Array
    knees: Array
    metric: Metric | None = None


@dataclass(frozen=True)
class GroupedFit(PatchFit):
    """Its patch has a group for each of the `plans`."""

    plans: tuple[Plan, ...] = ()


def dependence(x: Array, outputs: Array) -> Array:
    """(m, d) marks: whether an output differs between any two runs that differ in that input alone."""
    # Sums of the bits that wrap around are equal only for equal rows, but for a chance of one in 10¹⁹.
    factors = np.random.default_rng(0).integers(2**63, size=x.shape[1], dtype=np.uint64) * 2 + 1
    bits = np.ascontiguousarray(x).view(np.uint64)
    terms = (bits ^ (bits >> 32)) * factors
    marks = np.zeros((outputs.shape[1], x.shape[1]), bool)
    for axis, others in enumerate(terms.sum(axis=1) - terms.T):
        order = np.argsort(others, kind="stable")
        pairs = np.flatnonzero(others[order[1:]] == others[order[:-1]])
        marks[:, axis] = np.any(outputs[order[pairs]] != outputs[order[pairs + 1]], axis=0)
    return marks


def plan_groups(marks: Array) -> list[Plan]:
    """From (m, d) marks of dependence; none unless most outputs depend on few inputs.

    An effect may be lost in rounding wherever it was looked for. So an input that has shown none counts for all
    outputs, and an output joins the nearest one that depends on all its inputs and more.
    """
    marks = marks | ~marks.any(axis=0)
    is_small = marks.sum(axis=1) <= SMALL_GROUP * marks.shape[1]
    if is_small.mean() < IN_SMALL_GROUPS:
        return []
    small, others = np.flatnonzero(is_small), np.flatnonzero(~is_small)
    patterns, own = np.unique(marks[small], axis=0, return_inverse=True)
    if len(patterns) > MOST_PATTERNS:
        return []
    is_within = patterns.astype(float) @ ~patterns.T == 0
    is_largest = is_within.sum(axis=1) == 1
    if not 2 <= is_largest.sum() <= MOST_GROUPS:
        return []
    labels = own.copy()
    for i in np.flatnonzero(~is_largest[own]):
        hosts = np.flatnonzero((is_largest & is_within[own[i]])[own])
        labels[i] = own[hosts[np.argmin(np.abs(hosts - i))]]
    groups = [small[labels == label] for label in np.flatnonzero(is_largest)] + [others] * bool(len(others))
    return [Plan(np.flatnonzero(marks[rows].any(axis=0)), rows, np.zeros(len(rows))) for rows in groups]


@dataclass(frozen=True)
class GroupFitter:
    """For the `samples` around a `region`, with any (n, m, d) `jacobians`.

    Outputs must be fitted closely within the distance `reach` of the `best` ones, in units of their scale.
    """

    samples: Samples
    region: Ellipsoid
    best: Array
    reach: float
    jacobians: Array | None = None

    def fit(self, plans: list[Plan]) -> GroupedFit | None:
        """None if a plane is exact. A plan that has no metric yet is also tried with a warp."""
        samples, region = self.samples, self.region
        rows = rows_around(samples.unit, region, capped=False)
        if linear_fit(samples.take(rows), region) is not None:
            return None
        errors, groups, followed = np.empty_like(samples.outputs[rows]), [], []
        for plan in plans:
            options = [self._fit_group(option, rows) for option in self._variants(plan)]
            plan, group, errors[:, plan.outputs] = min(
                options, key=lambda option: self._loss(rows, option[2], option[0].outputs)
            )
            groups.append(group)
            followed.append(plan)
        nothing = plain_element(len(region.centre), 0 * self.best)
        patch = Patch(nothing, region, region.whitener, groups=tuple(groups))
        return GroupedFit(patch, rows, errors, plans=tuple(followed))

    def loss(self, fits: list[PatchFit], rows: Array) -> float:
        """That of these patches at these rows, each of which is left out of its own prediction."""
        unit, outputs = self.samples.unit, self.samples.outputs
        errors, is_trained = np.empty_like(outputs), np.zeros(len(unit), bool)
        for fit in fits:
            own, own_errors = fit.own_errors(unit)
            errors[own], is_trained[own] = own_errors, True
        if len(others := rows[~is_trained[rows]]):
            errors[others] = outputs[others] - predict_with(fits, unit[others])
        return self._loss(rows, errors[rows], np.arange(len(self.best)))

    def _loss(self, rows: Array, errors: Array, columns: Array) -> float:
        """An error counts for less only if the run and its prediction both lie far from the best outputs."""
        scale = self.samples.output_scale[columns]
        true = (self.samples.outputs[rows][:, columns] - self.best[columns]) / scale
        nearest = np.minimum(*(np.sum(part**2, axis=1) for part in (true, true - errors / scale)))
        misses = np.linalg.norm(errors / scale, axis=1) / (1 + nearest / self.reach**2)
        return float(np.mean(np.log1p(misses**2)))

    def _variants(self, plan: Plan) -> list[Plan]:
        outputs = self.samples.outputs[:, plan.outputs]
        keeps_sign = np.all(outputs >= 0, axis=0) | np.all(outputs <= 0, axis=0)
        if plan.metric is not None or not keeps_sign.any():
            return [plan]
        return [plan, replace(plan, knees=KNEE * self.samples.output_scale[plan.outputs] * keeps_sign)]

    def _fit_group(self, plan: Plan, judged: Array) -> tuple[Plan, Group, Array]:
        """The plan with its new metric, the group, and the leave-one-out errors of the `judged` rows."""
        own, region = self._projected(plan), self.region.projection(plan.inputs)
        most = ROWS_PER_INPUT * len(plan.inputs)
        rows = rows_around(own.unit, region)[:most]
        fit = krige(own.take(rows), region, plan.metric)
        predicted = fit.predict(own.unit)
        predicted[rows] = own.outputs[rows] - fit.errors
        if self.jacobians is not None and fit.metric is not None:
            jacobians = self.jacobians[np.ix_(rows, plan.outputs, plan.inputs)]
            jacobians *= _warp(self.samples.outputs[rows][:, plan.outputs], plan.knees)[1][..., None]
            if (more := with_neighbours(own.take(rows), jacobians, region, most)) is not None:
                fit = krige(more, region, None)
        frame = np.zeros((len(self.region.centre), len(plan.inputs)))
        frame[plan.inputs] = fit.patch.frame
        errors = self.samples.outputs[judged][:, plan.outputs] - unwarped(predicted[judged], plan.knees)
        return (
            replace(plan, metric=fit.metric),
            Group(fit.patch.element, frame, plan.outputs, plan.knees),
            errors,
        )

    def _projected(self, plan: Plan) -> Samples:
        samples, columns = self.samples, plan.outputs
        outputs, (best, slopes) = (
            _warp(samples.outputs[:, columns], plan.knees)[0],
            _warp(self.best[columns], plan.knees),
        )
        scale = samples.output_scale[columns] * slopes
        shape = looseness(np.sum(((outputs - best) / scale) ** 2, axis=1) / self.reach**2)
        if samples.noise_shape is not None:
            shape = np.minimum(shape, samples.noise_shape)
        return Samples(samples.unit[:, plan.inputs], outputs, scale, shape)


def _warp(outputs: Array, knees: Array) -> tuple[Array, Array]:
    """The warped outputs, and the warp's slopes there."""
    ratios = outputs / np.where(knees > 0, knees, np.inf)
    return np.where(knees > 0, knees * np.arcsinh(ratios), outputs), 1 / np.hypot(1, ratios)
