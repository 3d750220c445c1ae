"""Where a job stands, in a form that is stored with it and can be read without loading PyMC."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pcksurrogate.simulators import stored_status

if TYPE_CHECKING:
    from pymc_ext.calibration.check import Verdict
    from pymc_ext.calibration.context import Context

# A line of progress names this many parameters.
MOST_NAMED = 4


@dataclass(frozen=True)
class Status:
    """`runs` have ended, of which some have `failed`, and calls are `pending`. `best` is the run that fits best.

    `calls` counts the finished and the failed calls in the store, of which each run takes `calls_per_run`.
    """

    stage: str
    done: bool
    runs: int
    failed: int
    pending: int
    budget: int
    best: dict[str, float]
    misfit: str
    trusted: bool | None
    check: str
    error_sd: float
    calls: tuple[int, int]
    calls_per_run: int

    @classmethod
    def of(
        cls, context: Context, unseen: list[int], stage: str, verdict: Verdict | None, done: bool
    ) -> Status:
        """The `unseen` runs have ended, but the stages wait for the rest of their batch."""
        log, best = context.log, context.best_run(unseen) if context.is_set_up else None
        runs, stored = log.finished(), [run for number, run in log.outcomes.items() if number > 0]
        x = [] if best is None else context.domain.from_unit(best.unit)[context.domain.free].tolist()
        return cls(
            stage,
            done,
            len(runs),
            sum(map(log.has_failed, runs)),
            0 if done else len(log.pending),
            context.question.runs,
            dict(zip(context.domain.free_names, x, strict=False)),
            "" if best is None else _misfit(context, best.z, best.outputs),
            None if verdict is None else verdict.check.trusted,
            "" if verdict is None else verdict.check.reason,
            np.nan if verdict is None else verdict.check.error_sd,
            (len(stored), sum(run.failed for run in stored)),
            context.calls_per_run,
        )

    @classmethod
    def read(cls, store: Path) -> Status | None:
        """That of the job in this store, with the calls that have ended since; None if it holds no job."""
        text, calls, pending = stored_status(store)
        if not text:
            return None
        status = cls(**json.loads(text))
        ended, failed = np.subtract(calls, status.calls).tolist()
        return replace(
            status,
            runs=status.runs + ended // status.calls_per_run,
            failed=status.failed + -(-failed // status.calls_per_run),
            pending=0 if status.done else pending,
        )

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    def line(self) -> str:
        """All of it in brief, for a progress bar or a log."""
        parts = [f"{self.stage}: {self.runs} of {self.budget} runs, {self.failed} failed"]
        if self.best:
            named = [f"{name}={value:.4g}" for name, value in self.best.items()]
            named = named if len(named) <= MOST_NAMED else [*named[:MOST_NAMED], "…"]
            parts.append(f"best fit {', '.join(named)}, with {self.misfit}")
        if self.trusted is not None:
            parts.append(
                f"latest check {'passed' if self.trusted else 'failed'}, error sd {self.error_sd:.2g}"
            )
        return "; ".join(parts)

    def __str__(self) -> str:
        lines = [
            f"Stage: {self.stage}",
            f"Runs: {self.runs} of at most {self.budget} have ended, and {self.failed} of them failed.",
        ]
        if self.pending:
            lines.append(f"Pending calls: {self.pending}")
        width = max(map(len, self.best), default=0)
        lines.append(f"Best fit so far, with {self.misfit}:" if self.best else "Best fit so far: none")
        lines += [f"  {name:<{width}}  {value:.6g}" for name, value in self.best.items()]
        outcome = (
            "none yet" if self.trusted is None else f"{'passed' if self.trusted else 'failed'}. {self.check}"
        )
        return "\n".join([*lines, f"Latest check: {outcome}"])


def _misfit(context: Context, z: np.ndarray, outputs: np.ndarray) -> str:
    """The root mean square of the residuals; for the user's own model, the log-likelihood."""
    if (data := context.question.data) is None:
        return f"a log-likelihood of {context.target.terms(z, outputs)[1, 0]:.5g}"
    parts = zip(data.series, data.split(outputs), strict=True)
    residuals = np.concatenate([series.misses(own[series.present]) for series, own in parts])
    sigma = data.sigma[data.present]
    if np.isnan(sigma).any():
        return f"an RMS misfit of {np.sqrt(np.mean(residuals**2)):.3g}"
    return f"an RMS misfit of {np.sqrt(np.mean((residuals / sigma) ** 2)):.3g} sigma"
