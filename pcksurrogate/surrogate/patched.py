"""Put patches together as a surrogate that is accurate in their regions, and rough in the rest of the box."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcksurrogate.element import KERNELS, Samples, fit_element
from pcksurrogate.partition import Box
from pcksurrogate.prediction import Packed
from pcksurrogate.space import Array, Domain, farthest_points
from pcksurrogate.surrogate.estimator import MultiElementPCK
from pcksurrogate.surrogate.local import KERNEL, PatchFit, plain_element
from pcksurrogate.surrogate.validation import output_scale

# The element for the rest of the box has a trend of these degrees, and at most this many rows.
DEGREES, BACKGROUND_ROWS = (0, 2), 120


def patched_surrogate(
    domain: Domain, X: Array, y: Array, fits: Sequence[PatchFit], elsewhere: float | None = None
) -> MultiElementPCK:
    """The surrogate with these patches, which were fitted to rows of X and y.

    Away from them it predicts `elsewhere`, or by default a fit to a spread of all the runs.
    """
    surrogate = MultiElementPCK(domain.as_dict(), kernel=KERNEL, degrees=DEGREES, nugget="fit")
    unit, outputs = domain.to_unit(X), y.reshape(len(y), -1)
    scale = output_scale(outputs)
    if elsewhere is None:
        rows = farthest_points(unit, unit[:0], BACKGROUND_ROWS)
        rough = fit_element(Samples(unit[rows], outputs[rows], scale), surrogate._settings())
        background, errors = rough.element, rough.errors
    else:
        background = plain_element(domain.dimension, np.full(outputs.shape[1], elsewhere))
        rows, errors = np.arange(len(X)), outputs - elsewhere
    patches = [fit.patch for fit in fits]
    packed = Packed(domain, Box.cube(domain.dimension), [background], KERNELS.index(KERNEL), 0.0, patches)
    # A row that no element trained on is already left out of its own prediction.
    predictions = packed.evaluate(np.ascontiguousarray(X))[0][:, 0, 0]
    predictions[rows] = outputs[rows] - errors
    element_errors = [float(np.mean((errors / scale) ** 2))]
    for fit in fits:
        predictions[fit.rows] = outputs[fit.rows] - fit.errors
        element_errors.append(float(np.mean((fit.errors / scale) ** 2)) if len(fit.rows) else 0.0)
    surrogate._adopt(packed, X, y, predictions, np.array(element_errors))
    return surrogate
