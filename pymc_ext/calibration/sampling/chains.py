"""Markov chains on the PyMC model with the Op: DRAM, NUTS or nutpie."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pcksurrogate.space import Array
from pcksurrogate.surrogate import packed_form
from pymc_ext import compat
from pymc_ext.calibration.options import Options
from pymc_ext.calibration.posterior import Builder
from pymc_ext.calibration.sampling.cover import Cover
from pymc_ext.calibration.sampling.draws import CHAINS, Draws, Sample
from pymc_ext.errors import CalibrationWarning
from pymc_ext.model import ReusableModel
from pymc_ext.samplers import Mixture, repeatable_rounding
from pymc_ext.samplers.dram import RegionalDRAM, Regions

# ArviZ's names for the statistics of NUTS.
RENAMED = {
    "model_logp": "lp",
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "tree_size": "n_steps",
}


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
        is_whole = not any(len(patch.element.points) for patch in packed_form(posterior.support).patches)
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
            found = self._run_nutpie(starts, tune, draws)
        else:
            covariance = np.atleast_2d(np.cov(z.T)) + np.diag(1e-10 * z.var(axis=0) + 1e-300)
            step = pm.NUTS(
                model=self._model,
                potential=pm.step_methods.hmc.quadpotential.QuadPotentialFull(covariance),
                target_accept=self._options.nuts_acceptance,
                initial_point=self._posterior.target.start,
            )
            found = self._drive(step, "nuts", starts, tune, draws)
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
        points, starts = earlier.points, earlier.draws.pooled[self._rng.choice(len(earlier.points), CHAINS)]
        for count in (draws // 2, options.dram_surplus * draws):
            mixture, lifts = self._regions(points)
            regions = Regions.of(mixture, lifts, coordinates.bounded)
            step = self._dram = self._dram or RegionalDRAM(
                regions, model=self._model, initial_point=target.start
            )
            step.regions, step.steps_per_draw = regions, effort * int(fixed + each * target.size)
            sample = self._sample(self._drive(step, "dram", starts, options.dram_tuning, count))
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
            mixture = None
            # EM is slow to make components as thin as a ridge is.
            for _ in range(self._options.mixture_fits if limit > 1 else 1):
                mixture = Mixture.fit(points[modes == number], self._rng, max(limit, 1), mixture)
            assert mixture is not None
            mixtures.append(mixture)
        lifts = np.repeat(cover.lifts[numbers], [len(mixture.weights) for mixture in mixtures])
        return cover.with_images(Mixture.joined(mixtures, counts)), np.tile(lifts, len(cover.symmetries))

    def _drive(self, step: Any, name: str, starts: Array, tune: int, draws: int) -> Draws:
        """Drive the step directly, since `pm.sample` would compile a function for each chain's start."""
        target = self._posterior.target
        z, statistics = np.empty((CHAINS, draws, target.size)), []
        for chain, start in enumerate(starts):
            point = target.point(start)
            compat.begin_chain(step, self._rng.spawn(1)[0], tune, draws)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", CalibrationWarning)  # The check reports on the draws.
                for i in range(-tune, draws):
                    if i == 0:
                        step.stop_tuning()
                    point, (figures,) = step.step(point)
                    if i >= 0:
                        z[chain, i] = target.flat(point)
                        statistics.append(figures)
        columns = {
            name: np.reshape([entry[name] for entry in statistics], (CHAINS, -1))
            for name in _kept(statistics[0])
        }
        return Draws(z, name, {RENAMED.get(name, name): column for name, column in columns.items()})

    def _run_nutpie(self, starts: Array, tune: int, draws: int) -> Draws:
        import nutpie

        target = self._posterior.target
        # nutpie tells shared variables apart by their names.
        for i, variable in enumerate(graph_inputs([self._model.logp()])):
            if isinstance(variable, SharedVariable) and variable.name is None:
                variable.name = f"shared_{i}"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            compiled: Any = nutpie.compile_pymc_model(self._model, var_names=[], freeze_model=False)
            trace = nutpie.sample(
                replace(compiled, initial_point_func=lambda seed: starts[seed % len(starts)].copy()),
                draws=draws,
                tune=tune,
                chains=CHAINS,
                cores=1,
                seed=int(self._rng.integers(2**31)),
                progress_bar=False,
                save_warmup=False,
                store_unconstrained=True,
                target_accept=self._options.nuts_acceptance,
            )
        figures = compat.group(trace, "sample_stats")
        z = figures["unconstrained_draw"].to_numpy().reshape(CHAINS, draws, target.size)
        names = [
            name
            for name in ("logp", "diverging", "depth", "energy", "step_size", "n_steps")
            if name in figures
        ]
        return Draws(z, "nutpie", {RENAMED.get(name, name): figures[name].to_numpy() for name in names})


def _kept(statistics: dict[str, Any]) -> list[str]:
    return [
        name
        for name in statistics
        if name not in ("warning", "tune") and "time" not in name and "perf" not in name
    ]
