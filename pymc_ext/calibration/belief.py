"""What the runs so far say about the posterior, and how unsure that is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcksurrogate.domain import Array
from pcksurrogate.estimator import MultiElementPCK
from pymc_ext.calibration.target import Target


@dataclass(frozen=True)
class Outlook:
    """How generously to read the surrogate.

    Let Δ be the predicted shortfall of the log-likelihood from the best run's, and S² the
    surrogate's variance summed over the outputs, in units of their noise. A surrogate errs along
    whole curves, in about as many directions as it has inputs. Averaging the likelihood over such
    errors widens it: Δ becomes Δ/W + (k/2) log(W/T), with W = T + `doubt` S², T the `temperature`
    and k the `directions`. With as many of those as inputs each region keeps its expected mass,
    and fewer favour unknown regions. `novelty` is the power with which regions where S² is
    below T are shunned.
    """

    temperature: float
    directions: float
    doubt: float
    novelty: float = 0.0

    def log_density(self, terms: Array, beta: float) -> Array:
        """For `Belief.outlook_terms`, at the temperature T/β.

        Cooling this way ignores the variance at first. Raising the final density to a power would
        favour unknown regions at first, and so lose the narrow modes that are known.
        """
        prior, at_best, shortfall, unsureness = terms
        if beta == 0:
            return prior
        widening = 1 + beta * self.doubt * unsureness / self.temperature
        tempered = beta * (at_best - shortfall / (self.temperature * widening))
        shunned = self.novelty and self.novelty * np.log1p(beta * self.temperature / (unsureness + 1e-30))
        return prior + tempered - 0.5 * self.directions * np.log(widening) - shunned


@dataclass(frozen=True)
class Belief:
    """A surrogate, the best run's outputs and their noise scale, and where the simulator works.

    `working` is positive where runs succeed, and None while none has failed.
    """

    target: Target
    surrogate: MultiElementPCK
    working: MultiElementPCK | None
    best: Array
    scale: Array

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The (n, m) mean and variance."""
        out = self.surrogate._packed.evaluate(x, variance=True)[0]
        return out[:, 0, 0], out[:, 1, 0]

    def margin(self, x: Array) -> Array:
        """About 1 where runs succeed, and about -1 where they fail."""
        return np.ones(len(x)) if self.working is None else self.working._packed.evaluate(x)[0][:, 0, 0, 0]

    def unsureness(self, z: Array) -> Array:
        """S, which is about the error to expect in the log-likelihood near the posterior."""
        return np.sqrt(self.predict(self.target.inputs(z))[1] @ self.scale**-2)

    def terms(self, z: Array) -> Array:
        """The (2, n) log prior and log-likelihood of the model as it will be sampled and returned."""
        x = self.target.inputs(z)
        terms = self.target.terms(z, *self.predict(x))
        terms[1, ~(self.target.inside(x) & (self.margin(x) > 0))] = -np.inf
        return terms

    def log_density(self, z: Array) -> Array:
        return self.terms(z).sum(axis=0)

    def outlook_terms(self, z: Array) -> Array:
        """The log prior, the best run's log-likelihood, Δ and S², for `Outlook.log_density`."""
        x = self.target.inputs(z)
        mean, variance = self.predict(x)
        prior, at_best = self.target.terms(z, self.best)
        with np.errstate(invalid="ignore", divide="ignore"):
            shortfall = at_best - self.target.terms(z, mean)[1]
            at_best += np.log(np.clip(1 + 2 * self.margin(x), 0, 1))
        # A prediction outside the likelihood's support is judged by its distance instead.
        odd = ~np.isfinite(shortfall)
        shortfall[odd] = 0.5 * (mean[odd] - self.best) ** 2 @ self.scale**-2
        terms = np.array([prior, at_best, shortfall, variance @ self.scale**-2])
        terms[:, ~self.target.inside(x)] = np.array([-np.inf, -np.inf, 0, 0])[:, None]
        return terms

    def hopeful(self, z: Array, outlook: Outlook) -> Array:
        """The log-density of the posterior under `outlook`."""
        return outlook.log_density(self.outlook_terms(z), 1.0)
