"""Doubts about how the data were matched to one run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pcksurrogate.simulators import Match, Part
from pymc_ext.model.observations import Observations

# Interpolation matters if its errors, in sds and summed in squares, exceed this. No mean can move by more than that.
MOST_BEND = 0.3


def matching_cautions(
    data: Observations, matches: Sequence[tuple[Part, Match]], outputs: Any, noise: Mapping[str, float]
) -> list[str]:
    """The `outputs` are the run's. An inferred σ that `noise` lacks cannot be set beside the interpolation's error."""
    cautions, errors = [text for _, found in matches for text in found.cautions], np.zeros(len(data.values))
    for part, found in matches:
        errors[part.places] = found.errors
        # pandas keeps a column's name through arithmetic, and Python has no dry run that would show this.
        if not data.series[0].caption.file:
            cautions += [
                f"{text} If you had converted it yourself, correct the unit in the name."
                for text in found.conversions
            ]
    with np.errstate(all="ignore"):
        errors = data.scaled(np.ravel(outputs) + errors) - data.scaled(np.ravel(outputs))
    for series, own in zip(data.series, data.split(errors), strict=True):
        sigma = noise.get(str(series.sigma_name), np.inf) if series.sigma is None else series.sigma
        sizes = np.nan_to_num(np.abs(own / sigma)[series.present], posinf=1e9)
        if np.linalg.norm(sizes) > MOST_BEND:
            cautions.append(
                "The simulator's rows are too far apart for straight lines between them. By the bend of those rows, "
                f"interpolation is off by {sizes.max():.2g} sigma at {series.where(series.present[[sizes.argmax()]])}, "
                f"which could move an estimate by up to {np.linalg.norm(sizes):.2g} sd. Let it write more rows, or a "
                f"row at each {series.request.x_name} of the data."
            )
    return list(dict.fromkeys(cautions))
