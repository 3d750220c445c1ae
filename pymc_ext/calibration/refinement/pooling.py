"""Rounds whose runs are drawn at random, so that they can be pooled as an importance sample."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from pcksurrogate.space import Array
from pymc_ext.calibration.check import Comparison, PooledRound, Population
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.refinement.rounds import AddRuns, Refinement
from pymc_ext.calibration.refinement.shortfall import log_ratios
from pymc_ext.calibration.refinement.uncertainty import Uncertainty
from pymc_ext.calibration.tasks import Step
from pymc_ext.samplers import resample


@dataclass(eq=False)
class DrawRuns(AddRuns):
    """Its particles are drawn with these `chances`. The `population` has the z of all, each at one of its images."""

    population: Array = field(default_factory=lambda: np.empty(0))
    chances: Array = field(default_factory=lambda: np.empty(0))

    def start(self) -> Step:
        log_decision("Drawing the runs at random, to pool them.", rule="pooled_rounds")
        z = super()._z_of(np.arange(len(self.uncertainty.shares)))
        self.population = self.refinement.cover(self.uncertainty).dealt_out(z, self.refinement.rng)
        return super().start()

    @property
    def _placed_one_in(self) -> tuple[int, int]:
        return (self.refinement.context.options.placed_one_in,) * 2

    def _tests_for(self, stake: float) -> int:
        return min(
            super()._tests_for(stake),
            max(int(self.count * stake), self.refinement.context.options.pooled_tests),
        )

    def _z_of(self, rows: Array) -> Array:
        return self.population[rows]

    def _among_particles(self, placed: Array) -> Array:
        """Tails, unsure places and small modes get more than their share."""
        uncertainty, rng = self.uncertainty, self.refinement.rng
        mass, variances = uncertainty.shares[:, 0], uncertainty.shares[:, 1:].max(axis=1)
        alike = (mass > 0) * np.repeat(np.sqrt(uncertainty.masses), len(mass) // len(uncertainty.masses))
        parts = np.array([mass, variances, uncertainty.hopeful, alike])
        options, has_piece = self.refinement.context.options, any(mode.piece for mode in uncertainty.modes)
        chances = (options.piece_shares if has_piece else options.pooled_shares) @ (
            parts / parts.sum(axis=1, keepdims=True)
        )
        chances, order = np.minimum((self.count - len(placed)) * chances, 1), rng.permutation(len(chances))
        count = max(round(chances.sum()), 1)
        rows = np.unique(order[resample(chances[order], count, rng.random())])
        self.chances = np.minimum(chances[rows] * count / chances.sum(), 1)
        return rows

    @property
    def _shares(self) -> Array:
        return super()._shares / self.chances[:, None]

    def _compared(self, comparison: Comparison, rows: Array) -> None:
        tests, among = rows < len(self.stakes), rows >= (first := len(self.z) - len(self.particles))
        # The runs that have arrived stand in for any others.
        design = np.append(
            self.stakes[rows[tests]] / max(tests.sum(), 1),
            self._shares[rows[among] - first, 0] * len(self.particles) / max(among.sum(), 1),
        )
        drawn = replace(comparison.take(tests | among), design=design)
        weights = self.uncertainty.shares[:, 0]
        add_to_pool(self.refinement, self.uncertainty, drawn, among[tests | among], self.population, weights)


def add_to_pool(
    refinement: Refinement,
    uncertainty: Uncertainty,
    comparison: Comparison,
    allowed: Array,
    z: Array,
    weights: Array,
) -> None:
    """The runs were drawn from the rows of `z`, which the `weights` make a sample of the surrogate's posterior."""
    posterior, options = refinement.posterior, refinement.context.options
    # A failure where failures were expected says nothing new.
    kept = (allowed | comparison.worked) & np.isfinite(comparison.surrogate) & (comparison.design > 0)
    if np.sum((comparison := comparison.take(kept)).worked) < 2:
        return
    masses = [mode.particles.log_mass for mode in uncertainty.modes if mode.particles is not None]
    log_mass, from_z = logsumexp(masses) + np.log(len(refinement.symmetries)), posterior.coordinates.from_z
    # A valley is misplaced only if it lies beyond the errors that the particles allowed for.
    proposal = refinement.modes[0].proposal(posterior)
    inflated = Comparison.of(proposal, comparison.z, comparison.x, proposal.inflated(comparison.outputs))
    logs, beside = log_ratios(inflated, proposal, refinement.modes[0].scale, options)
    refinement.pooled.append(
        PooledRound(
            Population.of(from_z(z), weights, float(log_mass)),
            *(comparison, from_z(comparison.z), allowed[kept], beside & (logs < -options.far_beside)),
        )
    )
    vars(refinement).pop("pool", None)
