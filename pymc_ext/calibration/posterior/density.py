"""The posterior of a model with several rows, and its gradient, compiled once for every surrogate and geometry."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pcksurrogate.errors import InputError
from pcksurrogate.space import Array
from pcksurrogate.surrogate import Surrogate
from pymc_ext.calibration.posterior.centring import Centring
from pymc_ext.calibration.posterior.prior import stand_in
from pymc_ext.calibration.posterior.skew import Skew
from pymc_ext.calibration.posterior.target import Target
from pymc_ext.model import ExchangeableOp
from pymc_ext.samplers import Preconditioner, repeatable_rounding

NAME = "standardised"


@dataclass(frozen=True)
class Geometry:
    """The `information` for a `Centring`, any `skew` of its coordinates, and a `preconditioner` of what that leaves."""

    information: Array
    preconditioner: Preconditioner
    skew: Skew | None = None


class Density:
    """A PyMC `model` of one vector v, which is about standard normal if the geometry suits the posterior.

    The bounds, and the places where the simulator fails, are walls. Calling it gives the log-density and its gradient.
    """

    def __init__(self, target: Target) -> None:
        self.target, self.centring, self.size = target, Centring(target), target.size
        self.start = {NAME: np.zeros(self.size)}
        domain, size = target.domain, self.size
        self._ops = [ExchangeableOp(stand_in(domain, shape)) for shape in ((target.outputs,), ())]
        numbers = {
            "centre": np.zeros(size),
            "scales": np.ones(size),
            "basis": np.eye(size, 1),
            "stretches": np.zeros(1),
        }
        numbers |= {"logarithmic": np.zeros(target.outputs), "widths": np.ones(len(domain.names))}
        numbers |= {"low": domain.low - domain.slack()[0], "high": domain.high + domain.slack()[1]}
        numbers |= vars(Skew.none(size))
        self._numbers = {name: pytensor.shared(value, f"density_{name}") for name, value in numbers.items()}
        for name in ("log_volume", "power", "stiffness", "margin"):
            self._numbers[name] = pytensor.shared(np.array(0.0), f"density_{name}")
        with pm.Model(model=None) as self.model:
            pm.Potential("posterior", self._graph(pm.Flat(NAME, shape=size), **self._numbers))

    @cached_property
    @repeatable_rounding()
    def function(self) -> Any:
        """In the form that PyMC's NUTS takes."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                function = self.model.logp_dlogp_function(
                    ravel_inputs=True, initial_point=self.start, mode="NUMBA"
                )
            except (NotImplementedError, pytensor.gradient.NullTypeGradError) as error:
                raise InputError(
                    f"A model that calls the simulator at several rows needs a gradient, and a part of it has none "
                    f"({error}). Move that part into the simulator."
                ) from None
            function.set_extra_values({})
            function._pytensor_function.trust_input = True
            function(self.start[NAME])
        return function

    def __call__(self, v: Array) -> tuple[float, Array]:
        value, gradient = self.function([v])
        return (float(value) if value < np.inf else -np.inf), gradient

    def use(self, surrogate: Surrogate, support: Surrogate, logarithmic: Array) -> None:
        """The surrogate predicts the logarithms of the outputs that are marked so."""
        for op, own in zip(self._ops, (surrogate, support), strict=True):
            op.exchange(own)
        ends = np.array([entry[:2] for entry in surrogate.bounds_.values()])
        self._set(
            logarithmic=logarithmic, widths=np.where(np.ptp(ends, axis=1) > 0, np.ptp(ends, axis=1), 1.0)
        )

    def shape(self, geometry: Geometry) -> None:
        self.geometry, preconditioner = geometry, geometry.preconditioner
        self.centring.use(geometry.information)
        self._skew = geometry.skew or Skew.none(self.size)
        self._set(**vars(preconditioner), **vars(self._skew), log_volume=preconditioner.log_volume)

    def temper(self, power: float = 1.0, stiffness: float = 0.0, margin: float = 0.0) -> None:
        """Raise the likelihood to a `power`. With a `stiffness`, the walls are springs that begin a `margin` inside."""
        self._set(power=power, stiffness=stiffness, margin=margin)

    def to_z(self, v: Array) -> Array:
        w = self._skew.forward(self.geometry.preconditioner.from_standard(v))[0]
        return self.centring.to_z(w, self.geometry.information)

    def from_z(self, z: Array) -> Array:
        w = self.centring.from_z(z, self.geometry.information)
        return self.geometry.preconditioner.to_standard(self._skew.inverse(w))

    def point(self, v: Array) -> dict[str, Array]:
        """In the form that PyMC's steps take."""
        return {NAME: v}

    def flat(self, point: dict[str, Array]) -> Array:
        return point[NAME]

    def _set(self, **numbers: Any) -> None:
        for name, value in numbers.items():
            self._numbers[name].set_value(np.array(value, float, order="C"), borrow=True)

    def _graph(self, v: Any, **numbers: Any) -> Any:
        basis, low, high, logarithmic = (numbers[name] for name in ("basis", "low", "high", "logarithmic"))
        t = numbers["centre"] + numbers["scales"] * (v + basis @ (numbers["stretches"] * (v @ basis)))
        w, slopes = Skew(numbers["knee"], numbers["width"], numbers["asymmetry"]).forward(t)
        values, log_volume = self.centring.graph(pt.specify_shape(w, (self.size,)))
        log_volume += pt.log(slopes).sum()

        def outputs_at(x: Any) -> Any:
            # Beyond the bounds, nothing pulls against the springs.
            fitted = self._ops[0](pt.clip(x, low, high))
            return pt.switch(logarithmic, pt.exp(logarithmic * fitted), fitted)

        x, prior, likelihood = self.target.graphs(values, outputs_at)
        free = self.target.domain.free
        # A classifier rises by 2 between the runs on its two sides, which lie about a tenth of the box apart.
        inside = (pt.minimum(x - low, high - x) / numbers["widths"])[
            :, slice(None) if len(free) == x.type.shape[1] else free
        ]
        slack = pt.concatenate([inside.ravel(), self._ops[1](x) / 20])
        springs = -pt.sum(pt.maximum(numbers["margin"] - numbers["stiffness"] * slack, 0) ** 2) / 2
        walls = pt.switch((numbers["stiffness"] > 0) | pt.all(slack >= 0), 0.0, -np.inf)
        return prior + numbers["power"] * likelihood + log_volume + numbers["log_volume"] + springs + walls
