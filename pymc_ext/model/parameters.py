"""The parameters' bounds, priors and units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from pcksurrogate.errors import InputError
from pcksurrogate.space import Array, Domain
from pymc_ext.model.entries import ParameterEntry, is_number

FORMS = {"normal": "[mean, sd], with a positive sd", "lognormal": "[median, factor], above 0 and above 1"}
# Bounds that keep less of a prior than this were not meant for it.
LEAST_MASS = 1e-6


@dataclass(frozen=True)
class Bell:
    """A normal prior, of the parameter or of its logarithm, before the bounds cut it off."""

    centre: float
    sd: float
    log: bool

    def scores(self, values: Any) -> Array:
        """How many sds the values lie from its centre."""
        return (
            (np.log(np.maximum(values, 1e-300)) if self.log else np.asarray(values)) - self.centre
        ) / self.sd

    def mass(self, low: float, high: float) -> float:
        start, end = self.scores([low, high])
        return float(ndtr(end) - ndtr(start))

    def as_setting(self) -> dict[str, list[float]]:
        """As a user writes it."""
        pair = np.exp([self.centre, self.sd]) if self.log else (self.centre, self.sd)
        return {"lognormal" if self.log else "normal": [float(f"{value:.12g}") for value in pair]}


@dataclass(frozen=True)
class Parameters:
    """Those without one of the `priors` are uniform within their bounds."""

    domain: Domain
    priors: dict[str, Bell] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, bounds: Any, key: str = "bounds") -> Parameters:
        """Read bounds in which an entry may be one fixed number, or a dict with a prior and a unit."""
        if isinstance(bounds, Parameters):
            return bounds
        if not isinstance(bounds, Mapping):
            return cls(Domain.from_bounds(bounds))
        limits, priors = {}, {}
        units: dict[str, str] = {}
        for name, given in ((str(name), entry) for name, entry in bounds.items()):
            entry, place = given if isinstance(given, Mapping) else {"bounds": given}, f"{key}.{name}"
            unit = ParameterEntry.read(entry, place).unit
            if (prior := _read_prior(entry, place)) is not None:
                priors[name] = prior
            if "bounds" not in entry:
                raise InputError(f"{place}.bounds is missing. {_suggested_bounds(prior)}")
            limits[name] = (entry["bounds"],) * 2 if is_number(entry["bounds"]) else entry["bounds"]
            units |= {name: unit} if unit else {}
        domain = Domain.from_bounds(limits)
        for name, low, high in zip(domain.names, domain.low, domain.high, strict=True):
            if name in priors and low == high:
                raise InputError(
                    f"{key}.{name} is fixed, and so can have no prior. Remove it, or give a range."
                )
            if name in priors and not priors[name].mass(low, high) > LEAST_MASS:
                raise InputError(
                    f"{key}.{name}: its prior puts next to no mass between the bounds {low:g} and {high:g}. Check "
                    "that both are in the same unit, and that a lognormal's median is not a logarithm."
                )
        return cls(domain, priors, units)

    def middle(self) -> Array:
        """The middle of the bounds, or of a prior whose centre lies within them."""
        domain = self.domain
        x = domain.from_unit(np.full(domain.dimension, 0.5))
        for name, prior in self.priors.items():
            i, centre = (
                domain.names.index(name),
                np.exp(min(prior.centre, 700)) if prior.log else prior.centre,
            )
            x[i] = centre if domain.low[i] < centre < domain.high[i] else x[i]
        return x

    def as_settings(self) -> dict[str, Any]:
        """What a result's settings keep."""
        priors = {name: prior.as_setting() for name, prior in self.priors.items()}
        return {"bounds": self.domain.as_dict()} | ({"priors": priors} if priors else {})


def _read_prior(entry: Mapping[str, Any], key: str) -> Bell | None:
    if len(kinds := [kind for kind in FORMS if kind in entry]) > 1:
        raise InputError(f"{key} has both normal and lognormal. Keep one.")
    for kind in kinds:
        pair, log = entry[kind], kind == "lognormal"
        fits = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 and all(map(is_number, pair))
        if not (fits and pair[1] > log and (pair[0] > 0 or not log)):
            raise InputError(f"{key}.{kind} must be {FORMS[kind]}, not {pair!r}.")
        centre, sd = np.log(np.array(pair, float)) if log else pair
        return Bell(float(centre), float(sd), log)
    return None


def _suggested_bounds(prior: Bell | None) -> str:
    if prior is None:
        return "Give it as [low, high], or as one fixed number."
    ends = prior.centre + 5 * prior.sd * np.array([-1, 1])
    low, high = np.exp(np.clip(ends, -700, 700)) if prior.log else ends
    return f"Every parameter needs them. Five sds on either side are [{low:.4g}, {high:.4g}]."
