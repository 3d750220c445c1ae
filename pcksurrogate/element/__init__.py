"""One Polynomial-Chaos-Kriging model, which knows nothing of its neighbours.

Least-angle regression picks a sparse Legendre trend, Kriging interpolates what the trend leaves,
and a search by maximum likelihood sets the length scales. `fit_element` does all three.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pcksurrogate.element.basis import hyperbolic_exponents, legendre_matrix
    from pcksurrogate.element.correlation import (
        GAUSSIAN,
        KERNELS,
        compiled,
        correlate,
        correlation_matrix,
        exp_negative,
    )
    from pcksurrogate.element.kriging import JITTER, Problem, Solution
    from pcksurrogate.element.metric import Metric, learn_metric
    from pcksurrogate.element.model import (
        Element,
        Fit,
        Samples,
        Settings,
        error_variance,
        fit_element,
        principal_components,
        solve_element,
    )
    from pcksurrogate.element.search import OPTIMIZERS, most_likely
    from pcksurrogate.element.selection import select_trend
else:
    __getattr__, __dir__ = lazy_names(__name__)
