"""Run one of PyMC's samplers on one core, and measure what it costs."""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.smc.kernels import IMH

from pcksurrogate._support import one_blas_thread
from pcksurrogate.errors import warn
from pymc_ext import compat
from pymc_ext.errors import CalibrationWarning
from pymc_ext.samplers.dram import DRAM

STEPS = {"dram": DRAM, "nuts": pm.NUTS, "demetropolisz": pm.DEMetropolisZ, "metropolis": pm.Metropolis}
SAMPLERS = (*STEPS, "nutpie", "smc")


@dataclass
class Timed:
    """A sampler's result and cost. Tuning counts as sampling; compiling and converting count as set-up."""

    idata: Any = None
    setup_seconds: float = 0.0
    sampling_seconds: float = 0.0
    evaluations: int = 0
    nan_evaluations: int = 0
    log_evidence: float = np.nan


def run_sampler(model: pm.Model, name: str, draws: int, tune: int, chains: int, seed: int) -> Timed:
    start = time.perf_counter()
    with _quiet(), one_blas_thread():
        timed = (
            _smc(model, draws, chains, seed)
            if name == "smc"
            else _mcmc(model, name, draws, tune, chains, seed)
        )
    timed.setup_seconds = time.perf_counter() - start - timed.sampling_seconds
    if timed.nan_evaluations:
        warn(
            f"The likelihood was NaN in {timed.nan_evaluations} of {name}'s {timed.evaluations} evaluations. "
            "Those points were treated as impossible.",
            CalibrationWarning,
        )
    return timed


def _mcmc(model: pm.Model, name: str, draws: int, tune: int, chains: int, seed: int) -> Timed:
    common = {
        "model": model,
        "cores": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
        "random_seed": seed,
    }
    if name == "nutpie":
        common["nuts_sampler"] = "nutpie"
    else:
        common |= {"step": STEPS[name](model=model), "nuts_sampler": "pymc"}
        starts = _scattered_starts(model, chains, np.random.default_rng(seed))
        # Numba compiles on the first call, which would otherwise be timed as sampling.
        pm.sample(1, tune=1, chains=1, initvals=starts[0], **common)
        common["initvals"] = starts
    idata = pm.sample(draws, tune=tune, chains=chains, discard_tuned_samples=False, **common)
    statistics = compat.group(idata, "sample_stats")

    def total(key: str) -> int:
        parts = [statistics, *([compat.group(idata, "warmup_sample_stats")] if tune else [])]
        return sum(int(part[key].sum()) for part in parts if key in part)

    updates = statistics["accept"].size // draws // chains if "accept" in statistics else 0
    if name == "metropolis":
        updates = sum(np.size(value) for value in model.initial_point(0).values())
    evaluations = total("evaluations") or total("n_steps") or updates * chains * (tune + draws)
    seconds = float({**statistics.attrs, **compat.group(idata, "posterior").attrs}["sampling_time"])
    return Timed(idata, 0.0, seconds, evaluations, total("nan_proposals"))


def _scattered_starts(model: pm.Model, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Starts spread as PyMC spreads those of NUTS, so that chains can disagree if there are several modes."""
    centre, log_density = model.initial_point(0), model.compile_logp()
    starts = []
    for _ in range(chains):
        for _ in range(50):
            start = {
                name: (value + rng.uniform(-1, 1, np.shape(value))).astype(value.dtype)
                if value.dtype.kind == "f"
                else value
                for name, value in centre.items()
            }
            if np.isfinite(log_density(start)):
                break
        else:
            start = centre
        starts.append(start)
    return starts


def _smc(model: pm.Model, draws: int, chains: int, seed: int) -> Timed:
    timed, evidences = Timed(), []

    class Counted:
        """The kernel's likelihood, counted, and with NaN as -inf: one NaN would spoil every weight."""

        def __init__(self, function: Any) -> None:
            self.function, self.copy, self.get_shared = function, function.copy, function.get_shared

        def __call__(self, point: Any) -> Any:
            value = self.function(point)
            timed.evaluations += 1
            if value == value:
                return value
            timed.nan_evaluations += 1
            return np.full_like(value, -np.inf)

    class Kernel(IMH):
        likelihood_logp_func: Any

        def _initialize_kernel(self) -> None:
            self.likelihood_logp_func = Counted(self.likelihood_logp_func)
            super()._initialize_kernel()
            self._started = time.perf_counter()

        def step(self) -> Any:
            statistics = super().step()
            if self.beta == 1:
                timed.sampling_seconds += time.perf_counter() - self._started
                evidences.append(self.log_marginal_likelihood)
            return statistics

    options = {"progressbar": False, "compute_convergence_checks": False}
    # PyMC would put every particle at a variable's initval, where SMC needs draws of its prior.
    initvals = model.rvs_to_initial_values
    given = dict(initvals)
    initvals.update(dict.fromkeys(given))
    try:
        timed.idata = pm.sample_smc(
            draws, Kernel, model=model, chains=chains, cores=1, random_seed=seed, **options
        )
    finally:
        initvals.update(given)
    timed.log_evidence = float(np.logaddexp.reduce(evidences) - np.log(len(evidences)))
    return timed


@contextmanager
def _quiet() -> Iterator[None]:
    """The table reports what PyMC would log, and NaN proposals are reported once, above."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "The log-density was NaN|DRAM accepted no move", CalibrationWarning
            )
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    finally:
        logger.setLevel(level)
