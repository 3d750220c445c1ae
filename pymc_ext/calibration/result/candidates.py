"""Rank the measurements that could be made next by what they would tell."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcksurrogate.space import Array
from pymc_ext.calibration.result.forecast import Forecast
from pymc_ext.diagnostics import FEWEST_DRAWS, best_set, expected_gain
from pymc_ext.model import MOST_ROWS, TRANSFORMS, Candidate

# The best set has at most so many measurements.
SET_SIZE = 3
SD_AFTER = "sd_after_"


@dataclass(frozen=True)
class Predicted:
    """A `forecast`, and its (n, m) `values` at the pooled draws with these rising numbers."""

    forecast: Forecast
    draws: Array
    values: Array


@dataclass(frozen=True)
class _Row:
    """One measurement, or several. Its (n, m) `outputs` at these `draws` are in units of its errors."""

    name: str
    x: Any
    checked: bool
    draws: Array
    outputs: Array


def rank_candidates(
    candidates: Mapping[str, tuple[Candidate, Predicted]],
    forecasts: Mapping[str, Predicted],
    parameters: Mapping[str, Array],
    noise: Mapping[str, Array],
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The table of all candidates, that of the best set, and warnings. The last two arguments have pooled draws."""
    table, single, cautions = list[dict[str, Any]](), list[_Row](), list[str]()
    known = {name: (np.arange(len(values)), values[:, None]) for name, values in parameters.items()}
    known |= {name: (own.draws, own.values) for name, own in forecasts.items()}
    for name, (candidate, predicted) in candidates.items():
        forecast, values = predicted.forecast, predicted.values
        trouble = _trouble(candidate, values)
        outputs = values[:0] if trouble else _in_units_of_errors(candidate, values, noise)
        if trouble:
            failure = "" if forecast.checked else f" {forecast.reason}"
            cautions.append(f"The candidate {name} could not be computed. {trouble}{failure}")
        elif not forecast.checked:
            cautions.append(f"Do not rely on the candidate {name}. {forecast.reason}")
        is_checked, draws = forecast.checked and not trouble, predicted.draws[: len(outputs)]
        places = forecast.labels or forecast.x.tolist()
        rows = [_Row(name, x, is_checked, draws, outputs[:, i : i + 1]) for i, x in enumerate(places)]
        single += [] if trouble else rows
        table += map(_Targets(known, draws).judge, [*rows, _Row(name, np.nan, is_checked, draws, outputs)])
    gains = {(row["name"], row["x"]): row["information_gain"] for row in table}
    chosen = _best_set([row for row in single if row.checked] or single, gains)
    return as_table(table), as_table([_Targets(known, row.draws).judge(row) for row in chosen]), cautions


def as_table(rows: Sequence[Mapping[str, Any]] = ()) -> pd.DataFrame:
    """A figure that is None, as in JSON, becomes NaN."""
    rows = [{key: np.nan if value is None else value for key, value in row.items()} for row in rows]
    return pd.DataFrame(rows, columns=None if rows else ["name", "x", "information_gain", "checked"])


def whole_candidates(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of those that could be computed: the checked ones first, and then by their gains."""
    whole = table[table["x"].isna() & table["information_gain"].notna()]
    return whole.sort_values(["checked", "information_gain"], ascending=False, kind="stable")


def describe_set(table: pd.DataFrame) -> str:
    places = [f"{name} at {describe_place(x)}" for name, x in zip(table["name"], table["x"], strict=True)]
    return " and ".join(filter(None, [", ".join(places[:-1]), places[-1]]))


def describe_place(x: float | str) -> str:
    return x if isinstance(x, str) else f"{x:g}"


class _Targets:
    """The quantities whose sds are wanted, at a candidate's `draws`. A forecast may be known at only some of those.

    Each of the `known` has the numbers of its draws, and its values there.
    """

    def __init__(self, known: Mapping[str, tuple[Array, Array]], draws: Array) -> None:
        self._names = list(known)
        alike: dict[bytes, list[tuple[Array, Array, list[str]]]] = {}
        for name, (own, values) in known.items():
            _, places, rows = np.intersect1d(draws, own, assume_unique=True, return_indices=True)
            if len(places) >= FEWEST_DRAWS:
                alike.setdefault(places.tobytes(), []).append(
                    (places, values[rows], [name] * values.shape[1])
                )
        # For those that are known at the same draws: the places of these, the values, and whose each column is.
        self._groups = []
        for group in alike.values():
            where, columns, owners = zip(*group, strict=True)
            self._groups.append((where[0], np.hstack(columns), np.concatenate(owners)))

    def judge(self, row: _Row) -> dict[str, Any]:
        """Its line in the table."""
        gains, sds = [], dict.fromkeys(self._names, np.nan)
        for places, values, owners in self._groups:
            gains.append(gain := expected_gain(row.outputs[places], values))
            sds |= {name: float(gain.sds[owners == name].mean()) for name in dict.fromkeys(owners.tolist())}
        return {
            "name": row.name,
            "x": row.x,
            "information_gain": gains[0].nats if gains else np.nan,
            **{SD_AFTER + name: sd for name, sd in sds.items()},
            "checked": row.checked,
            "information_gain_error": gains[0].error if gains else np.nan,
            "sd_error": max((gain.sd_error for gain in gains), default=np.nan),
        }


def _trouble(candidate: Candidate, values: Array) -> str:
    """Why it cannot be judged by these values. It is empty if it can."""
    if values.shape[1] > MOST_ROWS:
        return f"It has more than {MOST_ROWS} rows. Ask for fewer with at."
    if len(values) < FEWEST_DRAWS:
        return f"Fewer than {FEWEST_DRAWS} runs gave its outputs."
    if candidate.transform == "log" and values.min() <= 0:
        return 'Its transform is "log", but its outputs are not all positive. Choose another scale.'
    return ""


def _in_units_of_errors(candidate: Candidate, values: Array, noise: Mapping[str, Array]) -> Array:
    sigma = candidate.sigma
    scaled = TRANSFORMS[candidate.transform](np.maximum(values, 0)) if candidate.transform else values
    return scaled / (np.sqrt(np.mean(noise[sigma] ** 2)) if isinstance(sigma, str) else sigma)


def _best_set(rows: list[_Row], gains: Mapping[tuple[str, Any], float]) -> list[_Row]:
    """Each of its rows has the outputs of those before it too. Rows that are known at too few draws take no part."""
    draws, usable = np.empty(0, int), list[_Row]()
    for row in sorted(rows, key=lambda row: -len(row.draws)):
        shared = row.draws if not usable or row.draws is draws else np.intersect1d(draws, row.draws)
        if len(shared) >= FEWEST_DRAWS:
            draws = shared
            usable.append(row)
    if not usable:
        return []
    outputs = np.hstack([row.outputs[np.searchsorted(row.draws, draws)] for row in usable])
    chosen = best_set(outputs, np.array([gains[row.name, row.x] for row in usable]), SET_SIZE)
    return [
        _Row(usable[i].name, usable[i].x, usable[i].checked, draws, outputs[:, chosen[: count + 1]])
        for count, i in enumerate(chosen)
    ]
