from .evaluation import (
    EXTRAPOLATION as EXTRAPOLATION,
    FADED as FADED,
    SURFACE_WEIGHT as SURFACE_WEIGHT,
    by_symbol as by_symbol,
    evaluate as evaluate,
)
from .packed import Packed as Packed, element_alone as element_alone
from .patch import FARTHEST_WARP as FARTHEST_WARP, Group as Group, Patch as Patch, unwarped as unwarped
