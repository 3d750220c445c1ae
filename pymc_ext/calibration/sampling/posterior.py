"""The posterior that a surrogate implies, for whole arrays of points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pcksurrogate.space import Array
from pcksurrogate.surrogate import MultiElementPCK
from pymc_ext.calibration.posterior import BLOCK, Builder, Coordinates, Target, build_model, op_nodes
from pymc_ext.calibration.sampling.inflation import Inflation
from pymc_ext.model import SupportOp, SurrogateOp

# The support falls below this just outside the regions, and never within them.
BEYOND_REGIONS = -1e4
# Deep in ground that is ruled out, this share of the leak remains.
DEEP_LEAK = 0.15


@dataclass(frozen=True)
class SurrogatePosterior:
    """`support` is positive where the surrogate was refined and runs succeed.

    If it has edges, it is also given `without_edges`. The likelihood is that of the outputs after any `inflation`.
    """

    target: Target
    coordinates: Coordinates
    surrogate: MultiElementPCK
    support: MultiElementPCK
    without_edges: MultiElementPCK | None = None
    inflation: Inflation | None = None

    def model(self, builder: Builder, kind: type[pm.Model]) -> pm.Model:
        """The same as a PyMC model, with no mass beyond the bounds or the support."""
        model, domain = build_model(builder, SurrogateOp(self.surrogate), kind), self.target.domain
        x = op_nodes([*model.observed_RVs, *model.potentials])[0].inputs[0]
        slack = domain.slack()
        low, high = (pytensor.shared(limit) for limit in (domain.low - slack[0], domain.high + slack[1]))
        allowed = pt.all((x >= low) & (x <= high)) & (SupportOp(self.support)(x) > 0)
        pm.Potential("simulator_works", pt.switch(allowed, 0.0, -np.inf), model=model)
        return model

    def predict(self, x: Array) -> Array:
        """The (n, m) outputs."""
        return self.inflated(self.surrogate.predict(x).reshape(len(x), -1))

    def inflated(self, outputs: Array) -> Array:
        return outputs if self.inflation is None else self.inflation(outputs)

    def terms(self, z: Array, ruled_out: bool = False, leak: float = 0.0) -> Array:
        """The (2, n) log prior and log-likelihood of the model as it will be sampled and returned.

        Ground that is `ruled_out` may be let in whole. Or else it keeps this `leak` of its prior at the boundary, and
        less further in.
        """
        x, terms = self.target.inputs(z), np.full((2, len(z)), -np.inf)
        rows = np.flatnonzero(self.target.inside(x))
        levels = self.support.predict(x[rows]) if len(rows) else np.empty(0)
        if self.without_edges is not None and (ruled_out or leak) and (cut := levels <= 0).any():
            levels[cut] = np.minimum(self.without_edges.predict(x[rows[cut]]), 0)
        kept = levels > (BEYOND_REGIONS if ruled_out or leak else 0)
        rows, levels = rows[kept], levels[kept]
        step = max(2 * BLOCK // self.target.outputs, 1)
        for block in (rows[first : first + step] for first in range(0, len(rows), step)):
            if self.target.uses_variance:
                mean, sd = (part.reshape(len(block), -1) for part in self.surrogate.predict(x[block], True))
                terms[:, block] = self.target.terms(z[block], self.inflated(mean), sd**2)
            else:
                terms[:, block] = self.target.terms(z[block], self.predict(x[block]))
        if leak:
            terms[0, rows] += np.where(
                levels > 0, 0, np.log(leak) + np.maximum(2 * levels, np.log(DEEP_LEAK))
            )
        return terms

    def terms_at(self, points: Array, leak: float = 0.0) -> Array:
        """As `terms`, at points in the sampling coordinates, with the prior as a density of those."""
        terms, inside = np.full((2, len(points)), -np.inf), self.coordinates.inside(points)
        terms[:, inside] = self.terms(self.coordinates.to_z(points[inside]), leak=leak)
        terms[0, inside] += self.coordinates.log_volume(points[inside])
        return terms

    def log_density(self, points: Array) -> Array:
        """The unnormalised log posterior at points in the sampling coordinates."""
        return self.terms_at(points).sum(axis=0)
