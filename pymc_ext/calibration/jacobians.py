"""Test the simulator's own Jacobian against differences, once."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pcksurrogate.errors import InputError
from pcksurrogate.space import Array
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait

# The test moves no input by more than this share of its bounds, and none by less than this share of that.
LONGEST_STEP, SHORTEST_SHARE = 1e-3, 0.03
# A Jacobian is wrong if it misses the changes by this share, beyond this many times their second difference.
MOST_MISS, BENDS = 0.03, 2.0
# An output may have been rounded to this share of itself.
ROUNDING = 1e-5
# Outputs that change by less than this share of the most, in sigmas, may lie below a solver's tolerance.
FAINT = 1e-3
MOST_TESTS = 5
# A parameter is named if the misses follow its column to this cosine.
ALIKE = 0.98


@dataclass(eq=False)
class TestJacobian(Task):
    """Step both ways from a `row` of the table along all inputs at once, by `step` in the unit cube.

    Each input moves the outputs by about as much, so that no wrong column hides among the others. The test `is_void`
    if a run fails, or if that Jacobian has been forgotten since.
    """

    context: Context
    row: int
    step: Array = field(default_factory=lambda: np.empty(0))
    is_void: bool = False

    @classmethod
    def due(cls, context: Context, earlier: list[TestJacobian]) -> TestJacobian | None:
        """Unless one has been made: at the run that fits best, among those that have one and room around them."""
        table = context.table
        if (
            len(earlier) >= MOST_TESTS
            or not all(test.is_void for test in earlier)
            or not table.has_jacobian.any()
        ):
            return None
        has_room = np.abs(table.unit - 0.5).max(axis=1) < 0.5 - LONGEST_STEP
        rows = np.setdiff1d(
            np.flatnonzero(table.has_jacobian & has_room), [test.row for test in earlier]
        ).astype(int)
        if not len(rows):
            return None
        fits = context.target.terms(context.prior_draws[0], table.outputs[rows])[1]
        return cls(context, int(rows[np.argmax(fits)]))

    def start(self) -> Step:
        table, jacobian = self.context.table, self.context.table.jacobians[self.row]
        sizes = np.linalg.norm(jacobian / (np.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-300), axis=0)
        shares = np.clip(np.median(sizes) / 3 / (sizes + 1e-300), SHORTEST_SHARE, 1) if sizes.any() else 1.0
        self.step = LONGEST_STEP * shares * np.random.default_rng(0).choice([-1, 1], len(sizes))
        unit = table.unit[self.row] + np.array([self.step, -self.step])
        return Wait(Batch(self.context.domain.from_unit(unit), "search"), self._evaluated)

    def _evaluated(self, batch: Batch) -> Step:
        context, (ahead, behind) = self.context, batch.outputs
        here, parts = context.table.outputs[self.row], context.table.jacobians[self.row] * self.step
        self.is_void = bool(np.isnan(parts).any() or np.isnan(batch.outputs).any())
        if self.is_void:
            return None
        change, promised = (ahead - behind) / 2, parts.sum(axis=1)
        scale = np.linalg.norm(parts, axis=1) + np.abs(change) + ROUNDING * np.abs(here) / MOST_MISS + 1e-300
        if (best := context.best_run()) is not None:
            sigmas = context.landscape.noise_scale(best)
            scale += FAINT * sigmas * np.max(scale / sigmas)
        misses, bends = (
            np.where(context.unused, 0, own) / scale for own in (change - promised, ahead + behind - 2 * here)
        )
        excess = np.maximum(np.abs(misses) - BENDS * np.maximum(np.abs(bends), np.sqrt(np.mean(bends**2))), 0)
        if not np.max(excess) > MOST_MISS:
            log_decision("The Jacobian agrees with differences.")
            return None
        worst, suspect = int(np.argmax(excess)), _suspect(misses, parts / scale[:, None])
        names = context.domain.free_names
        hint = "" if suspect is None else f" The derivatives by {names[suspect]} are the likeliest cause."
        # Once it is mended, the runs serve again, and a new Jacobian is tested.
        context.log.forget_jacobians()
        raise InputError(
            f"The simulator's jacobian does not agree with its outputs. A small step from "
            f"{context.domain.describe(context.table.x[self.row])} changes output {worst + 1} by {change[worst]:.3g}, "
            f"where the jacobian gives {promised[worst]:.3g}.{hint} It needs the derivative of each output by each "
            'parameter itself, even one that is marked "log". Correct it, or do without jacobian.'
        )


def _suspect(misses: Array, columns: Array) -> int | None:
    """The one column that the misses follow, or else the first that is all zero."""
    cosines = np.abs(misses @ columns) / (np.linalg.norm(misses) * np.linalg.norm(columns, axis=0) + 1e-300)
    marks = cosines > ALIKE if np.sum(cosines > ALIKE) == 1 else ~columns.any(axis=0)
    return int(np.argmax(marks)) if marks.any() else None
