"""Look for modes on a rough surrogate of all that the prior allows."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pcksurrogate.space import Array, farthest_points
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.limits import MOST_SURVEY_ERROR
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.specimens.chains import Chain
from pymc_ext.calibration.specimens.local import LocalFit
from pymc_ext.calibration.specimens.modes import Mode
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait
from pymc_ext.samplers import NoMass


@dataclass(eq=False)
class CoverPrior(Task):
    """Spread runs over the prior's rows until a rough surrogate has a good `resolution`, or its share is `made`.

    The resolution is NaN while too few runs have worked.
    """

    context: Context
    made: int = 0
    resolution: float = np.nan

    def start(self, batch: Batch | None = None) -> Step:
        context, options, prior = self.context, self.context.options, self.context.prior_rows
        first, worked = options.survey_design * (context.domain.dimension + 1), np.sum(~context.table.failed)
        if worked >= 3 and (self.made or context.left <= first):
            self.resolution = rough_fit(context, []).resolution()
            log_decision("A rough surrogate from %d runs is off by %.2g.", worked, self.resolution)
        share = max(int(options.survey_share * context.question.runs), 4)
        room = share if np.isnan(self.resolution) else share - self.made
        count = min(self.made // 2 or first, room, context.left)
        if self.resolution <= MOST_SURVEY_ERROR or count <= 0 or (batch and not batch.arrived.any()):
            return None
        self.made += count
        pool, runs = map(context.domain.warped, (prior, context.table.x))
        sds = np.where(np.ptp(pool, axis=0) > 0, pool.std(axis=0), np.inf)
        x = prior[farthest_points(pool / sds, runs / sds, count)]
        return Wait(Batch(x, "search", options.quorum), self.start)


def rough_fit(context: Context, clouds: list[Array]) -> LocalFit:
    """Of the prior's rows and these further `clouds`. It is centred on the run that would suit all rows best."""
    target, table, z = context.target, context.table, np.median(context.prior_draws, axis=0)
    outputs = table.outputs[~table.failed]
    best = outputs[np.argmax(target.terms(z, np.tile(outputs, target.rows.count))[1])]
    cloud = np.vstack([context.prior_rows, *clouds])
    return LocalFit.around(context, cloud, z, np.tile(best, (1, target.rows.count, 1)), rough=True)


def survey(context: Context, fit: LocalFit, rng: np.random.Generator) -> list[Mode]:
    """The ends of new chains.

    Some are annealed from the prior. That leads each specimen to its best place, but all chains to a mode that the
    prior favours. So the others start far apart and far out, with specimens that are much alike, and are not annealed.
    """
    fit.use()
    density, options, nothing = context.density, context.options, np.zeros((2, context.target.size))
    w = rng.permutation(density.centring.from_z(context.prior_draws, nothing))
    low, centre, high = np.nanquantile(w, [0.16, 0.5, 0.84], axis=0)
    factors = np.where(density.centring.is_linked, *options.start_inflation)
    outer = centre + factors * (w[: options.distant_candidates] - centre)
    middles = np.median(context.target.row_inputs(density.centring.to_z(outer, nothing)), axis=1)
    places = fit.whitened(fit.clipped(middles))
    distant = outer[farthest_points(places, np.zeros((1, places.shape[1])), options.survey_starts[1])]
    plans = [(rng.permutation(w), options.annealing) for _ in range(options.survey_starts[0])]
    found = []
    for starts, powers in [*plans, *((start[None], (1.0, 1.0)) for start in distant)]:
        with suppress(NoMass):
            chain = Chain.from_prior(density, starts, (high - low) / 2 + 1e-12, powers, options, rng)
            found.append(Mode(context, chain, fit))
    return found
