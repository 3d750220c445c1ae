"""What each further measurement would tell."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pcksurrogate.plots import literal
from pymc_ext.calibration import Result
from pymc_ext.calibration.result import SD_AFTER, describe_place, describe_set, whole_candidates
from pymc_ext.diagnostics import rounded, scalar_draws
from pymc_ext.report.parts import Part, new_figure

MOST_LISTED, MOST_CURVES, MOST_BARS = 15, 6, 20
# A gain of fewer nats than this narrows no sd by a twentieth.
NEGLIGIBLE = 0.05


def advice(result: Result) -> str:
    """The best candidate and what it would gain, for the first screen. It is empty if there is none."""
    if (whole := whole_candidates(result.candidates)).empty:
        return ""
    best = whole.iloc[0].to_dict()
    if best["information_gain"] < NEGLIGIBLE:
        return f"No candidate would add much. The best, “{best['name']}”, adds {best['information_gain']:.2f} nats."
    return (
        f"The best candidate to measure is “{best['name']}”. Expect it to add {best['information_gain']:.2f} nats, "
        f"and to narrow the sd of {_narrowed(best, _present_sds(result))}."
        + ("" if best["checked"] else " Its outputs are not checked.")
    )


def candidate_parts(result: Result) -> list[Part]:
    if (whole := whole_candidates(result.candidates)).empty:
        return []
    sds = _present_sds(result)
    text = (
        "The gain is the information about the parameters that a measurement is expected to add, ± its Monte Carlo "
        "error. Each 0.7 nats halves the room that is left for them. The last column has the sd that narrows most."
    )
    if len(whole) > MOST_LISTED:
        text += f" The best {MOST_LISTED} of {len(whole)} are listed, and summary.json has all."
    table = _table(whole[:MOST_LISTED], whole["name"][:MOST_LISTED], "Candidate", "Gain (nats)", sds)
    parts = [Part("What to measure next", text, table)]
    single = result.candidates[result.candidates["x"].notna() & result.candidates["information_gain"].notna()]
    if len(single) > len(whole):
        names = list(whole["name"][:MOST_CURVES])
        parts.append(
            Part(
                "",
                "This is the gain of one measurement alone.",
                figures={"candidates": _gains(single, names)},
            )
        )
    if len(chosen := result.best_set) > 1:
        text = (
            f"If you can make only a few measurements, take {describe_set(chosen)}. This set allows for two that tell "
            "the same. Each row counts those above it too."
        )
        places = [describe_set(chosen[i : i + 1]) for i in range(len(chosen))]
        parts.append(Part("", text, _table(chosen, places, "Measurement", "Gain so far (nats)", sds)))
    return parts


def _present_sds(result: Result) -> dict[str, float]:
    sds = {name: float(values.std()) for name, values in scalar_draws(result.idata).items()}
    return sds | {name: float(own.sd.mean()) for name, own in result.forecasts.items() if len(own.sd)}


def _narrowed(row: dict[Any, Any], sds: dict[str, float]) -> str:
    shares = {
        name: row[SD_AFTER + name] / sd for name, sd in sds.items() if row.get(SD_AFTER + name, -1) >= 0 < sd
    }
    name = min(shares, key=shares.__getitem__)
    before, after = sds[name], row[SD_AFTER + name]
    return f"{name} from {rounded(before, before)} to {rounded(after, after)}"


def _table(rows: pd.DataFrame, names: Any, kind: str, gain: str, sds: dict[str, float]) -> list[list[str]]:
    return [[kind, gain, "Narrows the sd of"]] + [
        [
            name if row["checked"] else f"{name} (not checked)",
            f"{row['information_gain']:.3f}\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}{row['information_gain_error']:.3f}",
            _narrowed(row, sds),
        ]
        for name, row in zip(names, rows.to_dict("records"), strict=True)
    ]


def _gains(single: pd.DataFrame, names: list[str]) -> Figure:
    """Few places, or places with names, get bars. Many along an axis get a dot each, for the best candidates."""
    if len(single) <= MOST_BARS or any(isinstance(x, str) for x in single["x"]):
        best = single.nlargest(MOST_BARS, "information_gain")
        figure = new_figure(0.8 + 0.22 * len(best))
        ax = figure.subplots()
        labels = [
            literal(f"{name[:20]} at {describe_place(x)[:20]}") for name, x in best[["name", "x"]].to_numpy()
        ]
        ax.barh(np.arange(len(best)), best["information_gain"], tick_label=labels)
        ax.set(xlabel="expected gain (nats)", ylim=(len(best) - 0.4, -0.6))
        return figure
    figure = new_figure(0.5 + 1.1 * len(names) + 0.8 * (len(names) == 1))
    for ax, name in zip(figure.subplots(len(names), sharey=True, squeeze=False)[:, 0], names, strict=True):
        own = single[single["name"] == name]
        ax.plot(own["x"].astype(float), own["information_gain"], ".", markersize=5 if len(own) < 100 else 2)
        ax.set_title(literal(name[:60]), fontsize=9, loc="left")
    ax.set(xlabel="place of the measurement", ylim=(0, None))
    figure.supylabel("expected gain (nats)", fontsize=10)
    return figure
