"""Markov chains on the PyMC model with the Op: DRAM, NUTS or nutpie."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pymc as pm

from pcksurrogate.space import MANY_INPUTS
from pcksurrogate.surrogate import packed_form
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.posterior import Builder
from pymc_ext.calibration.sampling.cover import Cover
from pymc_ext.calibration.sampling.draws import CHAINS, Draws, Sample
from pymc_ext.calibration.sampling.steps import drive, run_nutpie
from pymc_ext.model import ReusableModel
from pymc_ext.samplers import repeatable_rounding
from pymc_ext.samplers.dram import RegionalDRAM, Regions


class Chains:
    """Each run starts from an earlier sample, which also shapes its proposals."""

    def __init__(
        self,
        cover: Cover,
        builder: Builder,
        rng: np.random.Generator,
        options: Options,
    ) -> None:
        self._posterior, self._builder, self._cover, self._rng, self._options = (
            cover.posterior,
            builder,
            cover,
            rng,
            options,
        )
        self._dram: RegionalDRAM | None = None

    def suit_gradients(self) -> bool:
        """Whether NUTS may do better than DRAM: with many variables, one mode, and no ground that is ruled out."""
        posterior = self._posterior
        is_whole = not any(
            len(patch.element.points) or patch.sides for patch in packed_form(posterior.support).patches
        )
        return (
            posterior.target.size >= self._options.fewest_for_nuts
            and len(self._cover.regions) == 1
            and is_whole
        )

    @repeatable_rounding()
    def run(self, sampler: str, earlier: Sample, draws: int, effort: int) -> Sample:
        """At least `draws` in each chain. The `effort` multiplies DRAM's steps, and the others' tuning."""
        if sampler == "dram":
            return self._run_dram(earlier, draws, effort)
        z, tune = earlier.draws.pooled, self._options.nuts_tuning * min(effort, 2)
        starts = z[self._rng.choice(len(z), CHAINS, p=earlier.weights / earlier.weights.sum())]
        if sampler == "nutpie":
            found = run_nutpie(self._model, starts, tune, draws, self._options.nuts_acceptance, self._rng)
        else:
            covariance = np.atleast_2d(np.cov(z.T)) + np.diag(1e-10 * z.var(axis=0) + 1e-300)
            step = pm.NUTS(
                model=self._model,
                potential=pm.step_methods.hmc.quadpotential.QuadPotentialFull(covariance),
                target_accept=self._options.nuts_acceptance,
                initial_point=self._posterior.target.start,
            )
            found = drive(step, "nuts", self._posterior.target, starts, tune, draws, self._rng)
        return self._sample(found)

    def _sample(self, found: Draws) -> Sample:
        """With equal weights, and with the draws in mirror images brought back to the modes themselves."""
        coordinates = self._posterior.coordinates
        points = coordinates.from_z(found.pooled)
        if len(self._cover.symmetries) > 1:
            points = self._cover.folded(points)
            found = replace(found, z=coordinates.to_z(points).reshape(found.z.shape))
        return Sample(found, points, np.ones(len(points)))

    @cached_property
    def _model(self) -> pm.Model:
        return self._posterior.model(self._builder, ReusableModel)

    def _run_dram(self, earlier: Sample, draws: int, effort: int) -> Sample:
        """A first, short run adapts the regions to what the chains themselves find.

        They visit small modes and tails more often than their mass warrants, as far as the `earlier` sample does.
        """
        options, target, coordinates = self._options, self._posterior.target, self._posterior.coordinates
        cover, (fixed, each) = self._cover, options.dram_steps
        # Along most of many inputs the posterior is as plain as the proposals.
        directions = target.size - max(target.domain.dimension - MANY_INPUTS, 0)
        points, weights = earlier.points, earlier.weights / earlier.weights.mean()
        starts = earlier.draws.pooled[self._rng.choice(len(points), CHAINS)]
        for count in (draws // 2, options.dram_surplus * draws):
            mixture = cover.fitted(points, self._rng, options)
            shares = mixture.shares(points)[0] + 1e-9
            lifts = np.tile(shares.sum(axis=1) / (shares @ weights), len(cover.symmetries))
            mixture = cover.with_images(mixture)
            regions = Regions.of(mixture, lifts, coordinates.bounded)
            step = self._dram = self._dram or RegionalDRAM(
                regions, model=self._model, initial_point=target.start
            )
            step.regions, step.steps_per_draw = regions, effort * int(fixed + each * directions)
            sample = self._sample(drive(step, "dram", target, starts, options.dram_tuning, count, self._rng))
            sample = replace(sample, weights=1 / (lifts @ mixture.shares(sample.points)[0]))
            starts, kept = sample.draws.z[:, -1], slice(None, None, -(-len(points) // len(sample.points)))
            points = np.vstack([sample.points, points[kept]])
            weights = np.append(sample.weights / sample.weights.mean(), weights[kept])
        return sample
