"""Take up descents whose state is gone, as after an upgrade or a change of the errors, from the runs that they made.

Each descent is made again from its start, under the present posterior. Wherever an earlier run lies about where it
wants one, that run takes the place. Nothing depends on the last digit, and a descent that strays makes new runs.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr
from scipy.spatial import KDTree

from pcksurrogate.space import Array
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.table import Table

# Two points of the unit cube that lie this near differ only by how they were rounded.
ROUNDING = 1e-6


def starts_among(earlier: Table, options: Options) -> list[int]:
    """The rows at which descents began. Only a first Jacobian has a longest difference along each axis."""
    if not len(earlier.unit):
        return []
    tree, rows = KDTree(earlier.unit), np.flatnonzero(~earlier.failed)
    for axis in range(earlier.unit.shape[1]):
        probes = earlier.unit[rows]
        probes[:, axis] += np.where(probes[:, axis] > 0.5, -1, 1) * options.longest_difference
        rows = rows[tree.query(probes, p=np.inf, distance_upper_bound=ROUNDING)[0] < np.inf]
    return rows.tolist()


def stand_ins(earlier: Table, origin: Array, wanted: Array, options: Options) -> Array | None:
    """The rows that can replace one step from `origin`, or all d finite differences there; None if there are none."""
    moves, offsets = earlier.unit - origin, wanted - origin
    if not len(moves):
        return None
    if len(offsets) == 1:
        gaps = np.abs(moves - offsets).max(axis=1)
        return (
            np.array([np.argmin(gaps)]) if gaps.min() < options.step_slack * np.abs(offsets).max() else None
        )
    # Differences of equal length may point in any directions, so they are compared as a basis, and not one by one.
    coordinates = moves @ np.linalg.pinv(offsets)
    misses = np.abs(np.linalg.norm(coordinates, axis=1) - 1)
    rows = np.flatnonzero((misses < options.difference_slack) & ~earlier.failed)
    if len(rows) < len(offsets):
        return None
    # Pivoting takes the longest column first, so those that fit less well are shortened.
    triangle, order = qr(coordinates[rows].T * (1 - 2 * misses[rows]), mode="r", pivoting=True)
    return rows[order[: len(offsets)]] if np.abs(np.diag(triangle)).min() > options.least_pivot else None


def regression_jacobian(table: Table, unit: Array, outputs: Array) -> Array:
    """The (m, d) slopes at a run, by least squares on the 2d nearest others. Each counts as a difference quotient."""
    moves, changes = table.unit[~table.failed] - unit, table.outputs[~table.failed] - outputs
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    rows = np.argsort(lengths[:, 0], kind="stable")[1 : 2 * len(unit) + 1]
    return np.linalg.lstsq(moves[rows] / lengths[rows], changes[rows] / lengths[rows])[0].T
