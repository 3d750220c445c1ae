"""The simulator's own run of highest posterior density."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.posterior import Landscape
from pymc_ext.calibration.sampling import SurrogatePosterior
from pymc_ext.calibration.table import Table

# Under an informative prior, at most this many of the runs that fit best are weighed by it.
MOST_WEIGHED = 300


@dataclass(frozen=True)
class Best:
    """Its outputs, on the scale of the errors, the value of each scalar variable, and its point."""

    outputs: Array
    values: dict[str, float]
    x: Array


def best_of(landscape: Landscape, table: Table, draws: Array) -> Best:
    """The density is that of the parameters, or of the logarithms of those marked "log". `draws` are of z.

    The variables that the simulator does not see, such as σ, are at their best for that run.
    """
    target, coordinates, typical = landscape.target, landscape.coordinates, np.median(draws, axis=0)

    def log_prior(z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                target.log_prior(z) + coordinates.log_volume(coordinates.from_z(z)),
                nan=-np.inf,
                posinf=-np.inf,
            )

    rows = np.flatnonzero(~table.failed)
    fits = target.terms(typical, table.outputs[rows])[1]
    most_prior = log_prior(np.vstack([landscape.prior, draws])).max()
    units, height, found = target.unit(draws), -np.inf, (typical, rows[np.argmax(fits)])
    for i in np.argsort(-fits, kind="stable")[:MOST_WEIGHED]:
        if fits[i] + most_prior <= height:
            break
        unit = table.unit[rows[i]]
        z = landscape.locate(unit, typical)
        if np.abs(target.unit(z[None])[0] - unit).max() > 1e-6:
            z = landscape.locate(unit, draws[np.argmin(np.abs(units - unit).max(axis=1))])
        if (value := log_prior(z[None])[0] + target.terms(z, table.outputs[rows[i]])[1, 0]) > height:
            height, found = value, (z, rows[i])
    point = landscape.best_point(found[0], table.outputs[found[1]])
    values = {name: float(v[0]) for name, v in target.variables(point.z[None]).items() if v.ndim == 1}
    x = table.x[found[1]]
    return Best(point.outputs, values | dict(zip(target.domain.names, x.tolist(), strict=True)), x)


def best_on_average(posterior: SurrogatePosterior, landscape: Landscape, table: Table, draws: Array) -> Best:
    """The same for a noisy simulator, whose mean outputs only the surrogate knows. The `landscape` is tempered."""
    means = replace(table, outputs=posterior.predict(table.x), failed=posterior.support.predict(table.x) <= 0)
    plain = Landscape(posterior.target, landscape.prior, landscape.options)
    return best_of(plain, table if means.failed.all() else means, draws)
