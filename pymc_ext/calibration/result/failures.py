"""What a result says about the runs that failed."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from pcksurrogate.simulators import Cause, RunLog, describe_failures
from pcksurrogate.space import Array

# A run lies near the posterior if it is within this many sds of one of these many draws.
NEAR, DRAWS = 1.0, 2000


def failure_cautions(log: RunLog, numbers: list[int], draws: Array | None = None) -> list[str]:
    """Runs that ended before the last datum are set beside the (n, d) `draws` of the inputs, if there are any."""
    runs, cautions = list(map(log.run, numbers)), []
    early = (
        [] if draws is None else [run.x for run in runs if run.failed and run.cause is Cause.STOPPED_SHORT]
    )
    if draws is not None and early:
        count = int(np.sum(_distances(log.domain.to_unit(np.array(early)), log.domain.to_unit(draws)) < NEAR))
        consequence = (
            f"{count} of them lie in or beside the posterior, which is cut off there. If the simulator only gave up, "
            "let it run on to the last datum"
            if count
            else "None of them lies near the posterior, so they do not affect it"
        )
        cautions.append(f"{len(early)} of {len(runs)} runs ended before the last datum. {consequence}.")
    if others := describe_failures(runs, log.domain.names, Cause.STOPPED_SHORT if early else None):
        cautions.append(
            f"{others}\nIf you have mended their cause, set retry_failed, or --retry-failed, to forget them."
        )
    return cautions


def _distances(points: Array, draws: Array) -> Array:
    """From each point to its nearest draw, in the posterior's own sds."""
    precision = np.linalg.pinv(np.atleast_2d(np.cov(draws.T)), hermitian=True)
    return cdist(points, draws[:: max(len(draws) // DRAWS, 1)], "mahalanobis", VI=precision).min(axis=1)
