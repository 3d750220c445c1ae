"""Sobol indices of a fitted surrogate."""

import numpy as np
import xarray as xr
from scipy.stats import qmc

from pcksurrogate.element import Element
from pcksurrogate.prediction import Packed
from pcksurrogate.space import Array

SAMPLES, CHUNK = 2**15, 2**11


def sobol_dataset(packed: Packed, scalar: bool) -> xr.Dataset:
    """First-order and total indices; 0 for a fixed input or a constant output."""
    plain = len(packed.elements[0].points) == 0 and not packed.patches
    variance, *parts = _from_coefficients(packed.elements[0]) if plain else _from_samples(packed)
    indices = np.zeros((2, packed.outputs, packed.inputs))
    indices[:, :, packed.domain.free] = np.array(parts) / np.where(variance > 0, variance, np.inf)[:, None]
    first, total = np.clip(indices, 0, 1)
    dataset = xr.Dataset(
        {
            "first_order": (("output", "input"), first),
            "total": (("output", "input"), total),
            "variance": ("output", variance),
        },
        coords={"input": list(packed.domain.names)},
    )
    return dataset.isel(output=0) if scalar else dataset


def _from_coefficients(element: Element) -> tuple[Array, Array, Array]:
    """In an orthonormal basis, each term's squared coefficient is its part of the variance."""
    squares = (element.loadings.T @ element.weights) ** 2
    involved = element.exponents > 0
    alone = involved & (involved.sum(axis=1) == 1)[:, None]
    return squares @ involved.any(axis=1), squares @ alone, squares @ involved


def _from_samples(packed: Packed) -> tuple[Array, Array, Array]:
    """Saltelli's and Jansen's estimators on a fixed Sobol sequence, in chunks to bound the memory."""
    dimension = packed.domain.dimension
    sequence = qmc.Sobol(2 * dimension, rng=0)

    def predict(unit: Array) -> Array:
        return packed.evaluate(packed.domain.from_unit(unit))[0][:, 0, 0]

    centre = np.median(predict(np.random.default_rng(0).random((257, dimension))), axis=0)
    moments = np.zeros((2, packed.outputs))
    first, total = np.zeros((2, packed.outputs, dimension))
    for _ in range(SAMPLES // CHUNK):
        a, b = np.hsplit(sequence.random(CHUNK), 2)
        at_a, at_b = predict(a) - centre, predict(b) - centre
        moments += np.sum([at_a + at_b, at_a**2 + at_b**2], axis=1) / (2 * SAMPLES)
        for axis in range(dimension):
            change = predict(np.where(np.arange(dimension) == axis, b, a)) - centre - at_a
            first[:, axis] += np.sum(at_b * change, axis=0) / SAMPLES
            total[:, axis] += np.sum(change**2, axis=0) / (2 * SAMPLES)
    variance = moments[1] - moments[0] ** 2
    # Blending a constant leaves differences in its last digit, which are not variance.
    return np.where(variance > (1e-14 * centre) ** 2, variance, 0.0), first, total
