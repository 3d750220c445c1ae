"""Jacobians for a descent from the coarse model, with a first-order correction (Alexandrov et al., 2001).

Every step is still a run of the simulator. So a coarse model that lacks a mode can slow a descent, but not hide that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.posterior import Landscape, Point


class _Descent(Protocol):
    landscape: Landscape
    point: Point
    jacobian: Array

    def differences(self, unit: Array) -> Array: ...


@dataclass(eq=False)
class Guide:
    """The `correction` is the simulator's Jacobian less the coarse model's, as far as the runs have shown it.

    The simulator was last `differenced` at this point of the unit cube, and is to be so again if that `is_due`. The
    guide has `misled` this many steps.
    """

    correction: Array | float = 0.0
    differenced: Array | None = None
    is_due: bool = False
    misled: int = 0

    def jacobian(self, descent: _Descent) -> Array | None:
        own = None if self.is_due else self._coarse_jacobian(descent)
        return None if own is None else own + self.correction

    def is_confirmed(self, descent: _Descent) -> bool:
        """Whether the simulator has been differenced about where the descent stands."""
        reach = descent.landscape.options.long_move
        return self.differenced is not None and np.abs(self.differenced - descent.point.unit).max() < reach

    def learn_from_differences(self, descent: _Descent) -> None:
        self.differenced, self.is_due = descent.point.unit, False
        if (own := self._coarse_jacobian(descent)) is not None:
            self.correction = descent.jacobian - own

    def learn_from_step(self, descent: _Descent, trial: Point, is_poor: bool) -> None:
        """Give the correction Broyden's update. Differences are due once the guide has misled several steps."""
        landscape, origin = descent.landscape, descent.point
        step, real = trial.unit - origin.unit, trial.outputs - origin.outputs
        if not (self._serves(descent) and step.any()) or np.isnan(real).any():
            return
        assert landscape.coarse is not None
        miss = (
            real
            - landscape.coarse.changes(origin.unit, step[None])[0]
            - (self.correction * step).sum(axis=-1)
        )
        size, error = landscape.separations(origin, origin.outputs + np.array([real, miss]))
        if is_poor and not error <= landscape.options.coarse_miss**2 * size:
            self.misled += 1
            self.is_due = self.misled % landscape.options.misled_for_differences == 0
        if not np.isnan(miss).any():
            self.correction = self.correction + np.outer(miss, step) / (step @ step)

    def _serves(self, descent: _Descent) -> bool:
        landscape = descent.landscape
        return landscape.has_useful_coarse_model and self.misled < landscape.options.most_misled

    def _coarse_jacobian(self, descent: _Descent) -> Array | None:
        if (coarse := descent.landscape.coarse) is None or not self._serves(descent):
            return None
        changes = coarse.changes(descent.point.unit, offsets := descent.differences(descent.point.unit))
        return None if np.isnan(changes).any() else (np.linalg.pinv(offsets, rtol=1e-12) @ changes).T
