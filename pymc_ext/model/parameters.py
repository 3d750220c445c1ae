"""The parameters' bounds, priors and units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from pcksurrogate.errors import InputError
from pcksurrogate.space import Array, Domain
from pymc_ext.model.entries import ParameterEntry, is_number
from pymc_ext.model.vectors import Vector

FORMS = {"normal": "[mean, sd], with a positive sd", "lognormal": "[median, factor], above 0 and above 1"}
# Bounds that keep less of a prior than this were not meant for it.
LEAST_MASS = 1e-6
# A prior without bounds is first taken out to this many sds.
FIRST_SDS = 5.0
# No box grows by more than this many times its first width, or than this much in a logarithm.
FARTHEST, FARTHEST_LOG = 1e9, 200.0
# A box cuts a posterior off if this share of the draws lies within half an sd of its side. A normal posterior does so
# from three sds on. The side then moves out by this many times the box's width.
NEAR_SHARE, GROWTH = 0.005, 2.0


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

    def values(self, scores: Array) -> Array:
        return np.exp(self.centre + self.sd * scores) if self.log else self.centre + self.sd * scores

    def mass(self, low: float, high: float) -> float:
        start, end = self.scores([low, high])
        return float(ndtr(end) - ndtr(start))

    def as_setting(self) -> dict[str, list[float]]:
        """As a user writes it."""
        pair = np.exp([self.centre, self.sd]) if self.log else (self.centre, self.sd)
        return {"lognormal" if self.log else "normal": [float(f"{value:.12g}") for value in pair]}


@dataclass(frozen=True)
class Parameters:
    """Those without one of the `priors` are uniform within their bounds.

    If some have no bounds, the `domain` is only the box in which the posterior is sought for now. It may grow as far as
    the `outer` one. Each element of the `vectors` is a parameter of the domain.
    """

    domain: Domain
    priors: dict[str, Bell] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    outer: Domain | None = None
    vectors: dict[str, Vector] = field(default_factory=dict)

    @classmethod
    def read(cls, bounds: Any, key: str = "bounds") -> Parameters:
        """Read bounds in which an entry may be one fixed number, or a dict with a prior and a unit."""
        if isinstance(bounds, Parameters):
            return bounds
        if not isinstance(bounds, Mapping):
            return cls(Domain.from_bounds(bounds))
        limits, priors, vectors, unbounded = dict[str, Any](), dict[str, Bell](), {}, list[str]()
        units: dict[str, str] = {}
        for name, given in ((str(name), entry) for name, entry in bounds.items()):
            entry, place = given if isinstance(given, Mapping) else {"bounds": given}, f"{key}.{name}"
            checked, prior = ParameterEntry.read(entry, place), _read_prior(entry, place)
            if (vector := Vector.read(name, checked, place)) is not None:
                vectors[name] = vector
            names = (name,) if vector is None else vector.names
            if taken := [own for own in names if own in limits]:
                raise InputError(f"{key}.{taken[0]} is also an element of a vector. Rename one of the two.")
            if "bounds" not in entry:
                entry, unbounded = {"bounds": _first_bounds(prior, place)}, [*unbounded, *names]
            ends = (entry["bounds"],) * 2 if is_number(entry["bounds"]) else entry["bounds"]
            limits |= dict.fromkeys(names, ends)
            priors |= {} if prior is None else dict.fromkeys(names, prior)
            units |= dict.fromkeys(names, checked.unit) if checked.unit else {}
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
        return cls(domain, priors, units, vectors=vectors).opened(
            np.tile(np.isin(domain.names, unbounded), (2, 1))
        )

    @property
    def names_taken(self) -> list[str]:
        """Those of the parameters, and of the vectors that they make up."""
        return [*self.domain.names, *self.vectors]

    @property
    def variables(self) -> dict[str, Any]:
        """Each variable of the posterior, with its index among the domain's names. For a vector that is an array."""
        owners = {element: name for name, vector in self.vectors.items() for element in vector.names}
        found: dict[str, Any] = {}
        for i, name in enumerate(self.domain.names):
            if name in owners:
                found.setdefault(owners[name], i + np.arange(len(self.vectors[owners[name]].names)))
            else:
                found[name] = i
        return found

    @property
    def limits(self) -> Domain:
        """The box beyond which the prior is zero."""
        return self.outer or self.domain

    @property
    def open_sides(self) -> Array:
        """Mark the (2, d) lower and upper sides of the domain that are no bounds."""
        return np.array([self.domain.low > self.limits.low, self.domain.high < self.limits.high])

    def opened(self, sides: Array) -> Parameters:
        """The same, with no bounds on these (2, d) sides."""
        if not sides.any():
            return self
        low, high = np.where(sides, _grown(self.domain, FARTHEST), [self.limits.low, self.limits.high])
        return replace(self, outer=replace(self.domain, low=low, high=high))

    def within(self, low: Array, high: Array) -> Parameters:
        """The same, in another box."""
        return replace(self, domain=replace(self.domain, low=low, high=high))

    def cutting_sides(self, x: Array, reach: float = 1e-3) -> Array:
        """Mark the open sides that cut these (n, d) draws off, or that they come within `reach` of in the unit cube."""
        unit, marks = self.domain.to_unit(x), np.zeros((2, len(self.domain.names)), bool)
        near = np.maximum(unit.std(axis=0) / 2, reach)
        marks[:, self.domain.free] = np.mean([unit < near, 1 - unit < near], axis=1) > NEAR_SHARE
        return marks & self.open_sides

    def widened(self, sides: Array) -> Array:
        """The (2, d) ends of the box after these sides have moved out."""
        ends = np.where(sides, _grown(self.domain, GROWTH), [self.domain.low, self.domain.high])
        return np.clip(ends, self.limits.low, self.limits.high)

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

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(count, d) draws from the prior within the domain."""
        domain = self.domain
        x = domain.from_unit(rng.random((count, domain.dimension)))
        for name, at in self.variables.items():
            if (prior := self.priors.get(domain.names[np.min(at)])) is not None:
                vector, at = self.vectors.get(name, Vector((name,))), np.atleast_1d(at)
                low, high = prior.scores([domain.low[at], domain.high[at]])
                x[:, at] = prior.values(vector.draw(low, high, count, rng))
        return x

    def as_settings(self) -> dict[str, Any]:
        """What a result's settings keep."""
        priors = {name: prior.as_setting() for name, prior in self.priors.items()}
        unbounded = np.array(self.domain.names)[self.open_sides.any(axis=0)].tolist()
        vectors = {name: vector.given for name, vector in self.vectors.items()}
        optional = {"priors": priors, "unbounded": unbounded, "vectors": vectors}
        return {"bounds": self.domain.as_dict()} | {key: value for key, value in optional.items() if value}


def is_open(entry: Any) -> bool:
    """Whether an entry among bounds is None, or has an infinite end."""
    return entry is None or (
        isinstance(entry, list | tuple | np.ndarray)
        and any(isinstance(end, float) and np.isinf(end) for end in entry)
    )


def _grown(domain: Domain, factor: float) -> Array:
    """The (2, d) ends, each moved out by this many times the width."""
    ends, signs, log = np.array([domain.low, domain.high]), np.array([[-1], [1]]), domain.log
    grown = np.clip(ends + signs * factor * np.minimum(np.ptp(ends, axis=0), 1e290), -1e300, 1e300)
    widths = np.minimum(factor * np.ptp(np.log(ends[:, log]), axis=0), FARTHEST_LOG)
    grown[:, log] = np.exp(np.clip(np.log(ends[:, log]) + signs * widths, -700, 700))
    return np.where(domain.low < domain.high, grown, ends)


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


def _first_bounds(prior: Bell | None, key: str) -> tuple[Any, ...]:
    if prior is None:
        raise InputError(
            f"{key}.bounds is missing. Give it as [low, high] or as one fixed number, or give a normal or lognormal "
            "prior."
        )
    ends = prior.centre + FIRST_SDS * prior.sd * np.array([-1, 1])
    return (*np.exp(np.clip(ends, -690, 690)), "log") if prior.log else tuple(ends)
