"""Spend a budget of runs: a first design, rounds until the surrogate seems good enough, then the check."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pcksurrogate.design import mipt
from pcksurrogate.domain import Array, Domain
from pcksurrogate.errors import InputError, SimulatorError
from pcksurrogate.estimator import MultiElementPCK
from pcksurrogate.expansion import SparsePCE
from pcksurrogate.simulators.records import describe_failures
from pcksurrogate.simulators.runner import Runner
from pymc_ext.calibration.belief import Belief, Outlook
from pymc_ext.calibration.check import MOST_ERROR_SD, MOST_HIDDEN_MASS, Check, Trial, judge, sampler_doubts
from pymc_ext.calibration.rounds import Rounds
from pymc_ext.calibration.sampling import Sampled, sample_posterior
from pymc_ext.calibration.smc import Cloud, NoMass
from pymc_ext.calibration.target import Builder, Target, build_model, surrogate_input
from pymc_ext.model import ReusableModel
from pymc_ext.op import SurrogateOp

# Each round adds this share of the runs so far, or more if the budget would otherwise outlast the rounds.
GROWTH, ROUNDS = 0.1, 20
# The check is tried once the expected error of the log-likelihood is this small.
READY, READY_TO_CORRECT = 0.15, 0.4
# Exploring is paced to the budget, but a generous one need not be spent: to at most this many runs
# for each input. After this share of those, it has cooled to the posterior itself.
ALLOWANCE, EXPLORED_BY = 250, 0.6
# A little hot, so that the runs reach into the posterior's tails.
NEAR_TEMPERATURE = 1.2
# Within that allowance, runs explore until even the wariest outlook finds no hidden mass. An
# oscillating simulator never satisfies that one, so the verdict grants this share of the directions.
VERDICT_DIRECTIONS = 0.5
# Where the log-likelihood is typically less sure than this, the surrogate does not know the place.
UNKNOWN = 3.0


@dataclass(frozen=True)
class Outcome:
    """A sampled and checked posterior."""

    belief: Belief
    model: pm.Model
    sampled: Sampled
    trial: Trial
    check: Check


class Campaign:
    """One call of `calibrate`. Given the same runs it asks for the same points, which is how it resumes."""

    def __init__(
        self, runner: Runner, builder: Builder, sampler: str, draws: int, exact: int, rng: np.random.Generator
    ) -> None:
        self.runner, self.domain, self.builder, self.rng = runner, runner.domain, builder, rng
        self.sampler, self.draws, self.exact = sampler, draws, exact
        self.stage = "first design"
        self.on_stage: Callable[[], None] = lambda: None
        self.rounds: Rounds
        self._allowance = min(runner.budget - exact, len(runner.runs) + ALLOWANCE * self.domain.dimension)
        # Observed errors of the log-likelihood over those that the surrogate expected, in recent rounds.
        self._surprises: list[Array] = []

    def run(self) -> Outcome:
        self._first_design()
        rounds, runner, self._designed = self.rounds, self.runner, len(self.runner.runs)
        ready, stuck = READY_TO_CORRECT if self.exact else READY, 0
        for number in itertools.count(1):
            self._enter(f"round {number}")
            rounds.fit(*runner.table())
            near = rounds.close_in(rounds.thrifty(NEAR_TEMPERATURE))
            count, expected = min(self._batch(), runner.left - self._reserve()), self._expected_error(near)
            if count > 0:
                # An early check must leave enough runs for another.
                if expected < ready and runner.left >= 2 * self._reserve() - self.exact:
                    places = self._unexplored()
                else:
                    places = self._last_places(near, expected) or [*self._other_places(number, near), near]
                if places and self._add_runs(places, count):
                    continue
            outcome = self._sample_and_check(self._hidden_mass(rounds.wary(VERDICT_DIRECTIONS))[0])
            # More runs seldom help when it is the sampler that fails.
            stuck += outcome.check.reason == " ".join(sampler_doubts(outcome.sampled))
            if outcome.check.trusted or stuck > 1 or count <= 0 or runner.left < self._reserve():
                break
            ready = min(ready, expected) / 2
        return outcome

    def _explore(self) -> Cloud | None:
        spent, whole = len(self.runner.runs) - self._designed, self._allowance - self._designed
        return self.rounds.explore(spent / max(EXPLORED_BY * whole, 1))

    def _unexplored(self) -> list[Cloud]:
        """Where a mode could still hide, once the known ones are accurate."""
        if cloud := self._explore():
            return [self.rounds.promising(), cloud]
        spare = len(self.runner.runs) < self._allowance
        hidden, cloud = self._hidden_mass(self.rounds.wary(0.0 if spare else VERDICT_DIRECTIONS))
        return [self.rounds.promising(), cloud] if hidden > MOST_HIDDEN_MASS / 2 else []

    def _last_places(self, near: Cloud, expected: float) -> list[Cloud]:
        """The budget's last two rounds go to hidden mass too, if that alone would fail the check."""
        if self.runner.left - self._reserve() > 2 * self._batch() or expected > MOST_ERROR_SD:
            return []
        hidden, cloud = self._hidden_mass(self.rounds.wary(VERDICT_DIRECTIONS))
        return [cloud, near] if hidden > MOST_HIDDEN_MASS / 2 else []

    def _other_places(self, number: int, near: Cloud) -> list[Cloud]:
        """Odd rounds explore. Even ones exploit, for as long as the likely places are mostly unknown ones."""
        rounds = self.rounds
        if number % 2:
            return [rounds.promising(), self._explore() or rounds.search(rounds.wary())]
        if np.median(rounds.belief.unsureness(near.points)) > UNKNOWN:
            return [rounds.revisit(Outlook(np.sqrt(rounds.temperature), 0.0, 0.0))]
        return []

    def _first_design(self) -> None:
        runner, dimension = self.runner, self.domain.dimension
        # The model is built as soon as the number of outputs is known, so that its faults show early.
        while runner.outputs is None and runner.left:
            runner.run(
                mipt(
                    self.domain.as_dict(),
                    runner.filling(1, 1),
                    existing=runner.table()[0],
                    random_state=self.rng,
                )
            )
        if runner.outputs is None:
            raise self._too_few_runs()
        scalar = runner.scalar and runner.outputs == 1
        stand_in = _stand_in(self.domain, runner.outputs, scalar)
        target = Target(build_model(self.builder, SurrogateOp(stand_in)), self.domain, runner.outputs)
        self.rounds = Rounds(target, scalar, self.rng)
        available = runner.left - self._reserve()
        wanted = int(np.clip((runner.budget - self.exact) // 7, 2 * dimension + 6, 40 * dimension))
        # Whoever can afford a correction gains more from fewer rounds than from fewer runs.
        least = 2 * GROWTH if self.exact else GROWTH
        self._growth = max(least, (self._allowance / wanted) ** (1 / ROUNDS) - 1)
        self._enter("first design")
        runner.run(self.rounds.spread(max(min(self.runner.filling(wanted), available), 0), runner.table()[0]))
        while (working := np.sum(~runner.table()[2])) < dimension + 3 and runner.left:
            if working >= 3 and runner.left <= self._reserve():
                break
            before = runner.left
            runner.run(
                self.rounds.spread(min(self.runner.filling(4), runner.left), runner.table()[0], thin=False)
            )
            if runner.left == before:
                break
        if np.sum(~runner.table()[2]) < 3:
            raise self._too_few_runs()

    def _too_few_runs(self) -> Exception:
        if failures := describe_failures(self.runner.runs, self.domain.names):
            return SimulatorError(f"Too few runs succeeded. {failures}")
        return InputError(
            "Too few of the earlier runs lie within the bounds, and none is left to make. Raise runs."
        )

    def _reserve(self) -> int:
        """The runs kept back for a check."""
        budget, used = self.runner.budget, len(self.runner.runs)
        if self.exact:
            return self.exact
        if budget < 33 + 2 * self.domain.dimension:
            return budget // 3
        return int(np.clip(used // 9, 25, 100))

    def _batch(self) -> int:
        return self.runner.filling(max(self.domain.dimension + 1, int(self._growth * len(self.runner.runs))))

    def _add_runs(self, clouds: list[Cloud], count: int) -> bool:
        """Run at particles of these clouds, note how well they were predicted, and say if any was new."""
        rounds, before = self.rounds, len(self.runner.runs)
        z = rounds.prior[:0]
        for done, cloud in enumerate(clouds, 1):
            known = np.vstack([self.runner.table()[0], rounds.points(z)])
            z = np.vstack(
                [
                    z,
                    cloud.points[
                        rounds.choose(cloud.points, round(count * done / len(clouds)) - len(z), known)
                    ],
                ]
            )
        trial = self._try(z)
        # Only where the fit is close does S stand for the error of the log-likelihood.
        close = trial.worked & (
            trial.simulator > rounds.belief.terms(clouds[-1].points)[1].max() - 10 - self.domain.dimension
        )
        ratios = np.abs(trial.simulator - trial.surrogate)[close] / (
            rounds.belief.unsureness(trial.z)[close] + 1e-6
        )
        self._surprises = [*self._surprises[-2:], ratios[np.isfinite(ratios)]]
        return len(self.runner.runs) > before

    def _try(self, z: Array) -> Trial:
        """Run the simulator at these particles, as far as the budget goes."""
        belief, x = self.rounds.belief, self.rounds.launch(z)
        runs = {run.x.tobytes(): run for run in self.runner.run(x)}
        made = [i for i, row in enumerate(x) if row.tobytes() in runs]
        z, simulator = z[made], np.full(len(made), np.nan)
        for i, run in enumerate(runs[row.tobytes()] for row in x[made]):
            if not run.failed and run.output is not None:
                simulator[i] = belief.target.terms(z[i], run.output.ravel())[1, 0]
        return Trial(z, belief.terms(z)[1], simulator)

    def _surprise(self) -> float:
        ratios = np.concatenate([np.empty(0), *self._surprises])
        return float(np.clip(np.median(ratios) / 0.674, 0.3, 10)) if len(ratios) >= 6 else 1.5

    def _expected_error(self, cloud: Cloud) -> float:
        """The sd of the log-likelihood's error over the posterior, as far as the surrogate can tell."""
        belief = self.rounds.belief
        log_weights = belief.hopeful(cloud.points, self.rounds.thrifty(1.0)) - cloud.log_density
        weights = np.exp(log_weights - log_weights.max())
        unsure = np.minimum(self._surprise() * belief.unsureness(cloud.points), 1.5)
        unsure += np.abs(belief.margin(belief.target.inputs(cloud.points))) < 0.5
        return float(np.sqrt(np.average(unsure**2, weights=weights)))

    def _hidden_mass(self, outlook: Outlook) -> tuple[float, Cloud]:
        """The share of the posterior under `outlook` that the surrogate's mean lacks, and a cloud that shows it."""
        rounds, belief = self.rounds, self.rounds.belief
        clouds, shares = [rounds.search(outlook), rounds.revisit(outlook)], []
        for cloud in clouds:
            plain = belief.hopeful(cloud.points, Outlook(1.0, 0.0, 0.0))
            working = belief.margin(belief.target.inputs(cloud.points)) > 0
            lacking = 1 - np.mean(working * np.exp(np.minimum(plain - cloud.log_density, 0)))
            # Either sample may have missed a mode, so each counts by the mass that it found.
            shares.append(float(lacking * np.exp(cloud.log_mass - max(other.log_mass for other in clouds))))
        return max(shares), clouds[int(np.argmax(shares))]

    def _sample_and_check(self, hidden: float) -> Outcome:
        self._enter("sampling")
        belief = self.rounds.belief
        model = _full_model(self.builder, belief, ReusableModel)
        try:
            sampled = sample_posterior(belief, model, self.rounds.known(), self.sampler, self.draws, self.rng)
        except NoMass:
            raise SimulatorError(
                "The posterior is zero wherever the simulator seems to work. Raise runs, or narrow the bounds. "
                + describe_failures(self.runner.runs, self.domain.names)
            ) from None
        self._enter("check")
        count = self.exact or self.runner.filling(self._reserve())
        pooled = sampled.draws.pooled
        # Evenly spaced draws are the nearest to independent. The surrogate must have seen none.
        count = min(count, self.runner.left, len(pooled))
        picked = pooled[((np.arange(count) + self.rng.random()) * len(pooled) / max(count, 1)).astype(int)]
        seen = {run.x.tobytes() for run in self.runner.runs}
        trial = self._try(picked[[row.tobytes() not in seen for row in self.rounds.points(picked)]])
        return Outcome(
            belief,
            _full_model(self.builder, belief, pm.Model),
            sampled,
            trial,
            judge(trial, sampled, hidden, bool(self.exact)),
        )

    def _enter(self, stage: str) -> None:
        self.stage = stage
        self.on_stage()


def _stand_in(domain: Domain, outputs: int, scalar: bool) -> SparsePCE:
    """A surrogate of the right shape, around which the model can be built before there are runs."""
    X = mipt(domain.as_dict(), 4, random_state=0, candidates=100)
    return SparsePCE(domain.as_dict(), degrees=(0, 0)).fit(X, np.ones(4 if scalar else (4, outputs)))


def _full_model(builder: Builder, belief: Belief, kind: type[pm.Model]) -> pm.Model:
    """The model around the present surrogate, with no mass beyond the bounds or where runs fail."""
    model, domain = build_model(builder, SurrogateOp(belief.surrogate), kind), belief.target.domain
    x, _ = surrogate_input([*model.observed_RVs, *model.potentials])
    slack = domain.slack()
    low, high = (pytensor.shared(limit) for limit in (domain.low - slack[0], domain.high + slack[1]))
    allowed = pt.all((x >= low) & (x <= high))
    if isinstance(belief.working, MultiElementPCK):
        allowed &= SurrogateOp(belief.working)(x) > 0
    pm.Potential("simulator_works", pt.switch(allowed, 0.0, -np.inf), model=model)
    return model
