"""Sample the surrogate's posterior for the record, until two samplers of different kinds agree.

Runs of one sampler can agree with each other and all be wrong. SMC, for one, grows too narrow with many variables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.limits import LEAST_EFFECTIVE_SIZE, MOST_DISAGREEMENT, MOST_R_HAT
from pymc_ext.calibration.options import Options, log_decision
from pymc_ext.calibration.posterior import Builder
from pymc_ext.calibration.sampling.chains import Chains
from pymc_ext.calibration.sampling.cover import Cover
from pymc_ext.calibration.sampling.draws import CHAINS, Draws, Sample
from pymc_ext.calibration.sampling.importance import IMPORTANCE, run_importance
from pymc_ext.samplers import Mixture, anneal_from

# These are Markov chains. The other samplers move a population, and are too much alike to vouch for each other.
CHAINED = frozenset(["dram", "nuts", "nutpie"])


@dataclass(frozen=True)
class Sampled:
    """The draws to return, the log evidence of independent SMC runs, and the distance to the `rival` sampler's sample.

    The draws themselves lie as far as `rounding` from the larger sample out of which they were taken.
    """

    draws: Draws
    log_evidences: Array
    disagreement: float
    rival: str = "smc"
    rounding: float = 0.0

    @property
    def excess_of_mixing(self) -> float:
        """The factor by which R-hat or the effective size misses its limit. Up to 1, both meet theirs."""
        r_hat, size = self.draws.mixing
        return float(
            np.nan_to_num(np.max([(r_hat - 1) / (MOST_R_HAT - 1), LEAST_EFFECTIVE_SIZE / size]), nan=np.inf)
        )

    @property
    def pair(self) -> str:
        """The two samplers' names, for a message."""
        return " and ".join(
            name if name in ("nutpie", IMPORTANCE) else name.upper()
            for name in (self.draws.sampler, self.rival)
        )


def sample_posterior(
    cover: Cover,
    builder: Builder,
    sampler: str,
    draws: int,
    rng: np.random.Generator,
    options: Options,
    thorough: bool = True,
) -> Sampled:
    """SMC always runs: it gives the evidence and the chains' starts. More is tried only if it is to be `thorough`."""
    samplers = _Samplers(cover, builder, sampler, draws, rng, options)
    found = samplers.best()
    for effort in options.sampling_efforts if thorough else ():
        is_close = (
            1 < max(found.excess_of_mixing, found.disagreement / MOST_DISAGREEMENT) < options.within_reach
        )
        if samplers.is_good(found) or (effort > options.sampling_efforts[0] and not is_close):
            break
        log_decision(
            "The samplers are %.2f apart, with an R-hat of %.3f.",
            found.disagreement,
            found.draws.mixing[0],
            rule="importance_sampling" if samplers.may_weigh else None,
        )
        found = samplers.try_harder(effort)
    z = cover.dealt_out(found.draws.pooled, rng).reshape(found.draws.z.shape)
    return replace(found, draws=replace(found.draws, z=z, folded_mixing=found.draws.mixing))


class _Samplers:
    """The latest sample of each, by its name."""

    def __init__(
        self,
        cover: Cover,
        builder: Builder,
        sampler: str,
        draws: int,
        rng: np.random.Generator,
        options: Options,
    ) -> None:
        self._cover, self._sampler, self._draws = cover, sampler, draws
        self._rng, self._options = rng, options
        self._chains, self._size = Chains(cover, builder, rng, options), max(draws, options.fewest_particles)
        self._chained = sampler if sampler in CHAINED else "dram"
        is_small = cover.posterior.target.size <= options.most_importance_variables
        self.may_weigh = options.importance_sampling and is_small
        particles, self._evidences = run_smc(cover, self._size, 1, rng, options)
        self._samples = {"smc": particles}
        self._samples[self._chained] = self._chains.run(self._chained, particles, self._size, 1)

    def best(self) -> Sampled:
        """The draws of the first chains that are good, or else of the last. SMC's are returned only if asked for."""
        samples, asked = self._samples, self._sampler
        # Importance sampling has started from SMC's particles, and so takes their place.
        rivals = [name for name in samples if name != "smc" or asked == "smc" or IMPORTANCE not in samples]
        unlike = (pair for pair in combinations(rivals, 2) if CHAINED.intersection(pair))
        pairs = {pair: samples[pair[0]].distance(samples[pair[1]]) for pair in unlike}
        for name in [asked] if asked != "auto" else [name for name in samples if name in CHAINED]:
            distance, pair = min((distance, pair) for pair, distance in pairs.items() if name in pair)
            kept, rounding = samples[name].thinned(self._draws, self._rng)
            found = Sampled(kept, self._evidences, distance, pair[pair[0] == name], rounding)
            if self.is_good(found):
                break
        return found

    def is_good(self, found: Sampled) -> bool:
        options, (r_hat, effective) = self._options, found.draws.mixing
        mixed = (
            r_hat < options.well_mixed and effective > options.least_effective_share * CHAINS * self._draws
        )
        agrees = found.disagreement < options.good_agreement * MOST_DISAGREEMENT
        return agrees and (mixed or self._draws < self._size)

    def try_harder(self, effort: int) -> Sampled:
        """The samplers take turns, and each starts from what the others have found."""
        samples, chains, chained = self._samples, self._chains, self._chained
        earlier = self._weigh(effort) if self.may_weigh else samples[chained]
        if self.is_good(found := self.best()):
            return found
        if self._sampler == "auto" and chains.suit_gradients() and "nuts" not in samples:
            samples["nuts"] = chains.run("nuts", samples[chained], self._size, 1)
        else:
            samples[chained] = chains.run(chained, earlier, self._size, effort**2)
        if self.is_good(found := self.best()):
            return found
        if self.may_weigh and self._sampler != "smc":
            self._weigh(effort)
        else:
            self._repeat_smc(effort)
        return self.best()

    def _weigh(self, effort: int) -> Sample:
        """Even a sample whose weights are too uneven to count shows the chains where their proposals are lacking."""
        earlier = list(self._samples.values())
        weighted, worth = run_importance(self._cover, earlier, effort, self._rng, self._options)
        if worth >= self._options.least_importance_size:
            self._samples[IMPORTANCE] = weighted
        return weighted

    def _repeat_smc(self, effort: int) -> None:
        cover, size, rng = self._cover, self._size, self._rng
        seen = [
            Mixture.fit(sample.points[:: len(sample.points) // size], rng, start=cover.first_guess)
            for sample in self._samples.values()
        ]
        wider = replace(cover, mixture=Mixture.joined([cover.mixture, *seen], np.ones(1 + len(seen))))
        self._samples["smc"], self._evidences = run_smc(wider, size, effort, rng, self._options)


def run_smc(
    cover: Cover,
    size: int,
    effort: int,
    rng: np.random.Generator,
    options: Options,
) -> tuple[Sample, Array]:
    """Independent runs with `effort` times this many particles each, and their log evidences."""
    posterior, images = cover.posterior, len(cover.symmetries)

    def lifts(points: Array) -> Array:
        """They keep the particles out of the images."""
        if images == 1 and not np.ptp(cover.lifts):
            return np.ones(len(points))
        symmetries, modes = cover.locate(points)
        return cover.lifts[modes] * (symmetries == 0)

    def log_density(points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return posterior.log_density(points) + np.log(lifts(points))

    clouds = [
        anneal_from(cover.mixture, log_density, effort * size, rng, *options.sampling_moves)
        for _ in range(CHAINS)
    ]
    points, coordinates = np.vstack([cloud.points for cloud in clouds]), posterior.coordinates
    weights = 1 / lifts(points)
    heights = (
        np.concatenate([cloud.log_density for cloud in clouds])
        + np.log(weights)
        - coordinates.log_volume(points)
    )
    draws = Draws(
        coordinates.to_z(points).reshape(CHAINS, effort * size, -1),
        "smc",
        {"lp": heights.reshape(CHAINS, -1)},
    )
    evidences = np.array([cloud.log_mass for cloud in clouds]) + np.log(
        images * weights.reshape(CHAINS, -1).mean(axis=1)
    )
    return Sample(draws, points, weights), evidences
