from .design import farthest_points as farthest_points, mipt as mipt
from .domain import (
    MANY_INPUTS as MANY_INPUTS,
    Array as Array,
    Bounds as Bounds,
    Domain as Domain,
    require_finite as require_finite,
)
from .ellipsoid import Ellipsoid as Ellipsoid
from .symmetry import Symmetry as Symmetry, generated as generated
