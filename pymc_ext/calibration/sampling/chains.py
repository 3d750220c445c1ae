"""Markov chains on the PyMC model with the Op: DRAM, NUTS or nutpie."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pymc as pm

from pcksurrogate.space import MANY_INPUTS, Array
from pcksurrogate.surrogate import packed_form
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.posterior import Builder
from pymc_ext.calibration.sampling.cover import Cover
from pymc_ext.calibration.sampling.draws import CHAINS, Draws, Sample
from pymc_ext.calibration.sampling.steps import drive, run_nutpie
from pymc_ext.model import ReusableModel
from pymc_ext.samplers import Mixture, repeatable_rounding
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
        """A first, short run adapts the regions to what the chains themselves find."""
        options, target, coordinates = self._options, self._posterior.target, self._posterior.coordinates
        fixed, each = options.dram_steps
        # Along most of many inputs the posterior is as plain as the proposals.
        directions = target.size - max(target.domain.dimension - MANY_INPUTS, 0)
        points, starts = earlier.points, earlier.draws.pooled[self._rng.choice(len(earlier.points), CHAINS)]
        for count in (draws // 2, options.dram_surplus * draws):
            mixture, lifts = self._regions(points)
            regions = Regions.of(mixture, lifts, coordinates.bounded)
            step = self._dram = self._dram or RegionalDRAM(
                regions, model=self._model, initial_point=target.start
            )
            step.regions, step.steps_per_draw = regions, effort * int(fixed + each * directions)
            sample = self._sample(drive(step, "dram", target, starts, options.dram_tuning, count, self._rng))
            own, starts = sample.points, sample.draws.z[:, -1]
            points = np.vstack([own, points[:: -(-len(points) // len(own))]])
        return replace(sample, weights=1 / (lifts @ mixture.shares(own)[0]))

    def _regions(self, points: Array) -> tuple[Mixture, Array]:
        """A mixture with some components for each mode, and the lift of each."""
        cover, size = self._cover, points.shape[1]
        each, in_all = self._options.most_regions
        modes = cover.locate(points)[1]
        numbers, counts = np.unique(modes, return_counts=True)
        # A mode with a few points has no shape yet. The broad components of the others, or its start, must serve.
        numbers, counts = (part[counts >= min(size + 2, counts.max())] for part in (numbers, counts))
        most = np.minimum(
            counts // (size**2 + 10), min(each, in_all // (len(numbers) * len(cover.symmetries)))
        )
        mixtures = []
        for number, limit in zip(numbers, most, strict=True):
            mixture = cover.first_guess
            # EM is slow to make components as thin as a ridge is.
            for _ in range(self._options.mixture_fits if limit > 1 else 1):
                mixture = Mixture.fit(points[modes == number], self._rng, max(limit, 1), mixture)
            assert mixture is not None
            mixtures.append(mixture)
        lifts = np.repeat(cover.lifts[numbers], [len(mixture.weights) for mixture in mixtures])
        return cover.with_images(Mixture.joined(mixtures, counts)), np.tile(lifts, len(cover.symmetries))
