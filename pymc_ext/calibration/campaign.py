"""The stages of a calibration, in order: search, refinement, sampling and check."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcksurrogate._support import one_blas_thread
from pcksurrogate.errors import InputError, SimulatorError
from pcksurrogate.simulators import Runner, describe_failures
from pcksurrogate.space import Array
from pymc_ext.calibration.anatomy import Builder
from pymc_ext.calibration.ledger import Ledger
from pymc_ext.calibration.preparation import prepare
from pymc_ext.calibration.refinement import Doubt, Refinement
from pymc_ext.calibration.sampling import Sampled, SurrogatePosterior, sample_posterior
from pymc_ext.calibration.scatter import Scatter
from pymc_ext.calibration.search import Candidates, Findings, Landscape, Search
from pymc_ext.calibration.verdict import FEWEST_DRAWS, Check, Trial, judge, sampler_doubts
from pymc_ext.model import Observations
from pymc_ext.samplers import Cloud, NoMass

# Each round adds this share of the runs that the rounds before it made, and two for each input.
# Once the bulk is accurate, small batches follow the open ends further for the same runs.
GROWTH, SLOW_GROWTH = 0.35, 0.15
# Every so many rounds, and before each check, the refinement looks for further limbs.
SURVEY_EVERY = 4
# The check is tried once the expected error of the log-likelihood is this small.
READY, READY_TO_CORRECT = 0.2, 0.4
# The check takes this share of the runs so far, within these limits.
CHECK_SHARE, CHECK_RUNS = 0.05, (24, 100)
# The search leaves the refinement at least this many runs for each input.
LEFT_TO_REFINE = 4
# The simulator is tested for noise if the search takes this many runs for each input, if the refinement
# takes this many rounds, or if a check fails or is going to.
SLOW_SEARCH, SLOW_ROUNDS = 80, 6


@dataclass(frozen=True)
class Outcome:
    """A sampled and checked posterior."""

    posterior: SurrogatePosterior
    sampled: Sampled
    trial: Trial
    check: Check


class Campaign:
    """One call of `calibrate`. Given the same runs it asks for the same points, which is how it resumes.

    Without `data`, the `builder` is the user's own model.
    """

    def __init__(
        self,
        runner: Runner,
        builder: Builder,
        data: Observations | None,
        sampler: str,
        draws: int,
        exact: int,
        rng: np.random.Generator,
    ) -> None:
        self.runner, self.domain, self.builder, self.rng = runner, runner.domain, builder, rng
        self.sampler, self.draws, self.exact = sampler, draws, exact
        self.stage = "search"
        self.on_stage: Callable[[], None] = lambda: None
        self.ledger = Ledger(runner) if data is None else Ledger(runner, data.scaled)
        self.own_model = data is None
        self._scatter: Scatter
        self.landscape: Landscape
        self.prior: Cloud

    def run(self) -> Outcome:
        # A stream of its own lets the search replay, whatever the budget and the earlier runs.
        findings = self._search(*self.rng.spawn(3))
        try:
            return self._refine_until_checked(findings)
        except NoMass:
            edge = (
                "If the outputs lie on the edge of what your likelihood takes, as a mean of 0 may, the surrogate's "
                "small errors cross it: clip them, as in pm.math.maximum(op(x), 1e-9). "
            )
            raise SimulatorError(
                "The posterior is zero wherever the simulator seems to work. Raise runs, or narrow the bounds. "
                + edge * self.own_model
                + describe_failures(self.runner.runs, self.domain.names)
            ) from None

    def _search(self, *streams: np.random.Generator) -> Findings:
        runner, before = self.runner, len(self.ledger.table().x)
        if (prepared := prepare(runner, self.builder, self.own_model, list(streams))) is None:
            raise self._too_few_runs()
        self.builder, target, self.prior = prepared
        self.landscape, earlier = Landscape(target, self.prior.points), self.ledger.table().first(before)
        self._scatter = Scatter(self.ledger, self.landscape, max(self.exact, FEWEST_DRAWS), bool(self.exact))
        asked = itertools.count(1)

        def evaluate(unit: Array) -> Array:
            # The search's own points are counted, so that a replay decides at the same moment.
            if max(next(asked) for _ in unit) > SLOW_SEARCH * self.domain.dimension:
                self._scatter.measure()
            if self._scatter.is_hopeless:
                return np.empty((0, target.outputs))
            # The reserve is no use while there is nothing to refine.
            kept = self._check_runs() + min(LEFT_TO_REFINE * self.domain.dimension, runner.budget // 6)
            kept *= sum(not run.failed for run in runner.runs) > 2
            return self.ledger.run_units(unit, kept, self.landscape.allows(unit))

        candidates = Candidates(self.landscape, earlier, streams[2])
        findings = Search(candidates, evaluate, runner.filling(1)).run(self.ledger.table)
        if findings is None or np.sum(~self.ledger.table().failed) < 3:
            raise self._too_few_runs()
        return findings

    def _refine_until_checked(self, findings: Findings) -> Outcome:
        runner, searched = self.runner, len(self.runner.runs)
        refinement = Refinement(self.ledger, self.landscape, findings.sites, self.rng)
        ready, stuck, failed_checks = READY_TO_CORRECT if self.exact else READY, 0, 0
        for number in itertools.count(1):
            self.enter(f"refinement, round {number}")
            spare = runner.left - self._check_runs()
            survey = number % SURVEY_EVERY == 1 or spare <= 0
            doubt = refinement.update(survey)
            if not survey and doubt.error < ready and (doubt.open_ends or doubt.is_below(ready)):
                doubt = refinement.survey()
            growth = SLOW_GROWTH if doubt.error < ready else GROWTH
            wanted = 2 * self.domain.dimension * len(refinement.modes) + growth * (
                len(runner.runs) - searched
            )
            count = min(runner.filling(int(wanted)), spare)
            doubtful = not doubt.is_below(ready)
            if (doubtful and number >= SLOW_ROUNDS) or failed_checks:
                searched += self._scatter.measure()
                count = min(count, runner.left - self._check_runs())
            if count > 0 and doubtful and not self._scatter.is_hopeless and refinement.add_runs(count):
                continue
            if doubtful or not findings.evidence.finished:
                self._scatter.measure()
            outcome = self._sample_and_check(refinement, findings, doubt)
            failed_checks += 1
            # More runs seldom help when it is the sampler that fails, and never help the search.
            stuck += outcome.check.reason == " ".join(sampler_doubts(outcome.sampled))
            if outcome.check.trusted or stuck > 1 or not findings.evidence.finished or count <= 0:
                break
            if runner.left < max(self.exact, FEWEST_DRAWS) or self._scatter.is_hopeless:
                break
            ready = min(ready, doubt.error) * 0.7
        return outcome

    def _sample_and_check(self, refinement: Refinement, findings: Findings, doubt: Doubt) -> Outcome:
        self.enter("sampling")
        with one_blas_thread():
            posterior = refinement.assemble(whole_box=True)
            sampled = sample_posterior(
                posterior, self.builder, refinement.cover(), self.sampler, self.draws, self.rng
            )
        self.enter("check")
        pooled = sampled.draws.pooled
        # Evenly spaced draws are the nearest to independent. The surrogate must have seen none.
        count = min(self.exact or self.runner.filling(self._check_runs()), self.runner.left, len(pooled))
        picked = pooled[((np.arange(count) + self.rng.random()) * len(pooled) / max(count, 1)).astype(int)]
        seen = {run.x.tobytes() for run in self.runner.runs}
        trial = refinement.try_out(picked[[x.tobytes() not in seen for x in posterior.target.inputs(picked)]])
        check = judge(
            trial,
            sampled,
            findings.evidence,
            doubt.hidden,
            doubt.open_ends,
            bool(self.exact),
            self._scatter.in_sigmas(),
        )
        return Outcome(posterior, sampled, trial, check)

    def _check_runs(self) -> int:
        """The runs kept back for a check. A budget too small for one goes mostly to the posterior."""
        if self.exact:
            return self.exact
        if self.runner.budget < 2 * FEWEST_DRAWS:
            return self.runner.budget // 4
        return int(np.clip(CHECK_SHARE * len(self.runner.runs), *CHECK_RUNS))

    def _too_few_runs(self) -> Exception:
        if failures := describe_failures(self.runner.runs, self.domain.names):
            return SimulatorError(f"Too few runs succeeded. {failures}")
        if self.runner.left < self.runner.filling(1) and len(self.ledger.table().x) < 3:
            return InputError(
                "Too few of the earlier runs lie within the bounds, and none is left to make. Raise runs."
            )
        return InputError("The likelihood is zero or NaN for every run so far. Check the model and the data.")

    def enter(self, stage: str) -> None:
        self.stage = stage
        self.on_stage()
