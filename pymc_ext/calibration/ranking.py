"""`compare`: which of several results for the same data to believe."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pcksurrogate.errors import InputError, some, warn
from pcksurrogate.space import Array
from pymc_ext import compat
from pymc_ext.calibration.limits import most_pareto_k
from pymc_ext.calibration.result import MISFIT, ZERO_ROOT, Result, load_result
from pymc_ext.diagnostics import two_digits
from pymc_ext.errors import CalibrationWarning
from pymc_ext.model import OBSERVATION

# Odds of 100 to 1 are decisive, and odds below 3 to 1 hardly worth a mention, on Jeffreys's scale. They must hold
# beyond twice the evidences' error.
DECISIVE, FAVOURED = np.log(100), np.log(3)
# Leave-one-out scores differ clearly by this much, if that is also twice their error.
CLEAR_SCORE = 4.0


class Ranking(pd.DataFrame):
    """A table that prints its ``attrs["conclusion"]`` below it."""

    def __repr__(self) -> str:
        paragraphs = map(textwrap.fill, self.attrs["conclusion"].split("\n"))
        return "\n\n".join([self.to_string(float_format="{:.2f}".format), *paragraphs])

    def _repr_html_(self) -> str:
        paragraphs = (f"<p>{escape(text)}</p>" for text in self.attrs["conclusion"].split("\n"))
        return self.to_html(float_format="{:.2f}".format) + "".join(paragraphs)


def compare(results: Mapping[str, Any]) -> pd.DataFrame:
    """Rank calibrations of the same data by their evidence and by ArviZ's leave-one-out score.

    Parameters
    ----------
    results : dict
        Two or more results by their names. Each may also be the folder of a saved one.

    Returns
    -------
    pandas.DataFrame
        A row for each, with the highest ``log_evidence`` first. ``probability`` is that of being the right one among
        them, if all were equally likely before. ``elpd_loo`` is the leave-one-out score, and ``elpd_difference`` says
        how far it lies below the best. ``trusted`` is the result's own verdict. The conclusion in words is printed with
        the table, and is its ``attrs["conclusion"]``.

    Examples
    --------
    >>> print(compare({"one decay": first, "two decays": second}))
    """
    loaded = _read(results)
    doubts = [*_require_same_data(loaded), *_doubts(loaded)]
    scores = {name: _leave_one_out(result) for name, result in loaded.items()}
    table = _table(loaded, {name: own[0] for name, own in scores.items() if own is not None})
    lines = [_by_evidence(table, is_sound=not doubts), _by_scores(table), *doubts, *_remarks(loaded, scores)]
    for text in doubts:
        warn(text, CalibrationWarning)
    ranking = Ranking(table)
    ranking.attrs["conclusion"] = "\n".join(filter(None, lines))
    return ranking


def _read(results: Any) -> dict[str, Result]:
    if not isinstance(results, Mapping) or len(results) < 2:
        raise InputError(
            'compare needs two or more results by their names, as in {"simple": first, "full": second}.'
        )
    loaded: dict[str, Any] = {
        name: load_result(own) if isinstance(own, str | os.PathLike) else getattr(own, "result", own)
        for name, own in results.items()
    }
    for name, result in loaded.items():
        if not isinstance(result, Result):
            raise InputError(
                f"{name} must be a calibration's result or its folder, not {type(result).__name__}. For the draws of "
                "another sampler, use arviz.compare."
            )
    return loaded


def _by_datum(result: Result, group: str) -> Array | None:
    """All the variables of a group side by side, after any chain and draw. None if the result lacks that group."""
    if not hasattr(result.idata, group) or not (variables := compat.group(result.idata, group).data_vars):
        return None
    leading = () if group == "observed_data" else ("chain", "draw")
    parts = [own.transpose(*leading, ...) for own in variables.values()]
    values = np.concatenate(
        [own.to_numpy().reshape(*own.shape[: len(leading)], -1) for own in parts], axis=-1
    )
    # Data with heavy tails stand in a variable of their own, with their numbers among all the data.
    if len(parts) > 1 and {own.dims[-1] for own in parts} == {OBSERVATION, f"{OBSERVATION}_robust"}:
        return values[..., np.argsort(np.concatenate([own[own.dims[-1]] for own in parts]))]
    return values


def _require_same_data(results: dict[str, Result]) -> list[str]:
    """Refuse different data, and name the results whose data are not known."""
    every = {name: _by_datum(result, "observed_data") for name, result in results.items()}
    known = [(name, values) for name, values in every.items() if values is not None]
    for name, values in known[1:]:
        first, usual = known[0]
        if len(values) != len(usual):
            difference = f"{first} has {len(usual)} values, and {name} has {len(values)}"
        elif len(rows := np.flatnonzero(~np.isclose(values, usual, rtol=1e-9, atol=0, equal_nan=True))):
            row = rows[0]
            difference = f"value {row + 1} is {usual[row]:.10g} in {first}, and {values[row]:.10g} in {name}"
        else:
            continue
        raise InputError(
            f"These results are for different data: {difference}. Calibrate every model on the same values, in the "
            "same order and unit."
        )
    return [
        f"{name} has no observed variable, so nothing shows that its data are the others'."
        for name, values in every.items()
        if values is None
    ]


def _doubts(results: dict[str, Result]) -> list[str]:
    """What keeps the evidences from deciding."""
    found = []
    for name, result in results.items():
        if not result.check.trusted:
            found.append(f"{name} is not trusted, so its figures may be wrong. {result.check.reason}")
        if not np.isfinite(result.log_evidence):
            found.append(f"{name} has no evidence. Give all its variables proper priors.")
        found += [f"{name}: {text}" for text in result.check.warnings if text.startswith(ZERO_ROOT)]
    return found


def _leave_one_out(result: Result) -> tuple[Array, int] | None:
    """The score of each datum, and the number of those that are unreliable."""
    if (logs := _by_datum(result, "log_likelihood")) is None:
        return None
    groups = {
        "posterior": compat.group(result.idata, "posterior"),
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "datum"), logs)}),
    }
    scores, shapes = compat.leave_one_out(compat.from_tree(xr.DataTree.from_dict(groups)))
    return scores, int(np.sum(shapes > most_pareto_k(logs[..., 0].size)))


def _table(results: dict[str, Result], scores: dict[str, Array]) -> pd.DataFrame:
    best = max(scores.values(), key=np.sum, default=None)
    rows = {}
    for name, result in results.items():
        own = scores.get(name, np.array([np.nan]))
        # A multivariate likelihood has one score for several data.
        behind = own - best if best is not None and len(own) == len(best) else np.array([np.nan])
        rows[name] = {
            "log_evidence": result.log_evidence,
            "log_evidence_error": result.log_evidence_error,
            "elpd_loo": own.sum(),
            "elpd_difference": behind.sum(),
            "elpd_difference_error": np.sqrt(len(behind) * behind.var()),
            "trusted": result.check.trusted,
        }
    table = pd.DataFrame.from_dict(rows, "index").sort_values(["log_evidence", "elpd_loo"], ascending=False)
    odds = np.exp(table["log_evidence"] - table["log_evidence"].max())
    table.insert(2, "probability", odds / odds.sum(skipna=False))
    return table


def _by_evidence(table: pd.DataFrame, is_sound: bool) -> str:
    if table["log_evidence"].count() < 2:
        return ""
    (first, second), top = table.index[:2], table[:2]
    lead, error = -top["log_evidence"].diff().iloc[1], float(np.linalg.norm(top["log_evidence_error"]))
    figures = f"{lead:.1f} ± {error:.1f}"
    if not is_sound:
        return (
            f"Nothing can be concluded yet. The log evidence of {first} leads that of {second} by {figures}."
        )
    if lead - 2 * error < FAVOURED:
        return (
            f"The difference is not decisive: the evidence cannot tell {first} from {second}. Their log evidences "
            f"differ by {figures}."
        )
    odds = "over a million" if lead > np.log(1e6) else f"about {two_digits(np.exp(lead)):,g}"
    verdict = (
        f"The evidence for {first} is decisive"
        if lead - 2 * error > DECISIVE
        else f"The evidence favours {first}, but is not decisive"
    )
    return (
        f"{verdict}. Its log evidence is {figures} above that of {second}, which gives odds of {odds} to 1."
    )


def _by_scores(table: pd.DataFrame) -> str:
    if len(scored := table.dropna(subset="elpd_difference").sort_values("elpd_loo", ascending=False)) < 2:
        return ""
    first, second = scored.index[:2]
    lead, error = abs(scored["elpd_difference"].iloc[1]), scored["elpd_difference_error"].iloc[1]
    if lead < max(CLEAR_SCORE, 2 * error):
        return (
            f"By leave-one-out, {first} and {second} predict about equally well, to {lead:.1f} ± {error:.1f}."
        )
    text = f"By leave-one-out, {first} clearly predicts best. It leads {second} by {lead:.1f} ± {error:.1f}."
    if first != table.index[0] and table["log_evidence"].notna().all():
        text += " The two measures disagree. The evidence also charges for wide priors, so check that they are fair."
    return text


def _remarks(results: dict[str, Result], scores: dict[str, tuple[Array, int] | None]) -> list[str]:
    found = []
    if lacking := [str(name) for name, own in scores.items() if own is None]:
        found.append(
            f"There is no leave-one-out score for {some(lacking)}. Calibrate again with log_likelihood set, which "
            "costs no new runs."
        )
    found += [
        f"The leave-one-out score of {name} is rough, since {own[1]} of the data each sway its posterior strongly."
        for name, own in scores.items()
        if own is not None and own[1]
    ]
    if all(any(text.startswith(MISFIT) for text in result.check.warnings) for result in results.values()):
        found.append("None of these models fits the data, so even the best may mislead.")
    return found
