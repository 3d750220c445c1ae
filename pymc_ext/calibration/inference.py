"""From the search's modes to a checked posterior: refine, sample and check, until it passes or nothing helps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.check import Answer, Comparison, SimulatorNoise
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.limits import FEWEST_DRAWS
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.refinement import AddRuns, Refinement, Uncertainty
from pymc_ext.calibration.sampling import CHAINS, sample_posterior
from pymc_ext.calibration.search import Findings
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait
from pymc_ext.samplers import Mixture


@dataclass(eq=False)
class RefineAndCheck(Task):
    """In each round, the `uncertainty` decides between `count` more runs and a check.

    A check is tried once the expected error is below `ready`. `answer` is that of the latest of its `checks`, of which
    `sampler_failures` failed only for the sampler's sake.
    """

    context: Context
    findings: Findings
    refinement: Refinement
    noise: SimulatorNoise
    round: int = 0
    ready: float = 0.0
    count: int = 0
    checks: int = 0
    sampler_failures: int = 0
    uncertainty: Uncertainty = field(default=None)  # type: ignore[assignment]
    answer: Answer | None = None

    def start(self) -> Step:
        options = self.context.options
        self.ready = options.ready_to_correct if self.context.question.exact else options.ready
        return self._begin_round()

    @property
    def _spare(self) -> int:
        return self.context.left - self.context.check_runs()

    @property
    def _is_ready(self) -> bool:
        return self.uncertainty.is_below(self.ready)

    def _begin_round(self) -> Step:
        refinement, options = self.refinement, self.context.options
        self.round += 1
        survey = self.round % options.survey_every == 1 or self._spare <= 0
        refinement.fit()
        self.uncertainty = refinement.sample(survey)
        if (
            not survey
            and self.uncertainty.error < self.ready
            and (len(self.uncertainty.open_ridges) or self._is_ready)
        ):
            self.uncertainty = refinement.sample(survey=True)
        log_decision(
            "Round %d expects an error of %.2g, with %.2g of the mass hidden and %d open ridges.",
            *(self.round, self.uncertainty.error, self.uncertainty.hidden, len(self.uncertainty.open_ridges)),
        )
        if self.checks or (not self._is_ready and self.round >= options.slow_rounds):
            return Wait(self.noise, self._refine)
        return self._refine()

    def _refine(self, _: object = None) -> Step:
        context, options, refinement = self.context, self.context.options, self.refinement
        is_accurate = self.uncertainty.error < self.ready
        growth = options.slow_growth if is_accurate else options.growth
        wanted = int(
            options.round_runs * context.domain.dimension * len(refinement.modes) + growth * refinement.runs
        )
        size = options.least_batch if is_accurate else context.batch_size
        whole_batches = -(-wanted // size) * size
        self.count = min(whole_batches, options.most_enlargement * wanted, self._spare)
        if self.count > 0 and not self._is_ready and not self.noise.is_hopeless:
            return Wait(AddRuns(refinement, self.uncertainty, self.count), self._refined)
        return self._prepare_check()

    def _refined(self, task: AddRuns) -> Step:
        return self._begin_round() if task.helped else self._prepare_check()

    def _prepare_check(self) -> Step:
        """A check that is going to fail should be able to blame the simulator's noise."""
        will_fail = not self._is_ready or not self.findings.summary.finished
        return Wait(self.noise, self._check) if will_fail else self._check()

    def _check(self, _: object = None) -> Step:
        answer = sample_answer(self.refinement, self.uncertainty)
        return Wait(RunCheck(self.refinement, answer), self._checked)

    def _checked(self, task: RunCheck) -> Step:
        context, options = self.context, self.context.options
        self.answer, self.checks = replace(task.answer, noise=self.noise.in_sigmas()), self.checks + 1
        verdict = self.answer.verdict(self.findings.summary)
        log_decision("Check %d: %s", self.checks, verdict.check.reason)
        self.sampler_failures += all(refusal.reason.is_the_samplers for refusal in verdict.refusals)
        no_runs = self.count <= 0 or context.left < max(context.question.exact, FEWEST_DRAWS)
        # More runs seldom help the sampler, and never help a search that was cut short.
        no_use = self.sampler_failures >= options.sampler_attempts or not self.findings.summary.finished
        if verdict.check.trusted or no_runs or no_use or self.noise.is_hopeless:
            return None
        self.ready = min(self.ready, self.uncertainty.error) * options.stricter
        return self._begin_round()


@dataclass(eq=False)
class RunCheck(Task):
    """Run the simulator at some of the answer's draws, its `rows`, and compare."""

    refinement: Refinement
    answer: Answer
    rows: Array = field(default_factory=lambda: np.empty(0, int))

    def start(self) -> Step:
        context, x = self.refinement.context, self.answer.x
        count = min(context.check_runs(), context.left, len(x))
        # Evenly spaced draws are the nearest to independent. The surrogate must have seen none.
        rows = ((np.arange(count) + self.refinement.rng.random()) * len(x) / max(count, 1)).astype(int)
        self.rows = rows[[context.log.run_at(point) is None for point in x[rows]]]
        return Wait(Batch(x[self.rows], "check"), self._evaluated)

    def _evaluated(self, batch: Batch) -> Step:
        self.answer.comparison = self.refinement.learn_from(
            self.answer.sampled.draws.pooled[self.rows], batch
        )
        self.answer.correct(self.refinement.rng)
        return None


def sample_answer(refinement: Refinement, uncertainty: Uncertainty) -> Answer:
    """Sample the posterior on the present surrogate. No run has been compared with it yet."""
    context, question, posterior = refinement.context, refinement.context.question, refinement.posterior
    shares = uncertainty.masses + context.options.least_mode_share
    cover = Mixture.joined([mode.mixture for mode in uncertainty.modes], shares)
    draws = max(question.draws, -(-question.exact // CHAINS))
    sampled = sample_posterior(
        posterior, context.builder, cover, question.sampler, draws, refinement.rng, context.options
    )
    z = sampled.draws.pooled
    x = np.clip(posterior.target.inputs(z), context.domain.low, context.domain.high)
    nothing = Comparison.of(posterior, z[:0], x[:0], context.table.outputs[:0])
    return Answer(
        refinement.patches,
        sampled,
        x,
        uncertainty.hidden,
        len(uncertainty.open_ridges),
        bool(question.exact),
        nothing,
    )
