"""Descents on an approximation of the simulator, where runs cost nothing, from many starts at once.

They take Levenberg-Marquardt steps with the likelihood's own slope. Its curvature is taken as that of Gaussian errors,
and a line search makes up for that.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.posterior import Landscape

MOST_STEPS, LONGEST_STEP, DIFFERENCE, MARGIN = 40, 0.15, 1e-6, 0.001
MULTIPLES = np.array([1.0, 0.3, 4.0, 16.0])


def descend(
    landscape: Landscape, predict: Callable[[Array], Array], unit: Array, z: Array
) -> tuple[Array, Array, Array]:
    """From (n, d) points of the unit cube, with the nuisance variables of `z`. `predict` gives their (n, m) outputs.

    Return the ends, their log-likelihoods and their (n, m, d) Jacobians.
    """
    (count, dimension), unit = unit.shape, unit.copy()

    def evaluate(points: Array) -> tuple[Array, Array]:
        outputs = predict(points.reshape(-1, dimension))
        heights = np.maximum(landscape.target.terms(z, outputs)[1], -1e100)
        return outputs.reshape(*points.shape[:-1], -1), heights.reshape(points.shape[:-1])

    outputs, heights = evaluate(unit)
    slopes, damping, going = (
        np.zeros((count, dimension, outputs.shape[1])),
        np.full(count, 1e-2),
        np.arange(count),
    )
    for _ in range(MOST_STEPS):
        here = unit[going]
        lengths = np.copysign(DIFFERENCE, 0.5 - here)
        moved, higher = evaluate(here[:, None] + lengths[:, None, :] * np.eye(dimension))
        slopes[going] = (moved - outputs[going, None]) / lengths[..., None]
        gradient, scaled = (higher - heights[going, None]) / lengths, slopes[going] / landscape.scale
        # An input that leans on a bound stays there.
        free = (np.abs(here - 0.5) < 0.5 - 2 * MARGIN) | (gradient * (here - 0.5) < 0)
        curvature = scaled @ scaled.transpose(0, 2, 1) * (free[:, :, None] & free[:, None, :])
        sizes = damping[going] * (np.trace(curvature, axis1=1, axis2=2) + 1e-100)
        step = np.linalg.solve(
            curvature + sizes[:, None, None] * np.eye(dimension), (gradient * free)[..., None]
        )
        steps = MULTIPLES[:, None] * step.transpose(0, 2, 1)
        steps *= np.minimum(LONGEST_STEP / (np.abs(steps).max(axis=2, keepdims=True) + 1e-300), 1)
        new, higher = evaluate(trials := np.clip(here[:, None] + steps, MARGIN, 1 - MARGIN))
        best = np.arange(len(going)), higher.argmax(axis=1)
        gains = higher[best] - heights[going]
        for kept, found in ((unit, trials), (outputs, new), (heights, higher)):
            kept[going[gains > 0]] = found[best][gains > 0]
        damping[going] = np.clip(damping[going] * np.where((gains > 0) & (best[1] != 1), 0.2, 5), 1e-10, 1e3)
        is_settled = (gains < 0.003) & ((damping[going] < 1e-6) | (damping[going] > 10))
        if not len(going := going[~is_settled]):
            break
    return unit, heights, slopes.transpose(0, 2, 1)
