"""Learn on which side of an unknown boundary a point lies, such as where a solver stops converging."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC

from pcksurrogate.element import KERNELS, correlation_matrix
from pcksurrogate.prediction import Patch
from pcksurrogate.space import Array, Ellipsoid
from pcksurrogate.surrogate.local import KERNEL, PatchFit, plain_element, rows_around

# The kernel's length, in radii of the region. A long one continues a boundary nearly straight.
LENGTH = 2.0
# Penalties for a point on the wrong side, from a sharp boundary to a blurred one.
PENALTIES = 1e7, 1e4, 1e2
FOLDS = 5


def fit_boundary(unit: Array, inside: Array, region: Ellipsoid) -> PatchFit:
    """A patch that is 1 or more among the points marked `inside`, and -1 or less among the others.

    It is a support vector machine. If cross-validation finds the others scattered at random, it is 1 throughout.
    """
    rows, frame = rows_around(unit, region), region.whitener / LENGTH
    points, labels = (unit[rows] - region.centre) @ frame, inside[rows]
    element = plain_element(len(frame), np.ones(1))
    if labels.any() and not labels[region.radius(unit[rows]) < 1].all():
        lower = correlation_matrix(KERNELS.index(KERNEL), np.ascontiguousarray(points.T), np.zeros(len(rows)))
        kernel = np.maximum(lower, lower.T)
        mistakes = [_mistakes(kernel, labels, penalty) for penalty in PENALTIES]
        if min(mistakes) <= np.sum(~labels):
            machine = _fit(kernel, labels, PENALTIES[int(np.argmin(mistakes))])
            element = plain_element(
                len(frame), machine.intercept_, points[machine.support_], machine.dual_coef_
            )
    return PatchFit(Patch(element, region, frame), rows[:0], np.empty((0, 1)))


def _fit(kernel: Array, labels: Array, penalty: float) -> SVC:
    with warnings.catch_warnings():
        # Labels that no boundary separates converge slowly, and lose the cross-validation anyway.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return SVC(C=penalty, kernel="precomputed", max_iter=200_000, random_state=0).fit(kernel, labels)


def _mistakes(kernel: Array, labels: Array, penalty: float) -> int:
    folds, total = np.argsort(np.argsort(labels, kind="stable")) % FOLDS, 0
    for fold in np.unique(folds):
        held, kept = folds == fold, folds != fold
        guesses = np.True_
        if labels[kept].any() and not labels[kept].all():
            guesses = _fit(kernel[kept][:, kept], labels[kept], penalty).predict(kernel[held][:, kept])
        total += int(np.sum(guesses != labels[held]))
    return total
