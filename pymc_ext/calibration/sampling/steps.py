"""Run four chains of one of PyMC's steps, or of nutpie."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration.sampling.draws import CHAINS, Draws
from pymc_ext.errors import CalibrationWarning

# ArviZ's names for the statistics of NUTS.
RENAMED = {
    "model_logp": "lp",
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "tree_size": "n_steps",
}


def drive(
    step: Any, name: str, target: Any, starts: Array, tune: int, draws: int, rng: np.random.Generator
) -> Draws:
    """Drive the step directly, since `pm.sample` would compile a function for each chain's start.

    The `target` turns a flat vector into the step's `point`, and back.
    """
    z, statistics = np.empty((CHAINS, draws, target.size)), []
    for chain, start in enumerate(starts):
        point = target.point(start)
        compat.begin_chain(step, rng.spawn(1)[0], tune, draws)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)  # The check reports on the draws.
            for i in range(-tune, draws):
                if i == 0:
                    step.stop_tuning()
                point, (figures,) = step.step(point)
                if i >= 0:
                    z[chain, i] = target.flat(point)
                    statistics.append(figures)
    columns = {
        name: np.reshape([entry[name] for entry in statistics], (CHAINS, -1)) for name in _kept(statistics[0])
    }
    return Draws(z, name, {RENAMED.get(name, name): column for name, column in columns.items()})


def run_nutpie(
    model: pm.Model, starts: Array, tune: int, draws: int, acceptance: float, rng: np.random.Generator
) -> Draws:
    import nutpie

    # nutpie tells shared variables apart by their names.
    for i, variable in enumerate(graph_inputs([model.logp()])):
        if isinstance(variable, SharedVariable) and variable.name is None:
            variable.name = f"shared_{i}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        compiled: Any = nutpie.compile_pymc_model(model, var_names=[], freeze_model=False)
        trace = nutpie.sample(
            replace(compiled, initial_point_func=lambda seed: starts[seed % len(starts)].copy()),
            draws=draws,
            tune=tune,
            chains=CHAINS,
            cores=1,
            seed=int(rng.integers(2**31)),
            progress_bar=False,
            save_warmup=False,
            store_unconstrained=True,
            target_accept=acceptance,
        )
    figures = compat.group(trace, "sample_stats")
    z = figures["unconstrained_draw"].to_numpy().reshape(CHAINS, draws, -1)
    names = [
        name for name in ("logp", "diverging", "depth", "energy", "step_size", "n_steps") if name in figures
    ]
    return Draws(z, "nutpie", {RENAMED.get(name, name): figures[name].to_numpy() for name in names})


def _kept(statistics: dict[str, Any]) -> list[str]:
    return [
        name
        for name in statistics
        if name not in ("warning", "tune") and "time" not in name and "perf" not in name
    ]
