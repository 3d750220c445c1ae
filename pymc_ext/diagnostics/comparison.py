"""Compare samplers on one model: their cost, their efficiency, and whether they agree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pcksurrogate.errors import InputError, warn, whole_number
from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.diagnostics.regions import marginal_distance, scalar_draws
from pymc_ext.diagnostics.timing import SAMPLERS, run_sampler
from pymc_ext.errors import CalibrationWarning

MOST_MISSED, MOST_R_HAT = 0.09, 1.05


class Results(dict[str, Any]):
    """The samplers' results. pandas copies and compares a table's ``attrs`` often, so this does neither."""

    def __deepcopy__(self, _memo: Any) -> Results:
        return self

    def __eq__(self, other: object) -> bool:
        return self is other


def compare_samplers(
    model: pm.Model,
    samplers: Sequence[str] = ("dram", "nuts", "smc"),
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Any = 0,
) -> pd.DataFrame:
    """Run several samplers on one model, each with its defaults and on one core.

    Parameters
    ----------
    model : pymc.Model
    samplers : list of str
        Among "dram", "nuts", "nutpie", "smc", "demetropolisz" and "metropolis".
    draws, tune, chains : int
        As for `pymc.sample`. SMC uses `draws` particles in each of `chains` independent runs.
    random_seed : int or numpy.random.Generator

    Returns
    -------
    pandas.DataFrame
        One row for each sampler. ``table.attrs["idata"][name]`` is that sampler's result.

        ``setup_seconds``, ``sampling_seconds``, ``evaluations``
            Sampling includes tuning. An evaluation by NUTS includes the gradient.
        ``ess_bulk``, ``ess_tail``, ``ess_bulk_per_second``, ``ess_tail_per_second``, ``r_hat``
            For the worst variable. They flatter SMC, whose particles do not form a chain.
        ``divergences``, ``log_evidence``
            For NUTS and for SMC.
        ``distance``
            The Kolmogorov–Smirnov distance from the nearest other sampler, for the worst variable.
        ``missed_mass``
            The share of another sampler's draws that lies where this one has next to none.
        ``problem``
            In words, and empty if there is none. A problem also draws a warning.
    """
    names = [str(name).lower() for name in ([samplers] if isinstance(samplers, str) else samplers)]
    if not names or len(set(names)) < len(names) or not set(names) <= set(SAMPLERS):
        raise InputError(f"samplers must be different names among {', '.join(SAMPLERS)}, not {samplers!r}.")
    lengths = (
        whole_number("draws", draws, 10),
        whole_number("tune", tune, 0),
        whole_number("chains", chains, 1),
    )
    seed = int(np.random.default_rng(random_seed).integers(2**30))
    timed = {name: run_sampler(model, name, *lengths, seed) for name in names}
    free = [variable.name for variable in model.free_RVs]
    values = {name: list(scalar_draws(run.idata, free).values()) for name, run in timed.items()}
    rows = {}
    for name, run in timed.items():
        own, others = values[name], [values[other] for other in names if other != name]
        r_hat, bulk, tail = np.array([compat.mixing(x) for x in own]).T
        statistics = compat.group(run.idata, "sample_stats")
        row: dict[str, Any] = {
            "setup_seconds": run.setup_seconds,
            "sampling_seconds": run.sampling_seconds,
            "evaluations": run.evaluations,
            "ess_bulk": bulk.min(),
            "ess_tail": tail.min(),
            "ess_bulk_per_second": bulk.min() / run.sampling_seconds,
            "ess_tail_per_second": tail.min() / run.sampling_seconds,
            "r_hat": r_hat.max(),
            "divergences": int(statistics["diverging"].sum()) if "diverging" in statistics else 0,
            "log_evidence": run.log_evidence,
            "distance": min((max(map(marginal_distance, own, other)) for other in others), default=np.nan),
            "missed_mass": max((max(map(_missed, own, other)) for other in others), default=np.nan),
        }
        rows[name] = row | {"problem": _problem(row, own)}
        if rows[name]["problem"]:
            warn(f"{name}: {rows[name]['problem']}.", CalibrationWarning)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("sampler")
    table.attrs["idata"] = Results({name: run.idata for name, run in timed.items()})
    return table


def _missed(own: Array, other: Array, bins: int = 20) -> float:
    """The share of `other` in those of its quantile bins that `own` all but never visits."""
    edges = np.unique(np.quantile(other, np.arange(1, bins) / bins))
    mine, theirs = (
        np.bincount(np.searchsorted(edges, x.ravel()), minlength=bins) / x.size for x in (own, other)
    )
    return float(theirs[mine < 0.1 * theirs].sum())


def _problem(row: dict[str, Any], draws: list[Array]) -> str:
    problems = []
    distinct = min(len(np.unique(x)) for x in draws)
    if np.isfinite(row["log_evidence"]) and distinct < 0.5 * draws[0].size:
        problems.append(f"its {draws[0].size} particles collapsed onto {distinct} points")
    if row["missed_mass"] > MOST_MISSED:
        problems.append(
            f"missed a mode or region that holds {row['missed_mass']:.0%} of another sampler's draws"
        )
    if row["r_hat"] > MOST_R_HAT or any(np.ptp(x) == 0 for x in draws):
        apart = max(_missed(chain, x) for x in draws for chain in x) > 2 * MOST_MISSED
        problems.append(
            "chains stayed in separate modes or regions" if apart else "chains have not converged"
        )
    if row["divergences"] > 0.01 * draws[0].size:
        problems.append(f"{row['divergences']} divergences")
    return "; ".join(problems)
