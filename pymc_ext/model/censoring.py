"""Censored data: limits such as "<0.5", which say only on which side a measurement lay.

With independent errors, a limit contributes the probability of its side. With correlated ones, its neighbours depend
on the error that it hides, so that error is sampled (data augmentation; Tanner and Wong, 1987). A standard normal
variable is mapped onto the errors that keep the limit, and the map's Jacobian makes the posterior exact.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import log_ndtr

from pcksurrogate.space import Array

DEGREES_OF_FREEDOM = 4


def log_cdf(scores: Any, robust: bool, library: Any) -> Any:
    """The log-probability of an error below these multiples of its scale. The `library` is NumPy or PyTensor's."""
    if not robust:
        if library is not pt:
            return log_ndtr(scores)
        # PyMC 5's own has single precision. Each branch sees only its own side, which keeps the gradient finite.
        low, high = pt.minimum(scores, 0) / np.sqrt(2), pt.maximum(scores, 0) / np.sqrt(2)
        return pt.switch(scores < 0, pt.log(pt.erfcx(-low) / 2) - low**2, pt.log1p(-pt.erfc(high) / 2))
    # With four degrees of freedom, Student's is (1 + s)² (2 − s) / 4, where s = tanh(asinh(t / 2)).
    angle = library.arcsinh(scores / 2)
    return library.log(2 - library.tanh(angle)) - 2 * library.logaddexp(0, -2 * angle)


def hidden_errors(at_limit: Any, sides: Any, size: Any, normal: Any, library: Any) -> tuple[Any, Any]:
    """Errors of about this `size` on their `sides` of those `at_limit`, from standard `normal` values.

    The second result is what to add to their log-density: the log-Jacobian, less the log-density of `normal`.
    """
    beyond = normal - sides * at_limit / size
    errors = at_limit + sides * size * library.logaddexp(0, beyond)
    return errors, library.log(size) - library.logaddexp(0, -beyond) + (normal**2 + np.log(2 * np.pi)) / 2


def add_censored(name: str, mu: Any, sigma: Any, sides: Any, robust: bool, **options: Any) -> None:
    """An observed variable whose values are limits where their `sides` are not 0."""

    def dist(mu: Any, sigma: Any, _sides: Any, size: Any) -> Any:
        if robust:
            return pm.StudentT.dist(DEGREES_OF_FREEDOM, mu=mu, sigma=sigma, size=size)
        return pm.Normal.dist(mu, sigma, size=size)

    def logp(value: Any, mu: Any, sigma: Any, sides: Any) -> Any:
        density = pm.logp(dist(mu, sigma, sides, None), value)
        return pt.switch(pt.eq(sides, 0), density, log_cdf(sides * (mu - value) / sigma, robust, pt))

    pm.CustomDist(name, mu, sigma, sides, dist=dist, logp=logp, class_name="Limited", **options)


def quantile_residuals(scores: Array, sides: Array, kind: Any) -> Array:
    """The scores, with a fixed random one on the kept side of each limit (Dunn and Smyth, 1996).

    They are distributed as `kind` if the model is right.
    """
    shares = np.random.default_rng(0).uniform(size=len(scores))
    kept = np.maximum(shares * kind.cdf(-sides * scores), 1e-300)
    return np.where(sides == 0, scores, sides * np.maximum(kind.isf(kept), sides * scores))
