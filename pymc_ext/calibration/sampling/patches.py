"""The fitted numbers from which a surrogate's posterior is put together."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pcksurrogate.space import Symmetry
from pcksurrogate.surrogate import PatchFit, patched_surrogate
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.sampling.posterior import SurrogatePosterior


@dataclass(frozen=True)
class Patches:
    """The `fits` of the outputs and those of the `support`, which were made to the table's first `rows`.

    With `symmetries`, those rows' images were among the runs too, and each fit also stands for its images.
    """

    fits: list[PatchFit]
    support: list[PatchFit]
    rows: int
    symmetries: list[Symmetry] = field(default_factory=list)

    def posterior(self, context: Context, reach: float = 1.0, whole_box: bool = False) -> SurrogatePosterior:
        """Each patch is used out to `reach` times its region's radius.

        The rest of the box has no bearing on the posterior, and is fitted only for the `whole_box`.
        """
        table, landscape, domain = context.table.first(self.rows), context.landscape, context.domain
        worked = ~table.failed
        y = table.outputs[worked, 0] if context.scalar else table.outputs[worked]
        fits, support = (
            [image for fit in part for image in self._images(fit.reaching(reach), int(worked.sum()))]
            for part in (self.fits, self.support)
        )
        marks = np.where(worked, 1.0, -1.0)
        whole = [replace(fit, patch=replace(fit.patch, sides=())) for fit in support]
        has_edges = any(fit.patch.sides for fit in support)
        return SurrogatePosterior(
            context.target,
            landscape.coordinates,
            patched_surrogate(domain, table.x[worked], y, fits, None if whole_box else 0.0),
            patched_surrogate(domain, table.x, marks, support, -1e12),
            patched_surrogate(domain, table.x, marks, whole, -1e12) if has_edges else None,
        )

    def _images(self, fit: PatchFit, runs: int) -> list[PatchFit]:
        """Each keeps the errors of those of the `runs` that worked which lie on it."""
        if len(self.symmetries) < 2:
            return [fit]
        marks = [fit.rows // runs == i for i in range(len(self.symmetries))]
        return [
            PatchFit(fit.patch.image(symmetry), fit.rows[own] % runs, fit.errors[own])
            for symmetry, own in zip(self.symmetries, marks, strict=True)
        ]
