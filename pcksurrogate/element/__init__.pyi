from .basis import hyperbolic_exponents as hyperbolic_exponents, legendre_matrix as legendre_matrix
from .contrasts import fit_contrasts as fit_contrasts, neighbours_in as neighbours_in
from .correlation import (
    GAUSSIAN as GAUSSIAN,
    KERNELS as KERNELS,
    correlate as correlate,
    correlation_matrix as correlation_matrix,
    exp_negative as exp_negative,
)
from .fitting import (
    FRAME_ROWS as FRAME_ROWS,
    Settings as Settings,
    fit_element as fit_element,
    solve_element as solve_element,
)
from .kriging import JITTER as JITTER, Problem as Problem, Solution as Solution
from .metric import Metric as Metric, learn_metric as learn_metric
from .model import (
    Element as Element,
    Fit as Fit,
    Samples as Samples,
    error_variance as error_variance,
    looseness as looseness,
    principal_components as principal_components,
)
from .search import OPTIMIZERS as OPTIMIZERS, most_likely as most_likely
from .selection import select_trend as select_trend
from .trend import Trend as Trend, fit_trend as fit_trend
