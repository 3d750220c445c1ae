"""The result of a calibration, and its folder. See docs/reference/formats.md."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pcksurrogate._support import (
    PathLike,
    read_netcdf,
    stamp,
    write_netcdf,
    write_table,
)
from pcksurrogate.errors import InputError
from pcksurrogate.simulators import RUNS_VERSION, Request
from pcksurrogate.space import Array
from pcksurrogate.surrogate import Surrogate, load
from pymc_ext import compat
from pymc_ext.calibration.check import Check
from pymc_ext.calibration.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from pymc_ext.calibration.result.candidates import as_table, describe_set, whole_candidates
from pymc_ext.calibration.result.forecast import Forecast
from pymc_ext.calibration.result.summary import read_summary, write_summary
from pymc_ext.diagnostics import estimates, mode_of_each, plus_minus, scalar_draws
from pymc_ext.model import Observations

# Version 2 has every group on the scale of the data themselves. In version 1, two were on that of a transform.
POSTERIOR_VERSION = 2
# Modes are sought among this many variables, and a forecast is printed if it has no more rows than this.
MOST_VARIABLES, MOST_PRINTED = 60, 12
STATE_FILE = "state.zip"
FIGURES = ("log_evidence", "log_evidence_error", "information_gain")


@dataclass(frozen=True)
class Result:
    """A posterior, the runs that it cost, and whether to believe it. ``print(result)`` sums it up.

    Attributes
    ----------
    idata : InferenceData or DataTree
        What ArviZ takes.
    surrogate : MultiElementPCK
        Accurate where the posterior is, for the outputs that the data test. It is only rough elsewhere.
        Where the data have a ``transform``, it predicts on that scale.
    runs : xarray.Dataset
        Every run, with ``x``, ``y``, ``failed``, ``message``, ``seconds`` and ``purpose``.
    check : Check
        The verdict, ``check.trusted``, with its figures and reason.
    log_evidence, log_evidence_error : float
        The log marginal likelihood, and its standard error. It is NaN for several rows with an improper prior.
    information_gain : float
        The Kullback–Leibler divergence of the posterior from the prior, in nats.
    settings : dict
        The bounds, budget, sampler and seed that repeat the result.
    model : pymc.Model or None
        The model that was sampled. It is code, so a saved result does not keep it.
    best : dict
        The parameters of the simulator's own run of highest posterior density, and the noise that suits it. It is
        empty for a model with several rows. A noisy simulator's runs are judged by their mean outputs.
    forecasts : dict
        Each `Forecast`, by its name.
    checkpoint : dict or None
        The job's state, with which ``previous=`` goes on from where it ended. Its content is private.
    candidates : pandas.DataFrame
        A row for each place of each candidate, and one for all its places together, whose ``x`` is NaN. It has the
        ``name``, the expected ``information_gain`` in nats, ``sd_after_<name>`` for each parameter and forecast, and
        whether the outputs were ``checked``. ``information_gain_error`` is the gain's Monte Carlo error, and
        ``sd_error`` the largest of the sds', as a share of them.
    best_set : pandas.DataFrame
        Up to three single measurements that tell most together, with the same columns. The figures of a row are those
        of it and the rows above it.
    modes : list of dict
        The separate modes, largest first. Each has its ``share`` of the draws, and the ``mean`` and ``sd`` of
        its ``parameters``.
    """

    idata: Any
    surrogate: Surrogate
    runs: xr.Dataset
    check: Check
    log_evidence: float
    log_evidence_error: float
    information_gain: float
    settings: dict[str, Any] = field(default_factory=dict)
    model: Any = None
    best: dict[str, float] = field(default_factory=dict)
    forecasts: dict[str, Forecast] = field(default_factory=dict)
    checkpoint: Checkpoint | None = None
    candidates: pd.DataFrame = field(default_factory=as_table)
    best_set: pd.DataFrame = field(default_factory=as_table)
    # The data and the forecasts' requests, which the report needs. A saved result does not keep them.
    _asked: tuple[Observations | None, dict[str, Request]] = field(default_factory=lambda: (None, {}))

    @cached_property
    def modes(self) -> list[dict[str, Any]]:
        parts = draws_by_mode(self)
        sizes = [len(next(iter(part.values()))) for part in parts]
        return [
            {"share": size / sum(sizes), "parameters": _moments(part)}
            for size, part in zip(sizes, parts, strict=True)
        ]

    def summary(self) -> Any:
        """ArviZ's summary of the variables that vary, as a data frame."""
        posterior = compat.group(self.idata, "posterior")
        return compat.summary(
            self.idata, [str(name) for name in posterior if np.ptp(posterior[name].to_numpy().astype(float))]
        )

    def save(self, folder: PathLike) -> None:
        """Write ``posterior.nc``, ``surrogate.nc``, ``runs.nc``, ``state.zip`` and ``summary.json``, for `load_result`.

        It also writes the draws as a plain table, ``draws.csv``.

        Parameters
        ----------
        folder : str or path
        """
        folder = Path(folder)
        write_netcdf(self.runs, folder / "runs.nc")
        write_checkpoint(self.checkpoint, folder / STATE_FILE)
        self.surrogate.save(folder / "surrogate.nc")
        tree = compat.to_tree(self.idata)
        tree.attrs.update(stamp("posterior", POSTERIOR_VERSION))
        write_netcdf(tree, folder / "posterior.nc")
        draws = scalar_draws(self.idata)
        write_table(
            folder / "draws.csv", [draws, *np.column_stack([x.ravel() for x in draws.values()]).tolist()]
        )
        summary = {
            "trusted": self.check.trusted,
            "runs": self.runs.sizes["run"],
            "parameters": {
                name: entry | {"best": self.best.get(name)} for name, entry in _moments(draws).items()
            },
            "modes": self.modes,
            "forecasts": {name: asdict(forecast) for name, forecast in self.forecasts.items()},
            "candidates": self.candidates.to_dict("records"),
            "best_set": self.best_set.to_dict("records"),
            **{name: getattr(self, name) for name in FIGURES},
            "settings": self.settings,
            "check": asdict(self.check),
        }
        write_summary(summary, folder / "summary.json")

    def report(self, path: PathLike) -> None:
        """Write one HTML page with the estimates, the fit and the check, which opens offline.

        Parameters
        ----------
        path : str or path
        """
        # The report's folder builds on this one, so it cannot be imported before.
        import_module("pymc_ext.report").write_page(Path(path), self, *self._asked)

    def __str__(self) -> str:
        lines = [
            *_tables(self),
            *(text for name, forecast in self.forecasts.items() for text in _forecast_lines(name, forecast)),
            *_candidate_lines(self),
            f"{'Trusted' if self.check.trusted else 'NOT TRUSTED'}, after {self.runs.sizes['run']} simulator runs. "
            + self.check.reason,
        ]
        if np.isfinite(self.log_evidence):
            lines.append(
                f"Log evidence {self.log_evidence:.2f} ± {self.log_evidence_error:.2f}; "
                f"{self.information_gain:.1f} nats gained over the prior."
            )
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.check.warnings)])

    __repr__ = __str__


def load_result(folder: PathLike) -> Result:
    """Read a folder written by a result's ``save`` method, or by the ``pck`` command.

    Parameters
    ----------
    folder : str or path

    Returns
    -------
    Result
        Pass it to `calibrate` as ``previous=`` to go on from its runs.
    """
    folder = Path(folder)
    for name in ("summary.json", "posterior.nc", "surrogate.nc", "runs.nc"):
        if not (folder / name).is_file():
            raise InputError(f"{folder} is not a whole result: it has no {name}.")
    summary = read_summary(folder / "summary.json")
    return Result(
        compat.from_tree(read_netcdf(folder / "posterior.nc", "posterior", POSTERIOR_VERSION)),
        load(folder / "surrogate.nc"),
        read_netcdf(folder / "runs.nc", "runs", RUNS_VERSION).to_dataset(),
        summary.check,
        **summary.model_dump(include=set(FIGURES)),
        settings=summary.settings,
        best={
            name: best
            for name, entry in summary.parameters.items()
            if (best := entry.get("best")) is not None
        },
        forecasts={name: _as_forecast(**entry) for name, entry in summary.forecasts.items()},
        checkpoint=read_checkpoint(folder / STATE_FILE),
        candidates=as_table(summary.candidates),
        best_set=as_table(summary.best_set),
    )


def best_outputs(result: Result) -> Array:
    """The simulator's outputs in the best run."""
    runs = result.runs.isel(run=~result.runs["failed"].to_numpy())
    best = [result.best[name] for name in result.settings["bounds"]]
    return runs["y"].to_numpy()[np.argmin(np.abs(runs["x"].to_numpy() - best).sum(axis=1))]


def draws_by_mode(result: Result) -> list[dict[str, Array]]:
    """The draws of every scalar in each separate mode, the largest first."""
    draws = {name: values.ravel() for name, values in scalar_draws(result.idata).items()}
    bounds = result.settings.get("bounds", {})
    names = list(bounds) if bounds and set(bounds) <= set(draws) else list(draws)[:MOST_VARIABLES]
    optima = [
        entry["parameters"]
        for entry in result.check.optima
        if entry["in_posterior"] and names == list(bounds)
    ]
    points = np.column_stack([[*draws[name], *(optimum[name] for optimum in optima)] for name in names])
    log = np.array([len(bounds.get(name, ())) > 2 for name in names]) & (points.min(axis=0) > 0)
    points[:, log] = np.log(points[:, log])
    labels = mode_of_each(*np.split(points, [len(points) - len(optima)]))
    return [
        {name: values[labels == mode] for name, values in draws.items()} for mode in range(labels.max() + 1)
    ]


def smallest_first(scalars: Collection[str]) -> list[str]:
    """Those of the variables with the fewest elements come first, since all specimens or outputs share them."""
    sizes = Counter(name.partition("[")[0] for name in scalars)
    return sorted(scalars, key=lambda name: sizes[name.partition("[")[0]])


def _as_forecast(
    checked: bool, reason: str, labels: Sequence[str] = (), **columns: list[float | None]
) -> Forecast:
    return Forecast(
        **{name: np.array(values, float) for name, values in columns.items()},
        checked=checked,
        reason=reason,
        labels=tuple(labels),
    )


def _moments(draws: dict[str, Array]) -> dict[str, dict[str, float]]:
    return {name: {"mean": float(x.mean()), "sd": float(x.std(ddof=1))} for name, x in draws.items()}


def _tables(result: Result) -> list[str]:
    units = result.settings.get("units", {})
    if len(result.modes) == 1:
        draws = scalar_draws(result.idata)
        if len(draws) <= MOST_VARIABLES:
            return [estimates(draws, units), ""]
        shown = set(smallest_first(draws)[: MOST_VARIABLES // 2])
        cut = {name.partition("[")[0] for name in draws if name not in shown}
        shown = {name for name in shown if name.partition("[")[0] not in cut} or shown
        table = estimates({name: values for name, values in draws.items() if name in shown}, units)
        return [table, f"The result's summary() has {len(draws) - len(shown)} more rows.", ""]
    lines = [
        f"The posterior has {len(result.modes)} separate modes, so a mean over all of them would mislead.",
        "",
    ]
    for number, (mode, draws) in enumerate(zip(result.modes, draws_by_mode(result), strict=True), 1):
        lines += [f"Mode {number}, with {mode['share']:.0%} of the probability:", estimates(draws, units), ""]
    return lines


def _forecast_lines(name: str, forecast: Forecast) -> list[str]:
    heading = f"Forecast {name}{'' if forecast.checked else ' (NOT CHECKED)'}"
    if not 0 < len(forecast.x) <= MOST_PRINTED:
        return [f"{heading} has {len(forecast.x)} values.", ""]
    rows = zip(forecast.labels or map("{:g}".format, forecast.x), forecast.mean, forecast.sd, strict=True)
    return [f"{heading}:", *(f"  at {x}: {plus_minus(mean, sd)}" for x, mean, sd in rows), ""]


def _candidate_lines(result: Result) -> list[str]:
    if (whole := whole_candidates(result.candidates)).empty:
        return []
    lines = ["Candidates, with the nats that each is expected to add:"]
    lines += [
        f"  {row['name']}: {row['information_gain']:.2f}{'' if row['checked'] else ' (NOT CHECKED)'}"
        for row in whole[:MOST_PRINTED].to_dict("records")
    ]
    if len(result.best_set) > 1:
        gain = result.best_set["information_gain"].iloc[-1]
        lines.append(f"The best few measurements add {gain:.2f} together: {describe_set(result.best_set)}.")
    return [*lines, ""]
