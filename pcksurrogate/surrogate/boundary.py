"""Learn on which side of an unknown boundary a point lies, such as where a solver stops converging."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC

from pcksurrogate.element import KERNELS, Problem, correlation_matrix, learn_metric
from pcksurrogate.prediction import Patch
from pcksurrogate.space import Array, Ellipsoid
from pcksurrogate.surrogate.local import KERNEL, PatchFit, plain_element, rows_around

# The kernel's length, in those of the frame. A long one continues a boundary nearly straight.
LENGTH = 2.0
# Penalties for a point on the wrong side, from a sharp boundary to a blurred one.
PENALTIES = 1e7, 1e4, 1e2
FOLDS = 5
# The directions in which the boundary bends are learned from at most this many points.
FRAME_ROWS = 250


def fit_boundary(unit: Array, inside: Array, region: Ellipsoid, may_be_random: bool = True) -> PatchFit:
    """A patch that is 1 or more among the points marked `inside`, and -1 or less among the others.

    It is a support vector machine, in the region's frame or in one that Kriging learns from the marks. If the others
    `may_be_random`, and cross-validation finds them so, it is 1 throughout.
    """
    rows, frame = rows_around(unit, region), region.whitener / LENGTH
    offsets, labels = unit[rows] - region.centre, inside[rows]
    element = plain_element(len(frame), np.ones(1))
    if labels.any() and not labels[region.radius(unit[rows]) < 1].all():
        frames = [frame, _learned_frame(offsets, labels, region) / LENGTH]
        kernels = [_kernel(offsets @ option) for option in frames]
        options = [(i, penalty) for i in range(len(frames)) for penalty in PENALTIES]
        mistakes = [_mistakes(kernels[i], labels, penalty) for i, penalty in options]
        if min(mistakes) <= np.sum(~labels) or not may_be_random:
            i, penalty = options[int(np.argmin(mistakes))]
            frame, machine = frames[i], _fit(kernels[i], labels, penalty if may_be_random else PENALTIES[0])
            points = offsets[machine.support_] @ frame
            element = plain_element(len(frame), machine.intercept_, points, machine.dual_coef_)
    return PatchFit(Patch(element, region, frame), rows[:0], np.empty((0, 1)))


def _learned_frame(offsets: Array, labels: Array, region: Ellipsoid) -> Array:
    rare_first = np.argsort(np.where(labels, np.cumsum(labels), np.cumsum(~labels)), kind="stable")[
        :FRAME_ROWS
    ]
    ones = np.ones((len(rare_first), 1))
    problem = Problem(
        KERNELS.index(KERNEL), offsets[rare_first], ones, ones * labels[rare_first, None], ones[:, 0]
    )
    return learn_metric(problem, [region.whitener, np.diag(1 / region.half_widths)]).frame


def _kernel(points: Array) -> Array:
    lower = correlation_matrix(KERNELS.index(KERNEL), np.ascontiguousarray(points.T), np.zeros(len(points)))
    return np.maximum(lower, lower.T)


def _fit(kernel: Array, labels: Array, penalty: float) -> SVC:
    with warnings.catch_warnings():
        # Labels that no boundary separates converge slowly, and lose the cross-validation anyway.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return SVC(C=penalty, kernel="precomputed", max_iter=40_000, random_state=0).fit(kernel, labels)


def _mistakes(kernel: Array, labels: Array, penalty: float) -> int:
    folds, total = np.argsort(np.argsort(labels, kind="stable")) % FOLDS, 0
    for fold in np.unique(folds):
        held, kept = folds == fold, folds != fold
        guesses = np.True_
        if labels[kept].any() and not labels[kept].all():
            guesses = _fit(kernel[kept][:, kept], labels[kept], penalty).predict(kernel[held][:, kept])
        total += int(np.sum(guesses != labels[held]))
    return total
