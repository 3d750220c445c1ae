"""One mode: its chain, its surrogate, and how far that can be relied on."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pcksurrogate.space import Array, farthest_points
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.limits import MOST_HIDDEN_MASS
from pymc_ext.calibration.specimens.chains import Chain, mass_noise
from pymc_ext.calibration.specimens.local import LocalFit


@dataclass(eq=False)
class Mode:
    """So many `starts` have led here, and so many `runs` were made for it in so many `rounds`.

    It `is_stale` if some came after its fit. `tests` has, for each of its last batches, the errors' sum of squares over
    that of the expected ones. The `error` is the sd to expect in the log-likelihood, and `gain` what the log mass
    gained with the last fit. Longer chains have `reached` these rows beyond its region, which it must hold from now on.
    """

    context: Context
    chain: Chain
    fit: LocalFit
    starts: int = 1
    runs: int = 0
    rounds: int = 0
    is_stale: bool = True
    tests: list[float] = field(default_factory=list)
    error: float = np.inf
    gain: float = np.inf
    reached: Array | None = None

    @cached_property
    def inputs(self) -> Array:
        """The (n, rows, d) inputs of its draws."""
        return self.context.target.row_inputs(self.chain.z)

    @property
    def cloud(self) -> Array:
        """Their (k, d) rows, as far as the surrogate reaches."""
        return self.fit.clipped(self.inputs.reshape(-1, self.inputs.shape[-1]))

    def lies_in(self, fit: LocalFit) -> bool:
        return bool(np.mean(fit.radius(self.cloud) < 1) >= self.context.options.hosted_share)

    def is_like(self, other: Mode) -> bool:
        """Whether their draws overlap in every variable and every input."""
        first, second = (
            np.hstack([one.chain.z, one.inputs.reshape(len(one.inputs), -1)]) for one in (self, other)
        )
        reach = self.context.options.same_mode_sds * np.hypot(first.std(axis=0), second.std(axis=0))
        return bool(
            np.all(np.abs(first.mean(axis=0) - second.mean(axis=0)) <= reach + 1e-12 * np.abs(first[0]))
        )

    def refit(self, rng: np.random.Generator) -> None:
        cloud, rows = self.cloud, self.context.target.rows.count
        last = cloud.reshape(self.inputs.shape)[-max(self.context.options.cloud_rows // rows, 1) :]
        cloud = cloud if self.reached is None else np.vstack([cloud, self.reached])
        self.move_to(LocalFit.around(self.context, cloud, self.chain.z[-1], self.fit.predict(last)), rng)

    def move_to(self, fit: LocalFit, rng: np.random.Generator, host: Mode | None = None) -> None:
        """Go on with this surrogate, which may be that of a `host`, and is then as reliable as it has been there."""
        context, options, before = self.context, self.context.options, self.chain.log_mass
        fit.use()
        self.fit, self.chain = fit, self.chain.settled(context.density, options, rng)
        self.is_stale = False
        vars(self).pop("inputs", None)
        self.tests = self.tests or (list(host.tests) if host else [])
        self.gain = float(np.nan_to_num(self.chain.log_mass - before, nan=np.inf))
        cloud = self.cloud[rng.integers(self.inputs[..., 0].size, size=options.cloud_rows)]
        factor = max(np.sqrt(np.mean(self.tests or np.inf)), options.least_error_factor)
        error = factor * np.sqrt(np.mean(fit.expected_error(cloud) ** 2))
        self.error = float(np.hypot(error, fit.near_boundary(self.inputs)))

    def doubt(self, deficit: float, may_rise: bool = True) -> float:
        """How far its log mass could be off, if that lies this far below the best one's.

        At worst the errors point along the residuals, whose squares add up to the number of data and twice that.
        """
        target, options = self.context.target, self.context.options
        rising = max(self.gain - 2 * mass_noise(target.size, options), 0.0)
        error = (
            min(self.error, 1.0)
            if self.rounds >= options.patient_rounds and deficit > target.width
            else self.error
        )
        return error * float(np.sqrt(target.width + 2 * min(max(deficit, 0), 1e100))) + (
            2 * rising if may_rise else 0.0
        )

    def place_runs(self, count: int, others: Array, rng: np.random.Generator) -> Array:
        """Rows of its draws, and of the same moved outwards, that lie far from runs and from the `others`."""
        context, options, fit, density = self.context, self.context.options, self.fit, self.context.density
        density.shape(self.chain.geometry)
        z = density.to_z(options.cloud_inflation * density.from_z(self.chain.z))
        outer = context.target.row_inputs(z[context.target.uncut(z) > -np.inf]).reshape(-1, others.shape[1])
        pool = np.vstack([self.cloud, fit.clipped(outer)])
        pool = pool[rng.permutation(len(pool))[: options.most_candidates]]
        pool = pool if self.reached is None else np.vstack([pool, self.reached])
        levels = fit.support_at(pool)
        weights = fit.nearby_error(pool) ** options.error_power * np.where(
            levels > -options.doubtful_support, 1, 1e-6
        )
        weights[np.abs(levels) < options.doubtful_support] = np.sqrt(options.failure_bonus) * weights.max()
        design = fit.whitened(np.vstack([context.table.x, others]))
        return pool[farthest_points(fit.whitened(pool), design, count, weights=weights)]

    def reach(self, x: Array) -> None:
        """Take in the rows of these (n, rows, d) draws that lie beyond its region, if they matter."""
        share, rows = self.fit.beyond_region(x)
        if share > MOST_HIDDEN_MASS:
            rows = rows[:: -(-len(rows) // self.context.options.cloud_rows)]
            rows = np.clip(rows, self.context.domain.low, self.context.domain.high)
            self.reached = rows if self.reached is None else np.vstack([self.reached, rows])

    def learn_from(self, x: Array, outputs: Array) -> None:
        """Note how good the predictions of these runs were."""
        self.runs, self.rounds, self.is_stale = (
            self.runs + len(x),
            self.rounds + bool(len(x)),
            self.is_stale or bool(len(x)),
        )
        if (worked := ~np.isnan(outputs).any(axis=1)).any():
            errors = self.fit.error(x[worked], outputs[worked]), self.fit.expected_error(x[worked])
            ratio = float(np.sum(errors[0] ** 2) / np.sum(errors[1] ** 2))
            self.tests = [*self.tests, ratio][-self.context.options.scaling_rounds :]
