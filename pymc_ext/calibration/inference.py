"""From the search's modes to a checked posterior: refine, sample and check, until it passes or nothing helps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_ext.calibration.answering import RunCheck, pool_check, pooled_if_needed, sample_answer
from pymc_ext.calibration.check import Answer, SimulatorNoise, refusals, runs_to_check
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.limits import FEWEST_CORRECTED, FEWEST_DRAWS, FEWEST_FOR_UNSURE, MOST_HIDDEN_MASS
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.refinement import AddRuns, DrawRuns, ProbeEnds, Refinement, Uncertainty
from pymc_ext.calibration.search import Findings
from pymc_ext.calibration.tasks import Step, Task, Wait
from pymc_ext.samplers import NoMass


@dataclass(eq=False)
class Inference(Task):
    """It takes the `findings` through the rounds of a `refinement`. `answer` is that of its latest check.

    If it `yields` to the search, it has made none.
    """

    context: Context
    findings: Findings
    refinement: Refinement
    round: int = 0
    answer: Answer | None = None
    yields: bool = False

    def answer_so_far(self) -> Answer:
        """From the runs that there are now, without a check."""
        raise NotImplementedError


@dataclass(eq=False, kw_only=True)
class RefineAndCheck(Inference):
    """In each round, the `uncertainty` decides between `count` more runs and a check.

    A check is tried once the expected error is below `ready`, or once a longer check is cheaper than a lower error.
    While the error stays large the rounds are pooled, and their runs may then stand in for a check's.
    `errors` has each round's runs so far and its expected error. Of its `checks`, so many `sampler_failures` failed
    only for the sampler's sake. It leaves `reserve` runs to the search, and then yields.
    """

    noise: SimulatorNoise
    reserve: int = 0
    ready: float = 0.0
    count: int = 0
    checks: int = 0
    sampler_failures: int = 0
    errors: list[tuple[int, float]] = field(default_factory=list)
    uncertainty: Uncertainty = field(default=None)  # type: ignore[assignment]
    # After a check has failed, a longer one, or the pool, is tried only when the rounds have made so many runs in all.
    next_long_check: int = 0
    next_pooled_check: int = 0
    # So many ends of the marginals were open when they were last probed.
    open_ends: int = 0

    def start(self) -> Step:
        options = self.context.options
        self.ready = options.ready_to_correct if self.context.question.exact else options.ready
        return self._begin_round()

    def answer_so_far(self) -> Answer:
        self.refinement.fit()
        return sample_answer(self.refinement, self.refinement.sample(survey=True), thorough=False)

    @property
    def _left(self) -> int:
        return self.context.left - self.reserve

    @property
    def _spare(self) -> int:
        """The runs that a check and the probes before it leave. A few are not worth a pooled round and its refit."""
        context, options = self.context, self.context.options
        probes = 2 * context.domain.dimension * options.probe_ends
        spare = self._left - context.check_runs() - min(probes, context.question.runs // 10)
        return min(spare, 0) if self.refinement.pooled and spare < options.fewest_added else spare

    def _runs_to_check(self, error: float) -> float:
        return max(runs_to_check(error, self.context.landscape.target.size), self.context.check_runs())

    @property
    def _next_round(self) -> tuple[int, float]:
        """The runs of one more round, and the share of the error that is left if that falls as it has done lately."""
        options, (runs, errors) = (
            self.context.options,
            np.transpose(self.errors[-self.context.options.trend_rounds :]),
        )
        base = options.round_runs * self.context.directions
        rate = options.fastest_decay
        if len(runs) == options.trend_rounds and np.ptp(runs):
            rate = np.clip(
                -np.polyfit(np.log(runs + base), np.log(errors), 1)[0], options.slowest_decay, rate
            )
        count = self._round_size(options.growth)
        return count, float((1 + count / (runs[-1] + base)) ** -rate)

    def _round_size(self, growth: float) -> int:
        context, refinement = self.context, self.refinement
        each = context.options.round_runs * context.directions
        return int(each * len(refinement.modes) + growth * refinement.runs)

    @property
    def _may_pool(self) -> bool:
        context, options = self.context, self.context.options
        has_runs = bool(self.refinement.pooled) or context.left >= options.pool_runs[0]
        return options.pooled_rounds and has_runs and context.suits_pooling and not context.question.exact

    @property
    def _pools(self) -> bool:
        """Whether the next round's runs are drawn at random, since the surrogate may never get accurate."""
        context, options, uncertainty = self.context, self.context.options, self.uncertainty
        if not self._may_pool:
            return False
        if self.refinement.pooled:
            return uncertainty.error >= self.ready or not len(uncertainty.open_ridges)
        runs = options.runs_before_pooling[context.left > options.pool_runs[1]] * context.domain.dimension
        return self.refinement.runs >= runs and uncertainty.error > options.pooled_error

    @property
    def _pool_wants(self) -> float:
        """The runs that the pooled rounds still need."""
        pool = self.refinement.pool
        if pool is None or self.uncertainty.at_edges + pool.misplaced > MOST_HIDDEN_MASS:
            return np.inf
        return max(pool.runs_wanted, min(self.next_pooled_check - self.refinement.runs, self._spare))

    @property
    def _pool_is_ready(self) -> bool:
        return not self._pool_wants and not self.uncertainty.after_long_check[1]

    @property
    def _long_check(self) -> float:
        """About the runs that a check would need now."""
        uncertainty = self.uncertainty
        is_explored = uncertainty.is_explored(leniently=uncertainty.error >= self.ready)
        return max(self._runs_to_check(uncertainty.error), FEWEST_FOR_UNSURE * (not is_explored))

    @property
    def _long_check_pays(self) -> bool:
        """Whether it is cheaper than more rounds. It can wait for the search's turn, so the reserve counts too."""
        context, options, error = self.context, self.context.options, self.uncertainty.error
        if context.question.exact:
            return error < self.ready and context.question.exact >= FEWEST_FOR_UNSURE
        if not options.longer_checks or self.refinement.runs < self.next_long_check:
            return False
        runs, (count, share) = self._long_check, self._next_round
        other, is_last_chance = count + self._runs_to_check(share * error), count + runs > context.left
        is_cheaper = runs + options.for_accuracy < other
        if self._may_pool:
            # A pool corrects with as few runs as a check would, and its surrogate learns meanwhile.
            return is_cheaper and runs < min(self._pool_wants, FEWEST_CORRECTED, context.left)
        return runs <= options.optimism * context.left and (is_cheaper or is_last_chance)

    @property
    def _is_accurate(self) -> bool:
        """Whether the bulk of the posterior is known well enough for a check."""
        return self.uncertainty.error < self.ready or self._long_check_pays or not self._pool_wants

    @property
    def _suits_short_check(self) -> bool:
        return self.uncertainty.error < self.ready and self.uncertainty.is_explored()

    @property
    def _is_ready(self) -> bool:
        suits_long_check = self.uncertainty.suits_long_check and self._long_check_pays
        return self._suits_short_check or suits_long_check or self._pool_is_ready

    def _begin_round(self) -> Step:
        refinement, options = self.refinement, self.context.options
        self.round += 1
        survey = self.round % options.survey_every == 1 or self._spare <= 0
        refinement.fit()
        self.uncertainty = refinement.sample(survey)
        self.errors.append((refinement.runs, self.uncertainty.error))
        if (
            not (survey or self.reserve)
            and self._is_accurate
            and (len(self.uncertainty.open_ridges) or self._is_ready)
        ):
            self.uncertainty = refinement.sample(survey=True)
        log_decision(
            "Round %d has %d patches, and expects an error of %.2g, with %.2g of the mass hidden and %d open ridges. "
            "A long check would leave %.2g and %d.",
            *(self.round, len(refinement.patches.fits), self.uncertainty.error),
            *(self.uncertainty.hidden, len(self.uncertainty.open_ridges), *self.uncertainty.after_long_check),
        )
        if (pool := refinement.pool) is not None:
            log_decision(
                "The pool has %d runs, worth %.0f, and wants %.0f more.",
                len(pool.weights),
                pool.size,
                self._pool_wants,
            )
        if self.checks or (not self._is_ready and self.round >= options.slow_rounds):
            return Wait(self.noise, self._refine)
        return self._refine()

    def _refine(self, _: object = None) -> Step:
        context, options, is_accurate = (
            self.context,
            self.context.options,
            self.uncertainty.error < self.ready,
        )
        wanted = self._round_size(options.slow_growth if is_accurate else options.growth)
        size = options.least_batch if is_accurate else context.batch_size
        whole_batches = -(-wanted // size) * size
        self.count = min(whole_batches, options.most_enlargement * wanted, self._longest_round)
        if pools := self._pools:
            most = min(
                self._pool_wants * options.optimism,
                self.count,
                options.pooled_round_share * context.question.runs,
            )
            self.count = min(max(int(most), options.fewest_pooled_runs), self._spare)
        is_done = self._is_accurate if self.reserve else self._is_ready
        if self.count > 0 and not is_done and not self.noise.is_hopeless:
            kind, reserve = DrawRuns if pools else AddRuns, context.left - self._spare
            return Wait(kind(self.refinement, self.uncertainty, self.count, reserve), self._refined)
        return self._prepare_check()

    @property
    def _longest_round(self) -> int:
        """One round ends while a long check can still be paid for. The later ones may take those runs too."""
        context, options = self.context, self.context.options
        needed = max(self._runs_to_check(self._next_round[1] * self.uncertainty.error), FEWEST_FOR_UNSURE)
        room = (
            self._spare
            + context.check_runs()
            - int(min(needed, options.most_check_share * context.question.runs))
        )
        pauses = (
            options.longer_checks and not (self.reserve or self._pools) and room >= self._round_size(0) / 2
        )
        return min(room, self._spare) if pauses else self._spare

    def _refined(self, task: AddRuns) -> Step:
        return self._begin_round() if task.helped else self._prepare_check()

    def _prepare_check(self) -> Step:
        """It waits until the search has had its turn, which may change the modes."""
        context = self.context
        if self.reserve:
            self.yields = True
            return None
        if not context.options.probe_ends or self.noise.is_hopeless:
            return self._blame_noise()
        least = min(context.check_runs(), max(context.question.exact, FEWEST_DRAWS))
        return Wait(ProbeEnds(self.refinement, self.uncertainty, least), self._probed)

    def _probed(self, task: ProbeEnds) -> Step:
        self.open_ends = task.open
        if task.open:
            log_decision("%d ends are open.", task.open)
        return self._begin_round() if task.open and self._spare > 0 else self._blame_noise()

    def _blame_noise(self) -> Step:
        """A check that is going to fail should be able to blame the simulator's noise."""
        will_fail = not self._is_ready or not self.findings.summary.finished
        return Wait(self.noise, self._check) if will_fail else self._check()

    def _check(self, _: object = None) -> Step:
        if self.noise.tempering is not None:
            return None
        context, is_ready = self.context, self._is_ready and not self.open_ends
        try:
            answer = sample_answer(self.refinement, self.uncertainty, is_ready, self.open_ends)
        except NoMass:
            if not self.refinement.let_jumps_in():
                raise
            self.uncertainty, is_ready = self.refinement.sample(survey=True), False
            answer = sample_answer(self.refinement, self.uncertainty, is_ready, self.open_ends)
        if is_ready and self._pool_is_ready and not self._suits_short_check:
            return self._checked(answer)
        count = context.check_runs()
        if is_ready and not self._suits_short_check:
            log_decision("A longer check is cheaper than more rounds.", rule="longer_checks")
            count = max(count, int(context.options.first_share * self._long_check))
            if not self.uncertainty.is_explored(leniently=True):
                log_decision("Fresh runs show that little is hidden.", rule="measured_shortfall")
        task = RunCheck(self.refinement, answer, min(count, self._left))
        return Wait(task, self._extend_check)

    def _extend_check(self, task: RunCheck) -> Step:
        """It goes on while that is the cheapest way to trust."""
        context, options, answer = self.context, self.context.options, task.answer
        wanted = answer.runs_wanted() if options.longer_checks and task.helped else 0
        if (
            wanted
            and self.uncertainty.suits_long_check
            and not self.open_ends
            and wanted <= options.optimism * self._left
        ):
            count, share = self._next_round
            other = count + max(share**2 * (len(answer.rows) + wanted), context.check_runs())
            if wanted < other or other > self._left:
                log_decision("The check needs about %.0f more runs.", wanted, rule="longer_checks")
                # The estimate is rough, so a check at most doubles at a time.
                count = max(
                    min(int(1.15 * wanted), len(answer.rows)),
                    options.fewest_added,
                    min(context.batch_size, int(2 * wanted)),
                )
                return Wait(RunCheck(self.refinement, answer, min(count, self._left)), self._extend_check)
        answer.correct(self.refinement.rng)
        if self._may_pool:
            pool_check(self.refinement, self.uncertainty, answer)
            if self._pool_is_ready and not answer.is_accurate and refusals.of_mixing(answer.sampled):
                # The check has completed the pool, which does not depend on the draws.
                answer = sample_answer(self.refinement, self.uncertainty, True, self.open_ends)
        return self._checked(answer)

    def _checked(self, answer: Answer) -> Step:
        context, options = self.context, self.context.options
        answer = pooled_if_needed(self.refinement, self.uncertainty, answer, self.open_ends)
        self.answer, self.checks = replace(answer, noise=self.noise.in_sigmas()), self.checks + 1
        verdict = self.answer.verdict(self.findings.summary)
        log_decision("Check %d: %s", self.checks, verdict.check.reason)
        reasons = [refusal.reason for refusal in verdict.refusals if not refusal.reason.is_the_searchs]
        self.sampler_failures += all(reason.is_the_samplers for reason in reasons)
        no_runs = self.count <= 0 or self._left < max(context.question.exact, FEWEST_DRAWS)
        # More runs seldom help the sampler.
        no_use = self.sampler_failures >= options.sampler_attempts or self.noise.is_hopeless
        if not reasons or no_runs or no_use or answer.cut_off:
            return None
        self.ready = min(self.ready, self.uncertainty.error * options.stricter)
        self.next_long_check = self.refinement.runs + 1
        self.next_pooled_check = int(options.pool_growth * self.refinement.runs)
        self.refinement.follow(answer.sampled.draws.pooled)
        return self._begin_round()
