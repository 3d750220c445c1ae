"""The result of a calibration, and its folder. See docs/reference/formats.md."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pcksurrogate._support import PathLike, check_stamp, read_netcdf, stamp, write_bytes, write_netcdf
from pcksurrogate.errors import InputError
from pcksurrogate.simulators import RUNS_VERSION
from pcksurrogate.surrogate import Surrogate, load
from pymc_ext import compat
from pymc_ext.calibration.verdict import Check
from pymc_ext.diagnostics import estimates, scalar_draws

# Version 2 of the summary added the search's figures to its check.
SUMMARY_VERSION, POSTERIOR_VERSION = 2, 1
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
    runs : xarray.Dataset
        Every simulator call, with ``x``, ``y``, ``failed``, ``message`` and ``seconds``.
    check : Check
        The verdict, ``check.trusted``, with its figures and reason.
    log_evidence, log_evidence_error : float
        The log marginal likelihood, and its standard error.
    information_gain : float
        The Kullback–Leibler divergence of the posterior from the prior, in nats.
    settings : dict
        The bounds, budget, sampler and seed that repeat the result.
    model : pymc.Model or None
        The model that was sampled. It is code, so a saved result does not keep it.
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

    def summary(self) -> Any:
        """ArviZ's summary of the variables that vary, as a data frame."""
        posterior = compat.group(self.idata, "posterior")
        return compat.summary(
            self.idata, [str(name) for name in posterior if np.ptp(posterior[name].to_numpy())]
        )

    def save(self, folder: PathLike) -> None:
        """Write ``posterior.nc``, ``surrogate.nc``, ``runs.nc`` and ``summary.json``, for `load_result`.

        Parameters
        ----------
        folder : str or path
        """
        folder = Path(folder)
        write_netcdf(self.runs, folder / "runs.nc")
        self.surrogate.save(folder / "surrogate.nc")
        tree = compat.to_tree(self.idata)
        tree.attrs.update(stamp("posterior", POSTERIOR_VERSION))
        write_netcdf(tree, folder / "posterior.nc")
        draws = scalar_draws(self.idata)
        summary = {
            "trusted": self.check.trusted,
            "runs": self.runs.sizes["run"],
            "parameters": {name: {"mean": x.mean(), "sd": x.std(ddof=1)} for name, x in draws.items()},
            **{name: getattr(self, name) for name in FIGURES},
            "settings": self.settings,
            "check": asdict(self.check),
            **stamp("result", SUMMARY_VERSION),
        }
        write_bytes(folder / "summary.json", json.dumps(_strict(summary), indent=1).encode())

    def __str__(self) -> str:
        lines = [
            estimates(scalar_draws(self.idata)),
            "",
            f"{'Trusted' if self.check.trusted else 'NOT TRUSTED'}, after {self.runs.sizes['run']} simulator runs. "
            + self.check.reason,
            f"Log evidence {self.log_evidence:.2f} ± {self.log_evidence_error:.2f}; "
            f"{self.information_gain:.1f} nats gained over the prior.",
        ]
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
    try:
        summary = dict(json.loads((folder / "summary.json").read_bytes()))
    except (ValueError, TypeError) as error:
        raise InputError(f"{folder / 'summary.json'} is cut short or damaged ({error}).") from None
    check_stamp(summary, folder / "summary.json", "result", SUMMARY_VERSION)
    return Result(
        compat.from_tree(read_netcdf(folder / "posterior.nc", "posterior", POSTERIOR_VERSION)),
        load(folder / "surrogate.nc"),
        read_netcdf(folder / "runs.nc", "runs", RUNS_VERSION).to_dataset(),
        Check(**{name: _restored(value) for name, value in summary["check"].items()}),
        **{name: _restored(summary[name]) for name in FIGURES},
        settings=summary["settings"],
    )


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are written as null."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _restored(value: Any) -> Any:
    return tuple(map(_restored, value)) if isinstance(value, list) else np.nan if value is None else value
