"""Sample the posterior on the present surrogate, and compare fresh runs with it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pcksurrogate.space import Array
from pymc_ext.calibration.check import Answer, Comparison, Pool, PooledAnswer, choose_draws
from pymc_ext.calibration.limits import LEAST_CORRECTED_SIZE
from pymc_ext.calibration.refinement import Refinement, Uncertainty, add_to_pool
from pymc_ext.calibration.sampling import CHAINS, Cover, sample_posterior
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait


@dataclass(eq=False)
class RunCheck(Task):
    """Run the simulator at `count` more of the answer's draws, its `rows`, and compare. It `helped` if any was new."""

    refinement: Refinement
    answer: Answer
    count: int
    rows: Array = field(default_factory=lambda: np.empty(0, int))
    design: Array = field(default_factory=lambda: np.empty(0))
    helped: bool = False

    def start(self) -> Step:
        context, x = self.refinement.context, self.answer.x
        rows, design = choose_draws(
            self.answer.scores, self.answer.rows, self.count, self.refinement.rng, self.answer.asked
        )
        # The surrogate must have seen none.
        fresh = np.array([context.log.run_at(point) is None for point in x[rows]], bool)
        self.rows, self.design = rows[fresh], design[fresh]
        return Wait(Batch(x[self.rows], "check"), self._evaluated)

    def _evaluated(self, batch: Batch) -> Step:
        answer, self.helped = self.answer, bool(batch.arrived.any())
        comparison = self.refinement.learn_from(answer.sampled.draws.pooled[self.rows], batch, self.design)
        answer.comparison = answer.comparison.joined(comparison)
        answer.rows = np.append(answer.rows, self.rows[batch.arrived])
        return None


def sample_answer(
    refinement: Refinement, uncertainty: Uncertainty, thorough: bool, open_ends: int = 0
) -> Answer:
    """The draws, with what the refinement does not know about them."""
    hidden, ridges = uncertainty.after_long_check
    return replace(
        draw_answer(refinement, refinement.cover(uncertainty), thorough),
        hidden_mass=uncertainty.hidden,
        open_ridges=len(uncertainty.open_ridges) + open_ends,
        after_long_check=(hidden, ridges + open_ends),
    )


def draw_answer(refinement: Refinement, cover: Cover, thorough: bool) -> Answer:
    """Sample the posterior on the present surrogate. No run has been compared with it yet."""
    context, question, posterior = refinement.context, refinement.context.question, refinement.posterior
    draws = max(question.draws, -(-question.exact // CHAINS))
    sampled = sample_posterior(
        cover, context.builder, question.sampler, draws, refinement.rng, context.options, thorough
    )
    z = sampled.draws.pooled
    x = posterior.target.inputs_to_run(z)
    points = posterior.coordinates.from_z(z)
    scores = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    nothing = Comparison.of(posterior, z[:0], x[:0], context.table.outputs[:0])
    cut_off = np.array(context.domain.names)[question.parameters.cutting_sides(x).any(axis=0)].tolist()
    return Answer(
        refinement.patches, sampled, x, scores, 0.0, 0, bool(question.exact), nothing, cut_off=cut_off
    )


def pool_check(refinement: Refinement, uncertainty: Uncertainty, answer: Answer) -> None:
    """The runs of a check were drawn at random too, and so join the pool."""
    compared, z = answer.comparison, answer.sampled.draws.pooled
    compared = replace(compared, design=compared.design / (compared.design.sum() or 1))
    add_to_pool(refinement, uncertainty, compared, np.ones(len(compared.z), bool), z, np.ones(len(z)))


def pooled_if_needed(
    refinement: Refinement, uncertainty: Uncertainty, answer: Answer, open_ends: int
) -> Answer:
    """The pool's answer if only that is accurate enough, or if neither is and the pool's is the better."""
    if (pool := refinement.pool) is None or answer.is_accurate:
        return answer
    if pool.runs_wanted:
        pool = Pool.largest_of(refinement.pooled)
        if pool.size < LEAST_CORRECTED_SIZE or pool.figures.shift.mean > answer.figures(False).shift.mean:
            return answer
    draws = refinement.posterior.coordinates.from_z(answer.sampled.draws.pooled)
    hidden = min(uncertainty.at_edges + pool.misplaced + pool.uncovered(draws), 1.0)
    pooled = PooledAnswer.replacing(answer, pool, hidden, uncertainty.after_long_check[1] + open_ends)
    pooled.correct(refinement.rng)
    return pooled
